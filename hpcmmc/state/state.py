"""Everything that a study knows between two steps of its planner. Rank 0 has all of it.

The records are frozen. A step takes a State and returns the next one, so a step that is given up
leaves nothing half done.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcmmc.estimator.emulator import Residuals
from hpcmmc.estimator.likelihood import ObservedFits
from hpcmmc.estimator.surrogate_error import SurrogateError
from hpcmmc.record import DesignCurve, Distribution, Histogram, Samples
from hpcmmc.runs.table import RunTable
from hpcmmc.sampling.chains import Chains, Counts, Target
from hpcmmc.sampling.events import Events
from hpcmmc.sampling.weighted_sample import NO_SAMPLE, WeightedSample
from hpcmmc.state.rules import Reason, Stage
from hpcmmc.surrogate.model import UNFITTED, Surrogate
from hpcmmc.tuning import TUNING


@dataclass(frozen=True)
class Request:
    """The settings that the state was made under. A resume may change all but `chains`."""

    chains: int
    precision: float
    budget: int | None = None
    wave: int | None = None  # the most runs in one


@dataclass(frozen=True)
class Iteration:
    """Steps of all chains under one Θ."""

    chains: Chains  # this rank's, once they have been dealt out
    target: Target
    counts: Counts
    stop: int  # the step before which it ends
    last_active: int  # how many chains take its last step
    snapshots: np.ndarray  # the steps after which the chains join `sample`
    sample: WeightedSample = NO_SAMPLE
    # What this rank has yet to add to `counts` and to `sample`.
    own_counts: Counts | None = None
    own_snapshots: tuple[WeightedSample, ...] = ()


@dataclass(frozen=True)
class Sampling:
    """How far the chains have come."""

    step: int = 0  # of each chain
    steps: int = 0  # of all chains together
    iterations: int = 0  # since the last wave, or since the burn-in
    pooled: Counts | None = None  # of the iterations under the present Θ
    history: tuple[Histogram, ...] = ()  # of all iterations
    unsettled: bool = False  # whether the search for levels was given up


@dataclass(frozen=True)
class Learning:
    """What has been fitted to the runs."""

    surrogate: Surrogate = UNFITTED
    residuals: Residuals = ()
    surrogate_error: SurrogateError | None = None
    learned: int = 0  # how many of the runs it has been told
    cheap: Surrogate = UNFITTED  # of the cheap model
    cheap_learned: int = 0  # how many runs that has
    observed: ObservedFits | None = None
    slack: float = 0.0  # of their likelihood
    lengths: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of the paper's kernel


@dataclass(frozen=True)
class Trust:
    """How far the surrogate has been tested, and what the tests have shown."""

    sure: bool = False  # whether its error is small enough
    margin: float = 1.0  # on the error that it is allowed
    # (waves, 2): the runs so far, and the surrogate's largest relative error with them
    trail: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    reach: float = 0.0  # how far out the axes were probed
    has_hunted: bool = False  # whether the corners were too
    audits: int = 0
    far: int = 0  # how many runs at the start of the last audit were far ones
    audited: bool = False  # whether it passed that audit
    guided: bool = False  # whether gradients or a cheap model are still of use
    faults: tuple[str, ...] = ()  # for which any of those was given up

    @property
    def is_earned(self) -> bool:
        return self.sure and self.audited


@dataclass(frozen=True)
class Cost:
    waves: int = 0
    calls: int = 0  # logged model calls, as of the last exchange
    unlogged: int = 0  # model calls that the chains made
    unlogged_failures: int = 0  # among those
    seconds: dict[str, float] = field(default_factory=dict)  # of earlier jobs, by phase


@dataclass(frozen=True)
class Outcome:
    """The result so far."""

    distribution: Distribution | None = None
    error: float = np.nan  # its largest relative standard error
    reason: Reason = Reason.STOPPED
    warnings: tuple[str, ...] = ()
    diagnostics: dict[str, float] = field(default_factory=dict)  # as in a Record
    input_samples: Samples | None = None
    curve: DesignCurve | None = None  # of the last survey
    idle: tuple[str, ...] = ()  # the inputs that never moved y


@dataclass(frozen=True)
class State:
    request: Request
    events: Events
    table: RunTable
    stage: Stage = Stage.START
    iteration: Iteration | None = None  # the one under way
    sample: WeightedSample = NO_SAMPLE  # of the last one that ended
    ladder: WeightedSample = NO_SAMPLE  # under observations, the whole of which that is a part
    sampling: Sampling = field(default_factory=Sampling)
    learning: Learning = field(default_factory=Learning)
    trust: Trust = field(default_factory=Trust)
    cost: Cost = field(default_factory=Cost)
    outcome: Outcome = field(default_factory=Outcome)

    def with_runs(self, *more: RunTable) -> State:
        return replace(self, table=self.table.plus(*more))

    def with_request(self, **changes: Any) -> State:
        return replace(self, request=replace(self.request, **changes))

    def with_sampling(self, **changes: Any) -> State:
        return replace(self, sampling=replace(self.sampling, **changes))

    def with_learning(self, **changes: Any) -> State:
        return replace(self, learning=replace(self.learning, **changes))

    def with_trust(self, **changes: Any) -> State:
        return replace(self, trust=replace(self.trust, **changes))

    def with_cost(self, **changes: Any) -> State:
        return replace(self, cost=replace(self.cost, **changes))

    def with_outcome(self, **changes: Any) -> State:
        return replace(self, outcome=replace(self.outcome, **changes))

    def entered(self, stage: Stage) -> State:
        """The only way in which the stage changes."""
        if stage not in self.stage.successors:
            raise RuntimeError(f"no study goes from {self.stage} to {stage}")
        state = replace(self, stage=stage)
        if self.stage is Stage.DONE:
            return state.with_outcome(reason=Reason.STOPPED, warnings=(), idle=(), diagnostics={})
        if self.stage is Stage.BURN_IN:
            return state.with_sampling(iterations=0)
        return state

    def reopened(self) -> State:
        """It has runs to learn, or is about to."""
        state = self if self.is_learning else self.entered(Stage.LEARNING)
        return replace(state, iteration=None)

    @property
    def runs(self) -> RunTable:
        """Those of the model itself."""
        return self.table.fine

    @property
    def cheap(self) -> RunTable:
        """The cheap model's runs that were chosen for this output."""
        runs = self.table.cheap
        return runs[~runs.have_role("earlier")] if runs else runs

    @property
    def spent(self) -> int:
        return self.cost.calls + self.cost.unlogged

    @property
    def is_learning(self) -> bool:
        return self.stage in (Stage.START, Stage.LEARNING)

    @property
    def need(self) -> float:
        """Its claim on the next wave among several outputs: its last error, while runs are ample.

        The neediest one's runs teach the others too. But it may never be content.
        """
        if self.stage is Stage.START:
            return np.inf
        ample = self.spent < TUNING.neediest_first * (self.request.budget or np.inf)
        return float(self.trust.trail[-1:, 1].sum()) if ample else 0.0

    def yields_to(self, others: tuple[State, ...]) -> bool:
        return any(other.is_learning and other.need > self.need for other in others)
