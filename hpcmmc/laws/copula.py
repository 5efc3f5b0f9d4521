"""The dependence among inputs, as a map from independent standard normal z to their scores w."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from hpcmmc.laws.tail_copulas import TailCopula

_STEP = 1e-3  # in a score, for central differences: they err by 1e-6, and a table of t by less


@dataclass(frozen=True, eq=False)
class Copula:
    """It is false if the inputs are independent."""

    mixing: np.ndarray | None = None  # of its Gaussian part, in which w = z @ mixing.T
    others: tuple[TailCopula, ...] = ()  # each among inputs that nothing else joins

    def __bool__(self) -> bool:
        return self.mixing is not None or bool(self.others)

    def scores(self, z: np.ndarray) -> np.ndarray:
        """A row never depends on the other rows."""
        w = self.by_others(z)
        if self.mixing is None:
            return w
        # BLAS rounds differently for different numbers of rows, and logged runs are found by x.
        return np.einsum("...j,ij->...i", np.ascontiguousarray(w, float), self.mixing)

    def by_others(self, z: np.ndarray) -> np.ndarray:
        """`scores`, but for the Gaussian part."""
        if not self.others:
            return z
        w = np.array(z, float).reshape(-1, np.shape(z)[-1])
        for other in self.others:
            w[:, other.columns] = other.scores(w[:, other.columns])
        return w.reshape(np.shape(z))

    def normal(self, w: np.ndarray) -> np.ndarray:
        """The inverse of `scores`."""
        if not self or len(w) == 0:
            return w
        z = w if self.mixing is None else solve_triangular(self.mixing, w.T, lower=True).T
        z = np.array(z, float, order="C")
        for other in self.others:
            z[:, other.columns] = other.normal(w[:, other.columns])
        return z

    def pulls(self, w: np.ndarray) -> np.ndarray:
        """Minus the gradient of the logarithm of the scores' density."""
        found = w.copy() if self.mixing is None else cho_solve((self.mixing, True), w.T).T
        for other in self.others:
            own = w[:, other.columns]
            for column, step in zip(other.columns, _STEP * np.eye(own.shape[1]), strict=True):
                rise = other.log_density(own + step) - other.log_density(own - step)
                found[:, column] -= rise / (2 * _STEP)
        return found
