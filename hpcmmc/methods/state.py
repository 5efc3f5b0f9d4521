"""Everything that a run knows between two phases of the loop. It is the same on every rank."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from hpcmmc.record import ROLES, Distribution, Evaluations, Iteration, Samples
from hpcmmc.sampling.chains import Chains, Tally, Target
from hpcmmc.sampling.cloud import Cloud
from hpcmmc.sampling.doubt import Doubt
from hpcmmc.sampling.question import Question
from hpcmmc.surrogate.model import Surrogate


@dataclass(frozen=True)
class Runs:
    """True runs, made or still to be made: `Evaluations` with each run's z."""

    z: np.ndarray
    x: np.ndarray
    y: np.ndarray
    predicted: np.ndarray
    predicted_std: np.ndarray
    role: np.ndarray

    @staticmethod
    def of(z: np.ndarray, x: np.ndarray, role: str, y: np.ndarray | None = None) -> Runs:
        unknown = np.full(len(z), np.nan)
        roles = np.full(len(z), ROLES.index(role))
        return Runs(z, x, unknown if y is None else y, unknown, unknown, roles)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> Runs:
        return Runs(*(getattr(self, column.name)[rows] for column in fields(self)))

    def plus(self, *others: Runs) -> Runs:
        columns = (
            [getattr(part, column.name) for part in (self, *others)] for column in fields(self)
        )
        return Runs(*map(np.concatenate, columns))

    def evaluations(self) -> Evaluations:
        return Evaluations(self.x, self.y, self.predicted, self.predicted_std, self.role)


@dataclass
class Sweep:
    """The iteration under way."""

    chains: Chains
    target: Target
    tally: Tally
    stop: int  # the step before which it ends
    last_active: int  # how many chains take its last step
    snapshots: np.ndarray  # the steps after which the chains join `cloud`
    cloud: Cloud | None = None


@dataclass
class Learning:
    """What the default method knows of its surrogate."""

    surrogate: Surrogate | None = None
    doubt: Doubt | None = None
    learned: int = 0  # how many of the runs the surrogate has seen
    reach: float = 0.0  # how far out the axes were probed
    audits: int = 0
    far: int = 0  # how many runs at the start of the last audit were far ones
    audited: bool = False
    margin: float = 1.0  # on the error that it is allowed
    sure: bool = False  # whether its error is small enough


@dataclass
class State:
    chain_count: int
    wave: int | None
    asked: tuple[int | None, float]  # the budget and the precision
    question: Question
    runs: Runs
    pending: Runs
    stage: str = "start"  # then "learning", "burn-in", "sampling" and "done"
    status: str = "stopped"
    warnings: tuple[str, ...] = ()
    sweep: Sweep | None = None
    cloud: Cloud | None = None
    pooled: Tally | None = None
    learning: Learning = field(default_factory=Learning)
    lengths: np.ndarray | None = None  # of the paper's kernel
    tries: int = 0  # iterations in this stage, or since the last wave
    error: float = np.nan
    step: int = 0
    samples: int = 0
    waves: int = 0
    calls: int = 0  # logged model calls, as of the last exchange
    unlogged: tuple[int, int] = (0, 0)  # model calls, and failed ones
    seconds: dict[str, float] = field(default_factory=dict)  # of earlier jobs
    history: tuple[Iteration, ...] = ()
    distribution: Distribution | None = None
    draws: Samples | None = None
    idle: tuple[str, ...] = ()  # the inputs that never moved y

    @property
    def spent(self) -> int:
        return self.calls + self.unlogged[0]
