"""Moments and the conditional value at risk: integrals over the grid and a little beyond it.

They are taken in a unit of y that is a power of two, so that no power of y overflows or underflows.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_laguerre

from hpcmmc.report.curve import Curve
from hpcmmc.report.estimate import Estimate, OutOfRange
from hpcmmc.report.output_law import SIDES, OutputLaw
from hpcmmc.report.probabilities import quantile
from hpcmmc.support.floats import SMALLEST, binary_exponent

PIECES = 8  # into which each cell is cut for the midpoint rule
MOST_OUTER_MASS = 0.05  # with more than this beyond an end of the grid, no tail is fitted
MOST_EXTRAPOLATED = 0.25  # share of an integral that may rest on the fitted tails
LEAST_MARGIN = 1.2  # the fitted tail's index must exceed the moment's order by this factor
EVERYWHERE = (-np.inf, np.inf)

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Integral:
    """The mean of a function of y within each column of masses, so that E f = row @ means."""

    means: np.ndarray  # (C + 2,)
    resolution: float  # the standard error that comes from the grid's cells and ends

    def __call__(self, curve: Curve) -> float:
        return float(curve.row[:-1] @ self.means)


def _exponent(law: OutputLaw, centre: float, span: tuple[float, float] = EVERYWHERE) -> int:
    """Of the unit for an integral: about as far as y gets from `centre`, within `span`."""
    ends = [law.end(side) for side in SIDES]
    reached = np.concatenate([law.grid[:-1][law.is_held], law.grid[1:][law.is_held], ends])
    return binary_exponent(np.clip(reached, *span) - centre)


def _pareto_tail(
    law: OutputLaw, unit: float, side: str, order: int, what: str
) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature points and weights for y / unit beyond the last one seen.

    A power law, fitted to the last factor of 30 in probability, outweighs any lighter tail.
    """
    curve, end = law.curve, law.end(side)
    outer = max(law.floor[side] / curve.total, 1e-300)
    if outer > MOST_OUTER_MASS:
        raise _too_short(what, side, end)
    shares = np.array([outer, min(30 * outer, 0.25), 0.5])
    masses = (shares * curve.total, (1 - shares) * curve.total)
    last, inner, median = curve.quantile(*(masses if side == "below" else masses[::-1]))
    growth = abs(last - median) / abs(inner - median) if inner != median else 1.0
    inverse_index = np.log(growth) / np.log(shares[1] / shares[0])
    if inverse_index * order * LEAST_MARGIN >= 1:
        raise _too_short(what, side, end)
    depth, weights = roots_laguerre(24)
    distance = np.nan_to_num((end - median) / unit)
    return end / unit + distance * np.expm1(inverse_index * depth), weights


def _too_short(what: str, side: str, end: float) -> OutOfRange:
    return OutOfRange(
        f"{what} depends on y {side} {end:.6g}, where the range covered ends, and may not exist. "
        "Run again with a smaller output.tail or a wider output.range."
    )


@np.errstate(over="ignore", invalid="ignore")  # in empty cells, and outside the span
def _integrate(
    law: OutputLaw,
    unit: float,
    function: Function,
    order: int,
    what: str,
    span: tuple[float, float] = EVERYWHERE,
) -> _Integral:
    """`function` takes y / unit. It is zero outside `span`, and grows like |y|^order within it."""
    curve = law.curve
    cell = np.arange(len(curve.mass))[:, None]
    # The pieces start where the span does, which may leave only a sliver of its first cell.
    first, last = (np.clip((y - law.grid[cell]) / curve.width[cell], 0, 1) for y in span)
    cuts = first + (last - first) * np.linspace(0, 1, PIECES + 1)
    weights = np.diff(curve.shares(cell, cuts)[0], axis=1)
    width = np.where(curve.is_point, 0.0, curve.width)[:, None]
    middles = law.grid[cell] + width * ((cuts[:, 1:] + cuts[:, :-1]) / 2)
    values = np.where(law.is_held[cell], function(middles / unit), 0.0)
    means = np.pad(np.sum(weights * values, axis=1), 1)
    # Where the mass sits within a rough cell is not known.
    spanned = curve.mass * weights.sum(axis=1)
    resolution = np.linalg.norm(spanned * np.sqrt(curve.roughness) * values.std(axis=1))
    size = curve.mass @ np.abs(means[1:-1])
    for side in itertools.compress(SIDES, np.isinf(span)):
        points, weights = _pareto_tail(law, unit, side, order, what)
        at_end = function(np.array(law.end(side) / unit))
        # Differences first: the weights sum to 1 only to rounding, and a bounded y must add 0.
        gain = weights @ (function(points) - at_end)
        means[0 if side == "below" else -1] = at_end + gain
        extrapolated = law.floor[side] * abs(gain)
        if extrapolated > MOST_EXTRAPOLATED * size:
            raise _too_short(what, side, law.end(side))
        resolution = np.hypot(resolution, extrapolated)
    return _Integral(means, float(resolution))


