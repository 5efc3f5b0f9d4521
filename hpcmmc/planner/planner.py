"""The planner: multicanonical Monte Carlo on a surrogate, up to where it needs true runs.

    repeat until the stopping rule gives a reason to end:
        step the chains on p(z) / Θ(y), and count their visits     stepping.py
        estimate, choose runs, apply the rule, and update Θ        decision.py

That is the iteration of Berg and Neuhaus, Phys. Rev. Lett. 68 (1992), on a surrogate as in Wu and
Li, J. Comput. Phys. 321 (2016). Between two steps the whole study is one `State` for each output.
Each step is a function of those alone, so a study that is resumed from any checkpoint ends with the
same numbers. The exceptions are rolling runs, and `gp-mmc-2016`, whose ranks hold runs of their own
within an iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from hpcmmc.parallel import CutShort, Stopped
from hpcmmc.parallel.crew import Crew
from hpcmmc.planner import start
from hpcmmc.planner.active import ActiveLearner
from hpcmmc.planner.decision import decided
from hpcmmc.planner.joint import joint_probabilities
from hpcmmc.planner.method import Method
from hpcmmc.planner.stepping import advance_chains, passed_on
from hpcmmc.planner.turns import (
    caught_up,
    next_turn,
    with_cheap_results,
    with_results,
    with_shared_runs,
)
from hpcmmc.record import Joint, Progress
from hpcmmc.runs.table import Ended, RunTable
from hpcmmc.state.rules import Stage
from hpcmmc.state.state import State

T = TypeVar("T")


class Planner:
    """It chooses runs and learns from them, but never starts one. All its calls are collective.

    It calls `checkpoint` wherever its states may be stored, with True where they must be.
    """

    def __init__(
        self,
        methods: list[Method],
        states: list[State],
        joint: tuple[Joint, ...] | None,
        checkpoint: Callable[[Planner, bool], None],
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self.methods = methods
        self.states = states
        self.joint = joint  # of several outputs, once all are done
        self._context = methods[0].context
        self._checkpoint = checkpoint
        self.progress = progress
        self._paces = [1] * len(states)  # steps of each output's chains between two meetings
        self._asked_cheap: int | None = None  # the output whose cheap runs were asked for

    def ask(self) -> RunTable | None:
        """Work until it needs runs, which are all of one model. None if the study has ended."""
        if self._context.steps_are_runs and not self.states[0].sample:
            self.states[0] = start.with_starting_points(self.methods[0], self.states[0])
        while (turn := self._next_turn()) is not None:
            state = self.states[turn]
            self._asked_cheap = turn if state.cheap.waiting else None
            if runs := state.cheap.waiting or _next_wave(state):
                self._checkpoint(self, True)
                return runs
            if state.iteration and state.sampling.step < state.iteration.stop:
                self.states[turn], self._paces[turn] = advance_chains(
                    state, state.iteration, self.methods[turn], self._paces[turn]
                )
            else:
                self._decide(turn)
            self._pause()
        if self.joint is None and len(self.states) > 1:
            self.joint = self._on_rank_0(self._joint)
        return None

    def _joint(self) -> tuple[Joint, ...]:
        outputs = {
            str(own.context.study.output.name): (state, ActiveLearner(own.context).fit(state))
            for state, own in zip(self.states, self.methods, strict=True)
            if state.outcome.distribution is not None
        }
        return joint_probabilities(outputs, self._context, self._context.study.model.on_failure)

    def tell(self, ended: Ended) -> None:
        """All the runs that it last asked for."""
        if self._asked_cheap is not None:
            self.states = with_cheap_results(self.states, self.methods, self._asked_cheap, ended)
        else:
            calls = self._context.journal.calls()[0]
            rows = np.arange(len(_next_wave(self.states[0])))
            self.states = [
                state.with_cost(waves=state.cost.waves + 1, calls=calls)
                for state in with_results(self.states, self.methods, rows, ended)
            ]
        self._pause()

    def _next_turn(self) -> int | None:
        self.states = caught_up(self.states)
        return next_turn(self.states)

    def _decide(self, turn: int) -> None:
        world = self._context.world
        state = self.states[turn]
        others = (*self.states[:turn], *self.states[turn + 1 :])
        new = self._on_rank_0(partial(decided, state, self.methods[turn], others, self.progress))
        self.states[turn] = passed_on(state, new, world)
        self.states = with_shared_runs(self.states, self.methods, world)

    def _pause(self) -> None:
        if not self.states[0].runs.waiting:
            self._checkpoint(self, False)
        if any(state.stage is not Stage.DONE for state in self.states):
            self._context.journal.check()

    def _on_rank_0(self, work: Callable[[], T]) -> T | None:
        """What `work` gives, on rank 0, while all ranks share its tasks; or Stopped."""
        try:
            return Crew(self._context.world, self._context.stop).lead(work)
        except CutShort:
            raise Stopped from None


def _next_wave(state: State) -> RunTable:
    return state.runs.waiting[: state.request.wave]
