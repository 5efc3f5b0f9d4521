"""A function learned from its values and its gradients, at the cost of learning values alone.

Conditioning one process on all n (d + 1) numbers would cost their cube. Instead the derivatives
share one kernel, whose kriging weights w give the gradient anywhere: g(u) = Σ w_j g_j. Each run's
value is carried to u by the trapezoid rule, and those values are averaged with the same weights:

    t(u) = Σ w_j (t_j + (a g_j + (1 - a) g(u)) · (u - u_j))

With a = 1/2, a quadratic errs only by its curvature in the directions that no run spans, as it does
under the whole process. A run can be left out exactly, gradient and all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hpcmmc.surrogate import predict
from hpcmmc.surrogate.classifier import Constant
from hpcmmc.surrogate.kernel import OFFSET, SHAPES, Kernel, tune_isotropic
from hpcmmc.surrogate.largest import BLOCK
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.process import GaussianProcess, Moments, Sampler, in_parts
from hpcmmc.surrogate.transforms import Space, candidate_warps
from hpcmmc.tasks import each
from hpcmmc.tuning import TUNING

_TINY = 1e-150


@dataclass(frozen=True)
class Hermite:
    """A trend of linear and square terms, and the rule above on what that leaves of the runs."""

    trend: np.ndarray  # (3, d): the constant first, then the linear and the square terms
    rates: np.ndarray  # (d,) `process` lives on v = rates * u
    process: GaussianProcess  # of zeros: it gives the weights, and the shape of the doubt
    t: np.ndarray  # (n,)
    gradient: np.ndarray  # (n, d) by v
    end_weight: float  # a
    left_out: np.ndarray  # (n,) the whole function at each run, fitted without it
    scale: float  # of the doubt, from the misses of those
    gradient_miss: float  # of left-out runs, relative to their gradients: no transform changes it
    score: float = 0.0  # it has no evidence to set against a process's

    @staticmethod
    def fit(u: np.ndarray, t: np.ndarray, gradient: np.ndarray) -> Hermite:
        """With the kernel that suits the gradients, or a noisier one if the values ask for that."""
        rates, kernel = _kriging(u, gradient)
        squares = _square_terms(_of_zeros(kernel, u * rates), u, gradient)
        # Square terms can hide which inputs bend each other's slopes.
        rates, kernel = _kriging(u, gradient - 2 * squares[0] * u)
        *others, own = kernel.log_variances
        noises = [own, *(noise for noise in TUNING.damping_noises if noise > own)]
        kernels = (replace(kernel, log_variances=np.array([*others, noise])) for noise in noises)
        fits = (Hermite._under(_of_zeros(k, u * rates), rates, u, t, gradient) for k in kernels)
        return min(fits, key=lambda fit: np.abs(fit.left_out - t).mean())

    @staticmethod
    def _under(
        process: GaussianProcess,
        rates: np.ndarray,
        u: np.ndarray,
        t: np.ndarray,
        gradient: np.ndarray,
    ) -> Hermite:
        precision, squares = process.solve(np.eye(len(t))), _square_terms(process, u, gradient)
        slope = np.mean(gradient - 2 * squares[0] * u, axis=0)
        rest = t - u @ slope - u**2 @ squares[0]
        offset, left = rest.mean(), gradient - slope - 2 * squares[0] * u
        rest -= offset

        weights = np.eye(len(t)) - precision / precision.diagonal()[:, None]
        foreseen, centres, shift = weights @ left, weights @ u, squares[1:] - squares[0]
        # The rule is linear in a. Each run's own part in the square terms is taken out too.
        apart = (u - centres) ** 2
        plain = t - rest + weights @ rest + np.sum(foreseen * (u - centres), axis=1)
        plain += np.sum(shift * (apart - weights @ u**2 + centres**2), axis=1)
        turn = np.sum(foreseen * centres, axis=1) - weights @ np.sum(left * u, axis=1)
        turn += 2 * np.sum(shift * (weights @ u**2 - centres**2), axis=1)
        std = process.left_out()[1]
        std = _deviation(std, np.median(std))
        scales = [np.mean(np.abs(plain + a * turn - t) / std) for a in TUNING.end_weights]
        end_weight = TUNING.end_weights[np.argmin(scales)]

        miss = left - foreseen - 2 * shift * (u - centres)
        sizes = np.sum(gradient**2 + (gradient - miss) ** 2, axis=1) + _TINY
        return Hermite(
            np.array([np.pad([offset], (0, len(slope) - 1)), slope, squares[0]]),
            rates,
            process,
            rest,
            left / rates,
            end_weight,
            plain + end_weight * turn,
            max(float(np.sqrt(np.pi / 2) * min(scales)), 1e-12 * np.ptp(t) / np.median(std)),
            float(np.mean(np.sqrt(np.sum(miss**2, axis=1) / sizes))),
        )

    @cached_property
    def _packed(self) -> tuple[np.ndarray, ...]:
        """The runs, and what the covariances with them multiply to give each Σ w_j of the rule.

        They are in single precision, which is twice as fast, if that errs far less than the fit.
        """
        v, a = self.process.u, self.end_weight
        carried = self.t - a * np.sum(self.gradient * v, axis=1)
        solved = self.process.solve(np.column_stack([carried, self.gradient, (1 - a) * v]))
        double, single = (
            tuple(np.ascontiguousarray(each, kind) for each in (v.T, np.sum(v * v, axis=1), solved))
            for kind in (np.float64, np.float32)
        )
        between = (v + v[::-1]) / self.rates
        error = np.abs(self._mean(single, between) - self._mean(double, between)).mean()
        return single if error < TUNING.single_error**2 * self.scale * self._usual_std else double

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self._mean(self._packed, u)

    def _mean(self, packed: tuple[np.ndarray, ...], u: np.ndarray) -> np.ndarray:
        kernel, (runs, lengths, solved) = self.process.kernel, packed
        terms = np.array([OFFSET, *kernel.variances[[0, 2]], np.exp(2 * kernel.log_rates[0])])
        shape, found = kernel.variances[3] * SHAPES[kernel.smoothness], np.empty(len(u))
        v = np.zeros((BLOCK, len(runs)), runs.dtype)
        for start in range(0, len(u), BLOCK):
            block = u[start : start + BLOCK]
            np.multiply(block, self.rates, out=v[: len(block)], casting="same_kind")
            dot = v @ runs
            predict.isotropic(dot, np.einsum("ij,ij->i", v, v), lengths, terms, shape)
            predict.carry(block, v, self.trend, dot @ solved, found[start : start + BLOCK])
        return found

    @cached_property
    def _usual_std(self) -> float:
        return float(np.median(self.process.left_out()[1]))

    def held_out(self, u: np.ndarray) -> Moments:
        rows, std = self.process.rows(u * self.rates), self.process.held_out(u * self.rates)[1]
        mean = np.concatenate(in_parts(self._ready.mean, u))
        mean = np.where(rows < 0, mean, self.left_out[rows])
        return mean, self.scale * _deviation(std, self._usual_std)

    def sampler(self, u: np.ndarray, rng: np.random.Generator, pairs: int) -> Sampler:
        return partial(self._ready._drawn, self.process.sampler(u * self.rates, rng, pairs))

    @property
    def _ready(self) -> Hermite:
        _ = self._packed, self._usual_std
        return self

    def _drawn(self, sampler: Sampler, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        v = u * self.rates
        std = self.process.std(v)
        return self.mean(u) + self.scale * _deviation(std, self._usual_std) / std * sampler(v, rng)


def _deviation(std: np.ndarray, usual: float) -> np.ndarray:
    """A value's from its gradient's: far from the runs, the way that it is carried grows too."""
    return std * np.maximum(std / usual, 1)


def _kriging(u: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Kernel]:
    """The metric and the kernel. An input counts by how much y's slope along it varies."""
    centred = gradient - gradient.mean(axis=0)
    variance = np.mean(centred**2, axis=0) + _TINY
    share = variance / variance.sum()
    rates = (np.sqrt(share / share.max()) + TUNING.least_spread) ** TUNING.metric_power
    rates /= np.sqrt(np.mean(rates**2))
    rows = np.linspace(0, len(u) - 1, min(len(u), TUNING.screen_runs)).astype(int)
    columns = centred[rows] / np.sqrt(variance.sum())
    return rates, tune_isotropic(u[rows] * rates, columns, 1 / (share @ share))


