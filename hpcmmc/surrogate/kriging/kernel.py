"""The covariance of one smooth piece of a model, and its fit by marginal likelihood.

The trend is part of the covariance: linear, square and cross terms each have a variance. So it
grows with the data by itself, and needs no more points than inputs to start. The rest is a
Matérn covariance (Rasmussen and Williams 2006, sections 4.2 and 5.4.1).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize

from hpcmmc.support.tasks import lazily
from hpcmmc.surrogate.kriging.predict import add_covariance, weigh_covariance
from hpcmmc.surrogate.stored import stored
from hpcmmc.tuning import TUNING

OFFSET = 4.0  # the variance of the constant term; values are scaled to unit variance
JITTER = 2e-13  # of the prior variance: keeps exact polynomials and duplicate points solvable

# Matérn 3/2, 5/2 and 9/2 as p(r) exp(-r), and the same for their derivatives by r^2.
SHAPES = np.array([[1, 1, 0, 0, 0], [1, 1, 1 / 3, 0, 0], [1, 1, 3 / 7, 2 / 21, 1 / 105]])
_SLOPES = (
    -np.array([[1, 0, 0, 0, 0], [1 / 3, 1 / 3, 0, 0, 0], [1 / 7, 1 / 7, 2 / 35, 1 / 105, 0]]) / 2
)
_LOW = np.array([-30.0, -30, -30, -30, -28])
_HIGH = np.array([8.0, 8, 8, 12, 0])
_PRIOR_POWERS = np.array(TUNING.variance_powers)

Data = list[tuple[np.ndarray, np.ndarray]]  # independent sets (u, t) that share one kernel
# A t may have columns, whose squares sum to about 1. They count as one function: their mean.


@stored
@dataclass(frozen=True)
class Kernel:
    log_variances: np.ndarray  # of the linear, square and cross terms, the Matérn part, the noise
    log_rates: np.ndarray  # (d,) reciprocal lengths
    stretch: np.ndarray  # (k, d) further axes of the metric, in any direction
    smoothness: int = 1  # a row of SHAPES

    @staticmethod
    def start(dimension: int) -> Kernel:
        rates = np.full(dimension, _usual_log_rate(dimension))
        return Kernel(np.array(TUNING.start_variances, float), rates, np.zeros((0, dimension)))

    @cached_property
    def variances(self) -> np.ndarray:
        """Per term: with these a trend has about the same size in any dimension."""
        d = len(self.log_rates)
        return np.exp(self.log_variances) / np.array([d, d, d * d, 1, 1])

    def mapped(self, u: np.ndarray) -> np.ndarray:
        return np.hstack([u * np.exp(self.log_rates), u @ self.stretch.T])

    def parts(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance (len(u), len(v)) without noise, u v', and the squared distances."""
        linear, square, cross, rough, _ = self.variances
        a = self.mapped(u)
        b = self.mapped(v)
        one_a = np.ones((len(a), 1))
        one_b = np.ones((len(b), 1))
        left = np.hstack([-2 * a, (a * a).sum(axis=1, keepdims=True), one_a])
        distances = left @ np.hstack([b, one_b, (b * b).sum(axis=1, keepdims=True)]).T
        left = np.hstack([OFFSET * one_a, linear * u, square * u * u])
        total = left @ np.hstack([one_b, v, v * v]).T
        dot = u @ v.T.copy()
        add_covariance(total, dot, cross, distances, rough * SHAPES[self.smoothness])
        return total, dot, distances

    def __call__(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self.parts(u, v)[0]

    def diagonal(self, u: np.ndarray) -> np.ndarray:
        linear, square, cross, rough, _ = self.variances
        squares = u * u
        dot = np.einsum("ij->i", squares)
        fourth = np.einsum("ij,ij->i", squares, squares)
        return OFFSET + rough + dot * (linear + cross * dot) + square * fourth

    @property
    def white(self) -> float:
        """The variance of its noise."""
        return float(self.variances[4])

    def noise(self, u: np.ndarray) -> np.ndarray:
        return self.white + JITTER * self.diagonal(u)

    def white_share(self, variance: float) -> float:
        """The share that is noise, of this `variance` at a run that a process does not know."""
        rough, white = self.variances[3:]
        # A fit may as well take noise for lengths so short that no run tells of its neighbours.
        return min((white + rough * (variance > TUNING.unresolved_share * rough)) / variance, 1.0)

    def flat(self) -> np.ndarray:
        return np.concatenate([self.log_variances, self.log_rates, self.stretch.ravel()])

    def with_flat(self, values: np.ndarray) -> Kernel:
        d = len(self.log_rates)
        return Kernel(
            values[:5], values[5 : 5 + d], values[5 + d :].reshape(-1, d), self.smoothness
        )

    def penalty(self) -> tuple[float, np.ndarray]:
        """Minus the log prior, with a penalty on each further axis, and its gradient by `flat`."""
        d = len(self.log_rates)
        variances = np.exp(self.log_variances) * np.array(TUNING.variance_rates)
        mean = self.log_rates.mean()
        apart = (self.log_rates - mean) / TUNING.length_std
        off = (mean - _usual_log_rate(d)) / TUNING.length_std
        value = variances.sum() - _PRIOR_POWERS @ self.log_variances
        value += (apart @ apart + off * off) / 2
        axes = (TUNING.axis_penalty * d + 2) * len(self.stretch)
        value += (self.stretch**2).sum() / (2 * TUNING.length_std**2) + axes
        by_rates = apart / TUNING.length_std + off / (TUNING.length_std * d)
        by_stretch = self.stretch.ravel() / TUNING.length_std**2
        return float(value), np.concatenate([variances - _PRIOR_POWERS, by_rates, by_stretch])


Tuned = tuple[Kernel, float]  # with its log posterior


def _usual_log_rate(dimension: int) -> float:
    return float(np.log(TUNING.usual_rate / np.sqrt(dimension)))


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, with the least added to the diagonal that rounding makes necessary."""
    for share in (0.0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-3, 1.0):
        lifted = matrix + np.diag(share * matrix.diagonal()) if share else matrix
        factor, failed = lapack.dpotrf(lifted.T, lower=True, clean=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("a covariance matrix is not finite")


def _misfit(
    kernel: Kernel, matrix: np.ndarray, t: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus the log marginal likelihood, the factor and the weights. `matrix` gets the noise."""
    matrix.flat[:: len(t) + 1] = matrix.diagonal() * (1 + JITTER) + kernel.white
    factor = cholesky(matrix)
    alpha = lapack.dpotrs(factor, t, lower=True)[0]
    value = np.vdot(t, alpha) / 2 + np.log(factor.diagonal()).sum() + len(t) * np.log(2 * np.pi) / 2
    return float(value), factor, alpha


def negative_log_likelihood(
    kernel: Kernel, u: np.ndarray, t: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus the log marginal likelihood, and its gradients by `flat` and by the metric (d, d)."""
    linear, square, cross, rough, noise = kernel.variances
    matrix, dot, distances = kernel.parts(u, u)
    value, factor, alpha = _misfit(kernel, matrix, t)

    # The misfit changes by half the sum of w times the covariance's change; w is a triangle here.
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    if alpha.ndim == 1:
        w = blas.dsyr(-1.0, alpha, lower=True, a=inverse, overwrite_a=True).T
    else:
        w = blas.dsyrk(-1.0, alpha, 1.0, inverse, lower=True, overwrite_c=True).T
    own = w.diagonal() * (1 + JITTER) / 2
    lengths = dot.diagonal()
    shapes = rough * SHAPES[kernel.smoothness], rough * _SLOPES[kernel.smoothness]
    by_cross, by_rough = weigh_covariance(w, dot, distances, *shapes)
    terms = np.hstack([u, u * u])
    by_terms = np.einsum("ij,ij->j", w @ terms - (w.diagonal() - own)[:, None] * terms, terms)
    by_variances = [
        linear * by_terms[: u.shape[1]].sum(),
        square * by_terms[u.shape[1] :].sum(),
        cross * (by_cross.sum() + own @ lengths**2),
        by_rough.sum() + rough * own.sum(),
        noise * own.sum(),
    ]
    across = u.T @ distances @ u
    by_metric = (u.T * (distances.sum(axis=0) + distances.sum(axis=1))) @ u - across - across.T
    by_rates = 2 * np.exp(2 * kernel.log_rates) * by_metric.diagonal()
    by_stretch = 2 * kernel.stretch @ by_metric
    gradient = np.concatenate([by_variances, by_rates, by_stretch.ravel()])
    return value, gradient, by_metric


def _safe_start(kernel: Kernel, data: Data) -> Kernel:
    """This kernel, or a rougher or noisier one if it is far too sure of itself.

    From such a start the optimiser's first step would call everything noise, and stay there.
    """

    def cost(trial: Kernel) -> float:
        return sum(_misfit(trial, trial(u, u), t)[0] for u, t in data)

    if (own_cost := cost(kernel)) < 3 * sum(len(t) for _, t in data):
        return kernel
    *trend, own, noise = kernel.log_variances
    rates = kernel.log_rates
    changes = [(rough, noise, shorter) for shorter in (0, 1, 2) for rough in (-10, -5, 0)]
    changes += [(own, more, 0) for more in TUNING.added_noises[1:4]]
    trials = [
        replace(kernel, log_variances=np.array([*trend, *last]), log_rates=rates + shorter)
        for *last, shorter in changes
    ]
    return [kernel, *trials][np.argmin([own_cost, *map(cost, trials)])]


def tune(kernel: Kernel, data: Data, iterations: int) -> Tuned:
    """The most probable kernel near this one."""
    data = [(u, t) for u, t in data if len(t)]
    kernel = _safe_start(kernel, data)

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        trial = kernel.with_flat(values)
        value, gradient = trial.penalty()
        for u, t in data:
            part, slope, _ = negative_log_likelihood(trial, u, t)
            value = value + part
            gradient = gradient + slope
        # A kernel far too sure of itself has a vast misfit, which would wreck the line search.
        size = 10.0 * sum(len(t) for _, t in data) + 100
        if value > size:
            return size * (1 + np.log(value / size)), gradient * size / value
        return value, gradient

    d = len(kernel.log_rates)
    extra = kernel.stretch.size
    low = np.concatenate([_LOW, np.full(d, -9.0), np.full(extra, -30.0)])
    high = np.concatenate([_HIGH, np.full(d, 3.0), np.full(extra, 30.0)])
    found = minimize(
        objective,
        np.clip(kernel.flat(), low, high),
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([low, high]),
        options={"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-4, "maxls": 8},
    )
    return kernel.with_flat(found.x), -float(found.fun)


def tune_isotropic(u: np.ndarray, t: np.ndarray, functions: float = 1.0) -> Kernel:
    """The most probable kernel with one length and no square terms: five numbers in any dimension.

    The columns of t count as so many independent `functions`.
    """
    start = Kernel.start(u.shape[1])
    free = [0, 2, 3, 4]

    def kernel_of(values: np.ndarray) -> Kernel:
        variances = np.insert(values[:4], 1, _LOW[1])
        return replace(start, log_variances=variances, log_rates=start.log_rates + values[4])

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        kernel = kernel_of(values)
        penalty, by_prior = kernel.penalty()
        misfit, by_runs, _ = negative_log_likelihood(kernel, u, t)
        slope = (by_runs + by_prior / functions) / len(t)
        return (misfit + penalty / functions) / len(t), np.append(slope[free], slope[5:].sum())

    found = minimize(
        objective,
        np.array([*TUNING.isotropic_start, 0.0]),
        jac=True,
        method="L-BFGS-B",
        bounds=[*zip(_LOW[free], _HIGH[free], strict=True), (-4, 4)],
        options={"maxiter": TUNING.tuning_steps, "ftol": 1e-4, "maxls": 8},
    )
    return kernel_of(found.x)


def _left_out_log_variance(kernel: Kernel, data: Data) -> float:
    """The median over the largest set of runs."""
    u = max((u for u, _ in data), key=len)
    factor = cholesky(kernel(u, u) + np.diag(kernel.noise(u)))
    return float(-np.log(np.median(lapack.dpotri(factor, lower=True)[0].diagonal())))


def refine(kernel: Kernel, data: Data, iterations: int) -> Tuned:
    """`tune`, also trying noise, the other smoothnesses and one more axis of the metric."""
    best = tune(kernel, data, iterations)
    if best[0].log_variances[3] < -22:  # the trend alone explains the data
        return best
    # On a few runs all of y could pass for noise, and an axis could point anywhere.
    enough = sum(len(t) for _, t in data) > 4 * len(kernel.log_rates) + 8
    changes = _changes(best[0], enough)
    while changes:  # each is made to the best so far
        trials = lazily([partial(change, best, data, iterations) for change in changes])
        tried, better = next(((k, found) for k, found in enumerate(trials) if found), (-1, None))
        if better is None:
            break
        smoothed = better[0].smoothness != best[0].smoothness
        best = better
        changes = [c for c in changes[tried + 1 :] if not (smoothed and isinstance(c, partial))]
    return best


def _changes(kernel: Kernel, enough: bool) -> list[Callable[..., Tuned | None]]:
    """Each takes the best kernel, the data and the iterations, and may give a better one."""
    quiet = kernel.log_variances[4] < TUNING.start_variances[4] + 4
    others = {kernel.smoothness - 1, kernel.smoothness + 1} & {*range(len(SHAPES))}
    room = len(kernel.stretch) < min(len(kernel.log_rates) - 1, 3)
    return [
        *[_with_noise] * bool(enough and quiet),
        *(partial(_with_smoothness, other) for other in sorted(others)),
        *[_with_axis] * (enough and room),
    ]


def _with_noise(best: Tuned, data: Data, iterations: int) -> Tuned | None:
    """No slope leads away from next to no noise."""
    noisy = np.append(best[0].log_variances[:4], _left_out_log_variance(best[0], data) - 1)
    trial = tune(replace(best[0], log_variances=noisy), data, iterations // 2)
    return trial if trial[1] > best[1] + 1 else None


def _with_smoothness(other: int, best: Tuned, data: Data, iterations: int) -> Tuned | None:
    rates = best[0].log_rates + 0.7 * (other - best[0].smoothness)
    trial = tune(replace(best[0], smoothness=other, log_rates=rates), data, iterations // 2)
    return trial if trial[1] > best[1] + TUNING.choice_penalty * (other > 1) else None


def _with_axis(best: Tuned, data: Data, iterations: int) -> Tuned | None:
    kernel = best[0]
    by_metric = sum(negative_log_likelihood(kernel, u, t)[2] for u, t in data if len(t))
    axis = np.linalg.eigh(by_metric)[1][:, 0] * 2 * np.exp(kernel.log_rates.mean())
    trial = tune(replace(kernel, stretch=np.vstack([kernel.stretch, axis])), data, iterations)
    return trial if trial[1] > best[1] else None
