"""A Gaussian process conditioned on runs.

See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 2.2 for the
posterior and the evidence, and 5.4.2 for leaving a run out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.special import log_ndtr

from hpcmmc.surrogate.batches import in_parts
from hpcmmc.surrogate.kriging.bounds import propagate, reflect
from hpcmmc.surrogate.kriging.kernel import Kernel, cholesky
from hpcmmc.surrogate.kriging.mean import Mean, WideMean
from hpcmmc.surrogate.regressor import Moments, Observations, Sampler
from hpcmmc.surrogate.stored import stored
from hpcmmc.tuning import TUNING


@stored
@dataclass(frozen=True)
class GaussianProcess:
    kernel: Kernel
    u: np.ndarray
    t: np.ndarray
    extra: np.ndarray  # variance beyond the kernel's noise: positive for stand-ins of bounds
    evidence: float = 0.0
    bounds: Observations | None = None

    @classmethod
    def fit(cls, kernel: Kernel, runs: Observations, sweeps: int = 3) -> Self:
        """Condition on the exact runs, then on the bounds that still say something."""
        u, t = runs.exact
        plain = GaussianProcess(kernel, u, t, np.zeros(len(t)))
        evidence = plain.log_likelihood
        bounds = runs.take(runs.side != 0)
        if len(bounds.t):
            mean, std = plain.moments(bounds.u)
            margin = bounds.side * (mean - bounds.t) / std
            order = np.argsort(margin, kind="stable")
            most = TUNING.search_runs if len(t) else len(order)
            active = order[: min(np.sum(margin < TUNING.loose_bound), most)]
            evidence += log_ndtr(margin[order[len(active) :]]).sum()
            active = np.sort(active)
            bounds = bounds.take(active)
        if len(bounds.t) == 0:
            return cls(kernel, u, t, plain.extra, float(evidence))
        known = plain._explained(bounds.u)
        covariance = kernel(bounds.u, bounds.u) - known.T @ known
        gap = mean[active] - bounds.t
        side = bounds.side.astype(float)
        precision, pull, bounded = propagate(gap, covariance, side, kernel.noise(bounds.u), sweeps)
        telling = precision * std[active] ** 2 > 1e-3
        return cls(
            kernel,
            np.vstack([u, bounds.u[telling]]),
            np.append(t, bounds.t[telling] + pull[telling] / precision[telling]),
            np.append(plain.extra, 1 / precision[telling]),
            float(evidence + bounded),
            bounds,
        )

    @classmethod
    def with_enough_noise(cls, kernel: Kernel, runs: Observations) -> Self:
        """`fit`, with more noise if these runs show that the kernel is too sure of itself.

        It was tuned on other runs. One close pair across a jump among these would ruin its
        evidence, and all that it has right would be thrown away with it.
        """
        best = cls.fit(kernel, runs)
        for noise in TUNING.added_noises:
            if best.t @ best.weights <= TUNING.too_sure * len(best.t):
                break
            if noise > kernel.log_variances[4]:
                noisier = replace(kernel, log_variances=np.append(kernel.log_variances[:4], noise))
                best = max(best, cls.fit(noisier, runs), key=lambda fit: fit.score)
        return best

    @property
    def log_likelihood(self) -> float:
        """Of its points' values."""
        fit = -self.t @ self.weights / 2 - np.log(self._factor.diagonal()).sum()
        return float(fit - len(self.t) * np.log(2 * np.pi) / 2)

    @property
    def least_std(self) -> float:
        """Of any run, given those before it."""
        return float(self._factor.diagonal().min(initial=np.inf))

    @property
    def score(self) -> float:
        return self.evidence - self.kernel.penalty()[0]

    @cached_property
    def _factor(self) -> np.ndarray:
        if len(self.t) == 0:
            return np.zeros((0, 0))
        noise = self.kernel.noise(self.u) + self.extra
        return cholesky(self.kernel(self.u, self.u) + np.diag(noise))

    @cached_property
    def weights(self) -> np.ndarray:
        return self.solve(self.t)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The inverse of the runs' covariance, times these."""
        return cho_solve((self._factor, True), columns) if len(columns) else columns

    def _explained(self, u: np.ndarray) -> np.ndarray:
        """V, such that the posterior covariance is the prior's less V'V."""
        if len(self.t) == 0:
            return np.zeros((0, len(u)))
        across = self.kernel(u, self.u).T
        return solve_triangular(self._factor, across, lower=True, check_finite=False)

    @cached_property
    def _mean(self) -> Mean | WideMean:
        count, d = self.u.shape
        wide = self.t.ndim > 1 or (d > TUNING.wide_inputs and 0 < count <= 2 * d)
        return (WideMean if wide else Mean).of(self.kernel, self.u, self.weights, self.least_std)

    def mean(self, u: np.ndarray) -> np.ndarray:
        """With a column for each that t has."""
        return self._mean(u).reshape(len(u), *self.t.shape[1:])

    def _variance(self, u: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.maximum(self.kernel.diagonal(u) - np.einsum("ij,ij->j", known, known), 0)

    def moments(self, u: np.ndarray) -> Moments:
        """Of a new run."""
        mean, std = np.hstack(in_parts(self._ready._moments, u))
        return mean, std

    def _moments(self, u: np.ndarray) -> np.ndarray:
        return np.array([self.mean(u), self._std(u)])

    def std(self, u: np.ndarray) -> np.ndarray:
        return np.concatenate(in_parts(self._ready._std, u))

    def _std(self, u: np.ndarray) -> np.ndarray:
        return np.sqrt(self._variance(u, self._explained(u)) + self.kernel.noise(u))

    @property
    def _ready(self) -> GaussianProcess:
        """Itself, factorised: else each task that is given it would do that again."""
        _ = self._factor, self._mean
        return self

    @cached_property
    def _precision(self) -> np.ndarray:
        return lapack.dpotri(self._factor, lower=True)[0].diagonal().copy()

    def left_out(self) -> Moments:
        """`moments` at each of its own points, had that point been left out."""
        precision = self._precision
        variance = np.maximum(1 / precision - self.extra, self.kernel.noise(self.u))
        return self.t - (self.weights.T / precision).T, np.sqrt(variance)

    def held_out(self, u: np.ndarray) -> Moments:
        rows = rows_among(u, self.u)
        both = np.empty((2, len(u)))
        both[:, rows < 0] = self.moments(u[rows < 0])
        if np.any(rows >= 0):
            both[:, rows >= 0] = np.array(self.left_out())[:, rows[rows >= 0]]
        return both[0], both[1]

    def pivots(self, u: np.ndarray, rng: np.random.Generator) -> Pivots:
        """Some of these points, on which the posterior's smooth part is exact."""
        u = u[rng.permutation(len(u))[: TUNING.pivots]]
        known = self._explained(u)
        std = np.sqrt(self._variance(u, known) + self.kernel.noise(u) - self.kernel.white)
        among = (self.kernel(u, u) - known.T @ known) / np.outer(std, std)
        np.fill_diagonal(among, 1.0)
        factor, order, rank, _ = lapack.dpstrf(among, tol=1e-3, lower=True)
        rows = order[:rank] - 1
        return Pivots(u[rows], known[:, rows], factor[:rank, :rank] * std[rows, None])

    def spread(self, pivots: Pivots, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A basis (pivots, n) of the posterior's smooth part, and the variance that it leaves."""
        known = self._explained(u)
        variance = self._variance(u, known)
        across = self.kernel(pivots.u, u) - pivots.known.T @ known
        basis = solve_triangular(pivots.factor, across, lower=True, check_finite=False)
        carried = np.einsum("ij,ij->j", basis, basis)
        basis *= np.sqrt(np.minimum(1, variance / np.maximum(carried, 1e-300)))
        return basis, np.maximum(variance - carried, 0) + self.kernel.white

    def sampler(self, u: np.ndarray, rng: np.random.Generator, pairs: int) -> Sampler:
        bounds = self.bounds
        pivots = self.pivots(u if bounds is None else np.vstack([u, bounds.u]), rng)
        normals = rng.standard_normal((pairs, len(pivots.u)))
        if bounds is not None:
            basis, rest = self.spread(pivots, bounds.u)
            room = bounds.side * (self.mean(bounds.u) - bounds.t) + np.sqrt(rest)
            reflect(normals, bounds.side * basis, np.maximum(room, 0))
        return partial(self._ready._drawn, pivots, normals)

    def _drawn(
        self, pivots: Pivots, normals: np.ndarray, u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        basis, rest = self.spread(pivots, u)
        smooth = self.mean(u) + normals @ basis
        white = rng.standard_normal(smooth.shape, np.float32) * np.sqrt(rest)
        return np.stack([smooth + white, smooth - white], axis=1).reshape(2 * len(normals), len(u))


class Pivots(NamedTuple):
    u: np.ndarray
    known: np.ndarray  # as `_explained` gives it
    factor: np.ndarray  # of their posterior covariance; only its lower triangle counts


def rows_among(u: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The row of each u among these `points`, or -1."""
    own = {point.tobytes(): row for row, point in enumerate(points)}
    return np.array([own.get(point.tobytes(), -1) for point in u], np.int64)
