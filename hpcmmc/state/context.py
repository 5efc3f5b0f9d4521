"""What all parts of a method share: the study, its budget, its random numbers, its iterations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from hpcmmc.estimator.emulator import Emulator
from hpcmmc.estimator.flows import CellMasses, estimate, level_masses
from hpcmmc.estimator.likelihood import Likelihood, Sensor
from hpcmmc.record import Histogram
from hpcmmc.runs.log import Layout
from hpcmmc.runs.pool import Pool
from hpcmmc.runs.resources import Resources
from hpcmmc.runs.table import Ended, RunTable
from hpcmmc.sampling.chains import Chains, Counts, Function, Target
from hpcmmc.sampling.step import PCN, WALK
from hpcmmc.state.rules import FAULTS, UNLIMITED, WARNINGS, Fault, Figures, Reason
from hpcmmc.state.state import Iteration, State
from hpcmmc.study import Study
from hpcmmc.study.observations import Observed
from hpcmmc.study.output import upheld
from hpcmmc.support.atoms import dummies, repeats
from hpcmmc.surrogate.partition import NO_LIMITS
from hpcmmc.surrogate.space import Space
from hpcmmc.tuning import TUNING

DUMMY = (
    "Several runs gave exactly y = {0:.12g}, far from all other values. That looks like a dummy "
    "for a failed run, yet it counts as a true y. If it is one, set model.failure_values = [{0!r}] "
    "and model.on_failure; run.earlier takes these runs to the new study."
)
PASSED = (
    "A run gave a y beyond {0:.12g}, which output.bounds says that y cannot pass. That bound was "
    "left out. Check it, and the model."
)


def budget_of(study: Study) -> int | None:
    if study.run.method == "gp-mmc" and study.run.budget is None:
        return TUNING.budget + TUNING.budget_per_input * study.inputs.dimension
    return study.run.budget


class Stream(IntEnum):
    """The uses of random numbers. Each has a generator of its own, of which this is a seed."""

    START = 0  # first designs, and fits
    CHAINS = 1
    PREDICTIONS = 2
    WIDENING = 3
    GRADIENT_LINES = 4
    POSTERIOR_DRAWS = 5
    ACQUISITION = 6
    IDLE_INPUTS = 7
    BOUNDS = 8
    RESIDUALS = 9
    FIT_QUALITY = 10
    GOVERNING = 12
    JOINT = 13
    SPARE_RUNS = 14
    CHEAP_DESIGN = 15
    CHEAP_RUNS = 16
    STATIONS = 17
    LADDER = 18
    DOUBT = 19


class Context:
    def __init__(self, study: Study, resources: Resources | None) -> None:
        """With no `resources` it serves one process, which makes no run."""
        self.study = study
        self.inputs = study.inputs
        self.settings = study.run
        self.budget = budget_of(study)
        self.layout = Layout.of(study.model, len(study.inputs.names))
        self.cheap_journal = resources.cheap_journal if resources else None
        self.groups = resources.executor.groups if resources else 1
        if resources:
            self.resources = resources
            self.world = resources.world
            self.stop = resources.stop
            self.journal = resources.journal
        self.steps_are_runs = study.run.method in ("mc", "mmc")
        self.rolling = study.run.rolling and self.groups > 1  # one group never waits for another
        self.local_move = PCN if self.inputs.log_density is None else WALK
        (bits,) = np.random.SeedSequence(self.settings.seed).generate_state(1, np.uint64)
        self.key = int(bits) >> 1
        fitting = TUNING.final_sample_numbers // self.inputs.dimension
        self.final_sample = int(np.clip(fitting, TUNING.sample_size, TUNING.final_sample_size))

    @property
    def pool(self) -> Pool:
        """For the methods whose chains run the model."""
        assert self.resources.pool is not None
        return self.resources.pool

    @cached_property
    def space(self) -> Space:
        inputs = self.inputs
        designs = tuple(map(inputs.random_names.index, inputs.designs))
        return Space.of(inputs.dimension, inputs.copula, inputs.marginals, inputs.stairs, designs)

    def bounds(self, state: State) -> tuple[float, float]:
        """Those of `output.bounds` that no run has passed."""
        return upheld(self.study.output.bounds, (state.runs.made or state.sample).y)

    def emulator(self, state: State) -> Emulator:
        fit = state.learning
        # Where y stops in an atom, the emulator's runs on past it.
        ends = np.where(np.isinf(fit.surrogate.limits), self.bounds(state), NO_LIMITS)
        emulator = Emulator(fit.surrogate, self.space, fit.residuals, tuple(ends.tolist()))
        if not (self.space.stairs and fit.learned):
            return emulator
        runs = state.runs.made[: fit.learned].distinct
        return emulator.knowing(runs.z, runs.y)

    @property
    def observed_others(self) -> list[Observed]:
        return [each for each in self.study.observed if not each.is_of(self.study.output)]

    def likelihood(self, state: State) -> Likelihood | None:
        """Once the study's observed quantities have been learned, if it has any."""
        if (fits := state.learning.observed) is None:
            return None
        emulator = self.emulator(state)
        y = state.runs.made.y[: state.learning.learned]
        own = (
            Sensor(each, emulator, y)
            for each in self.study.observed
            if each.is_of(self.study.output)
        )
        others = (
            Sensor(observed, Emulator(surrogate, self.space, residuals), values)
            for observed, surrogate, residuals, values in zip(
                self.observed_others, fits.surrogates, fits.residuals, fits.values, strict=True
            )
        )
        slack = state.learning.slack
        return Likelihood(emulator, next(own, None), tuple(others), fits.mixing, slack)

    @property
    def log_density(self) -> Function | None:
        """Of the chains' points, unless it is normal. Columns after the inputs' always are."""
        given = self.inputs.log_density
        d = self.inputs.dimension
        if given is None:
            return None
        return lambda points: given(points[:, :d].copy()) - (points[:, d:] ** 2).sum(axis=1) / 2

    def rng(self, state: State, stream: Stream = Stream.START) -> np.random.Generator:
        """Random numbers that depend only on the seed and on how far the study has come."""
        return np.random.default_rng(
            [self.key, state.sampling.step, len(state.runs.made), int(stream)]
        )

    def left(self, state: State) -> int:
        """How many more runs the budget allows, should each need all its retries."""
        if self.budget is None:
            return UNLIMITED
        left = max(self.budget - state.spent, 0) // (1 + self.study.model.retries)
        if len(self.inputs.discrete) < self.inputs.dimension or self.steps_are_runs:
            return left
        # A point that was run before costs nothing, so the budget alone might never end the study.
        asked = int(np.sum(~state.runs.made.have_role("earlier")))
        return min(left, max(TUNING.repeats * self.budget - asked, 0))

    def unplanned(self, state: State) -> int:
        """How many of those are not yet in the table."""
        return max(self.left(state) - len(state.runs.waiting), 0)

    def affordable(self, state: State) -> int:
        """How many more steps it allows."""
        return self.left(state) if self.steps_are_runs else UNLIMITED

    def planned(self, z: np.ndarray, role: str) -> RunTable:
        return RunTable.of(z, self.inputs.to_physical(z), role)

    def drawn(self, rng: np.random.Generator, size: int, role: str) -> RunTable:
        """Runs at draws of the input law."""
        runs = self.planned(self.inputs.draw(rng, size), role)
        return replace(runs, density=np.ones(size), least_density=np.ones(size))

    def with_known(self, runs: RunTable, x: np.ndarray, ended: Ended, role: str) -> RunTable:
        """`runs`, and those at x that have `ended`, are new, and that the input law can give."""
        found = RunTable.of(self.inputs.to_normal(x), x, role)
        found = found.as_finished(ended, self.study.output.y)
        new = ~found.are_among({row.tobytes() for row in runs.x}) & np.isfinite(found.z).all(axis=1)
        if self.study.model.on_failure == "stop":
            new &= ~np.isnan(found.y)
        return runs.plus(found[new])

    def figures(self, state: State) -> Figures:
        steps = state.sampling.pooled.steps if state.sampling.pooled else 0
        return Figures(
            state.stage,
            state.request.chains,
            state.sampling.iterations,
            steps,
            self.affordable(state),
        )

    def warnings(self, state: State, reasons: Iterable[Reason]) -> tuple[str, ...]:
        facts = {
            "calls": state.spent,
            "error": state.outcome.error,
            "precision": self.settings.precision,
        }
        # Intervals allow for the runs that were not made, unless those were to hunt for modes.
        useful = state.trust.has_hunted and state.outcome.error <= TUNING.useful_error
        doubts = (each for each in dict.fromkeys(reasons) if not (useful and each is Reason.BUDGET))
        texts = (WARNINGS[reason] for reason in doubts if reason in WARNINGS)
        found = tuple(text.format(steps=self.figures(state).steps, **facts) for text in texts)
        found += tuple(FAULTS[Fault(fault)] for fault in state.trust.faults)
        given = self.study.output.bounds or NO_LIMITS
        found += tuple(PASSED.format(end) for end in given if end not in self.bounds(state))
        return found + tuple(DUMMY.format(value) for value in self._dummies(state))

    def _dummies(self, state: State) -> list[float]:
        """Values that repeat far from all others, and outside the bins that the user chose."""
        runs = state.runs.made if len(state.runs) else state.sample
        edges = self.study.output.edges
        values, counts = repeats(runs.z, runs.y)
        return [
            value
            for value in dummies(runs.z, runs.y)
            if counts[values == value] > 1 and (edges is None or not edges[0] <= value <= edges[-1])
        ]


