"""A smooth function from its values and its gradients, at the cost of learning values alone.

Conditioning one process on all n (d + 1) numbers would cost their cube. Instead the derivatives
share one kernel, whose kriging weights w give the gradient anywhere: g(u) = Σ w_j g_j. Each run's
value is carried to u by the trapezoid rule, and those values are averaged with the same weights:

    t(u) = Σ w_j (t_j + (a g_j + (1 - a) g(u)) · (u - u_j))

With a = 1/2, a quadratic errs only by its curvature in the directions that no run spans, as it does
under the whole process. A run can be left out exactly, gradient and all. The price is that,
with few inputs and a strongly curved y, the whole process would err two or three times less.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hpcmmc.support.tasks import each
from hpcmmc.surrogate.batches import BLOCK, times
from hpcmmc.surrogate.kinds.gradient import common
from hpcmmc.surrogate.kinds.gradient.common import TINY, GradientFit, in_view, kriging, of_zeros
from hpcmmc.surrogate.kriging import predict
from hpcmmc.surrogate.kriging.kernel import OFFSET, SHAPES
from hpcmmc.surrogate.kriging.process import GaussianProcess
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.regressor import Basis
from hpcmmc.surrogate.space import Space
from hpcmmc.surrogate.transforms import candidate_warps
from hpcmmc.tuning import TUNING


@dataclass(frozen=True)
class Hermite(GradientFit):
    """A trend of linear and square terms, and the rule above on what that leaves of the runs."""

    trend: np.ndarray  # (3, d): the constant first, then the linear and the square terms
    t: np.ndarray  # (n,)
    gradient: np.ndarray  # (n, d) by v
    end_weight: float  # a
    gradient_miss: float  # of left-out runs, relative to their gradients: no transform changes it

    @staticmethod
    def fit(u: np.ndarray, t: np.ndarray, gradient: np.ndarray) -> Hermite:
        """With the kernel that suits the gradients, or a noisier one if the values ask for that."""
        rates, kernel = kriging(u, gradient)
        squares = _square_terms(of_zeros(kernel, u * rates), u, gradient)
        # Square terms can hide which inputs bend each other's slopes.
        rates, kernel = kriging(u, gradient - 2 * squares[0] * u)
        *others, own = kernel.log_variances
        noises = [own, *(noise for noise in TUNING.damping_noises if noise > own)]
        kernels = (replace(kernel, log_variances=np.array([*others, noise])) for noise in noises)
        fits = (Hermite._under(of_zeros(k, u * rates), rates, u, t, gradient) for k in kernels)
        return min(fits, key=lambda fit: np.abs(fit.left_out - t).mean())

    @staticmethod
    def _under(
        process: GaussianProcess,
        rates: np.ndarray,
        u: np.ndarray,
        t: np.ndarray,
        gradient: np.ndarray,
    ) -> Hermite:
        precision = process.solve(np.eye(len(t)))
        squares = _square_terms(process, u, gradient)
        slope = np.mean(gradient - 2 * squares[0] * u, axis=0)
        rest = t - u @ slope - u**2 @ squares[0]
        offset = rest.mean()
        left = gradient - slope - 2 * squares[0] * u
        rest -= offset

        weights = np.eye(len(t)) - precision / precision.diagonal()[:, None]
        predicted = weights @ left
        centres = weights @ u
        shift = squares[1:] - squares[0]
        # The rule is linear in a. Each run's own part in the square terms is taken out too.
        apart = (u - centres) ** 2
        plain = t - rest + weights @ rest + np.sum(predicted * (u - centres), axis=1)
        plain += np.sum(shift * (apart - weights @ u**2 + centres**2), axis=1)
        turn = np.sum(predicted * centres, axis=1) - weights @ np.sum(left * u, axis=1)
        turn += 2 * np.sum(shift * (weights @ u**2 - centres**2), axis=1)
        scales = common.scale_of(process, plain + np.outer(TUNING.end_weights, turn), t)
        end_weight = TUNING.end_weights[np.argmin(scales)]

        miss = left - predicted - 2 * shift * (u - centres)
        sizes = np.sum(gradient**2 + (gradient - miss) ** 2, axis=1) + TINY
        return Hermite(
            *(rates, process, plain + end_weight * turn, float(scales.min())),
            np.array([np.pad([offset], (0, len(slope) - 1)), slope, squares[0]]),
            *(rest, left / rates, end_weight),
            float(np.mean(np.sqrt(np.sum(miss**2, axis=1) / sizes))),
        )

    @cached_property
    def _packed(self) -> tuple[np.ndarray, ...]:
        """The runs, and what the covariances with them multiply to give each Σ w_j of the rule.

        They are in single precision, which is twice as fast, if that errs far less than the fit.
        """
        v = self.process.u
        a = self.end_weight
        carried = self.t - a * np.sum(self.gradient * v, axis=1)
        solved = self.process.solve(np.column_stack([carried, self.gradient, (1 - a) * v]))
        double, single = (
            tuple(np.ascontiguousarray(each, kind) for each in (v.T, np.sum(v * v, axis=1), solved))
            for kind in (np.float64, np.float32)
        )
        between = (v + v[::-1]) / self.rates
        error = np.abs(self._mean(single, between) - self._mean(double, between)).mean()
        return single if error < TUNING.single_error**2 * self.scale * self.usual_std else double

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self._mean(self._packed, u)

    def _mean(self, packed: tuple[np.ndarray, ...], u: np.ndarray) -> np.ndarray:
        kernel = self.process.kernel
        runs, lengths, solved = packed
        terms = np.array([OFFSET, *kernel.variances[[0, 2]], np.exp(2 * kernel.log_rates[0])])
        shape = kernel.variances[3] * SHAPES[kernel.smoothness]
        found = np.empty(len(u))
        v = np.zeros((BLOCK, len(runs)), runs.dtype)
        for start in range(0, len(u), BLOCK):
            block = u[start : start + BLOCK]
            np.multiply(block, self.rates, out=v[: len(block)], casting="same_kind")
            dot = times(v, runs)
            predict.isotropic(dot, np.einsum("ij,ij->i", v, v), lengths, terms, shape)
            predict.carry(block, v, self.trend, times(dot, solved), found[start : start + BLOCK])
        return found


def _square_terms(process: GaussianProcess, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """(1 + n, d): h in Σ h_k u_k², from all runs and then with each left out.

    Every run shows each of them, whatever directions the runs span. They are shrunk towards a
    common share of their slopes' spreads: with many inputs, their sum shifts the whole law.
    """
    precision = process.solve(np.eye(len(u)))
    gradient = gradient - gradient.mean(axis=0)
    along = precision @ u
    pulls = precision @ gradient
    own = precision.diagonal()[:, None]

    def sums(whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
        return whole.sum(axis=0) - np.vstack([0 * parts[0], parts / own])

    information = np.maximum(sums(u * along, along**2), TINY)
    found = sums(u * pulls, along * pulls) / information
    unexplained = np.sum(gradient * pulls, axis=0) / information[0] - found[0] ** 2
    spread = gradient.std(axis=0) + TINY
    noise = np.maximum(unexplained / max(len(u) - 2, 1) / spread**2, 1e-12)
    shares = found / spread
    variance = max(np.mean((shares[0] - shares[0].mean()) ** 2 - noise), 0)
    weight = 1 / (variance + noise)
    common = shares @ weight / (weight.sum() + 1)
    return spread * (common[:, None] + variance * weight * (shares - common[:, None])) / 2


def fit_hermite(u: np.ndarray, t: np.ndarray, gradient: np.ndarray) -> Hermite | None:
    rows = common.usable_rows(gradient)
    return Hermite.fit(u[rows], t[rows], gradient[rows]) if len(rows) else None


def search_hermite(
    space: Space,
    old: Surrogate,
    z: np.ndarray,
    y: np.ndarray,
    gradient: np.ndarray,
    anew: bool,
) -> Surrogate | None:
    """In `old`'s view, or `anew` in the one that predicts left-out gradients best."""
    views = common.views_of(space, old.partition, candidate_warps(y, finely=True))
    if old.regressor.basis is Basis.GRADIENTS and old.warp.covers(y) and not anew:
        views = [old]
    exact = (y > old.limits[0]) & (y < old.limits[1])
    z = z[exact]
    y = y[exact]
    gradient = gradient[exact]

    def fitted(views: list[Surrogate], rows: slice) -> list[Surrogate]:
        tasks = []
        for view in views:
            u, t = view.runs(space, z[rows], y[rows]).exact
            slopes = in_view(view, space, z[rows], y[rows], gradient[rows])
            tasks.append(partial(fit_hermite, u, t, slopes))
        fits = each(tasks)
        found = [(fit, view) for fit, view in zip(fits, views, strict=True) if fit]
        found.sort(key=lambda pair: pair[0].gradient_miss)
        return [replace(view, regressor=regressor) for regressor, view in found[:1]]

    if len(views) > 1 and len(y) > (TUNING.screen_runs // 2):
        views = fitted(views, slice(None, None, -(-len(y) // (TUNING.screen_runs // 2))))
    return next(iter(fitted(views, slice(None))), None)
