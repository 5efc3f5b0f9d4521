"""t = h(φ(u)) + g(u): a rough function h of a smooth index φ, and a smooth rest g.

One process must make its lengths short everywhere to follow a sharp feature along a curved
surface. Here φ takes the curve and h the feature. All three are Gaussian processes, so this is a
deep one (Damianou and Lawrence, AISTATS 2013). It is fitted by Gauss and Newton's iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from hpcmmc.sampling.lookup import interpolate
from hpcmmc.support.tasks import Task
from hpcmmc.surrogate.kinds.index.covariance import Covariance, link_terms
from hpcmmc.surrogate.kinds.nonlinear import Nonlinear, has_runs_enough
from hpcmmc.surrogate.kinds.smooth import Smooth
from hpcmmc.surrogate.kriging.kernel import OFFSET
from hpcmmc.surrogate.kriging.layer import Layer, Linearised
from hpcmmc.surrogate.kriging.mean import Mean
from hpcmmc.surrogate.regressor import Observations, Regressor
from hpcmmc.surrogate.rivals import Guess
from hpcmmc.tuning import TUNING

_TABLE = np.sinh(np.linspace(-5, 5, 2001))  # values of φ: 0.005 apart among the runs, and to ±74
_SLOPE_STEP = 0.05  # of φ, to each side: a kink's slope is taken as the mean of its two
_DAMPING = 0.7  # of each step of φ: whole ones swing to and fro across a kink


@dataclass(frozen=True)
class SingleIndex(Nonlinear):
    covariance: Covariance
    line: np.ndarray  # (d + 1,) the prior mean of φ: its slopes, and its value at 0
    rows: np.ndarray  # (n, d + 2) each run's u, and the φ and h' that it was linearised about
    t: np.ndarray

    @cached_property
    def _linear(self) -> Linearised:
        u, index, slope = self.rows[:, :-2], self.rows[:, -2], self.rows[:, -1]
        t = self.t + slope * (index - _on_line(self.line, u))
        return Linearised(cast(Any, self.covariance), self.rows, t, np.zeros(len(t)))

    @cached_property
    def _functions(self) -> tuple[Mean, Mean, np.ndarray]:
        """φ less its line, g, and h on the table."""
        u, index, slope = self.rows[:, :-2], self.rows[:, -2], self.rows[:, -1]
        weights = self._linear.weights
        covariance = self.covariance
        link = _link(covariance.link, index, weights, _TABLE)
        std = self._linear.least_std
        of_index = covariance.index.mean(u, slope * weights, std / max(np.abs(slope).max(), 1))
        return of_index, covariance.rest.mean(u, weights, std), link

    def _index(self, u: np.ndarray) -> np.ndarray:
        constant = OFFSET * self.rows[:, -1] @ self._linear.weights  # φ's kernel has none
        return _on_line(self.line, u) + self._functions[0](u) - constant

    def _link(self, index: np.ndarray) -> np.ndarray:
        return interpolate(np.ascontiguousarray(index), _TABLE, self._functions[2])

    def _rows_at(self, u: np.ndarray) -> np.ndarray:
        index = self._index(u)
        return np.column_stack([u, index, _slope(self._link, index)])

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self._link(self._index(u)) + self._functions[1](u)

    @cached_property
    def _left_out(self) -> np.ndarray:
        linear = self._linear
        u, index, slope = self.rows[:, :-2], self.rows[:, -2], self.rows[:, -1]
        mean, std = linear.left_out()
        miss = linear.t - mean
        layer = self.covariance.index
        of_index = np.tensordot(layer.variances, layer.terms(u), 1) * slope
        without = self._index(u) - linear.solve(of_index.T).diagonal() * miss
        bend = self._link(without) - self._link(index) - slope * (without - index)
        return np.array([self.t - miss + bend, std])

    @cached_property
    def score(self) -> float:
        """The linear problem's evidence, less what the bends of h take from runs left out."""
        mean, std = self._left_out
        misses = self._linear.t - self._linear.left_out()[0], self.t - mean
        freedom = TUNING.miss_freedom
        squares = (np.array(misses) / std) ** 2
        linear, bent = -(freedom + 1) / 2 * np.log1p(squares / freedom).sum(axis=1)
        return float(self._linear.log_likelihood + min(bent - linear, 0) - self.further_numbers)

    @property
    def further_numbers(self) -> float:
        """Those of a metric and of the line, and the variances."""
        d = len(self.line) - 1
        return d * (d + 1) / 2 + d + TUNING.structure_penalty

    def update(self, runs: Observations, rng: np.random.Generator) -> SingleIndex | None:
        if runs.side.any():
            return None
        u, t = runs.thinned(TUNING.most_runs).exact
        return replace(self, rows=self._rows_at(u), t=t).iterated(TUNING.gauss_steps)

    def improved(self, runs: Observations, rng: np.random.Generator) -> SingleIndex:
        better = self.iterated(2 * TUNING.gauss_steps)
        return max(self, better, key=lambda fit: fit.score)

    @property
    def refit(self) -> Callable[[Observations], Regressor] | None:
        return partial(fit_index, direction=self.line[:-1])

    def white_share(self, variance: float) -> float:
        return min(self.covariance.white / variance, 1.0)

    def iterated(self, steps: int) -> SingleIndex:
        """The best of the last two of so many steps. Each tunes the covariance, then moves φ."""
        covariance, line, rows = self.covariance, self.line, self.rows
        u = rows[:, :-2].copy()
        design = np.column_stack([u, np.ones(len(u))])
        fits = []
        for _ in range(steps):
            index, slope = rows[:, -2], rows[:, -1]
            mean = _on_line(line, u)
            covariance, weights, of_index = covariance.tuned(rows, self.t + slope * (index - mean))
            fits.append(SingleIndex(covariance, line, rows, self.t))
            moved = index + _DAMPING * (mean + of_index @ (slope * weights) - index)
            slope_there = _slope(partial(_link, covariance.link, index, weights), moved)
            layers = covariance.index.turned(u, slope * weights), covariance.rest.turned(u, weights)
            covariance = Covariance(*layers, covariance.link, covariance.white)
            # Any scale of φ would do, so it is held to that of h's lengths.
            line = np.linalg.lstsq(design, moved, rcond=None)[0]
            centre, scale = np.mean(design @ line), np.std(design @ line) + 1e-12
            line = (line - np.append(np.zeros(u.shape[1]), centre)) / scale
            rows = np.column_stack([u, (moved - centre) / scale, slope_there * scale])
        return max(fits[-2:], key=lambda fit: fit.score)


