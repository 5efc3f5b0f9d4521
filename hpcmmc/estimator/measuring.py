"""Set each function of a surrogate against the runs, as predicted with each one left out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtr, ndtri, softmax
from scipy.stats import rankdata

from hpcmmc.estimator.boundary import BoundaryLaw
from hpcmmc.estimator.emulator import Residuals
from hpcmmc.estimator.heaps import Heaps
from hpcmmc.estimator.posterior import KNOTS, Misses, inferred
from hpcmmc.estimator.residual import ResidualLaw, interpolation
from hpcmmc.sampling.weighted_sample import EmpiricalCdf, WeightedSample
from hpcmmc.support.floats import ROUND_OFF
from hpcmmc.surrogate.batches import evenly
from hpcmmc.surrogate.cheap import Cheap
from hpcmmc.surrogate.model import Branch, Surrogate
from hpcmmc.surrogate.partition import NO_LIMITS
from hpcmmc.surrogate.regressor import Basis, Moments, Posterior, Regressor
from hpcmmc.surrogate.space import Space
from hpcmmc.tuning import TUNING, Pair

_MEAN_MISS = np.sqrt(2 / np.pi)  # of a standard normal value


def measure(
    surrogate: Surrogate,
    space: Space,
    sample: WeightedSample,
    runs: tuple[np.ndarray, np.ndarray, np.ndarray],
    rng: np.random.Generator,
    cheap: Cheap | None = None,
) -> Residuals:
    """The residuals' laws. `runs` has z, y and the density, or NaN, of all that it has learned.

    A run that is left out still helped to tune the kernel, so its miss is too small. But a fit that
    is tuned too closely also varies too much, and by as much. To widen the misses would widen y.
    """
    z, y, density = runs
    rows = rng.permutation(len(sample))[: TUNING.level_points]
    random = ~np.isnan(density)
    u = space.coordinates(sample.z[rows, : z.shape[1]], surrogate.physical)
    at = space.coordinates(z, surrogate.physical)
    taken = surrogate.branch_of(y)
    weight = sample.weight[rows]
    laws = []
    for number, branch in enumerate(surrogate.branches):
        regressor = branch.regressor
        boundary = None
        law = None
        share = np.ones(len(u))
        if branch.classifier:
            met = (taken >= number) & random
            level = _Level.of(branch.classifier.held_out(u), weight)
            inside = taken[met] == number
            boundary = _boundary_law(level, branch.classifier, at[met], inside, density[met], rng)
            share = ndtr(boundary.probit(level.heaps.s)).clip(1e-30, 1 - 1e-15)
        if regressor.basis is not Basis.NOTHING:
            mine = _measured(taken == number, random)
            seen = _Seen(at[mine], _intervals(surrogate, branch, y[mine]), random[mine])
            if cheap and regressor.basis is Basis.CHEAP_MODEL:
                others = space.coordinates(cheap.z, surrogate.physical)
                law = _corrected_law(
                    regressor, u, weight * share, seen, cheap.take(mine), others, rng
                )
            else:
                level = _Level.of(regressor.held_out(u), weight * share, seen.limits)
                misses = level.misses(seen, regressor.held_out(seen.u))
                usual, own = (ndtr(each[:, space.designs]) for each in (sample.z[rows], z[mine]))
                law = _law_by_design(level, misses, usual, own, rng)
        laws.append((law, boundary))
        weight = weight * (1 - share)
    return tuple(laws)


def residual_correlation(misses: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """Of the normal scores of several fits' `misses` at the same runs; and the error of a 0."""
    rows = np.array(misses)[:, -TUNING.most_runs :]
    known = np.flatnonzero(np.isfinite(rows).sum(axis=1) >= TUNING.shape_runs)
    rows = rows[known][:, np.isfinite(rows[known]).all(axis=0)]
    found = np.eye(len(misses))
    if rows.shape[1] < TUNING.shape_runs or len(known) < 2 or not np.ptp(rows, axis=1).all():
        return found, 0.5
    found[np.ix_(known, known)] = np.corrcoef(ndtri(rankdata(rows, axis=1) / (rows.shape[1] + 1)))
    return found, float(rows.shape[1] ** -0.5)


def _measured(own: np.ndarray, random: np.ndarray) -> np.ndarray:
    """The rows of a branch's `own` runs, but of a long head start only some."""
    chosen = np.flatnonzero(own & ~random)
    return np.union1d(np.flatnonzero(own & random), chosen[evenly(len(chosen), TUNING.most_runs)])


