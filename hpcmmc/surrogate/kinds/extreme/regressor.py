"""The largest or smallest of responses that are each learned, and combined afterwards.

Such a y has a kink wherever another response takes over, yet each response is smooth. Many share
one kernel, so that one factorisation serves all, and are held as a few principal components.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hpcmmc.surrogate.batches import in_parts
from hpcmmc.surrogate.kinds.extreme.largest import Exhaustive, Grouped, products, search_for
from hpcmmc.surrogate.kriging.kernel import Kernel
from hpcmmc.surrogate.kriging.process import GaussianProcess, Pivots, rows_among
from hpcmmc.surrogate.regressor import Basis, Moments, Regressor, Sampler
from hpcmmc.surrogate.stored import stored
from hpcmmc.tuning import TUNING

_TopSampler = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]


@stored
@dataclass(frozen=True)
class Family:
    """Responses under one kernel: `loadings` times the components that `process` has learned."""

    process: GaussianProcess  # its t is (runs, components), and the first of them is 0
    loadings: np.ndarray  # (responses, components); the first column holds their means
    numbers: np.ndarray  # (responses,) which ones they are
    scale: np.ndarray  # (responses,) the factor on the process's standard deviation
    lost: np.ndarray  # (responses,) the variance that no component holds

    @staticmethod
    def fit(kernel: Kernel, u: np.ndarray, t: np.ndarray, numbers: np.ndarray) -> Family:
        """Of responses `t` (runs, responses), with the components that its accuracy is worth."""
        count = len(u)
        centres = t.mean(axis=0)
        t = t - centres
        if t.shape[1] < count:
            patterns = np.linalg.svd(t, full_matrices=False)[0]
        else:
            patterns = np.linalg.eigh(t @ t.T)[1][:, ::-1]
        components = patterns[:, : TUNING.most_components] * np.sqrt(count)
        loadings = t.T @ components / count
        whole = GaussianProcess(kernel, u, components, np.zeros(count))
        scale = np.linalg.norm(loadings @ _root(whole), axis=1)
        variance = np.einsum("ij,ij->j", t, t) / count
        lost = np.maximum(variance[:, None] - np.cumsum(loadings**2, axis=1), 0)
        typical = TUNING.lost_share * np.median(whole.left_out()[1]) ** 2 + kernel.white
        allowed = typical * scale**2 + TUNING.least_lost * np.maximum(variance, 1)
        size = 1 + np.sum(np.any(lost[:, :-1] > allowed[:, None], axis=0))
        kept = np.column_stack([np.zeros(count), components[:, :size]])
        return Family(
            GaussianProcess(
                kernel, np.ascontiguousarray(u), np.ascontiguousarray(kept), whole.extra
            ),
            np.ascontiguousarray(np.column_stack([centres, loadings[:, :size]])),
            numbers,
            scale,
            lost[:, size - 1] + TUNING.least_lost,
        )

    @cached_property
    def _search(self) -> Exhaustive | Grouped:
        error = np.median(self.process.left_out()[1]) * np.median(self.scale)
        share, least = TUNING.search_loss
        return search_for(self.loadings, self.process.t, max(share * error, least))

    @cached_property
    def _lone(self) -> GaussianProcess:
        """Of its only component, for which a plain process is faster."""
        return replace(self.process, t=self.process.t[:, 1].copy())

    def components(self, u: np.ndarray) -> np.ndarray:
        """(n, components), of which the first is 1."""
        if self.process.t.shape[1] == 2:
            return np.column_stack([np.ones(len(u)), self._lone.mean(u)])
        found = self.process.mean(u)
        found[:, 0] = 1
        return found

    def top(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest response's mean, and its number."""
        components = self.components(u)
        rows = self._search.largest(components)
        return products(components, self.loadings, rows), self.numbers[rows]

    def held_out(self, u: np.ndarray) -> Moments:
        components = self.components(u)
        own = rows_among(u, self.process.u)
        std = np.empty(len(u))
        std[own < 0] = self.process.std(u[own < 0])
        if np.any(own >= 0):
            left, deviation = (part[own[own >= 0]] for part in self.process.left_out())
            components[own >= 0, 1:] = left[:, 1:]
            std[own >= 0] = deviation
        rows = Exhaustive.of(self.loadings).largest(components)
        std = np.sqrt((self.scale[rows] * std) ** 2 + self.lost[rows])
        return products(components, self.loadings, rows), std

    def sampler(self, u: np.ndarray, rng: np.random.Generator, pairs: int) -> _TopSampler:
        """Of `top` under posterior draws, arranged as those of a Regressor."""
        pivots = self.process.pivots(u, rng)
        root = _root(self.process)[:, : TUNING.drawn_components]
        pushes = rng.standard_normal((TUNING.runners_up, root.shape[1])) @ root.T
        normals = rng.standard_normal((len(pivots.u), root.shape[1] * pairs), np.float32)
        _ = self._search  # else each task would look for it again
        return partial(self._drawn, pivots, root, pushes, normals)

    def _drawn(
        self,
        pivots: Pivots,
        root: np.ndarray,
        pushes: np.ndarray,
        normals: np.ndarray,
        u: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Few responses are drawn at a point: the largest, and those that some draws put there."""
        components = self.components(u)
        basis, rest = self.process.spread(pivots, u)
        carried = np.einsum("ij,ij->j", basis, basis)
        pairs = normals.shape[1] // root.shape[1]
        std = TUNING.runner_up_push * np.sqrt(carried + rest)[:, None]
        pushed = [components + std * push for push in (0, *pushes, *-pushes)]
        rows = np.column_stack([self._search.largest(each) for each in pushed])
        loadings = self.loadings[rows]
        scale = self.scale[rows]
        mixes = (loadings @ root).astype(np.float32)
        paths = (basis.T.astype(np.float32) @ normals).reshape(len(u), root.shape[1], pairs)
        smooth = loadings @ components[:, :, None] + mixes @ paths
        white = (carried + rest)[:, None] * scale**2 + self.lost[rows]
        white = np.sqrt(np.maximum(white - carried[:, None] * (mixes**2).sum(axis=2), 0))
        noise = white[..., None] * rng.standard_normal((len(u), 1, pairs), np.float32)
        values = np.empty((len(u), pairs, 2))
        numbers = np.empty((len(u), pairs, 2), np.int64)
        for side, each in enumerate((smooth + noise, smooth - noise)):
            values[..., side] = each.max(axis=1)
            numbers[..., side] = np.take_along_axis(rows, each.argmax(axis=1), axis=1)
        shape = len(u), 2 * pairs
        return values.reshape(shape).T, self.numbers[numbers.reshape(shape).T]


def _root(process: GaussianProcess) -> np.ndarray:
    """A factor of the likeliest covariance among the components, with its largest columns first."""
    values, vectors = np.linalg.eigh(process.t.T @ process.weights / len(process.t))
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]


@dataclass(frozen=True)
class Extreme(Regressor):
    sign: int  # 1 for the largest; the families model sign * t
    families: tuple[Family, ...]
    evidence: float = 0.0  # of its view, against the other views of the same responses

    basis = Basis.RESPONSES

    @property
    def score(self) -> float:
        return self.evidence

    @property
    def kernel(self) -> Kernel:
        return self.families[0].process.kernel

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self.sign * np.max([family.top(u)[0] for family in self.families], axis=0)

    def held_out(self, u: np.ndarray) -> Moments:
        mean, std = _of_largest([family.held_out(u) for family in self.families])
        return self.sign * mean, std

    def sampler(self, u: np.ndarray, rng: np.random.Generator, pairs: int) -> Sampler:
        return partial(self._drawn, [family.sampler(u, rng, pairs) for family in self.families])

    def _drawn(
        self, tops: list[_TopSampler], u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return self.sign * np.max([top(u, rng)[0] for top in tops], axis=0)

    def white_share(self, variance: float) -> float:
        """Its processes are on scales of their own, so each goes by its own variance."""
        parts = [family.process for family in self.families]
        return min(part.kernel.white_share(np.median(part.left_out()[1]) ** 2) for part in parts)

    def governing(self, u: np.ndarray, rng: np.random.Generator, pairs: int) -> np.ndarray:
        """(n, 1 + 2 `pairs`): the response that is y, by the mean and then by draws."""
        tops = [family.sampler(u, rng, pairs) for family in self.families]
        return np.vstack(in_parts(partial(self._governing, tops), u, rng=rng))

    def _governing(
        self, tops: list[_TopSampler], u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        usual = _of_largest([family.top(u) for family in self.families])[1]
        return np.column_stack([usual, _of_largest([top(u, rng) for top in tops])[1].T])


def _of_largest(each: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Of pairs of arrays: the largest of the first ones, and what goes with it in the second."""
    first, second = map(np.array, zip(*each, strict=True))
    return first.max(axis=0), np.take_along_axis(second, first.argmax(axis=0)[None], axis=0)[0]
