"""How a tail's probability changes with each input's mean and standard deviation.

Such a change moves the input's normal score w at a speed V(w). By the score function method the
probability of an event A then changes by E[1_A S], where S = -V ∂log f/∂w - dV/dw, and f is the
scores' density. Under observations, the posterior mean of S is taken off.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hpcmmc.estimator.interval import Z95, Interval
from hpcmmc.laws.inputs import Variable
from hpcmmc.laws.moments import motion
from hpcmmc.laws.quantile_table import LARGEST_SCORE
from hpcmmc.record import Record
from hpcmmc.report.causes import tail_in_blocks
from hpcmmc.report.estimate import OutOfRange
from hpcmmc.report.stored_law import stored_law

KNOT_GAP = 0.05  # in the score: V is straight between knots, which blurs a histogram's steps
RESOLVED = 1e-11  # relative: values of an input that are closer than this give no slope
NEAR_AN_END = 0.3  # of the law and of the tail, at most, stands in for a bound that moves


@dataclass(frozen=True)
class Derivative:
    """How one answer changes with one input's law."""

    name: str  #: The input's name.
    mean: float  #: Its mean, before any cut.
    std: float  #: Its standard deviation, before any cut.
    by_mean: float  #: The derivative by the mean, with the std held.
    by_mean_error: float  #: The standard error of that.
    by_std: float  #: The derivative by the std, with the mean held.
    by_std_error: float  #: The standard error of that.
    by_mean_interval: Interval  #: The 95% interval of `by_mean`.
    by_std_interval: Interval  #: The 95% interval of `by_std`.


@dataclass(frozen=True)
class _Motion:
    mean: float
    std: float
    knots: np.ndarray
    speeds: np.ndarray  # (2, knots)
    moving_ends: tuple[int, ...]  # of the support: -1 for the lower, 1 for the upper


class Derivatives:
    """By the continuous inputs that have a variance, but for fields and laws of the user's own."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._inputs, unknown = stored_law(record)
        fields = record.study.get("fields") or ()
        self._motions = {
            variable.name: found
            for variable in self._inputs.variables
            if variable.marginal and not variable.steps and variable.name not in unknown
            if variable.name.rpartition("[")[0] not in fields
            if (found := _motion(variable))
        }
        if not self._motions:
            raise OutOfRange("no input has a continuous law whose mean and std can be moved")

    def of_tail(self, threshold: float, side: str, size: float, unsure: float) -> list[Derivative]:
        """The derivatives of log P, times a `size` whose relative error is `unsure`.

        Those of most effect come first.
        """
        tails = [self._of_event(threshold, side, unsure)]
        if self._record.study.get("observation"):
            tails.append(self._of_event(-np.inf, "above", 0.0))
        found = []
        for (name, moving), *parts in zip(self._motions.items(), *tails, strict=True):
            means = parts[0][0] - sum(mean for mean, _ in parts[1:])
            variance = sum(variance for _, variance in parts)
            by_mean, by_std = (means * size).tolist()
            mean_error, std_error = (np.sqrt(variance) * abs(size)).tolist()
            figures = by_mean, mean_error, by_std, std_error
            intervals = _interval(by_mean, mean_error), _interval(by_std, std_error)
            found.append(Derivative(name, moving.mean, moving.std, *figures, *intervals))
        return sorted(found, key=lambda each: -each.std * np.hypot(each.by_mean, each.by_std))

    def _of_event(
        self, threshold: float, side: str, unsure: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each input: the two means of S in that tail, and their variances."""
        tail, weights = tail_in_blocks(self._record, threshold, side, "the derivatives")
        pulls = self._inputs.copula.pulls(tail.z)
        for name, moving in self._motions.items():
            column = self._inputs.random_names.index(name)
            w, pull = tail.z[:, column], pulls[:, column]
            scores, *narrower = _score_functions(moving, w, pull, weights[0])
            means = scores @ weights.T
            variance = (len(weights) - 2) * means[:, 1:].var(axis=1)
            variance += sum((each @ weights[0] - means[:, 0]) ** 2 for each in narrower)
            # As far as the probability is in doubt, so is the place of the inputs that give it.
            yield means[:, 0], variance + unsure**2 * (scores**2 @ weights[0])


def _interval(value: float, error: float) -> Interval:
    return value - Z95 * error, value + Z95 * error


def _motion(variable: Variable) -> _Motion | None:
    marginal = variable.marginal
    assert marginal is not None
    try:
        mean, std, speeds = motion(variable)
    except (ValueError, ArithmeticError):  # it has no moments, or they cannot be moved
        return None
    knots = np.arange(1 - LARGEST_SCORE, LARGEST_SCORE - 1, KNOT_GAP)
    with np.errstate(all="ignore"):
        low, high = (marginal.value(knots + side * KNOT_GAP / 10) for side in (-1, 1))
        moves = speeds(knots)
        found = moves * (KNOT_GAP / 5) / (high - low)
        usable = (high - low > RESOLVED * np.abs(high)) & np.isfinite(found).all(axis=0)
    if usable.sum() < 2:
        return None
    ends = zip((-1, 1), (marginal.low, marginal.high), moves[0, [0, -1]], strict=True)
    moving = tuple(side for side, end, move in ends if np.isfinite(end) and abs(move) > 0.5)
    return _Motion(mean, std, knots[usable], found[:, usable], moving)


def _score_functions(
    moving: _Motion, w: np.ndarray, pull: np.ndarray, weight: np.ndarray
) -> Iterator[np.ndarray]:
    """S (2, n); and if a bound moves, again with a narrower stand-in for that, to show its bias.

    No sample lies at the bound or beyond it. So V is tapered to 0 there, in the way that continues
    the event's probability in a straight line.
    """
    knots, inside = moving.knots, w.clip(moving.knots[0], moving.knots[-1])
    at = np.searchsorted(knots, inside).clip(1, len(knots) - 1) - 1
    for narrowing in (1.0, 0.5)[: 1 + bool(moving.moving_ends)]:
        speeds = moving.speeds.copy()
        for side in moving.moving_ends:
            order = np.argsort(-side * w)
            last = order[np.searchsorted(np.cumsum(weight[order]), NEAR_AN_END)]
            near = narrowing * min(NEAR_AN_END, ndtr(-side * inside[last]))
            s = np.minimum(ndtr(-side * knots), near) / near
            speeds *= s * (4 - 3 * s)
        slopes = (np.diff(speeds) / np.diff(knots))[:, at]
        yield (speeds[:, at] + slopes * (inside - knots[at])) * (pull - w + inside) - slopes
