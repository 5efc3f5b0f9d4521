"""What a run knows, as plain arrays: the engine makes it, and the store and report take it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcmmc.errors import InputError

# What a study's code reads, by part, such as "model's beam.length": the digest of each state in
# which that part counts as unchanged, or None if the runs themselves change it.
Reads = dict[str, list[str] | None]


class NoSuchOutput(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError's would put it in quotes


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

    def on_grid(self, edges: np.ndarray) -> np.ndarray:
        """The nearest edges that it has: while `tail` seeks the bins, they run ahead of it."""
        if np.isin(edges, self.grid).all():
            return edges
        nearest = np.unique(np.searchsorted(self.grid[:-1] / 2 + self.grid[1:] / 2, edges))
        return self.grid[nearest if len(nearest) > 1 else [0, -1]]


@dataclass(frozen=True)
class Samples:
    """Weighted draws of the inputs."""

    x: np.ndarray  #: (n, inputs), as the model gets them.
    z: np.ndarray  #: (n, random inputs): each input's own standard normal score.
    y: np.ndarray  #: NaN where the model fails. A surrogate's y has a draw of its residual added.
    weight: np.ndarray  #: They sum to 1.
    group: np.ndarray  #: Draws with different group numbers come from independent chains.
    # (n, 1 + draws): the response that is y, by the surrogate and then by posterior draws of it
    governing: np.ndarray | None = None


@dataclass(frozen=True)
class Evaluations:
    """True model runs, in the order that they were learned."""

    x: np.ndarray  # (n, inputs)
    y: np.ndarray  # NaN for a failed run
    predicted: np.ndarray  # the surrogate's y before it learned this run; NaN where there was none
    predicted_std: np.ndarray
    role: np.ndarray  # index into ROLES
    responses: np.ndarray | None = None  # (n, responses), if the model has them
    gradient: np.ndarray | None = None  # (n, responses or 1, inputs); NaN where a run gave none


ROLES = ("earlier", "design", "refine", "audit", "chain", "shared")  # the last: for another output
POLICIES = ("stop", "exclude", "above", "below")  # for a run that fails
OF_EVIDENCE = (
    "log_evidence",  # of the observations
    "evidence_sampling",  # its standard error from the chains,
    "evidence_surrogate",  # and from the surrogates
    "agreement",  # the chance that the model would give observations that fit it as badly
)
DIAGNOSTICS = (
    *OF_EVIDENCE,
    "guarantee",  # with 95% confidence, nothing that all runs missed is likelier than this
    "explained",  # the share of the variance of y's rank that the surrogate explains
    "noise",  # the standard deviation of the noise in y at its median, if there is any
    "runs_needed",  # about how many more runs the study needs, where that can be foretold
    "narrowing",  # the factor on the widest interval, if the runs were doubled
    "responses_used",  # 1 if the surrogate rests on the responses that y is the largest of
    "gradient_used",  # or on the model's gradient
    "cheap_cost",  # of all the cheap model's runs, in runs of the model
    "cheap_used",  # 1 if the surrogate rests on the cheap model
    "idle",  # the seconds that a rank has waited for the other runs of its waves, on average
)


@dataclass(frozen=True)
class Histogram:
    """One iteration's histogram over the L levels of y that the chains were weighted by."""

    edges: np.ndarray  # (L - 1,): the first and the last level are open-ended
    counts: np.ndarray  # (L + 1,): the last entry counts visits to inputs where the model fails
    log_theta: np.ndarray  # (L + 1,)


@dataclass(frozen=True)
class Joint:
    """The probability that two outputs each lie beyond a threshold, in one and the same run."""

    outputs: tuple[str, str]
    thresholds: tuple[float, float]
    sides: tuple[str, str]  # "above" is y > threshold, and "below" is y <= threshold
    probability: float
    error: float  # the standard error; with a probability of 0, the most that it may be


@dataclass(frozen=True)
class DesignCurve:
    """The probability of one side of each threshold, at some designs. Its figures are (n, T)."""

    at: np.ndarray  # (n, design inputs), in order
    above: np.ndarray  # (T,): 1 for y > threshold, and 0 for y <= threshold
    probability: np.ndarray
    sampling_error: np.ndarray
    surrogate_error: np.ndarray
    low: np.ndarray  # of the 95% interval
    high: np.ndarray


@dataclass(frozen=True)
class Record:
    """A whole result, finished or not. With several outputs, that of the first holds the others."""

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
    response_names: tuple[str, ...] = ()
    further: tuple[Record, ...] = ()  # their `evaluations` leave the responses to this one's
    joint: tuple[Joint, ...] = ()
    cheap_evaluations: int = 0  # calls of the cheap model
    lost_variance: dict[str, float] = field(default_factory=dict)  # the share, for each field
    fields: dict[str, np.ndarray] = field(default_factory=dict)  # "NAME/..."; only with samples
    origin: dict[str, Any] = field(default_factory=dict)  # how the study was given: Study.origin
    reads: Reads = field(default_factory=dict)
    curve: DesignCurve | None = None  # if it has design inputs and thresholds
    what_if: dict[str, Any] | None = None  # its "changes" and "advice"; such a record is not stored

    @property
    def name(self) -> str | None:
        """Of its output."""
        output = self.study.get("output")
        name = output.get("name") if isinstance(output, dict) else None
        return name if isinstance(name, str) else None

    @cached_property
    def texts(self) -> dict[str, tuple[str, ...]]:
        """Of each input whose values in x are places in a list of texts."""
        laws = self.study.get("inputs")
        lists = {
            name: law.get("values")
            for name, law in (laws.items() if isinstance(laws, dict) else ())
            if isinstance(law, dict) and name in self.names
        }
        return {
            name: tuple(values)
            for name, values in lists.items()
            if isinstance(values, list) and {*map(type, values)} == {str}
        }

    @cached_property
    def designs(self) -> dict[str, list[float]]:
        """The span of each design input."""
        laws = self.study.get("inputs")
        laws = laws if isinstance(laws, dict) else {}
        return {
            k: law["design"] for k, law in laws.items() if isinstance(law, dict) and "design" in law
        }

    def column(self, name: str, x: np.ndarray) -> np.ndarray:
        """An input's values in these rows, as numbers or as its texts."""
        values, texts = x[:, self.names.index(name)], self.texts.get(name)
        return np.array(texts).take(values.astype(int), mode="clip") if texts else values

    def apart(self) -> list[Record]:
        """A whole record of each output alone."""
        shared = {key: getattr(self, key) for key in ("response_names", "joint", "fields")}
        runs = {key: getattr(self.evaluations, key) for key in ("responses", "gradient")}
        return [
            replace(
                each,
                evaluations=replace(each.evaluations, **runs),
                further=(),
                **shared,
            )
            for each in (self, *self.further)
        ]

    def of(self, name: str | int) -> Record:
        """That of `apart` for one output. One that is named as its response has that index too."""
        each = {record.name: record for record in self.apart() if record.name}
        index = int(name) if str(name).isdecimal() and str(name) not in each else -1
        name = self.response_names[index] if 0 <= index < len(self.response_names) else str(name)
        if name not in each:
            known = f"its outputs are {', '.join(each)}" if each else "its one output has no name"
            raise NoSuchOutput(f"the result has no output {name!r}; {known}")
        return each[name]

    def with_all(self, **changes: Any) -> Record:
        """With these fields changed for every output."""
        further = tuple(replace(each, **changes) for each in self.further)
        return replace(self, further=further, **changes)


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
    output: str = ""  # its name, if there are several
