"""The quantiles of any continuous law, far tails included, from its log-density alone.

Many scipy.stats laws compute `isf(p)` as `ppf(1 - p)`, or `ppf` by a slow root search, but their
densities hold far out. So the density is integrated inwards from both ends, in logarithms, and the
map from the normal score is kept as a cubic spline that is refined until its error is negligible.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import CubicHermiteSpline
from scipy.special import expit, log_expit, logsumexp, ndtr

from hpcmmc.laws.scores import cumulative_scores

Map = Callable[[np.ndarray], np.ndarray]

LARGEST_SCORE = 37.5  # Φ(-37.5) is about the smallest normal double
_TOLERANCE = 1e-8  # in the score, for an interval whose halves are then kept
_MOST_NODES = 40_000
_LOG_FLOOR = -700.0  # a density below this may have been through a subnormal number
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)


@dataclass(frozen=True)
class Axis:
    """A coordinate u that stretches the support over all reals and makes power laws exponential."""

    low: float
    high: float
    centre: float
    unit: float

    def moved(self, loc: float, scale: float) -> Axis:
        low, high, centre = (loc + scale * x for x in (self.low, self.high, self.centre))
        return Axis(low, high, centre, scale * self.unit)

    def to_x(self, u: np.ndarray) -> np.ndarray:
        if self.low > -np.inf and self.high < np.inf:
            gap = (self.high - self.low) * expit(-np.abs(u))
            return np.where(u < 0, self.low + gap, self.high - gap)
        if self.low > -np.inf:
            return self.low + self.unit * np.exp(u)
        if self.high < np.inf:
            return self.high - self.unit * np.exp(-u)
        return self.centre + self.unit * np.sinh(u)

    def to_u(self, x: np.ndarray) -> np.ndarray:
        if self.low > -np.inf and self.high < np.inf:
            return np.log(x - self.low) - np.log(self.high - x)
        if self.low > -np.inf:
            return np.log(x - self.low) - np.log(self.unit)
        if self.high < np.inf:
            return np.log(self.unit) - np.log(self.high - x)
        return np.arcsinh((x - self.centre) / self.unit)

    def log_slope(self, u: np.ndarray) -> np.ndarray:
        """log dx/du."""
        if self.low > -np.inf and self.high < np.inf:
            return np.log(self.high - self.low) + log_expit(u) + log_expit(-u)
        if self.low > -np.inf or self.high < np.inf:
            return np.log(self.unit) + (u if self.low > -np.inf else -u)
        return np.log(self.unit / 2) + np.logaddexp(u, -u)

    def resolved(self) -> np.ndarray:
        """The range of u in which x is finite and keeps eight digits of its distance to an end."""
        ends = [
            end + inward * max(1e-8 * abs(end), 1e-290) if np.isfinite(end) else -inward * 1e290
            for end, inward in ((self.low, 1), (self.high, -1))
        ]
        return np.clip(self.to_u(np.array(ends)), -700, 700)


@dataclass(frozen=True)
class QuantileTable:
    axis: Axis
    u_of_score: Map
    score_of_u: Map
    error: float  # in the score, if refining ran out of nodes; else 0


@lru_cache(maxsize=256)
def tabulate(family: Any, shapes: tuple[float, ...]) -> QuantileTable:
    """The table of a scipy.stats family's standard form. Raises ValueError if it is no law."""

    def logpdf(x: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(family.logpdf(x, *shapes), dtype=float)
        except ArithmeticError:  # some families raise where others return NaN
            return (
                np.concatenate([logpdf(h) for h in np.array_split(x, 2)])
                if len(x) > 1
                else x * np.nan
            )

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        # Histograms and mixtures may hold mass behind a gap, and their quantiles can be relied on.
        lumpy = isinstance(family, stats.rv_histogram) or not isinstance(
            family, stats.rv_continuous
        )
        scores = np.linspace(-7, 7, 701) if lumpy else np.linspace(-3, 3, 9)
        seeds = np.asarray(family.ppf(ndtr(scores), *shapes), dtype=float)
        if not (np.all(np.isfinite(seeds)) and seeds[0] < seeds[-1]):
            raise ValueError("its quantiles are not distinct finite numbers")
        lower, median, upper = np.interp([-0.75, 0, 0.75], scores, seeds)
        low, high = (float(end) for end in family.support(*shapes))
        axis = _true_support(logpdf, Axis(low, high, median, (upper - lower) or 1.0), seeds)
        nodes, log_density = _continued_density(logpdf, axis, seeds)
        u, w, slope, total, error = _refine(log_density, nodes)
    if not abs(total - 1) < 1e-5:
        raise ValueError(f"its density integrates to {total:.7g}, not to 1")
    forward, backward = CubicHermiteSpline(w, u, 1 / slope), CubicHermiteSpline(u, w, slope)
    return QuantileTable(axis, forward, lambda at: backward(np.clip(at, u[0], u[-1])), error)


def _reach(logpdf: Map, axis: Axis, seeds: np.ndarray, side: int) -> tuple[np.ndarray, float]:
    """Points u out to where the density can be trusted (side 0 is the left), and the next float."""
    u = np.clip(axis.to_u(seeds), *axis.resolved())
    start, limit = (u[0], u[-1])[side], axis.resolved()[side]
    step = np.clip(np.ptp(u) / 8, 1e-12, 1) * (2 * side - 1)

    def trusted(at: float) -> bool:
        # Far out, a formula that cancels turns to noise, which shows in a fourth difference.
        near = at - np.sign(step) * 1e-3 * np.arange(5 if abs(at - start) > 6 else 1)
        log_p = logpdf(axis.to_x(near))
        smooth = np.all(np.abs(np.diff(log_p, 4)) < 1e-6)
        matters = log_p[0] + axis.log_slope(near)[0] > -740
        return bool(_LOG_FLOOR < log_p[0] < np.inf and smooth and matters)

    points = [start]
    while points[-1] != limit:
        outer = np.clip(points[-1] + step, *axis.resolved())
        if not trusted(outer):
            inner = points[-1]
            while (middle := (inner + outer) / 2) not in (inner, outer):
                inner, outer = (middle, outer) if trusted(middle) else (inner, middle)
            return np.array([*points, inner]), float(outer)
        points.append(outer)
        step = np.clip(1.5 * step, -2, 2) if abs(outer - start) < 40 else 1.5 * step
    return np.array(points), float(limit)


def _true_support(logpdf: Map, axis: Axis, seeds: np.ndarray) -> Axis:
    """Some families, such as pearson3, declare a wider support than their density has."""
    ends = {}
    for side, name in enumerate(("low", "high")):
        if np.isinf(getattr(axis, name)):
            points, beyond = _reach(logpdf, axis, seeds, side)
            x = axis.to_x(np.array([points[-1], beyond]))
            inside, outside = logpdf(x)
            if inside > -200 and np.isinf(outside):
                ends[name] = float(x[1])
    return replace(axis, **ends)


def _continued_density(logpdf: Map, axis: Axis, seeds: np.ndarray) -> tuple[np.ndarray, Map]:
    """First nodes, and the log-density of u, continued as a straight line where it fails."""

    def exact(u: np.ndarray) -> np.ndarray:
        log_p = logpdf(axis.to_x(u)) + axis.log_slope(u)
        return np.where(log_p < np.inf, log_p, -np.inf)

    left, right = (_reach(logpdf, axis, seeds, side)[0] for side in (0, 1))
    cuts = np.array([left[-1], right[-1]])
    # Next to a finite end, the log-density is a line in u plus a bend that fades like the gap.
    at_end = (cuts == axis.resolved()) & np.isfinite([axis.low, axis.high])
    steps = np.minimum(0.5, np.ptp(cuts) / np.where(at_end, 20, 1000))
    heights, first, second = (exact(cuts + steps * np.array([k, -k])) for k in range(3))
    bends = np.where(at_end, (second - 2 * first + heights) / np.expm1(steps) ** 2, 0)
    rates = (first - heights - bends * np.expm1(steps)) / steps
    if not np.all((rates > 0) & np.isfinite(rates)):
        raise ValueError("its density does not fall off in the tails")

    def continued(u: np.ndarray) -> np.ndarray:
        side = (u > cuts[1]).astype(int)
        beyond = np.abs(u - cuts[side])
        log_p = heights[side] - rates[side] * beyond + bends[side] * np.expm1(-beyond)
        inside = (cuts[0] <= u) & (u <= cuts[1])
        log_p[inside] = exact(u[inside])
        return log_p

    ends = cuts + [-1, 1] * (heights + 780) / rates
    inner = np.clip(axis.to_u(seeds), *cuts)
    return np.unique(np.concatenate([left, right, inner, ends])), continued


def _refine(
    log_density: Map, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
    """Halve intervals until the spline holds.

    Returns the nodes, their scores, dw/du, the total mass and the largest error that is left.
    """
    heights, masses = log_density(u), _log_masses(log_density, u[:-1], u[1:])
    rough = np.arange(len(masses))
    while len(rough) and len(u) < _MOST_NODES:
        middles, whole = (u[rough] + u[rough + 1]) / 2, masses[rough]
        masses[rough] = _log_masses(log_density, u[rough], middles)
        masses = np.insert(masses, rough + 1, _log_masses(log_density, middles, u[rough + 1]))
        heights = np.insert(heights, rough + 1, log_density(middles))
        u = np.insert(u, rough + 1, middles)
        w, slope = _scores(masses, heights)

        a = rough + np.arange(len(rough))
        m, b = a + 1, a + 2
        rise, run = w[b] - w[a], u[b] - u[a]
        t = (w[m] - w[a]) / rise
        first, last = (np.minimum(rise / (run * slope[end]), 3) for end in (a, b))
        cubic = t * t * (3 - 2 * t) + t * (1 - t) * ((1 - t) * first - t * last)
        # The second term catches a slope that bends between the three points that are compared.
        simpson = (first + last + 4 * rise / (run * slope[m])) / 6
        spline_error = np.abs(cubic - 0.5) + 0.006 * np.abs(simpson - 1)
        mass_error = np.abs(np.logaddexp(masses[a], masses[m]) - whole)
        # Beside a jump, the quadrature may see no mass where the density at a node shows some.
        size = np.fmax(rise, run * np.minimum(slope[np.array([a, m, b])].max(axis=0), 1e100))
        error = size * np.nan_to_num(np.maximum(spline_error, mass_error), nan=1, posinf=1)
        wanted = (w[a] < LARGEST_SCORE) & (w[b] > -LARGEST_SCORE)
        again = wanted & (error > _TOLERANCE) & (run > 1e-14 * np.abs(u[m]) + 1e-100)
        rough = np.sort(np.concatenate([a[again], m[again]]))

    keep = np.isfinite(w) & (w > np.maximum.accumulate(np.r_[-np.inf, w[:-1]]))
    u, w, slope = u[keep], w[keep], slope[keep]
    # Within a factor of 3 of both secants, the spline and its inverse are monotone.
    secant = np.pad(np.diff(w) / np.diff(u), 1, mode="edge")
    slope = np.minimum(slope, 3 * np.minimum(secant[:-1], secant[1:]))
    slope = np.maximum(slope, np.maximum(secant[:-1], secant[1:]) / 3)
    return u, w, slope, float(np.exp(logsumexp(masses))), float(error[again].max(initial=0))


def _log_masses(log_density: Map, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    half = (right - left) / 2
    points = (left + half)[:, None] + half[:, None] * _GAUSS_NODES
    terms = log_density(points.ravel()).reshape(points.shape) + np.log(_GAUSS_WEIGHTS)
    return np.logaddexp.reduce(terms, axis=1) + np.log(half)


def _scores(masses: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's score, from whichever tail is smaller, and its derivative."""
    w, total = cumulative_scores(masses), np.logaddexp.reduce(masses)
    return w, np.exp(heights - total + w * w / 2) * np.sqrt(2 * np.pi)