def _on_line(line: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j->i", u, line[:-1]) + line[-1]


def _link(
    variances: np.ndarray, index: np.ndarray, weights: np.ndarray, at: np.ndarray
) -> np.ndarray:
    return variances @ (link_terms(at, index) @ weights)


def _slope(link: Callable[[np.ndarray], np.ndarray], index: np.ndarray) -> np.ndarray:
    return (link(index + _SLOPE_STEP) - link(index - _SLOPE_STEP)) / (2 * _SLOPE_STEP)


def fit_index(runs: Observations, direction: np.ndarray) -> SingleIndex:
    """From a φ that is a line along this `direction`."""
    u, t = runs.exact
    along = u @ direction
    line = np.append(direction, -along.mean()) / (along.std() + 1e-12)
    size = TUNING.first_bend
    layer, rest = Layer.start(u.shape[1], size, size), Layer.start(u.shape[1], 1.0, size)
    covariance = Covariance(layer, rest, 0.1 ** np.arange(1 + len(TUNING.link_rates)), size)
    rows = np.column_stack([u, _on_line(line, u), np.zeros(len(u))])
    return SingleIndex(covariance, line, rows, t).iterated(2 * TUNING.gauss_steps)


def guesses(runs: Observations, smooth: Smooth, rng: np.random.Generator) -> list[Guess]:
    """Along t's own slope, and along the line on which the smooth process found it roughest."""
    u, t = runs.exact
    if not has_runs_enough(runs) or u.shape[1] == 1:
        return []
    slope = np.linalg.lstsq(np.column_stack([u, np.ones(len(u))]), t, rcond=None)[0][:-1]
    # A learned axis is the better start. A wave in one input needs none, and has a short length.
    shortest = np.eye(u.shape[1])[smooth.kernel.log_rates.argmax()]
    roughest = max(smooth.kernel.stretch, key=np.linalg.norm, default=shortest)
    return [partial(_fits, runs, [slope, roughest])]


def _fits(runs: Observations, directions: list[np.ndarray]) -> list[Task[Regressor]]:
    return [partial(fit_index, runs, direction) for direction in directions]