def moment(law: OutputLaw, order: int, central: bool) -> Estimate:
    """E y^order or E (y - mean)^order, over the runs that succeed."""
    what = "the mean" if order == 1 and not central else f"the moment of order {order}"
    scaled, exponent = _scaled_moment(law, order, central, what)
    with np.errstate(over="ignore"):
        answer = Estimate.of_rows(np.ldexp(scaled.rows, order * exponent))
        size = np.hypot(answer.value, answer.error)
    if not np.isfinite(size):
        raise OutOfRange(f"{what} is too large for a floating-point number")
    if order > 1 and size < SMALLEST and scaled.value != 0:
        raise OutOfRange(f"{what} is too small for a floating-point number")
    return answer


def standard_deviation(law: OutputLaw) -> Estimate:
    """It is known even where its square is too large or too small for a floating-point number."""
    variance, exponent = _scaled_moment(law, 2, True, "the standard deviation")
    value = np.sqrt(max(variance.value, 0.0))
    low, high = np.sqrt(np.maximum(variance.interval, 0.0))
    scaled = variance.carried(value, 0.5 / value if value else 0.0, (low, high))
    return Estimate.of_rows(np.ldexp(scaled.rows, exponent))


def _scaled_moment(law: OutputLaw, order: int, central: bool, what: str) -> tuple[Estimate, int]:
    """The moment of y / 2^e, and that exponent e."""
    curve = law.curve
    if curve.total <= 0:
        raise OutOfRange(f"{what} is not known: no run succeeded")
    half = np.array(curve.total / 2)
    median = float(curve.quantile(half, half))
    exponent = _exponent(law, median if central else 0.0)
    unit = 2.0**exponent
    shift = _integrate(law, unit, _power(median / unit, 1), 1, what)
    mean = median / unit + shift(curve) / curve.total
    # Powers of y - mean, so that a mean far from zero costs no digits.
    powers = [_integrate(law, unit, _power(mean, k), k, what) for k in range(order + 1)]

    def combine(about_mean: list[float], offset: float) -> float:
        binomial = np.polynomial.polynomial.polypow([offset, 1.0], order)
        return float(binomial @ about_mean)

    def statistic(curve: Curve) -> float:
        about_mean = [power(curve) / curve.total for power in powers]
        return combine(about_mean, -about_mean[1] if central else mean)

    resolutions = [power.resolution / curve.total for power in powers]
    resolution = combine(resolutions, 0.0 if central else abs(mean))
    if central and order > 1:
        of_mean = order * powers[-2](curve) / curve.total * resolutions[1]
        resolution = np.hypot(resolution, of_mean)
    return law.estimate(statistic, resolution), exponent


def _power(centre: float, order: int) -> Function:
    return lambda y: (y - centre) ** order


def conditional_value_at_risk(law: OutputLaw, share: float, side: str) -> Estimate:
    """The mean of y over the share of outcomes that lies farthest to one side."""
    what = f"the conditional value at risk of {share:g}"
    if law.failed(law.curve, side) > 0:
        raise OutOfRange(
            f'{what} is not known: with on_failure = "{side}" that tail holds failed runs, '
            "which have no y"
        )
    start = quantile(law, np.array(share), side)
    sign = 1 if side == "above" else -1
    span = (start.value, np.inf) if side == "above" else (-np.inf, start.value)
    unit = 2.0 ** _exponent(law, start.value, span)
    origin = start.value / unit
    try:
        excess = _integrate(
            law, unit, lambda y: np.maximum(sign * (y - origin), 0.0), 1, what, span
        )
    except OutOfRange as refusal:
        bound = {"at_least" if side == "above" else "at_most": start.value}
        raise OutOfRange(str(refusal), **bound) from None
    # As far as the tail lies within the quantile's own cell, it is as blurred as the quantile.
    cell, _ = law.curve.locate(start.value)
    farther = law.curve.above[cell + 1] if side == "above" else law.curve.below[cell]
    blur = start.resolution_error * max(1 - farther / share, 0)
    resolution = np.hypot(excess.resolution / share * unit, blur)
    outside, end = (-2, law.grid[-1]) if side == "above" else (0, law.grid[0])

    def statistic(curve: Curve) -> float:
        # Rockafellar and Uryasev's form is stationary in the quantile, so replicates can share it.
        # It also takes just the right part of an atom there. For a replicate far from the estimate
        # it is only a bound, and the end of the grid may be a better one.
        most = np.inf if curve.row[outside] else abs(end - start.value)
        return start.value + sign * min(excess(curve) / share * unit, most)

    return law.estimate(statistic, resolution)
