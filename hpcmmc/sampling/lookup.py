"""Compiled look-ups for the millions of posterior draws that one assessment takes."""

from __future__ import annotations

import numpy as np

from hpcmmc.compiled import jit

_BATCH = 256  # searches that halve together, so that none waits for its own last step


@jit
def interpolate(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As `np.interp`, by a search whose branches do not depend on the data."""
    out, lefts = np.empty(len(x)), np.empty(_BATCH, np.uint64)
    if len(knots) == 1:
        return np.where(np.isnan(x), np.nan, values[0])
    for start in range(0, len(x), _BATCH):
        some, span = x[start : start + _BATCH], len(knots) - 1
        lefts[:] = 0
        while span > 1:
            half = np.uint64(span // 2)
            for i in range(len(some)):
                lefts[i] += half * np.uint64(knots[lefts[i] + half] <= some[i])
            span -= span // 2
        for i in range(len(some)):
            left, right = lefts[i], lefts[i] + np.uint64(1)
            share = (some[i] - knots[left]) / (knots[right] - knots[left])
            share = 0.0 if share < 0 else 1.0 if share > 1 else share
            out[start + i] = values[left] + share * (values[right] - values[left])
    return out


@jit
def bin_places(place: np.ndarray, weight: np.ndarray, nodes: int) -> np.ndarray:
    """For each row, the weights shared linearly among nodes 0, 1, ... A single row serves for all.

    The last column gets the weights where `place` is NaN.
    """
    counts = np.zeros((max(len(place), len(weight)), nodes + 1))
    for row in range(len(counts)):
        places, weights = place[row % len(place)], weight[row % len(weight)]
        for i in range(len(places)):
            if np.isnan(places[i]):
                counts[row, nodes] += weights[i]
            else:
                node = int(places[i])
                upper = weights[i] * (places[i] - node)
                counts[row, node] += weights[i] - upper
                counts[row, node + 1] += upper
    return counts