@dataclass(frozen=True)
class _Seen:
    """Runs at u, whose t lay between `ends` (2, n)."""

    u: np.ndarray
    ends: np.ndarray
    random: np.ndarray

    @property
    def limits(self) -> Pair:
        """The values of t at which runs have stopped in an atom."""
        low, high = self.ends
        return high[np.isinf(low)].max(initial=-np.inf), low[np.isinf(high)].min(initial=np.inf)


@dataclass(frozen=True)
class _Level:
    """A fit on a weighted sample, with the deviation that it expects at each point."""

    heaps: Heaps
    std: np.ndarray
    seen: Pair = NO_LIMITS  # past these t stops in an atom, and no run shows its residual

    @staticmethod
    def of(moments: Moments, weight: np.ndarray, seen: Pair = NO_LIMITS) -> _Level:
        weight = np.maximum(weight / weight.sum(), 1e-150)
        return _Level(Heaps(moments[0], weight), moments[1], seen)

    @cached_property
    def _spread_of_heaps(self) -> np.ndarray:
        return np.maximum(np.sqrt(self.heaps.local_means(self.std**2)), ROUND_OFF)

    def spread(self, s: np.ndarray) -> np.ndarray:
        """The root mean square of that deviation, where the fit is about s."""
        return np.interp(np.clip(s, *self.seen), self.heaps.centre, self._spread_of_heaps)

    def typical(self, s: np.ndarray) -> np.ndarray:
        """The same as the squared mean of its root, which a few far points cannot sway."""
        found = np.maximum(self.heaps.local_means(np.sqrt(self.std)) ** 2, ROUND_OFF)
        return np.interp(np.clip(s, *self.seen), self.heaps.centre, found)

    def misses(self, seen: _Seen, held_out: Moments) -> Misses:
        """Only a run that was drawn at random is typical of its level, but any shows outliers.

        So one that was chosen, for being far from the others, counts by its own deviation.
        """
        s, std = held_out
        ratio = std / self.spread(s)
        # Later runs keep away from a run, so it leaves a larger gap than is usual at its level.
        gap = np.sqrt((np.sum(ratio[seen.random] ** 2) + 1) / (seen.random.sum() + 1))
        own = np.maximum(ratio, gap)
        return Misses(s, seen.ends[0], seen.ends[1], np.where(seen.random, gap, own), own)

    def pilot(self, runs: Misses, s: np.ndarray) -> np.ndarray:
        """A rough scale of the residual at s: the fit's own, by the mean miss of nearby runs."""
        known = np.isfinite(runs.high - runs.low)
        scores = (runs.least / self.spread(runs.s))[known]
        scores = np.minimum(scores, TUNING.score_caps[1] * np.median([*scores, 1, 1]).clip(1))
        prior = TUNING.prior_scores
        overall = (scores.sum() + prior * _MEAN_MISS) / (len(scores) + prior)
        logit = self.heaps.cdf.logit
        near = np.exp(-0.5 * ((logit(s)[:, None] - logit(runs.s[known])) / TUNING.level_range) ** 2)
        local = (near @ scores + TUNING.pilot_runs * overall) / (
            near.sum(axis=1) + TUNING.pilot_runs
        )
        return self.spread(s) * local / _MEAN_MISS


def _normal_scores(cdf: EmpiricalCdf, values: np.ndarray) -> np.ndarray:
    logit = cdf.logit(values)
    return np.sign(logit) * -ndtri(expit(-np.abs(logit)))


def _knots(level: _Level, runs: Misses, rng: np.random.Generator) -> np.ndarray:
    """Evenly spaced in the mean of t's normal score and of its rank among the runs.

    So they reach as far as the sample does, and they crowd where the runs pile up.
    """
    heaps = level.heaps
    scale = np.interp(heaps.s, heaps.centre, level.pilot(runs, heaps.centre))
    cdf = EmpiricalCdf.of(heaps.s + scale * rng.standard_normal(len(scale)), heaps.weight)
    seen = np.sort(runs.low[np.isfinite(runs.high - runs.low)])
    values = np.union1d(cdf.values, seen)
    scores = _normal_scores(cdf, values)
    place = (scores - scores[0]) / np.ptp(scores)
    place += np.searchsorted(seen, values) / (len(seen) + KNOTS / 2)
    place += np.interp(values, values[[0, -1]], [0, 1 / KNOTS])
    knots = np.interp(np.linspace(place[0], place[-1], KNOTS), place, values)
    return knots + ROUND_OFF * np.maximum.accumulate(np.abs(knots) + 1) * np.arange(KNOTS)


