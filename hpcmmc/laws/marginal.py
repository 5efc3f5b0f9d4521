"""One input's law as an increasing map from its standard normal score, exact in both tails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from hpcmmc.laws.quantile_table import LARGEST_SCORE, Axis, Map, tabulate

SCORES = np.linspace(-37, 37, 7401)  # a grid for integrals over the score
ROOT_WEIGHTS = np.exp(-(SCORES**2) / 4) * np.sqrt(0.01 / np.sqrt(2 * np.pi))
# A value at an end of the support gets the last of these that rounds to it. Φ(8.3) rounds to 1.
_END_SCORES = (LARGEST_SCORE, 25, 17, 12, 8.3)


@dataclass(frozen=True)
class ScipyLaw:
    """A scipy.stats family with its parameters.

    `ends` gives the support as the user wrote it, where loc + scale * end would round past it.
    """

    family: Any
    shapes: tuple[float, ...] = ()
    loc: float = 0.0
    scale: float = 1.0
    ends: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Marginal:
    """`value` maps scores within ±LARGEST_SCORE to the input; `raw_score` is its inverse."""

    value: Map
    raw_score: Map
    low: float
    high: float
    error: float = 0.0  # in the score, where a table could not follow the density

    def score(self, x: np.ndarray) -> np.ndarray:
        """The scores of `x`: NaN outside the support, and finite at an end that can be reached."""
        with np.errstate(all="ignore"):
            w = np.where((self.low <= x) & (x <= self.high), self.raw_score(x), np.nan)
            lost = np.abs(w) > LARGEST_SCORE
            if lost.any():
                side, w[lost] = np.sign(w[lost]), np.nan
                body = np.ptp(self.value(np.array([-1.0, 1.0])))
                for far in _END_SCORES:
                    slack = 1e-15 * body if far == min(_END_SCORES) else 0
                    reached = np.abs(self.value(side * far) - x[lost]) <= slack
                    w[lost] = np.where(reached, side * far, w[lost])
        return w

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and standard deviation; NaN and infinity where their integrals diverge."""
        with np.errstate(all="ignore"):
            x = self.value(SCORES)
            median = x[len(x) // 2]
            first = (x - median) * ROOT_WEIGHTS**2
            mean = median + first.sum() if _converges(np.abs(first)) else np.nan
            deviation = (x - mean) * ROOT_WEIGHTS
            size = np.abs(deviation).max()
            second = (deviation / size) ** 2
            return float(mean), float(
                size * np.sqrt(second.sum()) if _converges(second) else np.inf
            )


def _converges(terms: np.ndarray) -> bool:
    return bool(terms[np.abs(SCORES) > 33].sum() < 1e-6 * terms.sum())


@lru_cache(maxsize=256)
def make_marginal(law: ScipyLaw) -> Marginal:
    """Raises ValueError if the law's density cannot be integrated."""
    loc, scale = law.loc, law.scale
    low, high = law.ends or (loc + scale * float(end) for end in law.family.support(*law.shapes))
    if type(law.family) is type(stats.uniform):
        return _uniform(low, high)
    closed: dict[type, Callable[..., tuple[Map, Map]]] = {
        type(stats.norm): _normal,
        type(stats.lognorm): _lognormal,
        type(stats.expon): _weibull,
        type(stats.weibull_min): _weibull,
        type(stats.gumbel_r): _gumbel,
    }
    if type(law.family) in closed:
        value, score = closed[type(law.family)](*law.shapes)
        return Marginal(
            lambda w: loc + scale * value(w), lambda x: score((x - loc) / scale), low, high
        )
    table = tabulate(law.family, law.shapes)
    axis = table.axis.moved(loc, scale)
    if law.ends:
        axis = Axis(
            low if np.isfinite(axis.low) else axis.low,
            high if np.isfinite(axis.high) else axis.high,
            axis.centre,
            axis.unit,
        )
    return Marginal(
        lambda w: axis.to_x(table.u_of_score(w)),
        lambda x: table.score_of_u(axis.to_u(x)),
        max(low, axis.low),
        min(high, axis.high),
        table.error,
    )


def _normal() -> tuple[Map, Map]:
    return (lambda w: w), (lambda x: x)


def _lognormal(sigma: float) -> tuple[Map, Map]:
    return (lambda w: np.exp(sigma * w)), (lambda x: np.log(x) / sigma)


def _weibull(shape: float = 1.0) -> tuple[Map, Map]:
    return (lambda w: (-log_ndtr(-w)) ** (1 / shape)), (lambda x: -ndtri_exp(-(x**shape)))


def _gumbel() -> tuple[Map, Map]:
    return (lambda w: -np.log(-log_ndtr(w))), (lambda x: ndtri_exp(-np.exp(-x)))


def _uniform(low: float, high: float) -> Marginal:
    width = high - low

    def value(w: np.ndarray) -> np.ndarray:
        gap = width * ndtr(-np.abs(w))
        return np.where(w < 0, low + gap, high - gap)

    def score(x: np.ndarray) -> np.ndarray:
        return np.where(x - low < high - x, ndtri((x - low) / width), -ndtri((high - x) / width))

    return Marginal(value, score, low, high)
