"""Local patches for many runs: a k-d tree with a process, and a metric, of its own in each leaf."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcmmc.surrogate import predict
from hpcmmc.surrogate.kernel import Kernel, tune
from hpcmmc.surrogate.process import GaussianProcess, Inflation, Observations, pack
from hpcmmc.tuning import TUNING


@dataclass(frozen=True)
class Patches:
    kernel: Kernel  # of the whole, from which each patch's starts
    axis: np.ndarray  # the tree, as `predict.route` takes it
    cut: np.ndarray
    leaves: tuple[GaussianProcess, ...]

    @property
    def score(self) -> float:
        return sum(leaf.score for leaf in self.leaves)

    @cached_property
    def _packed(self) -> tuple[np.ndarray, ...]:
        return pack(list(self.leaves))

    def mean(self, u: np.ndarray) -> np.ndarray:
        return predict.posterior_mean(u, predict.route(u, self.axis, self.cut), *self._packed)

    def draws(
        self, u: np.ndarray, rng: np.random.Generator, pairs: int, inflation: Inflation
    ) -> np.ndarray:
        out, leaf = np.empty((2 * pairs, len(u))), predict.route(u, self.axis, self.cut)
        scales = np.broadcast_to(inflation, len(u))
        for number in np.unique(leaf):
            rows = leaf == number
            out[:, rows] = self.leaves[number].draws(u[rows], rng, pairs, scales[rows])
        return out


def condition(kernel: Kernel, runs: Observations, old: object = None) -> GaussianProcess | Patches:
    """One process if the runs fit in it, else patches, on the tree and kernels of any `old`."""
    u = runs.exact[0]
    if len(u) <= TUNING.most_runs:
        return GaussianProcess.fit(kernel, runs)
    if isinstance(old, Patches):
        axis, cut = old.axis, old.cut
    else:
        axis, cut = _tree(u, kernel)
    rates, leaves = np.exp(kernel.log_rates), []
    for number, (low, high) in enumerate(_boxes(axis, cut, u.shape[1])):
        outside = (np.maximum(low - runs.u, 0) + np.maximum(runs.u - high, 0)) * rates
        distance = (outside**2).sum(axis=1)
        size = min(max(TUNING.patch_runs, np.sum(distance == 0) + 100), 2 * TUNING.most_runs)
        near = runs.take(np.sort(np.argsort(distance, kind="stable")[:size]))
        if isinstance(old, Patches):
            own = old.leaves[number].kernel
        else:
            data = [near.thinned(TUNING.patch_runs // 2).exact]
            own = tune(kernel, data, TUNING.retuning_steps)[0]
        leaves.append(GaussianProcess.fit(own, near))
    return Patches(kernel, axis, cut, tuple(leaves))


def _tree(u: np.ndarray, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
    """Halve the runs again and again, along the axis on which they span the most lengths."""
    nodes = 2 ** int(np.ceil(np.log2(len(u) / TUNING.leaf_runs))) - 1
    axis, cut, held = np.zeros(nodes, np.int64), np.zeros(nodes), [u]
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
        left, right = boxes[node].copy(), boxes[node].copy()
        left[1, axis[node]] = right[0, axis[node]] = cut[node]
        boxes += [left, right]
    return boxes[len(axis) :]
