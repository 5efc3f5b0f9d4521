"""The runs of a study whose inputs are all discrete. Its chains meet those very points again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Known:
    keys: np.ndarray  # the bytes of each run's coordinates, sorted
    y: np.ndarray

    @staticmethod
    def of(u: np.ndarray, y: np.ndarray) -> Known:
        keys, rows = np.unique(_keys(u), return_index=True)
        return Known(keys, y[rows])

    def find(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of u that have been run, and their y."""
        keys = _keys(u)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        rows = np.flatnonzero(self.keys[places] == keys)
        return rows, self.y[places[rows]]


def _keys(u: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(u).view(f"S{u.itemsize * u.shape[1]}").ravel()
