"""Compiled look-ups for the millions of posterior draws that one assessment takes."""

from __future__ import annotations

import numpy as np

from hpcmmc.compiled import jit


@jit
def interpolate(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As `np.interp`, by a search whose branches do not depend on the data."""
    out = np.empty(len(x))
    if len(knots) == 1:
        return np.where(np.isnan(x), np.nan, values[0])
    for i in range(len(x)):
        left, span = 0, len(knots) - 1
        while span > 1:
            half = span // 2
            left += half * (knots[np.uint64(left + half)] <= x[i])
            span -= half
        share = (x[i] - knots[left]) / (knots[left + 1] - knots[left])
        share = 0.0 if share < 0 else 1.0 if share > 1 else share
        out[i] = values[left] + share * (values[left + 1] - values[left])
    return out


@jit
def bin_pairs(place: np.ndarray, weight: np.ndarray, nodes: int) -> np.ndarray:
    """For each pair of rows of `place`, the weights shared linearly among nodes 0, 1, ...

    The last column gets the weights where `place` is NaN.
    """
    counts = np.zeros(((len(place) + 1) // 2, nodes + 1))
    for row in range(len(place)):
        for i in range(len(weight)):
            if np.isnan(place[row, i]):
                counts[row // 2, nodes] += weight[i]
            else:
                node = int(place[row, i])
                upper = weight[i] * (place[row, i] - node)
                counts[row // 2, node] += weight[i] - upper
                counts[row // 2, node + 1] += upper
    return counts
