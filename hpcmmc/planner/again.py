"""A fit, sampled again under another law of the inputs: by the study's own steps, with no run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcmmc.estimator.draws import Draws
from hpcmmc.estimator.emulator import Emulator
from hpcmmc.estimator.fit import Fit
from hpcmmc.estimator.flows import CellMasses
from hpcmmc.estimator.likelihood import Likelihood
from hpcmmc.laws.inputs import Inputs
from hpcmmc.laws.variable import read_variables
from hpcmmc.planner.active import ActiveLearner
from hpcmmc.planner.adaptive import AdaptiveLevels
from hpcmmc.planner.decision import decided
from hpcmmc.planner.method import Method
from hpcmmc.planner.start import events_of
from hpcmmc.planner.stepping import stepped, with_counts_pooled
from hpcmmc.runs.table import RunTable
from hpcmmc.state.context import Context
from hpcmmc.state.learner import Errors
from hpcmmc.state.rules import WARNINGS, Goal, Reason, Stage, until_precise
from hpcmmc.state.state import Learning, Request, State
from hpcmmc.study import Study
from hpcmmc.study.model import ModelSpec
from hpcmmc.study.output import Output
from hpcmmc.study.settings import Settings
from hpcmmc.surrogate.move import Move
from hpcmmc.tuning import TUNING

_OF_THE_CHAINS = (Reason.UNSETTLED, Reason.UNBALANCED, Reason.UNMIXED, Reason.STRAYS)


class Sampled(NamedTuple):
    state: State  # its sample is in the z of the other law
    errors: Errors
    fit: Fit  # under that law
    context: Context


@dataclass(frozen=True)
class Question:
    """What is asked of a fit under one law. It is a task."""

    fit: Fit
    unseen: float  # the mass that might hide where the chains see none
    move: Move
    output: Output
    precision: float | None  # twice the sampling error to aim at; None to find the levels only
    seed: int
    chains: int = TUNING.chains

    def __call__(self) -> Sampled:
        learner = _Fixed(self)
        steps = TUNING.learning_steps * self.chains // TUNING.chains
        goal = Goal(learner.context.settings.precision, learning_steps=steps)
        levels = AdaptiveLevels(learner.context, goal, self.chains, learner)
        method = Method(learner.context, learner, levels, until_precise, goal, self.chains)
        state = self._start(goal)
        while state.stage is not Stage.DONE and (self.precision or learner.errors is None):
            if iteration := state.iteration:
                state = replace(state, iteration=stepped(state, iteration, method, iteration.stop))
                state = with_counts_pooled(state.with_sampling(step=iteration.stop))
            state = decided(state, method, (), None)
        assert learner.errors
        return Sampled(
            replace(state, iteration=None), learner.errors, learner.moved, learner.context
        )

    def _start(self, goal: Goal) -> State:
        """It is not trusted, so sampling ends once it adds little to the surrogate's error."""
        emulator = self.fit.emulator
        runs = replace(self.fit.runs, z=self.move.back(self.fit.runs.z))
        learning = Learning(emulator.surrogate, emulator.residuals, learned=len(runs))
        request = Request(self.chains, goal.precision)
        return State(request, events_of(self.output), runs, learning=learning)


class _NoRuns(Context):
    def __init__(self, study: Study, fit: Fit) -> None:
        super().__init__(study, None)
        self._fit = fit
        self.space = fit.emulator.space

    def emulator(self, state: State) -> Emulator:
        return self._fit.emulator

    def likelihood(self, state: State) -> Likelihood | None:
        return self._fit.likelihood and replace(self._fit.likelihood, slack=state.learning.slack)

    def left(self, state: State) -> int:
        return 0

    def warnings(self, state: State, reasons: Iterable[Reason]) -> tuple[str, ...]:
        return tuple(WARNINGS[reason] for reason in reasons if reason in _OF_THE_CHAINS)


class _Fixed(ActiveLearner):
    """A learner that has learned all that it will."""

    def __init__(self, question: Question) -> None:
        self.moved = question.fit.under(question.move)
        self._unseen = question.unseen
        self.errors: Errors | None = None
        normal = {"distribution": "normal", "mean": 0, "std": 1, "size": self.moved.runs.z.shape[1]}
        settings = Settings(seed=question.seed, precision=question.precision or Settings.precision)
        output = replace(question.output, of=None)
        study = Study(ModelSpec(), Inputs(tuple(read_variables("z", normal))), output, settings)
        super().__init__(_NoRuns(study, self.moved))

    def ask(self, state: State, errors: Errors | None) -> tuple[State, RunTable]:
        self.errors = errors
        return state, state.runs[:0]

    def tell(self, state: State) -> State:
        return self.with_sample_renewed(state)

    def draws(self, state: State, rng: np.random.Generator) -> Draws:
        return self.moved.draws(state.sample.z, state.sample.y, state.sample.cdf, rng)

    def is_refuted(self, state: State, found: CellMasses, replicates: np.ndarray) -> bool:
        """No run was drawn from this law."""
        return False

    def unseen(self, state: State, masses: np.ndarray) -> float:
        return self._unseen

    def diagnostics(self, state: State, starved: bool) -> dict[str, float]:
        return self.evidence(state)
