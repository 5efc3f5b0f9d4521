"""Runs that lead from a far surprise towards the likeliest inputs that give it.

A lone run in a new mode says nothing of which inputs brought that on, or of how far in it reaches.
A fit makes a small spike of it, and runs at the rim of that spike find nothing.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from hpcmmc.runs.table import RunTable
from hpcmmc.sampling.weighted_sample import EmpiricalCdf
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.space import Space
from hpcmmc.tuning import TUNING


def unforeseen(
    surrogate: Surrogate, space: Space, runs: RunTable, cdf: EmpiricalCdf, cuts: np.ndarray
) -> np.ndarray:
    """z of the runs whose y lies far further out than all the other runs foretell.

    Past all the `cuts` that are asked for, a miss that the fit allowed for shows nothing new.
    """
    runs = runs[~np.isnan(runs.y)][-TUNING.most_runs :]
    scores = surrogate.misses(space, runs.z, runs.y)
    y, foretold = np.clip([runs.y, surrogate.held_out(space, runs.z)], *surrogate.limits)
    level, expected = cdf.logit(y), np.nan_to_num(cdf.logit(foretold))
    factor, least, logits = TUNING.gross_miss
    misses = np.abs(level - expected)
    gross = misses > max(factor * np.median(misses), logits)
    past = np.where(
        level > 0, foretold > cuts.max(initial=-np.inf), foretold < cuts.min(initial=np.inf)
    )
    gross &= ~(past & (np.abs(scores) < least))
    return runs.z[gross & (np.abs(level) > TUNING.tail_start) & (level * (level - expected) > 0)]


def retreats(
    surprises: np.ndarray, known: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points like the likeliest surprise that few `known` points are near, but nearer the centre.

    In each, one group of the inputs is at its median, and the others have come in a little.
    """
    lengths = np.linalg.norm(surprises, axis=1)
    near = np.sum(cdist(surprises, known) < TUNING.retreat_reach * lengths[:, None], axis=1)
    open_ = np.flatnonzero(near <= TUNING.most_retreats)
    if len(open_) == 0:
        return known[:0]
    z = surprises[open_[lengths[open_].argmin()]]
    groups = min(len(z) + 1, TUNING.guided_axes)  # of few inputs, one group is empty
    group = rng.permutation(np.arange(len(z) + 1) % groups)[:-1]
    kept = group != np.arange(count)[:, None] % groups
    return z * kept * rng.uniform(TUNING.retreat_reach, 1, (count, 1)) ** 0.5
