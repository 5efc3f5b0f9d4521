"""Processes as parts of a nonlinear fit, whose posterior is that of its last linear problem.

See Steinberg and Bonilla, NIPS 2014. Such a fit's covariance is a sum of terms with a variance
each. Those are found by MacKay's fixed point (Neural Comput. 4, 1992), at one factorisation a step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from hpcmmc.surrogate.kriging import predict
from hpcmmc.surrogate.kriging.kernel import JITTER, OFFSET, SHAPES, Kernel, cholesky
from hpcmmc.surrogate.kriging.mean import Mean
from hpcmmc.surrogate.kriging.process import GaussianProcess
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

    @staticmethod
    def start(dimension: int, linear: float, bend: float) -> Layer:
        return Layer(np.eye(dimension), np.array([linear, bend / 10, bend, bend]))

    @cached_property
    def kernel(self) -> Kernel:
        d = len(self.metric)
        rates = np.full(d, np.log(TUNING.layer_rate / np.sqrt(d)))
        return Kernel(np.append(np.log(self.variances), -np.inf), rates, np.zeros((0, d)))

    def mapped(self, u: np.ndarray) -> np.ndarray:
        return u @ self.metric

    def terms(self, u: np.ndarray) -> np.ndarray:
        """(4, n, n): the covariance of each of its terms, with a variance of 1."""
        x = self.mapped(u)
        d = x.shape[1]
        dot = x @ x.T / d
        rough = matern(cdist(x, x, "sqeuclidean") * TUNING.layer_rate**2 / d, SHAPES[1])
        return np.array([dot, (x * x) @ (x * x).T / d, dot**2, rough])

    def mean(self, u: np.ndarray, weights: np.ndarray, std: float) -> Mean:
        """The sum of its covariances with u times `weights`, good to well within `std`."""
        return Mean.of(self.kernel, u, weights, std, self.metric)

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


def matern(squares: np.ndarray, shape: np.ndarray) -> np.ndarray:
    found = squares.flatten()
    predict.matern(found, shape)
    return found.reshape(squares.shape)


class Linearised(GaussianProcess):
    """The process of the changes from an estimate, whose mean is therefore 0."""

    def mean(self, u: np.ndarray) -> np.ndarray:
        return np.zeros(len(u))

    @property
    def _ready(self) -> GaussianProcess:
        _ = self._factor
        return self


def factorised(variances: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The lower factor of a constant's covariance plus these `terms` (k, n, n)."""
    matrix = OFFSET + np.tensordot(variances, terms, 1)
    matrix.flat[:: len(matrix) + 1] *= 1 + JITTER
    return cholesky(matrix)


def likelier(variances: np.ndarray, terms: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The variances of those terms, after one step towards the likeliest for these values t."""
    triangle = lapack.dpotri(factorised(variances, terms), lower=True)[0]
    inverse = triangle + np.tril(triangle, -1).T
    weights = inverse @ t
    fit = variances * (terms @ weights @ weights) + _PRIOR_RUNS
    freedom = variances * (terms.reshape(len(terms), -1) @ inverse.ravel()) + _PRIOR_RUNS
    factors = np.clip(fit / np.maximum(freedom, _PRIOR_RUNS), 1 / _MOST_FACTOR, _MOST_FACTOR)
    return np.maximum(variances * factors, JITTER)
