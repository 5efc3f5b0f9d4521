"""The standard normal law between two scores, accurate however far out they lie."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp


def log_between(low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """log(Φ(high) - Φ(low)); -inf where `high` is not above `low`."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    with np.errstate(all="ignore"):
        upper = low > -high
        outer, inner = (
            log_ndtr(np.where(upper, -high, low)),
            log_ndtr(np.where(upper, -low, high)),
        )
        return np.where(low < high, inner + np.log(-np.expm1(outer - inner)), -np.inf)


def score_of(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    """Of a point with these logarithms of the probabilities on its sides. The lesser is used."""
    return np.where(log_below < log_above, 1, -1) * ndtri_exp(np.minimum(log_below, log_above))


def cumulative_scores(log_masses: np.ndarray) -> np.ndarray:
    """At the n + 1 ends of n stretches with these masses, which need not sum to 1."""
    below = np.logaddexp.accumulate(np.r_[-np.inf, log_masses])
    above = np.logaddexp.accumulate(np.r_[-np.inf, log_masses[::-1]])[::-1]
    return score_of(below - below[-1], above - below[-1])


def narrowed(w: ArrayLike, low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """The score that parts the probability from `low` to `high` as w parts the whole."""
    w, high, mass = np.asarray(w, float), np.asarray(high, float), log_between(low, high)
    below = np.logaddexp(log_ndtr(low), log_ndtr(w) + mass)
    return score_of(below, np.logaddexp(log_ndtr(-high), log_ndtr(-w) + mass))


def widened(w: ArrayLike, low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """The inverse of `narrowed`."""
    mass = log_between(low, high)
    return score_of(log_between(low, w) - mass, log_between(w, high) - mass)
