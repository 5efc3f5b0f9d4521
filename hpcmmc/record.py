"""What a run knows, as plain arrays: the engine makes it, and the store and report take it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Distribution:
    """The law of y on a grid much finer than the bins, with replicates that carry its errors.

    `grid` has C + 1 finite, increasing edges, and cell k is [grid[k], grid[k + 1]). The other
    arrays have C + 3 columns: y below the grid, the C cells, y at or above the grid's end, and
    failed runs. Masses are absolute and sum to 1.

    The grid holds every bin edge, and the next float after each threshold and after the last bin
    edge. So bins are [a, b) with the last one closed, and P(y > threshold) is a sum of whole cells.
    An atom at v is the cell [v, next float after v).

    The standard error of any statistic T, from either source, is the root mean square of
    T(replicate) - T(mass) over that source's rows. A source with no rows adds nothing.
    """

    grid: np.ndarray
    mass: np.ndarray
    sampling: np.ndarray  # (replicates, C + 3)
    surrogate: np.ndarray  # (replicates, C + 3)
    unseen: np.ndarray  # the most that a stretch of empty cells may hold is its largest entry here


@dataclass(frozen=True)
class Samples:
    """Weighted draws from the input law, which cover all of y's range. Weights sum to 1."""

    x: np.ndarray  # (n, inputs), as the model gets them
    z: np.ndarray  # (n, random inputs), each input's own standard normal score
    y: np.ndarray  # NaN where the model fails
    weight: np.ndarray
    group: np.ndarray  # draws with different group numbers come from independent chains


@dataclass(frozen=True)
class Evaluations:
    """True model runs, in the order that they were learned."""

    x: np.ndarray  # (n, inputs)
    y: np.ndarray  # NaN for a failed run
    predicted: np.ndarray  # the surrogate's y before it learned this run; NaN where there was none
    predicted_std: np.ndarray
    role: np.ndarray  # index into ROLES


ROLES = ("earlier", "design", "refine", "audit", "chain")
POLICIES = ("stop", "exclude", "above", "below")  # for a run that fails
DIAGNOSTICS = (
    "guarantee",  # with 95% confidence, nothing that all runs missed is likelier than this
    "explained",  # the share of the variance of y's rank that the surrogate explains
    "noise",  # the standard deviation of the noise in y at its median, if there is any
    "runs_needed",  # about how many more runs the study needs, if the budget ended it
)


@dataclass(frozen=True)
class Histogram:
    """One iteration's histogram over the L levels of y that the chains were weighted by."""

    edges: np.ndarray  # (L - 1,): the first and the last level are open-ended
    counts: np.ndarray  # (L + 1,): the last entry counts visits to inputs where the model fails
    log_theta: np.ndarray  # (L + 1,)


@dataclass(frozen=True)
class Record:
    """A whole result, finished or not."""

    study: dict[str, Any]  # Study.describe()
    names: tuple[str, ...]  # the columns of x
    random_names: tuple[str, ...]  # the columns of z
    status: str  # "converged", "budget", "schedule" or "stopped"
    warnings: tuple[str, ...]
    edges: np.ndarray  # of the user's bins; empty until a run with `tail` has found its range
    thresholds: np.ndarray
    on_failure: str  # "above" and "below" count the failed mass beyond that end of every answer
    distribution: Distribution | None  # None until there is a first estimate
    samples: Samples | None
    evaluations: Evaluations
    history: tuple[Histogram, ...]
    true_evaluations: int  # model calls made for this study, failed ones too
    failed_evaluations: int
    waves: int
    steps: int
    seconds: dict[str, float]  # "model", "fitting", "sampling", "waiting": means over the ranks
    reason: str = ""  # what ended the run, in more detail than `status`; older files have none
    idle_inputs: tuple[str, ...] = ()  # those that never moved y, where the method can tell
    diagnostics: dict[str, float] = field(default_factory=dict)  # of DIAGNOSTICS, those known
    versions: dict[str, str] = field(default_factory=dict)
    checkpoint: dict[str, np.ndarray] = field(default_factory=dict)  # keys may hold "/"


@dataclass(frozen=True)
class Progress:
    """Where a run stands after an iteration."""

    iteration: int
    phase: str  # what the run does next: "learning", "auditing", "sampling" or "done"
    evaluations: int
    budget: int | None
    steps: int
    error: float  # the largest relative standard error over the bins; NaN until there is one
    precision: float
