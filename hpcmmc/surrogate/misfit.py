"""The one score by which surrogates are chosen: how far each misses the runs that it leaves out.

A miss is measured in the normal scores of y's ranks, which no view favours, and which are about
what it does to a probability. Every kind has such misses, whatever it was fitted to.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.space import Space
from hpcmmc.tuning import TUNING

_DECADES = 6  # over more, the ranks of y are nearer to even in its logarithm
_MEMORISED = 14.0  # on the misses of a fit with as many numbers as runs, which say little of it


def misfit(
    surrogate: Surrogate, space: Space, z: np.ndarray, y: np.ndarray, shift: np.ndarray | float = 0
) -> float:
    """The typical miss, with `shift` added to each run's t.

    Runs that are left out have still helped to tune the fit. As in Akaike's criterion, each number
    that was tuned to them costs one unit of the log-likelihood, which is -n log(typical miss).
    """
    regressor = surrogate.regressor
    t = regressor.held_out(space.coordinates(z, surrogate.physical))[0] + shift
    miss = rank_miss(np.clip(surrogate.warp.backward(t), *surrogate.limits), y)
    share = regressor.further_numbers / len(y)
    penalty = np.exp(share) if share < 1 else max(np.exp(share), _MEMORISED)
    return (miss + TUNING.negligible_miss) * float(penalty)


def least_misfit(trials: list[Surrogate], space: Space, z: np.ndarray, y: np.ndarray) -> Surrogate:
    return min(trials, key=lambda trial: misfit(trial, space, z, y)) if trials[1:] else trials[0]


def rank_miss(predicted: np.ndarray, y: np.ndarray) -> float:
    """The typical miss of runs that gave y in place of the `predicted` one.

    It is the mean of their roots, squared. In a plain mean, one run that no fit could have foreseen
    would hide how well each foresees the others.
    """
    if 0 <= y.min() < y.max() and np.ptp(np.log10(y[y > 0])) > _DECADES:
        least = y[y > 0].min()
        predicted, y = np.log(np.maximum([predicted, y], 0) + least)
    shares = np.linspace(0, 1, TUNING.misfit_knots)
    knots, first = np.unique(np.quantile(y, shares), return_index=True)
    scores = ndtri((shares[first] * (len(y) - 1) + 0.5) / len(y))
    slopes = np.diff(scores) / np.diff(knots)
    past = predicted - predicted.clip(knots[0], knots[-1])
    past = np.log1p(np.abs(past) * np.where(past < 0, slopes[0], slopes[-1]))
    misses = np.abs(np.interp(predicted, knots, scores) - np.interp(y, knots, scores))
    return float(np.mean(np.sqrt(misses + past)) ** 2)
