"""Linear interpolation, compiled for the millions of points that the chains visit."""

from __future__ import annotations

import numpy as np

from hpcmmc.support.compiled import jit

_BATCH = 256  # searches that halve together, so that none waits for its own last step


@jit
def interpolate(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As `np.interp`, by a search whose branches do not depend on the data."""
    out, lefts = np.empty(len(x)), np.empty(_BATCH, np.uint64)
    if len(knots) == 1:
        for i in range(len(x)):  # NumPy's own way takes a second to compile
            out[i] = values[0] if x[i] == x[i] else x[i]
        return out
    for start in range(0, len(x), _BATCH):
        some, span = x[start : start + _BATCH], len(knots) - 1
        for i in range(len(some)):
            lefts[i] = 0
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
