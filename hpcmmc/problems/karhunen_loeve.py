"""The paper's random field: a squared-exponential covariance on the unit square."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hpcmmc.fields.expansion import Covariance, Expansion
from hpcmmc.problems.quadrature import uniform_rule


class KarhunenLoeve:
    """The leading modes of the covariance exp(-|p - q|² / correlation_length).

    The kernel is a product of one kernel along x and the same along y, so each mode is a product of
    two modes on [0, 1]. No mesh enters those: a coefficient means the same field on every mesh.
    """

    def __init__(self, modes: int, correlation_length: float) -> None:
        self.correlation_length = correlation_length
        count = 32 + math.ceil(4 / math.sqrt(correlation_length)) + math.isqrt(2 * modes)
        nodes, weights = uniform_rule(count)
        covariance, nodes = Covariance(np.inf, np.sqrt([correlation_length / 2])), nodes[:, None]
        line = Expansion.of(
            covariance, nodes, weights, count, covariance(np.zeros((1, 1)), nodes)[0]
        )

        # The stable sort fixes the order of equal products, so that all machines agree.
        products = np.outer(line.eigenvalues, line.eigenvalues)
        order = np.argsort(-products, axis=None, kind="stable")[:modes]
        self._pairs = np.unravel_index(order, products.shape)
        self.eigenvalues: np.ndarray = products[self._pairs]
        self._line = line.leading(int(np.max(self._pairs)) + 1)

    def line_modes(self, points: np.ndarray) -> np.ndarray:
        """The modes on [0, 1] at `points`, each times the root of its eigenvalue: (n, k)."""
        return self._line.modes_at(np.asarray(points)[:, None])

    def combine(self, c: np.ndarray, along_x: np.ndarray, along_y: np.ndarray) -> np.ndarray:
        """The field Σ c_j √λ_j ξ_j on a grid, as (y, x), from `line_modes` of the grid's axes."""
        amplitudes = np.zeros((along_y.shape[1], along_x.shape[1]))
        amplitudes[self._pairs] = c
        return along_y @ amplitudes @ along_x.T

    def project(self, values: np.ndarray, along_x: np.ndarray, along_y: np.ndarray) -> np.ndarray:
        """The transpose of `combine`."""
        return (along_y.T @ values @ along_x)[self._pairs]

    def field(self, c: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The field for coefficients `c` on the grid of `x` and `y`, as (len(y), len(x))."""
        return self.combine(c, self.line_modes(x), self.line_modes(y))


@dataclass(frozen=True)
class OnGrids:
    """Its exponential on some grids, one after another, with the methods of a Field."""

    expansion: KarhunenLoeve
    grids: list[list[np.ndarray]]  # `line_modes` of each one's axes

    def __call__(self, c: np.ndarray) -> np.ndarray:
        if c.shape != (modes := self.expansion.eigenvalues.shape):
            raise ValueError(
                f"the study has {c.size} inputs, but the parameter modes is {modes[0]}"
            )
        return np.exp(np.concatenate([self.expansion.combine(c, *g).ravel() for g in self.grids]))

    def pull_back(self, c: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        cuts = np.cumsum([len(along_x) * len(along_y) for along_x, along_y in self.grids])
        parts = zip(np.split(derivatives * self(c), cuts[:-1]), self.grids, strict=True)
        return np.sum(
            [self.expansion.project(p.reshape(-1, len(g[0])), *g) for p, g in parts], axis=0
        )