def _value_law(
    level: _Level, runs: Misses, rng: np.random.Generator, knots: np.ndarray | None = None
) -> ResidualLaw:
    knots = _knots(level, runs, rng) if knots is None else knots
    return inferred(knots, level.typical(knots), level.pilot(runs, knots), runs, rng)


def _law_by_design(
    level: _Level, runs: Misses, sample: np.ndarray, own: np.ndarray, rng: np.random.Generator
) -> ResidualLaw:
    """The designs of the sample's points and the runs' `own` are (n, design inputs), often none."""
    centres = level.heaps.centre
    means = level.heaps.local_means(sample.T)

    def usual(s: np.ndarray) -> np.ndarray:
        return means @ interpolation(s, centres).T

    law = _value_law(level, runs._replace(aside=own - usual(runs.s).T), rng)
    return replace(law, usual=usual(law.knots))


def _corrected_law(
    regressor: Regressor,
    sample: np.ndarray,
    weight: np.ndarray,
    seen: _Seen,
    cheap: Cheap,
    others: np.ndarray,
    rng: np.random.Generator,
) -> ResidualLaw:
    """The correction's residual at the fine runs, plus the cheap surrogate's at the `others`."""
    s, cheap_std, fine_std = regressor.held_out_parts(sample)
    usable = ~np.isnan(cheap.values(cheap.y))
    others = np.vstack([others[usable], seen.u[seen.random]])
    y = np.append(cheap.y[usable], cheap.paired[seen.random])
    fitted, own, _ = regressor.held_out_parts(others)
    ends = np.tile(fitted + regressor.cheap_slope * cheap.misses(others, y), (2, 1))
    level = _Level.of((s, cheap_std), weight)
    misses = level.misses(_Seen(others, ends, np.ones(len(y), bool)), (fitted, own))
    further = _value_law(level, misses, rng)

    fitted, _, own = regressor.held_out_parts(seen.u)
    ends = seen.ends - regressor.cheap_slope * cheap.misses(seen.u, cheap.paired)
    level = _Level(level.heaps, fine_std)
    misses = level.misses(_Seen(seen.u, ends, seen.random), (fitted, own))
    return _value_law(level, misses, rng, further.knots).plus(further)


def _boundary_law(
    level: _Level,
    classifier: Posterior,
    at: np.ndarray,
    inside: np.ndarray,
    density: np.ndarray,
    rng: np.random.Generator,
) -> BoundaryLaw:
    """Of a classifier. The runs were drawn by levels of y, not of it, so they are weighted."""
    heaps = level.heaps
    # Only at the boundary is its deviation about where that lies, rather than about its own size.
    least = width = float(np.abs(heaps.s).min()) + 1e-9
    for _ in range(4):
        near = softmax(np.log(heaps.weight) - (heaps.s / width) ** 2 / 2)
        spread = float(np.sqrt(near @ level.std**2))
        width = max(spread, least)
    fitted = classifier.held_out(at)[0]
    scores = _normal_scores(heaps.cdf, fitted)
    alike = np.exp(-0.5 * ((scores[:, None] - scores) / TUNING.level_step) ** 2) / density
    effective = alike.sum(axis=1) / (alike @ (1 / density) + 1e-300) / density
    return BoundaryLaw.measured(spread, fitted, inside, effective.clip(max=1), rng)


def _intervals(surrogate: Surrogate, branch: Branch, y: np.ndarray) -> np.ndarray:
    """What each y says of t: one that is rounded, or in an atom at an end, gives an interval."""
    ends = np.array([branch.warp.forward(y)] * 2)
    if branch.warp != surrogate.warp:
        return ends
    if surrogate.rounding:
        half = surrogate.rounding.step_at(y) / 2
        with np.errstate(invalid="ignore", divide="ignore"):
            widened = branch.warp.forward(np.array([y - half, y + half]))
        ends = np.where(np.diff([widened[0], ends[0], widened[1]], axis=0) >= 0, widened, ends)
    return np.where(
        [y <= surrogate.limits[0], y >= surrogate.limits[1]], [[-np.inf], [np.inf]], ends
    )
