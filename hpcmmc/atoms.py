"""Values of y that a whole region of the inputs gives."""

from __future__ import annotations

import numpy as np


def repeats(z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct finite values of y, and how many inputs that differ on every axis gave each.

    Inputs that agree on some axis prove nothing: y may depend on that axis alone.
    """
    z, y = z[np.isfinite(y)], y[np.isfinite(y)]
    values, index, counts = np.unique(y, return_inverse=True, return_counts=True)
    shared = counts[index] > 1
    for axis in z[shared].T.round(6):
        distinct = np.unique(index[shared] + 1j * axis).real.astype(np.int64)
        counts = np.minimum(counts, np.maximum(np.bincount(distinct, minlength=len(values)), 1))
    return values, counts
