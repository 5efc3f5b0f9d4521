"""Local Gaussian processes: a k-d tree with a process, and a metric, of its own in each leaf."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hpcmmc.support.tasks import each
from hpcmmc.surrogate.kriging import predict
from hpcmmc.surrogate.kriging.kernel import Kernel, tune
from hpcmmc.surrogate.kriging.mean import Mean, each_own
from hpcmmc.surrogate.kriging.process import GaussianProcess
from hpcmmc.surrogate.regressor import Moments, Observations, Regressor, Sampler
from hpcmmc.tuning import TUNING


@dataclass(frozen=True)
class Patches(Regressor):
    kernel: Kernel  # of the whole, from which each patch's starts
    axis: np.ndarray  # the tree, as `predict.route` takes it
    cut: np.ndarray
    leaves: tuple[GaussianProcess, ...]

    @property
    def score(self) -> float:
        return sum(leaf.score for leaf in self.leaves)

    @property
    def further_numbers(self) -> float:
        return (len(self.leaves) - 1) * (len(self.kernel.flat()) + TUNING.structure_penalty)

    @cached_property
    def _means(self) -> list[Mean]:
        found = [Mean.of(p.kernel, p.u, p.weights, p.least_std) for p in self.leaves]
        if all(mean.weights.dtype == np.float32 for mean in found):
            return found
        return [Mean.of(p.kernel, p.u, p.weights, 0.0) for p in self.leaves]

    def mean(self, u: np.ndarray) -> np.ndarray:
        return each_own(self._means, predict.route(u, self.axis, self.cut), u)

    def held_out(self, u: np.ndarray) -> Moments:
        return self._by_leaf(GaussianProcess.held_out, u)

    def moments(self, u: np.ndarray) -> Moments:
        """Of a new run."""
        return self._by_leaf(GaussianProcess.moments, u)

    def _by_leaf(
        self, moments: Callable[[GaussianProcess, np.ndarray], Moments], u: np.ndarray
    ) -> Moments:
        both = np.empty((2, len(u)))
        leaf = predict.route(u, self.axis, self.cut)
        for number in np.unique(leaf):
            both[:, leaf == number] = moments(self.leaves[number], u[leaf == number])
        return both[0], both[1]

    def sampler(self, u: np.ndarray, rng: np.random.Generator, pairs: int) -> Sampler:
        leaf = predict.route(u, self.axis, self.cut)
        own = {k: self.leaves[k].sampler(u[leaf == k], rng, pairs) for k in np.unique(leaf)}
        return partial(self._drawn, own, pairs)

    def _drawn(
        self, samplers: dict[int, Sampler], pairs: int, u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        out = np.empty((2 * pairs, len(u)))
        leaf = predict.route(u, self.axis, self.cut)
        for number in np.unique(leaf):
            rows = leaf == number
            out[:, rows] = samplers[number](u[rows], rng)
        return out

    def update(self, runs: Observations, rng: np.random.Generator) -> Patches:
        kernels = [leaf.kernel for leaf in self.leaves]
        return _patches(self.kernel, runs, self.axis, self.cut, kernels)

    @property
    def single_kernel(self) -> Kernel:
        return self.kernel

    def white_share(self, variance: float) -> float:
        return self.kernel.white_share(variance)


def in_patches(kernel: Kernel, runs: Observations, leaves: float) -> Patches:
    """With at least so many `leaves`."""
    return _patches(kernel, runs, *_tree(runs.exact[0], kernel, leaves))


def _patches(
    kernel: Kernel,
    runs: Observations,
    axis: np.ndarray,
    cut: np.ndarray,
    kernels: list[Kernel] | None = None,
) -> Patches:
    """Each leaf learns its own runs and the nearest outside, so that neighbours agree."""
    rates = np.exp(kernel.log_rates)
    leaves = []
    for number, (low, high) in enumerate(_boxes(axis, cut, runs.u.shape[1])):
        outside = (np.maximum(low - runs.u, 0) + np.maximum(runs.u - high, 0)) * rates
        distance = (outside**2).sum(axis=1)
        size = min(round(TUNING.patch_overlap * np.sum(distance == 0)), 2 * TUNING.most_runs)
        near = runs.take(np.sort(np.argsort(distance, kind="stable")[:size]))
        leaves.append(partial(_leaf, kernels[number] if kernels else kernel, near, not kernels))
    return Patches(kernel, axis, cut, tuple(each(leaves)))


def _leaf(kernel: Kernel, runs: Observations, retune: bool) -> GaussianProcess:
    if retune:
        kernel = tune(kernel, [runs.thinned(TUNING.search_runs).exact], TUNING.retuning_steps)[0]
    return GaussianProcess.with_enough_noise(kernel, runs)


def _tree(u: np.ndarray, kernel: Kernel, leaves: float) -> tuple[np.ndarray, np.ndarray]:
    """Halve the runs again and again, along the axis on which they span the most lengths."""
    nodes = 2 ** int(np.ceil(np.log2(leaves))) - 1
    axis = np.zeros(nodes, np.int64)
    cut = np.zeros(nodes)
    held = [u]
    for node in range(nodes):
        points = held[node]
        axis[node] = np.argmax(points.std(axis=0) * np.exp(kernel.log_rates))
        points = points[np.argsort(points[:, axis[node]], kind="stable")]
        half = len(points) // 2
        cut[node] = points[half - 1 : half + 1, axis[node]].mean()
        held += [points[:half], points[half:]]
    return axis, cut


def _boxes(axis: np.ndarray, cut: np.ndarray, dimension: int) -> list[np.ndarray]:
    boxes = [np.outer([-1, 1], np.full(dimension, np.inf))]
    for node in range(len(axis)):
        left = boxes[node].copy()
        right = boxes[node].copy()
        left[1, axis[node]] = right[0, axis[node]] = cut[node]
        boxes += [left, right]
    return boxes[len(axis) :]
