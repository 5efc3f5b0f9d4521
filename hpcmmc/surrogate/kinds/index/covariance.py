"""The covariance of t = h(φ(u)) + g(u), to first order about an estimate of φ and of h's slope.

    k(u, v) = k_h(φ(u), φ(v)) + h'(φ(u)) k_φ(u, v) h'(φ(v)) + k_g(u, v)

It is a sum of terms with a variance each, so those are found by MacKay's fixed point (Neural
Comput. 4, 1992), which takes one factorisation a step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from hpcmmc.surrogate.batches import in_blocks
from hpcmmc.surrogate.kriging import predict
from hpcmmc.surrogate.kriging.kernel import JITTER, OFFSET, SHAPES, Kernel, cholesky
from hpcmmc.surrogate.kriging.process import GaussianProcess, pack
from hpcmmc.surrogate.stored import stored
from hpcmmc.tuning import TUNING

_MOST_FACTOR = 10.0  # on a variance in one step: the others' changes may undo a larger one
_PRIOR_RUNS = 0.02  # that speak for leaving a variance as it is, so that an idle one stays finite


@stored
@dataclass(frozen=True)
class Layer:
    """A smooth function's prior: a `Kernel` with one length, on the inputs times `metric`."""

    metric: np.ndarray  # (d, d), symmetric
    variances: np.ndarray  # of the linear, square and cross terms, and of the Matérn part

    @cached_property
    def kernel(self) -> Kernel:
        d = len(self.metric)
        rates = np.full(d, np.log(TUNING.layer_rate / np.sqrt(d)))
        return Kernel(np.append(np.log(self.variances), -np.inf), rates, np.zeros((0, d)))

    def mapped(self, u: np.ndarray) -> np.ndarray:
        return (in_blocks(u) @ self.metric).reshape(-1, u.shape[1])[: len(u)]

    def terms(self, u: np.ndarray) -> np.ndarray:
        """(4, n, n): the covariance of each of its terms, with a variance of 1."""
        x = self.mapped(u)
        d = x.shape[1]
        dot = x @ x.T / d
        matern = _matern(cdist(x, x, "sqeuclidean") * TUNING.layer_rate**2 / d, SHAPES[1])
        return np.array([dot, (x * x) @ (x * x).T / d, dot**2, matern])

    def packed(self, u: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The sum of its covariances with u times `weights`, for `predict.posterior_mean`."""
        return pack([_Weighted(self.kernel, self.mapped(u), weights, np.zeros(len(u)))])

    def value(self, u: np.ndarray, packed: tuple[np.ndarray, ...]) -> np.ndarray:
        return predict.posterior_mean(self.mapped(u), np.zeros(len(u), np.int64), *packed)

    def turned(self, u: np.ndarray, weights: np.ndarray) -> Layer:
        """With a metric that stretches the directions along which that sum's slope varies most.

        It is the gradients' average outer product (Radhakrishnan et al., Science 383, 2024).
        """
        x = self.mapped(u)
        d = x.shape[1]
        rate = TUNING.layer_rate**2 / d
        r = np.sqrt(cdist(x, x, "sqeuclidean") * rate)
        pulls = -self.variances[3] * rate / 3 * (1 + r) * np.exp(-r) * weights
        slopes = pulls.sum(axis=1)[:, None] * x - pulls @ x
        slopes += 2 * self.variances[2] / d**2 * x @ ((x.T * weights) @ x)
        slopes = (slopes - slopes.mean(axis=0)) @ self.metric
        _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
        sizes = sizes / (sizes.mean() + 1e-300) + TUNING.least_stretch
        return Layer((axes.T * np.sqrt(sizes / sizes.mean())) @ axes, self.variances)


class _Weighted(GaussianProcess):
    """Its `t` are its weights themselves."""

    @cached_property
    def weights(self) -> np.ndarray:
        return self.t

    @property
    def least_std(self) -> float:
        return 0.0


def _matern(squares: np.ndarray, shape: np.ndarray) -> np.ndarray:
    total = np.zeros(squares.shape)
    predict.add_covariance(total, squares, 0.0, squares, shape)
    return total


def link_terms(index: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(terms, n, m): those of h. One is a line, and the rest are rough at several lengths."""
    squares = (index[:, None] - other) ** 2
    rough = (_matern(squares * rate**2, SHAPES[0]) for rate in TUNING.link_rates)
    return np.array([np.outer(index, other), *rough])


@stored
@dataclass(frozen=True)
class Covariance:
    """It takes rows of u, φ(u) and h'(φ(u)). To a `GaussianProcess` it is as a `Kernel`."""

    index: Layer
    rest: Layer
    link: np.ndarray  # the variances of h's terms
    white: float

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        index, rest = (
            layer.kernel(layer.mapped(a[:, :-2]), layer.mapped(b[:, :-2]))
            for layer in (self.index, self.rest)
        )
        link = np.tensordot(self.link, link_terms(a[:, -2], b[:, -2]), 1)
        return link + np.outer(a[:, -1], b[:, -1]) * (index - OFFSET) + rest

    def diagonal(self, a: np.ndarray) -> np.ndarray:
        index, rest = (
            layer.kernel.diagonal(layer.mapped(a[:, :-2])) for layer in (self.index, self.rest)
        )
        link = self.link[0] * a[:, -2] ** 2 + self.link[1:].sum()
        return link + a[:, -1] ** 2 * (index - OFFSET) + rest

    def noise(self, a: np.ndarray) -> np.ndarray:
        return self.white + JITTER * self.diagonal(a)

    def tuned(self, rows: np.ndarray, t: np.ndarray) -> tuple[Covariance, np.ndarray, np.ndarray]:
        """With likelier variances for these runs; their weights, and the covariance of φ."""
        u, index, slope = rows[:, :-2], rows[:, -2], rows[:, -1]
        of_index = self.index.terms(u)
        others = self.rest.terms(u), link_terms(index, index), np.eye(len(t))[None]
        terms = np.concatenate([of_index * np.outer(slope, slope), *others])
        variances = np.hstack([self.index.variances, self.rest.variances, self.link, self.white])

        def factorised() -> np.ndarray:
            matrix = OFFSET + np.tensordot(variances, terms, 1)
            matrix.flat[:: len(t) + 1] *= 1 + JITTER
            return cholesky(matrix)

        for _ in range(2):
            triangle = lapack.dpotri(factorised(), lower=True)[0]
            inverse = triangle + np.tril(triangle, -1).T
            weights = inverse @ t
            fit = variances * (terms @ weights @ weights) + _PRIOR_RUNS
            freedom = variances * (terms.reshape(len(terms), -1) @ inverse.ravel()) + _PRIOR_RUNS
            factors = np.clip(
                fit / np.maximum(freedom, _PRIOR_RUNS), 1 / _MOST_FACTOR, _MOST_FACTOR
            )
            variances = np.maximum(variances * factors, JITTER)
        weights = lapack.dpotrs(factorised(), t, lower=True)[0]
        first, second, link, (white,) = np.split(variances, [4, 8, -1])
        layers = Layer(self.index.metric, first), Layer(self.rest.metric, second)
        return Covariance(*layers, link, float(white)), weights, np.tensordot(first, of_index, 1)
