"""What the loop asks of a method, with the parts that methods on the true model share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from hpcmmc.errors import InputError, ModelError
from hpcmmc.methods.state import Runs, State, Sweep
from hpcmmc.parallel import Evaluator, World
from hpcmmc.record import Iteration, Samples
from hpcmmc.sampling.chains import Chains, Function, Tally, Target, groups_of
from hpcmmc.sampling.cloud import Cloud
from hpcmmc.sampling.estimate import Estimate, estimate, level_masses
from hpcmmc.sampling.question import Question
from hpcmmc.study import Study

NOT_MIXED = (
    "The chains have not mixed: too few travelled between the bulk and the far end of a tail. "
    "The error bars may be too small."
)


class Method(ABC):
    """`begin`, `model` and `exchange` run on every rank; `plan` and `reweight` on rank 0 alone."""

    chains = 64  # by default, on few ranks
    chains_per_rank = 1
    least_steps = 200  # that a schedule should leave each chain in an iteration
    least_runs = 2
    steps_run_the_model = True
    default_budget: int | None = None

    def __init__(self, study: Study, world: World, evaluator: Evaluator) -> None:
        self.study, self.world, self.evaluator = study, world, evaluator
        self.inputs, self.settings = study.inputs, study.run
        self.budget = self.settings.budget or self.default_budget
        (bits,) = np.random.SeedSequence(self.settings.seed).generate_state(1, np.uint64)
        self.key = int(bits) >> 1
        self._made: list[Runs] = []  # this rank's runs since the last exchange
        self._unlogged = np.zeros(2, np.int64)

    def fresh(self, earlier: tuple[np.ndarray, np.ndarray] | None) -> State:
        """The state before any run, but for the `earlier` ones (x, y)."""
        settings, output = self.settings, self.study.output
        count = settings.chains or max(self.chains, self.chains_per_rank * self.world.size)
        if output.edges is None:
            depth = float(np.log(1 / (output.tail or 1))) + 3
            depths = depth * (output.side != "above"), depth * (output.side != "below")
            question = Question(np.zeros(0), output.thresholds, depths)
        else:
            question = Question(output.edges, output.thresholds)
        runs = none = self.planned(np.zeros((0, self.inputs.dimension)), "earlier")
        for x, y in filter(None, (earlier, self.evaluator.logged())):
            runs = self.with_known(runs, x, y, "earlier")
        if settings.samples and not settings.chains:
            count = min(count, settings.samples, max(16, settings.samples // self.least_steps))
        return State(count, settings.wave, self.asked, question, runs, none)

    def with_known(self, runs: Runs, x: np.ndarray, y: np.ndarray, role: str) -> Runs:
        """`runs`, and those of (x, y) that are new and that the input law can give."""
        seen = {row.tobytes() for row in runs.x}
        z = self.inputs.to_normal(x)
        new = np.array([row.tobytes() not in seen for row in x], bool) & np.isfinite(z).all(axis=1)
        if self.study.model.on_failure == "stop":
            new &= ~np.isnan(y)
        return runs.plus(Runs.of(z, x, role, y)[new])

    @property
    def asked(self) -> tuple[int | None, float]:
        return self.budget, self.settings.precision

    def check_budget(self, state: State) -> None:
        if (
            state.stage == "start"
            and len(state.runs) + state.spent + self.left(state) < self.least_runs
        ):
            raise InputError(
                f"run.budget must allow at least {self.least_runs} runs with their retries, "
                f"not {self.budget}"
            )

    def resume(self, state: State) -> None:
        """Take up a stored state, under a budget or a precision that may have changed."""
        if self.settings.budget is not None and self.settings.budget < state.spent:
            raise InputError(
                f"run.budget is {self.budget}, but {state.spent} model calls are already made"
            )
        made = {row.tobytes() for row in self.evaluator.logged()[0]}
        unpaid = np.array([row.tobytes() not in made for row in state.pending.x], bool)
        state.pending = state.pending[~unpaid | (np.cumsum(unpaid) <= self.left(state))]
        if state.asked != self.asked and state.stage != "start":
            self.reopen(state)
        state.asked = self.asked

    @abstractmethod
    def reopen(self, state: State) -> None:
        """Prepare to go on, since the budget or the precision has changed."""

    def left(self, state: State) -> int:
        """How many more runs the budget allows, should each need all its retries."""
        if self.budget is None:
            return 2**62
        return max(self.budget - state.spent, 0) // (1 + self.study.model.retries)

    def rng(self, state: State, purpose: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.key, state.step, len(state.runs), purpose])

    def planned(self, z: np.ndarray, role: str) -> Runs:
        return Runs.of(z, self.inputs.to_physical(z), role)

    def begin(self, state: State) -> None:
        """Start the chains from draws of the input law."""
        state.chain_count = min(state.chain_count, self.left(state))
        z = self.world.on_root(lambda: self.inputs.draw(self.rng(state), state.chain_count))
        mine = Chains.at(z, np.zeros(len(z))).share(self.world.rank, self.world.size)
        y = np.concatenate(self.world.gather(self.model(state)(mine.z)))
        self.exchange(state, 1)
        state.cloud = Cloud.even(z, y, groups_of(np.arange(len(y)), len(y), 0))
        self.require_a_value(y)

    def require_a_value(self, y: np.ndarray) -> None:
        if np.isnan(y).all():
            raise ModelError(
                f"the first {len(y)} model runs all failed; `hpcmmc check --call` shows why"
            )

    def model(self, state: State) -> Function:
        """The y that this rank's chains go by until the next exchange."""

        def true_model(z: np.ndarray) -> np.ndarray:
            x = self.inputs.to_physical(z)
            y = self.evaluator.local(x, log=False)
            self._unlogged += len(y), np.isnan(y).sum()
            if self.settings.keep_evaluations:
                self._made.append(Runs.of(z.copy(), x, "chain", y))
            return y

        return true_model

    def exchange(self, state: State, steps: int) -> None:
        """Share the runs that the ranks made in their last `steps` steps."""
        self.evaluator.check(may_stop=False)
        mine = state.pending[:0].plus(*self._made)
        if any(self.world.gather(len(mine) > 0)):
            state.runs = state.runs.plus(*self.world.gather(mine))
        calls, failed = self.world.sum(self._unlogged + self.evaluator.unlogged_retries())
        state.unlogged = state.unlogged[0] + int(calls), state.unlogged[1] + int(failed)
        state.waves += steps * bool(calls)
        self._made, self._unlogged = [], np.zeros(2, np.int64)

    @abstractmethod
    def plan(self, state: State) -> None:
        """With no iteration under way and no run pending, start the one or ask for the other."""

    @abstractmethod
    def reweight(self, state: State, sweep: Sweep) -> None:
        """Use an iteration that has ended."""

    def sweep(self, state: State, chains: Chains, target: Target, samples: int, cloud: int) -> None:
        """Start an iteration of `samples` steps in all, which leaves about `cloud` points."""
        count = state.chain_count
        steps = -(-samples // count)
        stop = state.step + steps
        gap = max(1, 3 * steps // 4 * count // cloud) | 1  # odd, so as to follow every kind of move
        snapshots = np.arange(stop - 1, state.step - 1, -gap)[: -(-cloud // count)]
        tally = Tally.empty(target.ladder, target.grid)
        state.sweep = Sweep(chains, target, tally, stop, samples - (steps - 1) * count, snapshots)

    def digest(self, state: State, sweep: Sweep, pool: bool, transitions: bool) -> Estimate:
        """Record an iteration, estimate from it or from all pooled ones, and weigh its cloud."""
        ladder, grid = sweep.target.ladder, sweep.target.grid
        visits = sweep.tally.visits.sum(axis=0)
        counts = np.bincount(ladder.cell_levels(grid), visits, len(ladder.log_theta))
        state.history += (Iteration(ladder.edges, counts.astype(np.int64), ladder.log_theta),)
        state.pooled = state.pooled.plus(sweep.tally) if pool and state.pooled else sweep.tally
        found = estimate(state.pooled, sweep.target, transitions)
        assert sweep.cloud is not None
        cloud = sweep.cloud.take(np.arange(len(sweep.cloud.y))[-self.final_cloud :])
        state.cloud = cloud.weighted(ladder, level_masses(found, ladder))
        state.tries += 1
        return found

    @property
    def final_cloud(self) -> int:
        return int(np.clip(200_000 // self.inputs.dimension, 4096, 16384))

    def finish(
        self,
        state: State,
        status: str,
        *warnings: str,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        """End the run. Its last cloud, with y within `bounds`, becomes the result's samples."""
        assert state.cloud is not None
        cloud, scores = state.cloud, self.inputs.scores(state.cloud.z)
        y = np.clip(cloud.y, *state.question.limits).clip(*bounds)
        state.draws = Samples(
            self.inputs.to_physical(cloud.z), scores, y, cloud.weight, cloud.group
        )
        state.stage, state.status, state.warnings = "done", status, warnings

    def unfinish(self, state: State, stage: str) -> None:
        state.stage, state.status, state.warnings, state.idle = stage, "stopped", (), ()
        if stage == "learning":
            state.sweep = None

    def withdraw(self, state: State) -> None:
        """A run that cannot go on is no longer converged if it is asked for more than it has."""
        if state.status == "converged" and state.error > self.settings.precision:
            state.status, state.warnings = "budget", (self.out_of_budget(state),)

    def out_of_budget(self, state: State) -> str:
        return (
            f"The budget ended after {state.spent} model calls, before the precision of "
            f"{self.settings.precision:g} was confirmed: the largest relative standard error is "
            f"{state.error:.2g}. Resume with a larger run.budget to go on."
        )

    def shorten(self, state: State) -> None:
        """Cut the iteration under way to what a smaller budget leaves."""
        if sweep := state.sweep:
            stop = state.step + self.left(state) // state.chain_count
            if stop < sweep.stop:
                chains = sweep.chains
                cloud = sweep.cloud or Cloud.even(chains.z, chains.y, np.zeros(len(chains.y), int))
                state.sweep = replace(sweep, stop=stop, last_active=state.chain_count, cloud=cloud)
