"""The Karhunen-Loève expansion of a Gaussian field of unit variance, by Nyström's method.

See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), section 4.3.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

# An eigenvalue this far below the first is rounding error, and so is its function.
NEGLIGIBLE = 1e-14
_CHUNK = 1 << 20  # covariances at a time: they stay in the cache


@dataclass(frozen=True)
class Covariance:
    """Matérn's, of the distance r in `lengths`: from exp(-r) at 1/2 to exp(-r² / 2) at infinity."""

    smoothness: float
    lengths: np.ndarray

    def __call__(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        order, r = self.smoothness, cdist(p / self.lengths, q / self.lengths)
        if np.isinf(order):
            return np.exp(-r * r / 2)
        r *= np.sqrt(2 * order)
        if order in (0.5, 1.5, 2.5):
            return np.exp(-r) * (1 + r * (order > 1) * (1 + r * (order > 2) / 3))
        r = r.clip(1e-12)
        return 2 ** (1 - order) / special.gamma(order) * r**order * special.kv(order, r)


@dataclass(frozen=True)
class Expansion:
    """A mode anywhere is its column of `coefficients` times the covariances with the `nodes`."""

    covariance: Covariance
    nodes: np.ndarray  # (m, dimension)
    coefficients: np.ndarray  # (m, modes)
    eigenvalues: np.ndarray  # falling; 0 where negligible

    @staticmethod
    def of(
        covariance: Covariance, nodes: np.ndarray, weights: np.ndarray, modes: int, sign: np.ndarray
    ) -> Expansion:
        """The leading modes under a quadrature rule, each with a positive product with `sign`."""
        root, count = np.sqrt(weights)[:, None], len(nodes)
        matrix = root * covariance(nodes, nodes) * root.T
        values, vectors = linalg.eigh(matrix, subset_by_index=(count - modes, count - 1))
        values, vectors = values[::-1], vectors[:, ::-1]
        values = np.where(values > NEGLIGIBLE * values[0], values, 0.0)
        scaled = root * vectors / np.sqrt(np.where(values > 0, values, np.inf))
        scaled *= np.where(sign @ scaled < 0, -1, 1)
        return Expansion(covariance, nodes, scaled, values)

    def leading(self, modes: int) -> Expansion:
        columns = np.ascontiguousarray(self.coefficients[:, :modes])
        return Expansion(self.covariance, self.nodes, columns, self.eigenvalues[:modes])

    def modes_at(self, points: np.ndarray) -> np.ndarray:
        """(points, modes): each times the root of its eigenvalue."""
        found, rows = np.empty((len(points), len(self.eigenvalues))), _CHUNK // len(self.nodes) + 1
        for start in range(0, len(points), rows):
            part = slice(start, start + rows)
            found[part] = self.covariance(points[part], self.nodes) @ self.coefficients
        return found