def _of_zeros(kernel: Kernel, v: np.ndarray) -> GaussianProcess:
    return GaussianProcess(kernel, v, np.zeros(len(v)), np.zeros(len(v)))


def _square_terms(process: GaussianProcess, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """(1 + n, d): h in Σ h_k u_k², from all runs and then with each left out.

    Every run shows each of them, whatever directions the runs span. They are shrunk towards a
    common share of their slopes' spreads: with many inputs, their sum shifts the whole law.
    """
    precision, gradient = process.solve(np.eye(len(u))), gradient - gradient.mean(axis=0)
    along, pulls, own = precision @ u, precision @ gradient, precision.diagonal()[:, None]

    def sums(whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
        return whole.sum(axis=0) - np.vstack([0 * parts[0], parts / own])

    information = np.maximum(sums(u * along, along**2), _TINY)
    found = sums(u * pulls, along * pulls) / information
    unexplained = np.sum(gradient * pulls, axis=0) / information[0] - found[0] ** 2
    spread = gradient.std(axis=0) + _TINY
    noise = np.maximum(unexplained / max(len(u) - 2, 1) / spread**2, 1e-12)
    shares = found / spread
    variance = max(np.mean((shares[0] - shares[0].mean()) ** 2 - noise), 0)
    weight = 1 / (variance + noise)
    common = shares @ weight / (weight.sum() + 1)
    return spread * (common[:, None] + variance * weight * (shares - common[:, None])) / 2


def fit_hermite(u: np.ndarray, t: np.ndarray, gradient: np.ndarray) -> Hermite | None:
    """Of the runs that have a gradient, or as many as a step can afford; None if too few do."""
    rows = np.flatnonzero(np.isfinite(gradient).all(axis=1))
    if len(rows) < TUNING.least_guided:
        return None
    count = min(len(rows), TUNING.most_gradient_runs)
    rows = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
    return Hermite.fit(u[rows], t[rows], gradient[rows])


def in_view(
    view: Surrogate, space: Space, z: np.ndarray, y: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """dt/du, from y's gradient by the inputs' scores."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return view.warp.slope(y)[:, None] * gradient / space.slopes(z, view.physical)


def search_hermite(
    space: Space,
    old: Surrogate,
    z: np.ndarray,
    y: np.ndarray,
    gradient: np.ndarray,
    anew: bool,
) -> Surrogate | None:
    """In `old`'s view, or `anew` in the one that foretells left-out gradients best."""
    warps, kinds = candidate_warps(y, finely=True), (False, True) if len(space.table) else (False,)
    views = [
        Surrogate(kind, warp, Constant(0.0), old.partition) for kind in kinds for warp in warps
    ]
    if isinstance(old.node, Hermite) and old.warp.covers(y) and not anew:
        views = [old]
    exact = (y > old.limits[0]) & (y < old.limits[1])
    z, y, gradient = z[exact], y[exact], gradient[exact]

    def fitted(views: list[Surrogate], rows: slice) -> list[Surrogate]:
        runs = space, z[rows], y[rows]
        given = [(*v.runs(*runs).exact, in_view(v, *runs, gradient[rows])) for v in views]
        nodes = each([partial(fit_hermite, *own) for own in given])
        found = [(node, view) for node, view in zip(nodes, views, strict=True) if node]
        found.sort(key=lambda pair: pair[0].gradient_miss)
        return [replace(view, node=node) for node, view in found[:1]]

    if len(views) > 1 and len(y) > TUNING.gradient_screen_runs:
        views = fitted(views, slice(None, None, -(-len(y) // TUNING.gradient_screen_runs)))
    return next(iter(fitted(views, slice(None))), None)
