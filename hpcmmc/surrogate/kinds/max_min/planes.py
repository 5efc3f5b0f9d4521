"""The largest of several groups of planes, each of which is as low as its lowest.

Any continuous function that is linear in pieces has this form (Tarela and Martínez, Math. Comput.
Model. 30, 1999). Both extremes are softened, so that a fit can move each plane into place.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from hpcmmc.support.compiled import inner, jit
from hpcmmc.surrogate.stored import stored
from hpcmmc.tuning import TUNING

_NEGLIGIBLE = -30.0  # the log of a share that changes no sum
_DAMPINGS = 5.0 ** np.arange(-12, 5)  # of a step, in mean curvatures: from none to a short way


def scaled(u: np.ndarray) -> np.ndarray:
    """What a plane's numbers multiply. With equal priors, its slope is as large as its offset."""
    return np.column_stack([u / np.sqrt(u.shape[1]), np.ones(len(u))])


@stored
@dataclass(frozen=True)
class Planes:
    sign: int  # 1; or -1 for the smallest of groups that are as high as their highest
    slopes: np.ndarray  # (k, d + 1): each plane's, on the `scaled` inputs
    group: np.ndarray  # (k,) of each plane, in order
    softness: float  # planes that are about this far apart share a point

    @staticmethod
    def random(sign: int, shape: tuple[int, int], d: int, rng: np.random.Generator) -> Planes:
        """All but flat, so that the runs draw them apart."""
        group = np.repeat(np.arange(shape[0]), shape[1])
        return Planes(sign, _jitter((len(group), d + 1), rng), group, TUNING.first_softness)

    @property
    def squares(self) -> float:
        return float(np.sum(self.slopes**2))

    def heights(self, u: np.ndarray) -> np.ndarray:
        return _product(scaled(u), self.slopes.T.copy())

    def combined(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The function where its planes have these `heights` (n, k), and its slope by each."""
        ends = np.flatnonzero(np.diff(self.group, append=-1)) + 1
        unit = self.sign * self.softness
        shares = heights / unit
        return unit * _max_min(shares, ends), shares

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.combined(self.heights(u))

    def take(self, rows: np.ndarray) -> Planes:
        return replace(self, slopes=self.slopes[rows], group=self.group[rows])

    def with_fewer(self) -> Iterator[Planes]:
        """Without each plane, and without each group."""
        for labels in (np.arange(len(self.group)), self.group):
            if np.ptp(labels):
                yield from (self.take(labels != label) for label in np.unique(labels))

    def with_split(self, plane: int, rng: np.random.Generator) -> Planes:
        """With a near copy of this plane in its group, and a near copy of that group."""
        own = np.flatnonzero(self.group == self.group[plane])
        copies = self.slopes[np.append(plane, own)]
        slopes = np.vstack([self.slopes, copies + _jitter(copies.shape, rng)])
        group = np.r_[self.group, self.group[plane], np.full(len(own), self.group[-1] + 1)]
        return replace(self, slopes=slopes, group=group).take(np.argsort(group, kind="stable"))

    def fitted(self, u: np.ndarray, t: np.ndarray, whitener: np.ndarray, size: float) -> Planes:
        """After some of Levenberg and Marquardt's steps towards the most probable for these runs.

        `whitener` makes their misses standard normal, and each slope has the prior variance `size`.
        """

        def misfit(planes: Planes) -> float:
            return float(np.sum((whitener @ (t - planes(u)[0])) ** 2)) + planes.squares / size

        best, least, rung = self, misfit(self), len(_DAMPINGS) // 2 + 1
        for _ in range(TUNING.gauss_steps):
            value, shares = best(u)
            jacobian = whitener @ (shares[:, :, None] * scaled(u)[:, None]).reshape(len(t), -1)
            curvature = jacobian.T @ jacobian
            pull = whitener @ (t - value) @ jacobian - best.slopes.ravel() / size
            for damping in _DAMPINGS[rung:]:
                ridge = 1 / size + damping * curvature.diagonal().mean()
                step = lapack.dposv(curvature + ridge * np.eye(len(pull)), pull)[1]
                trial = replace(best, slopes=best.slopes + step.reshape(best.slopes.shape))
                if (found := misfit(trial)) < least:
                    best, least, rung = trial, found, max(rung - 1, 0)
                    break
                rung += 1
            else:
                break
        return best


def _jitter(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return TUNING.first_softness / 2 * rng.standard_normal(shape)


@jit
def _product(x: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A matrix product whose rows do not depend on their batch."""
    found = np.zeros((len(x), columns.shape[1]))
    for i in range(len(x)):
        for j in range(x.shape[1]):
            for k in range(columns.shape[1]):
                found[i, k] += x[i, j] * columns[j, k]
    return found


@inner
def _soften(values: np.ndarray, first: int, end: int, sign: float) -> float:
    """The soft largest of some values, or smallest if `sign` is -1. They become their shares."""
    top = -math.inf
    for k in range(first, end):
        top = max(top, sign * values[k])
    total = 0.0
    for k in range(first, end):
        gap = sign * values[k] - top
        values[k] = 1.0 if gap == 0 else math.exp(gap) if gap > _NEGLIGIBLE else 0.0
        total += values[k]
    if total == 1:
        return sign * top
    for k in range(first, end):
        values[k] /= total
    return sign * (top + math.log(total))


@jit
def _max_min(heights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Of each row, whose groups stop before `ends`. The heights become their shares in it."""
    found, groups = np.empty(len(heights)), np.empty(len(ends))
    for i in range(len(heights)):
        row = heights[i]
        for g in range(len(ends)):
            groups[g] = _soften(row, ends[g - 1] if g else 0, ends[g], -1.0)
        found[i] = _soften(groups, 0, len(ends), 1.0)
        for g in range(len(ends)):
            for k in range(ends[g - 1] if g else 0, ends[g]):
                row[k] *= groups[g]
    return found
