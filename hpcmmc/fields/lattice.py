"""Regular lattices over any set of points: to stand for many of them, and to interpolate to them.

Only cells that hold a point count, so a thin or a hollow body costs no more than a full box.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

_COUNTED = 200_000  # points are enough to count the cells that all of them occupy
_FINEST = 2.0**-19  # of the extent: three such axes fit in one integer


@dataclass(frozen=True)
class Lattice:
    origin: np.ndarray
    spacing: np.ndarray

    @staticmethod
    def over(points: np.ndarray, lengths: np.ndarray, cells: int) -> Lattice:
        """The finest with at most so many occupied cells, whose sides go as `lengths`."""
        some = sample_of(points, _COUNTED)
        origin, extent = points.min(axis=0), np.max(np.ptp(points, axis=0) / lengths)
        fine, coarse = _FINEST * extent, 2 * extent
        for _ in range(12):
            middle = np.sqrt(fine * coarse)
            occupied = len(_distinct(Lattice(origin, middle * lengths)._places(some)[0])[0])
            fine, coarse = (fine, middle) if occupied <= cells else (middle, coarse)
        return Lattice(origin, coarse * lengths)

    def _places(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, and how far across that it lies."""
        whole, part = np.divmod((points - self.origin) / self.spacing, 1)
        return whole.astype(np.int64), part

    def centroids(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the points in each occupied cell, and how many those are."""
        cell = _distinct(self._places(points)[0])[1]
        counts = np.bincount(cell)
        return np.column_stack([np.bincount(cell, axis) / counts for axis in points.T]), counts

    def interpolation(self, points: np.ndarray) -> tuple[np.ndarray, sparse.csr_matrix]:
        """The corners of the occupied cells, and the multilinear map from those to the points."""
        whole, part = self._places(points)
        cells, cell = _distinct(whole)
        steps = np.array(list(itertools.product((0, 1), repeat=points.shape[1])))
        corners, corner = _distinct((cells[:, None] + steps).reshape(-1, points.shape[1]))
        columns = corner.astype(np.int32).reshape(len(cells), -1)[cell]
        weights = np.column_stack([np.where(step, part, 1 - part).prod(axis=1) for step in steps])
        starts = np.arange(0, weights.size + 1, len(steps))
        matrix = sparse.csr_matrix((weights.ravel(), columns.ravel(), starts))
        return self.origin + corners * self.spacing, matrix


def quadrature(points: np.ndarray, lengths: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many nodes, with weights, that stand for the points.

    The weights are uneven by a thousandth. On a symmetric mesh modes would otherwise share an
    eigenvalue, and each machine would mix them in its own way.
    """
    if len(points) <= most:
        nodes, counts = np.unique(points, axis=0, return_counts=True)
    else:
        nodes, counts = Lattice.over(points, lengths, most).centroids(points)
    weights = counts * (1 + 1e-3 * scattered(len(counts)))
    return nodes, weights / weights.sum()


def scattered(count: int) -> np.ndarray:
    """Numbers from 0 to 1 with no pattern, the same on every machine and in every release."""
    bits = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ (bits >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9) / 2.0**64


def sample_of(points: np.ndarray, most: int) -> np.ndarray:
    return points[np.sort(scattered(len(points)).argsort()[:most])]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` over rows of integers, with each one's place among them; but far faster."""
    low = rows.min(axis=0)
    keys = np.ravel_multi_index(tuple((rows - low).T), rows.max(axis=0) - low + 1)
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], place
