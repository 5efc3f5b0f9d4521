"""The numbers of a Result, from which its text and its figure are made."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hpcmmc.errors import InputError
from hpcmmc.estimator.interval import Z95, around, of_probability
from hpcmmc.laws.measured import as_exact, measured_laws
from hpcmmc.laws.variable import as_entry
from hpcmmc.record import ROLES, Record, Samples
from hpcmmc.report import causes, probabilities
from hpcmmc.report.answers import Answers
from hpcmmc.report.changes import Change
from hpcmmc.report.derivatives import Derivative, Derivatives
from hpcmmc.report.design import UNKNOWN, Design, design_for
from hpcmmc.report.estimate import Estimate, OutOfRange
from hpcmmc.report.governing import Governing, rank_responses
from hpcmmc.report.output_law import SIDES, OutputLaw, check_side
from hpcmmc.report.predicting import predict
from hpcmmc.report.sensitivity import Sobol, sobol
from hpcmmc.report.source import Source
from hpcmmc.report.tail_fields import TailField, tail_fields
from hpcmmc.report.what_if import law_under, names_in, what_if
from hpcmmc.study.output import had_only_thresholds, upheld
from hpcmmc.surrogate.rounding import Rounding

USUAL_TAIL = 1e-3  # whose causes are shown, where the study names no other
# What a model may give besides y, and the diagnostic that says whether the answer rests on it.
AIDS = {"responses": "responses_used", "gradient": "gradient_used", "cheap_model": "cheap_used"}
UNEXPLAINED = 1e-4  # of `agreement`: a reading 3.9 deviations from what the prior foretells
CONFLICT = (
    "The model cannot explain the observations: with these input laws, the chance of any that fit "
    "as badly is {:.1g} or less. The answers are for the inputs that come nearest. Check the "
    "units, each std, the laws and the model."
)


def _evidence(known: dict[str, float]) -> Estimate | None:
    if "log_evidence" not in known:
        return None
    if known["agreement"] == 0:  # no input met the observations
        return UNKNOWN
    value, errors = known["log_evidence"], (known["evidence_sampling"], known["evidence_surrogate"])
    half = Z95 * float(np.hypot(*errors))
    return Estimate(value, *errors, 0.0, (value - half, value + half))


def _each(found: Estimate) -> list[tuple[float, float, tuple[float, float]]]:
    """The value, the error and the interval of each number in an array."""
    rows = np.column_stack([found.value, found.error, *found.interval]).tolist()
    return [(value, error, (low, high)) for value, error, low, high in rows]


class Findings:
    def __init__(
        self, record: Record, source: Source | None = None, changes: Sequence[Change] = ()
    ):
        """`record` is of one output of the `source`, whose law of the inputs has had `changes`."""
        self.record = record
        self.source = source or Source(record)
        self.changes = tuple(changes)
        self.status = record.status
        self.reason = record.reason or record.status.replace("converged", "precision")
        self.warnings = list(record.warnings)
        self.name, self.names = record.name, record.names
        self.response_names = record.response_names
        self.joint = [
            vars(joint) | {"interval": around(joint.probability, joint.error)}
            for joint in record.joint
        ]
        self.idle_inputs = list(record.idle_inputs)
        known = record.diagnostics
        self.guarantee = known.get("guarantee", 1.0)
        self.explained, self.noise = known.get("explained"), known.get("noise")
        self.runs_needed = int(known["runs_needed"]) if "runs_needed" in known else None
        self.narrowing = known.get("narrowing")
        self.edges = record.edges
        self.true_evaluations = record.true_evaluations
        self.failed_evaluations = record.failed_evaluations
        self.earlier_evaluations = int(np.sum(record.evaluations.role == ROLES.index("earlier")))
        self.cheap_evaluations = record.cheap_evaluations
        self.cheap_cost = known.get("cheap_cost", 0.0)
        self.cheap_used = bool(known.get("cheap_used"))
        self.unused = [name for name, key in AIDS.items() if known.get(key) == 0]
        self.lost_variance = dict(record.lost_variance)
        self.waves = record.waves
        self.steps = record.steps
        self.seconds = record.seconds
        self.idle_seconds = known.get("idle", 0.0)

        self.designs = record.designs
        self.sought = self._sought()
        self.design = self.sought and self.sought.estimate
        self.warnings += [self.sought.note] if self.sought and self.sought.note else []

        self.observations = record.study.get("observation", [])
        self.measured_inputs = [*measured_laws(record.study.get("inputs"))]
        self.log_evidence = _evidence(known)
        self.agreement = known.get("agreement")
        if self.agreement is not None and self.agreement < UNEXPLAINED:
            self.warnings.append(CONFLICT.format(max(self.agreement, 1e-30)))

        masses = self._binned()
        self.probability: np.ndarray = masses.value[1:-2]
        self.standard_error: np.ndarray = masses.error[1:-2]
        self.sampling_error: np.ndarray = masses.sampling_error[1:-2]
        self.surrogate_error: np.ndarray = masses.surrogate_error[1:-2]
        intervals = np.column_stack(masses.interval)
        self.interval: np.ndarray = intervals[1:-2]
        self.not_reached = np.flatnonzero(self.probability == 0)
        outer = [0, -2, -1]
        self.below, self.above, self.failure_probability = masses.value[outer].tolist()
        self.below_error, self.above_error, self.failure_error = masses.error[outer].tolist()
        ends = map(tuple, intervals[outer].tolist())
        self.below_interval, self.above_interval, self.failure_interval = ends

    def _sought(self) -> Design | None:
        target = self.setting("output", "target")
        if not (target and self.designs):
            return None
        if (curve := self.record.curve) is None:
            return Design(UNKNOWN, [], "")
        event = f"P(y {'>' if curve.above[0] else '<='} {self.record.thresholds[0]:.12g})"
        return design_for(curve, target, next(iter(self.designs)), event)

    @cached_property
    def curves(self) -> list[dict[str, Any]]:
        """With design inputs: each threshold's probability at some designs.

        An entry has the `threshold`, its `side`, the design inputs' values `at` those designs, and
        there the `probability`, `error` and `interval`.
        """
        if (curve := self.record.curve) is None:
            return []
        return [
            {
                "threshold": threshold,
                "side": "above" if curve.above[k] else "below",
                "at": dict(zip(self.designs, curve.at.T, strict=True)),
                "probability": curve.probability[:, k],
                "error": np.hypot(curve.sampling_error, curve.surrogate_error)[:, k],
                "interval": np.column_stack([curve.low[:, k], curve.high[:, k]]),
            }
            for k, threshold in enumerate(self.record.thresholds.tolist())
        ]

    def predict(self, x: Any) -> Estimate:
        """y at each row of x, or at a dict of columns by name.

        The interval is that of a new run, so it includes any noise. Near a jump it spans both
        sides. y is NaN where a run would likely fail. A value that an input cannot take is refused.
        """
        return predict(self.source, self.record, x)

    def _of(self, source: Source, changes: Sequence[Change]) -> Self:
        """Its outputs under other changes, or of another source."""
        record = what_if(source, changes, names_in(self.record))
        return type(self)(record, source=source, changes=changes)

    @cached_property
    def prior(self) -> Self:
        """The result as it would be without the observations, from the same runs."""
        if not self.observations:
            raise OutOfRange("the study has no observations, so all its answers are the prior's")
        return self._of(self.source.prior, self.changes)

    @cached_property
    def fitted(self) -> Self:
        """The result if the parameters that were fitted to the inputs' data were exact."""
        laws = measured_laws(self.record.study.get("inputs"))
        if not laws:
            raise OutOfRange("no input has data")
        exact = (Change(["inputs", name], as_exact(as_entry(law))) for name, law in laws.items())
        return self._of(self.source, [*self.changes, *exact])

    def posterior_samples(self) -> Samples:
        """Inputs `x` with their `weight`, given the observations."""
        if not self.observations or self.record.samples is None:
            raise OutOfRange("this result has no posterior: it needs observations, and must finish")
        return self.record.samples

    def sobol(self) -> Sobol:
        """The first-order and the total Sobol' index of each input, with their intervals.

        Where a run would fail, y is taken as if it had not. There are no indices under a
        log-density or under observations.
        """
        return self._sobol

    @cached_property
    def _sobol(self) -> Sobol:
        return sobol(self.source, self.record, law_under(self.source, self.changes))

    def _binned(self) -> Estimate:
        if self.record.distribution is None or len(self.edges) == 0:
            return Estimate.unknown(max(len(self.edges), 1) + 2)
        return probabilities.binned(self._law, self.edges)

    @property
    def _true_y(self) -> np.ndarray:
        """Of the runs that succeeded. Where none are kept, the samples' y are the model's own."""
        runs, samples = self.record.evaluations, self.record.samples
        y = samples.y if samples is not None and len(runs.y) == 0 else runs.y
        return y[np.isfinite(y)]

    @cached_property
    def _law(self) -> OutputLaw:
        if self.record.distribution is None:
            raise OutOfRange("the run has no estimate yet; let it go on, or resume it")
        bounds = upheld(self.setting("output", "bounds"), self._true_y)
        rounding = Rounding.of(self._true_y)
        return OutputLaw(self.record.distribution, self.record.on_failure, rounding, bounds)

    @cached_property
    def with_error(self) -> Answers:
        """The methods from `pdf` to `reliability_index`, each giving an `Estimate`."""
        return Answers(self._law)

    @cached_property
    def _plain(self) -> Answers:
        law = self._law
        given = law.distribution, law.on_failure, law.rounding, law.bounds
        return Answers(OutputLaw(*given, errors=False))

    @cached_property
    def thresholds(self) -> list[dict[str, Any]]:
        """The probabilities of the study's thresholds.

        An entry has the `value`, `above` for P(y > value) and `below` for P(y ≤ value). These have
        `above_error`, `above_interval`, `below_error` and `below_interval`.
        """
        rows: list[dict[str, Any]] = [{"value": value} for value in self.record.thresholds.tolist()]
        for side in reversed(SIDES):
            found = Estimate.unknown(len(rows))
            if self.record.distribution is not None and rows:
                found = probabilities.tail(self._law, self.record.thresholds, side, bound=True)
            for row, (value, error, interval) in zip(rows, _each(found), strict=True):
                row |= {side: value, f"{side}_error": error, f"{side}_interval": interval}
        return rows

    @cached_property
    def atoms(self) -> list[dict[str, Any]]:
        """The values that y takes exactly, each with `value`, `probability`, `error`, `interval`.

        The steps of a y with few printed digits are no atoms, unless they are its whole law.
        """
        if self.record.distribution is None:
            return []
        law = self._law
        cells = np.flatnonzero(law.is_atom & (law.curve.mass > 0))
        found = law.estimate(lambda curve: curve.mass[cells], rule=of_probability)
        return [
            {"value": y, "probability": value, "error": error, "interval": interval}
            for y, (value, error, interval) in zip(
                law.grid[cells].tolist(), _each(found), strict=True
            )
        ]

    def pdf(self, y: ArrayLike) -> Any:
        """The density at y, without any `atoms`. It is less precise than a bin's probability."""
        return self._plain.pdf(y).value

    def cdf(self, y: ArrayLike) -> Any:
        """P(Y ≤ y). Where no sample got, it is 0 with a RuntimeWarning."""
        return self._warn_of_zeros(Answers.cdf, y)

    def sf(self, y: ArrayLike) -> Any:
        """P(Y > y), accurate far below 1e-16. Where no sample got, it is 0 with a warning."""
        return self._warn_of_zeros(Answers.sf, y)

    def ppf(self, q: ArrayLike) -> Any:
        """The least y with P(Y <= y) >= q."""
        return self._plain.ppf(q).value

    def isf(self, q: ArrayLike) -> Any:
        """The least y with P(Y > y) <= q."""
        return self._plain.isf(q).value

    def mean(self) -> float:
        """The mean of y. Like every moment, it is over the runs that succeed."""
        return float(self._plain.mean().value)

    def var(self) -> float:
        """The variance of y."""
        return float(self._plain.var().value)

    def std(self) -> float:
        """The standard deviation of y."""
        return float(self._plain.std().value)

    def moment(self, order: int, central: bool = False) -> float:
        """E Y^order, or with `central` E (Y - mean)^order.

        Moments and `cvar` need y beyond the last one seen. A power law is fitted there, and what it
        adds goes into the error too. They are refused if that is over a quarter of the answer, or
        if the moment may not exist. So is a moment that no float can hold; `std` is still given.
        """
        return float(self._plain.moment(order, central).value)

    def cvar(self, tail: ArrayLike, side: str = "above") -> Any:
        """The conditional value at risk: the mean of y over a tail of this probability."""
        return self._plain.cvar(tail, side).value

    def reliability_index(self, threshold: ArrayLike, side: str = "above") -> Any:
        """The β for which Φ(-β) is P(Y > threshold), or with "below" P(Y <= threshold)."""
        return self._plain.reliability_index(threshold, side).value

    def rarer_side(self, threshold: float) -> str:
        """Which of "above" and "below" the threshold is the less likely for y."""
        if not isinstance(threshold, int | float | np.number) or not np.isfinite(threshold):
            raise InputError(f"a threshold is one finite number, not {threshold!r}")
        curve = self._law.curve
        below, above = curve.split(curve.after(np.array(float(threshold))))
        return "above" if above <= below else "below"

    def tail_samples(self, threshold: float, side: str | None = None) -> Samples:
        """Weighted inputs `x`, given y beyond the threshold (by default, its rarer side)."""
        return causes.tail_samples(self.record, threshold, self._side(threshold, side))

    def tail_causes(self, threshold: float, side: str | None = None) -> list[causes.Cause]:
        """The random inputs, ranked by their part in y being beyond the threshold."""
        return causes.rank_inputs(self.record, threshold, self._side(threshold, side))

    def derivatives(self, quantity: str, at: float) -> list[Derivative]:
        """The derivatives of "sf", "cdf", "ppf" or "isf" at one point, by each input's law.

        A lognormal, Weibull, gamma or beta law keeps its ends and changes its shape. Any other law
        is moved and stretched. A cut and the copula stay as they are. There are no derivatives by a
        discrete input, a field, a histogram with a cut or an empty bin, a law with no variance, or
        a law that is your own code; and none under a log-density.
        """
        if quantity not in ("sf", "cdf", "ppf", "isf") or np.ndim(at):
            raise InputError('derivatives are of "sf", "cdf", "ppf" or "isf", at one number')
        found = getattr(self.with_error, quantity)(at)
        y, asked = float(at), "above" if quantity in ("sf", "isf") else "below"
        if quantity in ("ppf", "isf"):
            y = float(found.value)
        # Unless runs fail, the two sides change alike, and the samples of the rarer say more.
        side = asked if self._law.curve.failed else self.rarer_side(y)
        tail = probabilities.tail(self._law, np.array(y), side, bound=True)
        if tail.value == 0:
            raise OutOfRange(f"no sample has y {side} {y:g}")
        size = tail.value * (1 if side == asked else -1)
        unsure = tail.error / tail.value
        if quantity in ("ppf", "isf"):
            density = self.with_error.pdf(y)
            if density.value <= 2 * density.error or any(a["value"] == y for a in self.atoms):
                raise OutOfRange(f"y has no known density at that quantile, {y:g}")
            size = tail.value / density.value * (1 if side == "above" else -1)
            unsure = np.hypot(unsure, density.error / density.value)
        return self._derivatives.of_tail(y, side, size, unsure)

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self.record)

    def tail_fields(self, threshold: float, side: str | None = None) -> dict[str, TailField]:
        """Each random field, given y beyond the threshold."""
        return tail_fields(self.record, self.tail_samples(threshold, side))

    def notable_tails(self, side: str | None = None) -> Iterator[float]:
        """The study's thresholds, the quantile of its `tail`, and that of a usual one."""
        yield from self.record.thresholds.tolist()
        for tail in filter(None, (self.setting("output", "tail"), USUAL_TAIL)):
            with suppress(OutOfRange):
                yield float((self.ppf if (side or self.main_side) == "below" else self.isf)(tail))

    def governing(self, threshold: float, side: str | None = None) -> list[Governing]:
        """Of a largest or smallest response: which one it is, given y beyond the threshold.

        The shares are the surrogate's. Noise in the responses spreads the true shares more evenly.
        Of responses that are always equal, one is named.
        """
        side = self._side(threshold, side)
        whole = probabilities.tail(self._law, np.array(float(threshold)), side, bound=True)
        return rank_responses(self.record, threshold, side, whole)

    @property
    def is_combined(self) -> bool:
        """Whether y is the largest or smallest of several responses."""
        return isinstance(self.setting("output", "of"), str)

    @property
    def only_thresholds(self) -> bool:
        """Whether the study asked for no bins, so that they are held to no precision."""
        return had_only_thresholds(self.record.study.get("output"))

    @property
    def main_side(self) -> str:
        """The side that the study is about, as far as it says."""
        asked = self.setting("output", "side")
        lowest = asked != "above" and self.setting("output", "of") == "min"
        return "below" if asked == "below" or lowest else "above"

    def _side(self, threshold: float, side: str | None) -> str:
        rarer = self.rarer_side(threshold)
        check_side(side or rarer)
        return side or rarer

    def setting(self, table: str, key: str) -> Any:
        """A key of the study that made this result, such as ("run", "seed"); None if not set."""
        found = self.record.study.get(table)
        return found.get(key) if isinstance(found, dict) else None

    def _warn_of_zeros(self, tail: Callable[[Answers, ArrayLike], Estimate], y: ArrayLike) -> Any:
        answer = tail(self._plain, y)
        zeros = np.asarray(y, float)[np.asarray(answer.value) == 0]
        bound = np.max(tail(self.with_error, zeros).error) if len(zeros) else 0.0
        if bound > 0:
            message = f"no sample got that far: a probability of 0 here means at most {bound:.2g}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return answer.value
