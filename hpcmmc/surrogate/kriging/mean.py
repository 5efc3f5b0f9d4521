"""A process's mean at many points: the sum of its covariances with the runs, times their weights.

The chains spend most of their time here. It is all matrix products, in blocks of one size, so that
a point's result does not depend on its batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from hpcmmc.surrogate.batches import BLOCK, LANES, in_blocks, times
from hpcmmc.surrogate.kriging import predict
from hpcmmc.surrogate.kriging.kernel import OFFSET, SHAPES, Kernel
from hpcmmc.tuning import TUNING

_TOGETHER = 8  # blocks of lanes: their covariances stay in the cache
_NEGLIGIBLE = 1e-6  # of t's spread: a Matérn part that is never larger changes no result


@dataclass(frozen=True)
class Mean:
    """With the trend as a quadratic form of a point and a 1."""

    forms: np.ndarray  # the d + 1 rows of that form, and then those of the kernel's metric
    centres: np.ndarray  # (runs, axes + 2): see `_centres`
    weights: np.ndarray
    shape: np.ndarray

    @staticmethod
    def of(
        kernel: Kernel,
        u: np.ndarray,
        weights: np.ndarray,
        std: float,
        metric: np.ndarray | None = None,
    ) -> Mean:
        """Its rounding errors stay well below `std`. The kernel sees points times any `metric`."""
        d = u.shape[1]
        metric = np.eye(d) if metric is None else metric
        u = u @ metric
        linear, square, cross, rough, _ = kernel.variances
        bends = cross * (u.T * weights) @ u + np.diag(square * weights @ (u * u))
        forms = np.zeros((2 * d + 1 + len(kernel.stretch), d + 1))
        forms[:d, :d] = metric @ bends @ metric.T
        forms[d] = np.append(metric @ (linear * weights @ u), OFFSET * weights.sum())
        forms[d + 1 :, :d] = kernel.mapped(metric).T
        kind = _precision(kernel, u, weights, std, crossed=False)
        runs = len(u) if rough * np.abs(weights).sum() > _NEGLIGIBLE else 0
        local = _centres(kernel, u[:runs]), rough * weights[:runs], SHAPES[kernel.smoothness]
        return Mean(forms, *(part.astype(kind) for part in local))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return _in_lanes([self], [-(-len(u) // LANES)], u, slice(len(u)))


def each_own(means: Sequence[Mean], which: np.ndarray, u: np.ndarray) -> np.ndarray:
    """At each point, the mean that `which` names. All have as many axes, and one precision."""
    counts = np.bincount(which, minlength=len(means))
    gaps = -counts % LANES
    places = np.empty(len(u), np.int64)
    places[np.argsort(which)] = np.arange(len(u)) + np.repeat(np.cumsum(gaps) - gaps, counts)
    return _in_lanes(means, ((counts + gaps) // LANES).tolist(), u, places)


def _in_lanes(
    means: Sequence[Mean], blocks: list[int], u: np.ndarray, places: np.ndarray | slice
) -> np.ndarray:
    """At the points u, which take these `places` in a row of blocks: so many for each mean."""
    d = u.shape[1]
    x = np.ones((sum(blocks) * LANES, d + 1))
    x[places, :d] = u
    x = x.reshape(-1, LANES, d + 1).transpose(0, 2, 1).copy()
    spans = list(pairwise(accumulate(blocks, initial=0)))
    first = means[0]
    products = np.empty((len(x), len(first.forms), LANES))
    for mean, (start, end) in zip(means, spans, strict=True):
        np.matmul(mean.forms, x[start:end], out=products[start:end])
    found = np.einsum("bki,bki->bi", products[:, : d + 1], x)

    v = products[:, d + 1 :]
    points = np.ones((len(x), first.centres.shape[1], LANES), first.centres.dtype)
    points[:, :-2] = v
    points[:, -1] = np.einsum("bki,bki->bi", v, v)
    matern = predict.matern_single if points.dtype == np.float32 else predict.matern
    local = np.empty(found.shape, points.dtype)
    for mean, (start, end) in zip(means, spans, strict=True):
        for some in range(start, end, _TOGETHER):
            rows = slice(some, min(some + _TOGETHER, end))
            covariance = mean.centres @ points[rows]
            matern(covariance.ravel(), mean.shape)
            np.matmul(mean.weights, covariance, out=local[rows])
    return (found + local).ravel()[places]


@dataclass(frozen=True)
class WideMean:
    """With the cross terms as a sum over the runs: for many inputs, or many columns of weights."""

    kernel: Kernel
    centres: np.ndarray
    runs: np.ndarray
    weights: np.ndarray
    trend: np.ndarray

    @staticmethod
    def of(kernel: Kernel, u: np.ndarray, weights: np.ndarray, std: float) -> WideMean:
        kind = _precision(kernel, u, weights, std, crossed=True)
        weights = np.ascontiguousarray(weights.reshape(len(u), -1))
        linear, square, *_ = kernel.variances
        trend = np.column_stack([np.full(len(u), OFFSET), linear * u, square * u * u]).T @ weights
        centres: np.ndarray = _centres(kernel, u).T.astype(kind, "C")
        return WideMean(kernel, centres, u.T.astype(kind, "C"), weights, trend)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """(n, columns)"""
        kernel = self.kernel
        cross = kernel.variances[2]
        shape = kernel.variances[3] * SHAPES[kernel.smoothness]
        blocks = in_blocks(u)
        ones = np.ones((BLOCK, 1))
        found = np.empty((len(blocks), BLOCK, self.weights.shape[1]))
        covariance = np.empty((BLOCK, len(self.weights)))
        for block, out in zip(blocks, found, strict=True):
            mapped = kernel.mapped(block)
            mapped = np.hstack([mapped, ones, (mapped**2).sum(axis=1, keepdims=True)])
            covariance[:] = 0
            dot = times(block, self.runs)
            distances = times(mapped, self.centres)
            predict.add_covariance(covariance, dot, cross, distances, shape)
            out[:] = np.hstack([ones, block, block**2]) @ self.trend + covariance @ self.weights
        return found.reshape(-1, self.weights.shape[1])[: len(u)]


def _centres(kernel: Kernel, u: np.ndarray) -> np.ndarray:
    """Rows of -2 c, |c|^2 and 1, whose product with v, 1 and |v|^2 is |v - c|^2."""
    mapped = kernel.mapped(u)
    return np.column_stack([-2 * mapped, (mapped**2).sum(axis=1), np.ones(len(u))])


def _precision(
    kernel: Kernel, u: np.ndarray, weights: np.ndarray, std: float, crossed: bool
) -> type:
    """Single, which is thrice as fast, if that errs by far less than `std`.

    That is for the Matérn part and, if `crossed`, the cross terms.
    """
    if weights.ndim > 1:
        return np.float64
    lengths = (kernel.mapped(u) ** 2).sum(axis=1)
    cross, rough = kernel.variances[2:4]
    crossing = 1e-7 * cross * (u**2).sum(axis=1) ** 2 if crossed else 0
    terms = weights * (rough * (1e-6 + 1e-7 * lengths) + crossing)
    return np.float32 if np.linalg.norm(terms) < TUNING.single_error * std else np.float64
