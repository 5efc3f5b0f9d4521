"""t = `Planes`(u) + g(u), where g is a smooth process that all planes share.

More planes than are needed start at random, and very soft. Levenberg and Marquardt's iteration
moves them while they are made sharper, and those that govern no run are dropped.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from scipy.linalg import cho_solve, lapack

from hpcmmc.support.tasks import Task, spawn
from hpcmmc.surrogate.kinds.max_min.covariance import PlanesCovariance
from hpcmmc.surrogate.kinds.max_min.planes import Planes, scaled
from hpcmmc.surrogate.kinds.nonlinear import Nonlinear, has_runs_enough
from hpcmmc.surrogate.kinds.smooth import Smooth
from hpcmmc.surrogate.kriging.kernel import cholesky
from hpcmmc.surrogate.kriging.layer import Layer, Linearised, factorised, likelier
from hpcmmc.surrogate.kriging.mean import Mean
from hpcmmc.surrogate.regressor import Observations, Regressor
from hpcmmc.surrogate.rivals import Guess
from hpcmmc.tuning import TUNING

_STAGES = 20  # of cooling at most: they make a kink a thousand times sharper


@dataclass(frozen=True, eq=False)
class MaxMin(Nonlinear):
    planes: Planes
    covariance: PlanesCovariance
    u: np.ndarray
    t: np.ndarray

    @cached_property
    def _linear(self) -> Linearised:
        heights = self.planes.heights(self.u)
        value, shares = self.planes.combined(heights)
        t = self.t - value + np.sum(shares * heights, axis=1)
        rows = np.hstack([self.u, shares])
        return Linearised(cast(Any, self.covariance), rows, t, np.zeros(len(t)))

    @cached_property
    def _rest(self) -> tuple[np.ndarray, float]:
        """The weights of g, and the misfit of the runs and the planes."""
        layer = self.covariance.rest
        x = layer.mapped(self.u)
        matrix = layer.kernel(x, x) + np.diag(self.covariance.noise(self._linear.u))
        left = self.t - self.planes(self.u)[0]
        weights = cho_solve((cholesky(matrix), True), left)
        return weights, weights @ left + self.planes.squares / self.covariance.size

    @cached_property
    def _rest_mean(self) -> Mean:
        return self.covariance.rest.mean(self.u, self._rest[0], self._linear.least_std)

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self.planes(u)[0] + self._rest_mean(u)

    def _rows_at(self, u: np.ndarray) -> np.ndarray:
        return np.hstack([u, self.planes(u)[1]])

    @cached_property
    def _left_out(self) -> np.ndarray:
        """Without a run the planes lie elsewhere, so another may govern there."""
        linear = self._linear
        mean, std = linear.left_out()
        miss = linear.t - mean
        heights = self.planes.heights(self.u)
        value, shares = self.planes.combined(heights)
        x = scaled(self.u)
        pulls = self.covariance.size * (linear.solve(np.eye(len(x))) * (x @ x.T)) @ shares
        moves = -pulls * miss[:, None]
        bend = self.planes.combined(heights + moves)[0] - value - np.sum(shares * moves, axis=1)
        return np.array([self.t - miss + bend, std])

    @cached_property
    def score(self) -> float:
        """Laplace's approximation of the evidence."""
        linear = self._linear
        unsettled = (self._rest[1] - linear.t @ linear.weights) / 2
        return float(linear.log_likelihood - unsettled - TUNING.structure_penalty)

    @property
    def further_numbers(self) -> float:
        """Those of the planes; and half of a metric's, since it is turned rather than tuned."""
        d = self.u.shape[1]
        return TUNING.structure_penalty + self.planes.slopes[1:].size + d * (d + 1) / 4

    def white_share(self, variance: float) -> float:
        return min(self.covariance.white / variance, 1.0)

    def update(self, runs: Observations, rng: np.random.Generator) -> MaxMin | None:
        """New runs may call for planes that the sharp kinks would hide, so it cools them anew."""
        if runs.side.any():
            return None
        u, t = runs.thinned(TUNING.most_runs).exact
        same = replace(self, u=u, t=t)
        return max(same.annealed(), same._regrown(rng), key=_score)

    def improved(self, runs: Observations, rng: np.random.Generator) -> MaxMin:
        fewer = self._pruned().annealed()
        return max(self, fewer, fewer._regrown(rng)._pruned(), key=_score)

    @property
    def refit(self) -> Callable[[Observations], Regressor] | None:
        return partial(_in_view, self.planes)

    def stepped(self, softness: float, freely: bool = True) -> MaxMin:
        """With planes of this softness moved into place, and then a likelier covariance.

        Unless `freely`, the planes' size and g's metric stay as they are.
        """
        u, t, old = self.u, self.t, self.covariance
        terms = np.concatenate([old.rest.terms(u), np.eye(len(t))[None]])
        variances = np.append(old.rest.variances, old.white)
        whitener = lapack.dtrtri(factorised(variances, terms), lower=True)[0]
        planes = replace(self.planes, softness=softness).fitted(u, t, whitener, old.size)
        planes = planes.take(planes(u)[1].sum(axis=0) > 1 / 2)
        heights = planes.heights(u)
        value, shares = planes.combined(heights)
        terms = np.concatenate([terms, [(scaled(u) @ scaled(u).T) * (shares @ shares.T)]])
        linear = t - value + np.sum(shares * heights, axis=1)
        *rest, white, size = likelier(np.append(variances, old.size), terms, linear)
        layer = Layer(old.rest.metric, np.array(rest))
        if freely:
            layer = layer.turned(u, whitener.T @ (whitener @ (t - value)))
        return MaxMin(planes, PlanesCovariance(layer, white, size if freely else old.size), u, t)

    @property
    def _miss(self) -> float:
        return float(np.median(np.abs(self._left_out[0] - self.t)))

    def annealed(self) -> MaxMin:
        """The likeliest on the way to kinks that are about as sharp as the runs can place them."""
        fits = [self.stepped(self.planes.softness)]
        while len(fits) < _STAGES and max(fits, key=_score) in fits[-2:]:
            last = fits[-1]
            softness = last.planes.softness
            fits.append(last.stepped(np.clip(last._miss / 2, TUNING.cooling * softness, softness)))
            if abs(fits[-1].score - last.score) < 2:
                break
        return max(fits, key=_score)

    def _pruned(self) -> MaxMin:
        """Without the planes and groups that change least, for as long as that is likelier."""
        if len(self.planes.group) <= 2:
            return self
        value = self.planes(self.u)[0]
        planes = min(self.planes.with_fewer(), key=lambda fewer: np.std(fewer(self.u)[0] - value))
        trial = replace(self, planes=planes).stepped(planes.softness)
        return trial._pruned() if trial.score > self.score else self

    def _regrown(self, rng: np.random.Generator) -> MaxMin:
        """From softer planes, of which the one that misses most has been split."""
        misses = np.abs(self.t - self._left_out[0])
        planes = self.planes.with_split(int(np.argmax(misses @ self.planes(self.u)[1])), rng)
        softness = min(max(4 * planes.softness, misses.mean()), TUNING.first_softness)
        return replace(self, planes=replace(planes, softness=softness)).annealed()


