"""The surrogate with its measured residuals: a random function whose law is that of y.

A point is the inputs z followed by standard normal values ε: one for the residual of y, and one for
that of each classifier. The chains move in all of them, so they find a tail that the residual makes
as readily as one that the surrogate does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpcmmc.estimator.boundary import BoundaryLaw
from hpcmmc.estimator.known import Known, Plateaus
from hpcmmc.estimator.residual import ResidualLaw
from hpcmmc.surrogate.model import Branch, Surrogate
from hpcmmc.surrogate.partition import NO_LIMITS
from hpcmmc.surrogate.space import Space
from hpcmmc.tuning import TUNING, Pair

# For each branch, those of its function and of its classifier. None stands for no residual.
Residuals = tuple[tuple[ResidualLaw | None, BoundaryLaw | None], ...]


@dataclass(frozen=True)
class Emulator:
    surrogate: Surrogate
    space: Space
    residuals: Residuals = ()  # with none it is the surrogate's mean
    bounds: Pair = NO_LIMITS  # that y cannot pass
    known: Known | None = None  # where y is known exactly
    plateaus: Plateaus | None = None

    def knowing(self, z: np.ndarray, y: np.ndarray) -> Emulator:
        """With what these distinct runs make exact, where some inputs are discrete."""
        fit = self.surrogate
        others = ~np.isin(range(z.shape[1]), list(self.space.stairs))
        u = self.space.coordinates(z, fit.physical)
        if not others.any():
            return replace(self, known=Known.of(u, y), plateaus=Plateaus.of(y, np.zeros(len(y))))
        ways = np.random.default_rng(0).uniform(-1, 1, (2, len(others))) * others
        moved = [fit.regressor.mean(u + TUNING.plateau_probe * w / np.abs(w).max()) for w in ways]
        variation = np.abs(fit.warp.backward(np.array(moved)) - y).max(axis=0)
        return replace(self, plateaus=Plateaus.of(y, variation))

    def _exact(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        """y (..., n), overwritten where it is known."""
        y = self.plateaus.snapped(y) if self.plateaus else y
        if self.known:
            rows, values = self.known.find(u)
            y[..., rows] = values
        return y

    def is_exact(self, points: np.ndarray) -> np.ndarray:
        """Whether the runs have shown each point's y itself."""
        found = np.zeros(len(points), bool)
        if self.plateaus:
            found = np.isin(self(points), self.plateaus.values)
        if self.known:
            found[self.known.find(self.split(points)[0])[0]] = True
        return found

    def reflected(self, y: np.ndarray) -> np.ndarray:
        """What passes a bound of y comes back from it, so the density there stays finite."""
        low, high = self.bounds
        if low > -np.inf:
            y = np.where(y < low, low + (low - y), y)
        if high < np.inf:
            y = np.where(y > high, np.maximum(high - (y - high), low), y)
        return y

    @property
    def columns(self) -> int:
        """How many values ε a point has."""
        return len(self.surrogate.branches)

    def __call__(self, points: np.ndarray, rounded: bool = False) -> np.ndarray:
        """y at each point, `rounded` as the model's is; NaN where it fails."""
        return self._at(rounded, *self.split(points))

    def changed(self, points: np.ndarray, change: np.ndarray) -> np.ndarray:
        """(k, n): y at the points, with each row of `change` added to their t."""
        u, epsilon = self.split(points)
        return self._at(False, u, epsilon, change)

    def _at(
        self, rounded: bool, u: np.ndarray, epsilon: np.ndarray, change: np.ndarray | None = None
    ) -> np.ndarray:
        y = np.empty(len(u) if change is None else change.shape)
        for (branch, law, _), rows in zip(self.parts, self.members(u, epsilon), strict=True):
            t = branch.regressor.mean(u[rows])
            t = law(t, epsilon[0, rows]) if law else t
            t = t if change is None else t + change[:, rows]
            y[..., rows] = self._of_t(branch, t, rounded)
        return self._exact(u, y)

    def finished(self, branch: Branch, u: np.ndarray, t: np.ndarray, rounded: bool) -> np.ndarray:
        """y (..., n), if that branch gives t at the points u."""
        return self._exact(u, self._of_t(branch, t, rounded))

    def _of_t(self, branch: Branch, t: np.ndarray, rounded: bool) -> np.ndarray:
        y = self.reflected(branch.warp.backward(t))
        rounding = self.surrogate.rounding
        return rounding(y) if rounded and rounding and branch.warp == self.surrogate.warp else y

    @property
    def parts(self) -> list[tuple[Branch, ResidualLaw | None, BoundaryLaw | None]]:
        laws = self.residuals or ((None, None),) * self.columns
        return [(branch, *pair) for branch, pair in zip(self.surrogate.branches, laws, strict=True)]

    def split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = points[:, : -self.columns].copy()
        epsilon = points[:, -self.columns :].T.copy()
        return self.space.coordinates(z, self.surrogate.physical), epsilon

    def members(self, u: np.ndarray, epsilon: np.ndarray) -> list[np.ndarray]:
        """The rows that fall to each branch."""
        members = []
        left = np.arange(len(u))
        for column, (branch, _, law) in enumerate(self.parts, start=1):
            if branch.classifier:
                score = branch.classifier.mean(u[left])
                inside = (law.probit(score) + epsilon[column, left] if law else score) > 0
                members.append(left[inside])
                left = left[~inside]
        return [*members, left]

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The gradient of the main region's t at these inputs, where every ε is 0."""
        count, d = z.shape
        _, law, _ = self.parts[-1]
        steps = np.where(np.isin(range(d), list(self.space.stairs)), 1.0, 0.01)
        probes = (z[:, None] + np.vstack([np.zeros(d), np.diag(steps)])).reshape(-1, d)
        u = self.space.coordinates(probes, self.surrogate.physical)
        t = self.surrogate.regressor.mean(u).reshape(count, d + 1)
        slopes = np.pad((t[:, 1:] - t[:, :1]) / steps, [(0, 0), (0, self.columns)])
        slopes[:, d] = law.scale(t[:, 0].copy()) if law else 0
        return slopes
