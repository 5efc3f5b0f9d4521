"""The Karhunen-Loève expansion of a Gaussian field on the unit square."""

from __future__ import annotations

import math

import numpy as np

from hpcmmc.problems.quadrature import uniform_rule

# An eigenvalue on the line this far below the first is rounding error, and so is its function.
NEGLIGIBLE = 1e-14


class KarhunenLoeve:
    """The leading modes of the covariance exp(-|p - q|² / correlation_length).

    The kernel is a product of one kernel along x and the same along y, so each mode is a product of
    two modes on [0, 1]. Those come from a small Nyström problem that no mesh enters: a coefficient
    means the same field on every mesh.
    """

    def __init__(self, modes: int, correlation_length: float) -> None:
        self.correlation_length = correlation_length
        count = 32 + math.ceil(4 / math.sqrt(correlation_length)) + math.isqrt(2 * modes)
        self._nodes, weights = uniform_rule(count)
        root = np.sqrt(weights)[:, None]
        values, vectors = np.linalg.eigh(root * self._kernel(self._nodes) * root.T)
        values, vectors = values[::-1], vectors[:, ::-1]
        values = np.where(values > NEGLIGIBLE * values[0], values, 0.0)

        # The stable sort and the sign fix what LAPACK leaves open, so that all machines agree.
        products = np.outer(values, values)
        order = np.argsort(-products, axis=None, kind="stable")[:modes]
        self._pairs = np.unravel_index(order, products.shape)
        self.eigenvalues: np.ndarray = products[self._pairs]
        scaled = root * vectors / np.sqrt(np.where(values > 0, values, np.inf))
        scaled *= np.sign(self._kernel(np.zeros(1)) @ scaled)
        self._nystrom = scaled[:, : np.max(self._pairs) + 1]

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        return np.exp(-((points[:, None] - self._nodes) ** 2) / self.correlation_length)

    def line_modes(self, points: np.ndarray) -> np.ndarray:
        """The modes on [0, 1] at `points`, each times the root of its eigenvalue: (n, k)."""
        return self._kernel(points) @ self._nystrom

    def combine(self, c: np.ndarray, along_x: np.ndarray, along_y: np.ndarray) -> np.ndarray:
        """The field Σ c_j √λ_j ξ_j on a grid, as (y, x), from `line_modes` of the grid's axes."""
        amplitudes = np.zeros((along_y.shape[1], along_x.shape[1]))
        amplitudes[self._pairs] = c
        return along_y @ amplitudes @ along_x.T

    def field(self, c: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The field for coefficients `c` on the grid of `x` and `y`, as (len(y), len(x))."""
        return self.combine(c, self.line_modes(x), self.line_modes(y))