def new_iteration(state: State, chains: Chains, target: Target, steps: int, size: int) -> Iteration:
    """An iteration of `steps` steps in all, which leaves a sample of about `size` points."""
    count = state.request.chains
    each = -(-steps // count)
    stop = state.sampling.step + each
    gap = max(1, 3 * each // 4 * count // size) | 1  # odd, so as to follow every kind of move
    snapshots = np.arange(stop - 1, state.sampling.step - 1, -gap)[: -(-size // count)]
    counts = Counts.empty(target.levels, target.grid)
    return Iteration(chains, target, counts, stop, steps - (each - 1) * count, snapshots)


def estimate_masses(
    state: State, ended: Iteration, size: int, flows: bool
) -> tuple[State, CellMasses]:
    """Add an iteration's counts to the pooled ones, estimate from those, and weigh its sample."""
    before = state.sampling
    levels = ended.target.levels
    grid = ended.target.grid
    visits = ended.counts.visits.sum(axis=0)
    counted = np.bincount(levels.cell_levels(grid), visits, len(levels.log_theta))
    histogram = Histogram(levels.edges, counted.astype(np.int64), levels.log_theta)
    pooled = before.pooled.plus(ended.counts) if before.pooled else ended.counts
    masses = estimate(pooled, ended.target, flows)
    sample = ended.sample.take(np.arange(len(ended.sample))[-size:])
    state = replace(state, sample=sample.weighted(levels, level_masses(masses, levels)))
    state = state.with_sampling(
        pooled=pooled, history=(*before.history, histogram), iterations=before.iterations + 1
    )
    return state, masses
