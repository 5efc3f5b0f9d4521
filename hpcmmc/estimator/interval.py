"""The 95% interval of an answer, from its posterior replicates and its other errors.

The replicates give each end by their quantile, so an interval is as lopsided as the posterior. The
sampling error and the grid's resolution add to each side in squares.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from hpcmmc.sampling.events import Events
from hpcmmc.tuning import TUNING

Z95 = 1.96  # standard deviations of a normal law that hold 95%
ENDS = (0.025, 0.975)

Interval = tuple[Any, Any]  # low and high, each a number or an array
# Of a value, its replicates (R, ...), its sampling error and its resolution error.
Rule = Callable[[Any, np.ndarray, Any, Any], Interval]

NO_REPLICATES = np.zeros(0)


def _reach(value: Any, replicates: np.ndarray) -> Interval:
    """How far the posterior's interval goes below the value, and above it."""
    if len(replicates) == 0:
        return np.zeros_like(value), np.zeros_like(value)
    # The k-th of R draws leaves k / (R + 1) of their law below it, on average.
    low, high = np.quantile(replicates - value, ENDS, axis=0, method="weibull")
    return np.maximum(-low, 0), np.maximum(high, 0)


def of_number(value: Any, replicates: np.ndarray, sampling: Any, resolution: Any) -> Interval:
    """For an answer of either sign, such as a moment or a quantile."""
    down, up = _reach(value, replicates)
    others = Z95 * np.hypot(sampling, resolution)
    return value - np.hypot(down, others), value + np.hypot(up, others)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def of_mass(value: Any, replicates: np.ndarray, sampling: Any, resolution: Any) -> Interval:
    """For a density or a small probability. Where that is 0, `resolution` is the most it may be.

    Its sampling error is a count's, whose interval is Wilson's (J. Am. Stat. Assoc. 22, 1927).
    """
    down, up = _reach(value, replicates)
    lift = Z95**2 * sampling * np.fmin(sampling / value, 1) / 2  # a count is at least one
    half = np.hypot(Z95 * sampling, lift)
    blur = np.where(value > 0, Z95 * resolution, resolution)
    falls = [np.log1p(-np.fmin(part / value, 1)) for part in (down, half - lift, blur)]
    low = value * np.exp(-np.hypot.reduce(falls))
    return low, value + np.hypot.reduce([up, half + lift, blur])


def of_probability(value: Any, replicates: np.ndarray, sampling: Any, resolution: Any) -> Interval:
    """`of_mass`, taken on whichever of the event and its complement is rarer."""
    low, high = of_mass(value, replicates, sampling, resolution)
    least, most = of_mass(np.maximum(1 - value, 0), 1 - replicates, sampling, resolution)
    rare = value <= 1 / 2
    return np.where(rare, low, 1 - most).clip(0), np.where(rare, high, 1 - least).clip(max=1)


def around(probability: float, error: float) -> tuple[float, float]:
    """For one of which only a standard error is known; or if it is 0, the most that it may be."""
    sampling, resolution = (error, 0.0) if probability else (0.0, error)
    low, high = of_probability(np.float64(probability), NO_REPLICATES, sampling, resolution)
    return float(low), float(high)


def reliability_index(probability: np.ndarray) -> np.ndarray:
    """-Φ⁻¹, kept finite: 0 counts as the least that chains can reach."""
    return -ndtri(probability.clip(np.exp(-TUNING.floor), 1 - 1e-9))


def relative_errors(
    events: Events, grid: np.ndarray, mass: np.ndarray, sampled: np.ndarray, drawn: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What `precision` is set against, for each of `events.masses`; 0 where there is no mass.

    These are the errors from the chains' replicates `sampled`, from the posterior's `drawn`, and
    from both. Each is the longer side of its interval over 1.96, or the standard error if larger.
    """
    value = events.masses(grid, mass)
    posterior = events.masses(grid, drawn)
    sampling, surrogate = (
        np.sqrt(np.sum((rows - value) ** 2, axis=0) / max(len(rows), 1))
        for rows in (events.masses(grid, sampled), posterior)
    )
    scale = np.divide(1, value, out=np.zeros_like(value), where=value > 0)
    scale[-1] /= TUNING.failure_slack

    def relative(replicates: np.ndarray, sampling: np.ndarray, error: np.ndarray) -> np.ndarray:
        low, high = of_probability(value, replicates, sampling, 0 * value)
        return scale * np.maximum(np.maximum(value - low, high - value) / Z95, error)

    return (
        relative(NO_REPLICATES, sampling, sampling),
        relative(posterior, 0 * value, surrogate),
        relative(posterior, sampling, np.hypot(sampling, surrogate)),
    )