def _score(fit: MaxMin) -> float:
    return fit.score


def _started(planes: Planes, runs: Observations) -> MaxMin:
    """With so little room for g that the planes must explain the runs."""
    u, t = runs.exact
    bend = TUNING.first_bend
    layer = Layer.start(u.shape[1], 1.0, bend / 10)
    return MaxMin(planes, PlanesCovariance(layer, bend, 10 * bend), u, t)


def _in_view(planes: Planes, runs: Observations) -> MaxMin:
    softness = max(planes.softness, TUNING.first_softness / 4)
    return _started(replace(planes, softness=softness), runs).annealed()


def fit_max_min(
    runs: Observations, sign: int, shape: tuple[int, int], rng: np.random.Generator
) -> MaxMin:
    """From `shape`[0] groups of `shape`[1] planes each."""
    fit = _started(Planes.random(sign, shape, runs.u.shape[1], rng), runs)
    for stage in range(TUNING.gauss_steps):
        fit = fit.stepped(TUNING.first_softness * TUNING.cooling**stage, freely=False)
    return fit.annealed()


def guesses(runs: Observations, smooth: Smooth, rng: np.random.Generator) -> list[Guess]:
    """Single planes, whose kinks bend as t does on the whole; and groups, both ways round."""
    u, t = runs.exact
    if not has_runs_enough(runs):
        return []
    convex = t.mean() > smooth.mean(u.mean(axis=0, keepdims=True))[0]
    single = 1 if convex else -1, (TUNING.most_modes, 1)
    grouped = 3, TUNING.most_modes // 3
    starts = zip([single, (1, grouped), (-1, grouped)], spawn(rng, 3), strict=True)
    fits: list[Task[Regressor]] = [partial(fit_max_min, runs, *start, own) for start, own in starts]
    return [partial(list, fits)]
