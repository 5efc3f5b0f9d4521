"""The posterior of a `ResidualLaw`, given runs that a fit has left out, by Metropolis within Gibbs.

e has three normal parts. A core and a shoulder make a law of deviation σ(s) that may be skewed,
peaked or flat. The third part is rare outliers, about as large as the worst miss that was seen.

η and log σ are sums of hat functions of several widths. Their coefficients have Student priors, so
that one sharp feature does not call for others, with scales that are inferred too. Each scale is
drawn given the coefficients and then together with them (Yu and Meng, J. Comput. Graph. Stat. 20,
2011), since either way alone sticks.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hpcmmc.estimator.residual import ResidualLaw, interpolation
from hpcmmc.support.compiled import inner, jit
from hpcmmc.support.tasks import each, spawn
from hpcmmc.tuning import TUNING

KNOTS = 49  # some four runs lie between two of them, in a study of a few hundred
_HALF_WIDTHS = (16, 8, 4, 2, 1)  # of the hats, in knots
_BROAD = 8  # hats as wide as this mend a bias; narrower ones make features
_FINEST_SCALE = 4  # a scale takes some twenty runs to measure
_CHAINS = 2
_THINNING = 2  # sweeps from one draw to the next
_LEAST_SLOPE = 0.02  # of t + η(t), which must rise: so a gap keeps that share of its density
_NORMAL = 100.0  # degrees of freedom of a prior that is as good as normal
_HEAVY = 3.0  # and of one with the heaviest tails that have a variance
_SHAPE = 6  # numbers of `_mixture`. A state's values are η, log σ, these, and any slopes of log σ


class Misses(NamedTuple):
    """Runs, each as the fit without it saw it. Its t lay between `low` and `high`."""

    s: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray  # its residual is so many times as wide as is usual at s
    own_unit: np.ndarray  # `unit`; or more, if the fit was less sure of this very run
    aside: np.ndarray | None = None  # (n, design inputs): from the designs that are usual at s

    @property
    def least(self) -> np.ndarray:
        """The least that each was missed by, in its unit."""
        return np.maximum(np.maximum(self.low - self.s, self.s - self.high), 0) / self.unit


class _Runs(NamedTuple):
    """`Misses` among the knots, for the compiled code."""

    at: np.ndarray  # (3, n): s, low and high
    cell: np.ndarray  # (3, n): the knot before each
    part: np.ndarray  # (3, n): and how far it is to the next
    per_gap: np.ndarray  # 1 over the gap between the knots at `low`; 0 outside them
    unit: np.ndarray
    worst: np.ndarray  # the unit of its outliers
    aside: np.ndarray


class _Prior(NamedTuple):
    """A state's values are `start` plus coefficients times `basis`."""

    start: np.ndarray
    basis: np.ndarray
    group: np.ndarray  # of each coefficient
    scales: np.ndarray  # (groups, 3): the median scale, the deviation of its log, and the freedom
    gaps: np.ndarray  # between the knots


def inferred(
    knots: np.ndarray, spread: np.ndarray, pilot: np.ndarray, runs: Misses, rng: np.random.Generator
) -> ResidualLaw:
    """`pilot` is a rough σ at the knots, which the priors are scaled by."""
    usual = np.exp(np.interp(runs.s, knots, np.log(pilot)))
    # Outliers are like the worst miss: no larger outright, and no larger for their level.
    # But a miss that dwarfs the fit's own error has another cause, which ignores the level.
    outright = np.max(runs.least * runs.unit)
    relative = max(np.max(runs.least * runs.unit / (usual * runs.own_unit)), 1)
    relative *= max(relative / TUNING.unrelated_miss, 1)
    placed = _placed(runs, knots, np.minimum(outright, relative * usual * runs.own_unit))
    prior = _prior(knots, pilot, placed.aside.shape[1])
    tasks = [partial(_draws, prior, placed, own) for own in spawn(rng, _CHAINS)]
    draws = np.vstack(each(tasks))
    draws[:, 2 * len(knots) + 1] = np.abs(draws[:, 2 * len(knots) + 1])  # log κ has a mirror image
    values = np.vstack([np.median(draws, axis=0), draws])
    shift, log_scale, shape, slopes = np.hsplit(values, np.cumsum([len(knots)] * 2 + [_SHAPE]))

    share, mean, std = np.hsplit(np.array([_mixture(row.copy()) for row in shape]), 3)
    scale = np.exp(log_scale)
    far = np.broadcast_to(np.minimum(outright, relative * pilot), scale.shape)
    units = np.stack([scale, scale, far], axis=1)
    std = units * std[..., None]
    std[:, 2] = np.hypot(std[:, 2], scale)
    mean = units * mean[..., None]
    return ResidualLaw(knots, spread, shift.copy(), share.copy(), mean, std, slopes=slopes.copy())


def _placed(runs: Misses, knots: np.ndarray, worst: np.ndarray) -> _Runs:
    at = np.array([runs.s, runs.low, runs.high])
    place = np.interp(at, knots, np.arange(len(knots)))
    cell = np.minimum(place.astype(np.int64), len(knots) - 2)
    inside = (runs.low >= knots[0]) & (runs.low <= knots[-1])
    per_gap = inside / np.diff(knots)[cell[1]]
    aside = np.zeros((len(worst), 0)) if runs.aside is None else runs.aside.copy()
    return _Runs(at, cell, place - cell, per_gap, runs.unit, worst, aside)


def _prior(knots: np.ndarray, pilot: np.ndarray, designs: int) -> _Prior:
    index = np.arange(len(knots))
    shifts, log_scales = [], [np.ones(len(knots))]
    shift_groups, scale_groups = [], [3]
    for half in _HALF_WIDTHS:
        centres = index[::half]
        room = np.diff(knots[centres])
        room = np.minimum(np.append(room, np.inf), np.append(np.inf, room))
        hats = interpolation(index, centres).T
        # A shift is of the residual's size, unless that would change the slope by far too much.
        shifts += [*hats * np.minimum(pilot, TUNING.steepest_shift * room[:, None])]
        shift_groups += [int(half < _BROAD)] * len(hats)
        if half >= _FINEST_SCALE:
            log_scales += [*hats * np.sqrt(half / _HALF_WIDTHS[0])]  # as of a random walk
            scale_groups += [2] * len(hats)
    centre, deviation = np.transpose([*TUNING.shoulder, *TUNING.outliers])
    freedom = np.where(centre == 0, _HEAVY, _NORMAL)  # at 0 a feature is absent: it may be large
    scales = [(*pair, _HEAVY) for pair in (*TUNING.feature_sizes, (TUNING.log_scale_std, 0))]
    scales += zip(deviation, np.zeros(_SHAPE), freedom, strict=True)
    scales += [(TUNING.log_scale_std, 0, _HEAVY)] * designs
    return _Prior(
        np.concatenate([np.zeros(len(knots)), np.log(pilot), centre, np.zeros(designs)]),
        block_diag(shifts, log_scales, np.eye(_SHAPE + designs)),
        np.array([*shift_groups, *scale_groups, *range(4, len(scales))]),
        np.array(scales, float),
        np.diff(knots),
    )


def _draws(prior: _Prior, runs: _Runs, rng: np.random.Generator) -> np.ndarray:
    """One chain's share of the posterior draws of a state's values."""
    count = len(prior.gaps) + 1
    shifts, log_scales, shape = np.split(prior.basis, [count, 2 * count], axis=1)

    def beside(values: np.ndarray, which: int) -> np.ndarray:
        return np.array([values[:, runs.cell[which]], values[:, runs.cell[which] + 1]])

    shifted, scaled = beside(shifts, 1), beside(log_scales, 0)
    touched = shifted.any(axis=0) | beside(shifts, 2).any(axis=0) | scaled.any(axis=0)
    touched |= shape.any(axis=1, keepdims=True)
    # Fisher's information on each coefficient, roughly, sizes its steps.
    pilot = np.exp(prior.start[count + runs.cell[0]])
    effects = shifted.mean(axis=0) / pilot, np.diff(shifted, axis=0)[0] * runs.per_gap
    exact = runs.at[1] == runs.at[2]
    information = (effects[0] ** 2 + effects[1] ** 2 + 2 * scaled.mean(axis=0) ** 2) @ exact
    information += shape.any(axis=1) * np.sqrt(exact.sum())

    kept = 2 * TUNING.posterior_draws // _CHAINS
    size = TUNING.burn_in_sweeps + _THINNING * kept, len(prior.basis) + 2 * len(prior.scales)
    steps = rng.standard_normal(size) * np.exp(1.5 * rng.random(size))  # about the best, 2.4
    starts = np.append(0, np.cumsum(touched.sum(axis=1)))
    rows = np.nonzero(touched)[1].copy()
    found = _sweeps(prior, runs, starts, rows, information, steps, rng.standard_exponential(size))
    return found[TUNING.burn_in_sweeps :: _THINNING]


@inner
def _mixture(shape: np.ndarray) -> tuple[float, ...]:
    """The shares, the means and the deviations of the core, the shoulder and the outliers.

    The first two are in units of σ, and together have the mean 0 and the variance 1. The outliers
    are in units of the worst miss.
    """
    shoulder = 1 / (1 + math.exp(-shape[0]))
    width = math.exp(abs(shape[1]))
    offset = shape[2] * width
    unit = (1 - shoulder + shoulder * (width**2 + (1 - shoulder) * offset**2)) ** -0.5
    rare = 1 / (1 + math.exp(-shape[3]))
    size = math.exp(shape[4])
    shares = (1 - rare) * (1 - shoulder), (1 - rare) * shoulder, rare
    means = -shoulder * offset * unit, (1 - shoulder) * offset * unit, shape[5] * size
    return (*shares, *means, unit, width * unit, size)


@inner
def _chance(low: float, high: float, mean: float, std: float) -> float:
    """A normal law's mass between two values; if they are equal, √2π times its density."""
    first = (low - mean) / std
    if low == high:
        return math.exp(-first * first / 2) / std
    last = (high - mean) / std
    side = math.sqrt(0.5) if first + last > 0 else -math.sqrt(0.5)  # the tail that has the digits
    return abs(math.erfc(side * first) - math.erfc(side * last)) / 2


@inner
def _log_likelihoods(values: np.ndarray, runs: _Runs, rows: np.ndarray, found: np.ndarray) -> None:
    """Of these `rows` of the runs, into the same rows of `found`."""
    designs = runs.aside.shape[1]
    knots = (len(values) - _SHAPE - designs) // 2
    parts = _mixture(values[2 * knots :])
    at, cell, part = runs.at, runs.cell, runs.part
    for i in rows:
        j = knots + cell[0, i]
        log_scale = values[j] + part[0, i] * (values[j + 1] - values[j])
        for k in range(designs):
            log_scale += values[2 * knots + _SHAPE + k] * runs.aside[i, k]
        scale = runs.unit[i] * math.exp(log_scale)
        far = runs.worst[i]
        j = cell[2, i]
        high = at[2, i] - at[0, i] + values[j] + part[2, i] * (values[j + 1] - values[j])
        j = cell[1, i]
        low = at[1, i] - at[0, i] + values[j] + part[1, i] * (values[j + 1] - values[j])
        total = parts[0] * _chance(low, high, scale * parts[3], scale * parts[6])
        total += parts[1] * _chance(low, high, scale * parts[4], scale * parts[7])
        std = math.sqrt((far * parts[8]) ** 2 + scale**2)
        total += parts[2] * _chance(low, high, far * parts[5], std)
        if low == high:
            total *= 1 + (values[j + 1] - values[j]) * runs.per_gap[i]
        found[i] = math.log(total + 1e-300)


@inner
def _log_student(value: float, log_scale: float, freedom: float) -> float:
    standard = value * math.exp(-log_scale)
    return -(freedom + 1) / 2 * math.log1p(standard * standard / freedom) - log_scale


@jit
def _sweeps(
    prior: _Prior,
    runs: _Runs,
    starts: np.ndarray,
    rows: np.ndarray,
    information: np.ndarray,
    steps: np.ndarray,
    slack: np.ndarray,
) -> np.ndarray:
    """The state's values after each sweep. Coefficient c touches `rows[starts[c]:starts[c + 1]]`.

    A move takes the `steps` of its column, and stands if it loses less log density than `slack`.
    Those of the coefficients come first. Then each scale moves alone, and then with its own.
    """
    basis, group, scales = prior.basis, prior.group, prior.scales
    count, size = basis.shape
    everyone = np.arange(len(runs.unit))
    coefficients = np.zeros(count)
    log_scales = np.log(scales[:, 0])
    values, trial = prior.start.copy(), prior.start.copy()
    fits, trial_fits = np.zeros(len(everyone)), np.zeros(len(everyone))
    _log_likelihoods(values, runs, everyone, fits)
    found = np.empty((len(steps), size))
    for sweep in range(len(steps)):
        for move in range(steps.shape[1]):
            g = group[move] if move < count else (move - count) // 2
            median, deviation, freedom = scales[g, 0], scales[g, 1], scales[g, 2]
            now = log_scales[g]
            gain = slack[sweep, move]
            touched = everyone
            if move < count:
                step = steps[sweep, move] / math.sqrt(math.exp(-2 * now) + information[move])
                gain += _log_student(coefficients[move] + step, now, freedom)
                gain -= _log_student(coefficients[move], now, freedom)
                touched = rows[starts[move] : starts[move + 1]]
                for k in range(size):
                    trial[k] = values[k] + step * basis[move, k]
            elif deviation == 0:
                continue
            else:
                step = steps[sweep, move] * deviation / 5
                gain -= step * (now - math.log(median) + step / 2) / deviation**2
                if (move - count) % 2 == 0:
                    for c in range(count):
                        if group[c] == g:
                            gain += _log_student(coefficients[c], now + step, freedom)
                            gain -= _log_student(coefficients[c], now, freedom)
                    log_scales[g] += step * (gain > 0)
                    continue
                for k in range(size):
                    trial[k] = values[k]
                for c in range(count):
                    for k in range(size if group[c] == g else 0):
                        trial[k] += math.expm1(step) * coefficients[c] * basis[c, k]

            for k in range(len(prior.gaps)):
                if trial[k + 1] - trial[k] < (_LEAST_SLOPE - 1) * prior.gaps[k]:
                    gain = -math.inf
            if gain == -math.inf:
                continue
            _log_likelihoods(trial, runs, touched, trial_fits)
            for i in touched:
                gain += trial_fits[i] - fits[i]
            if not gain > 0:
                continue
            values, trial = trial, values
            for i in touched:
                fits[i] = trial_fits[i]
            if move < count:
                coefficients[move] += step
            else:
                log_scales[g] += step
                for c in range(count):
                    coefficients[c] *= math.exp(step) if group[c] == g else 1.0
        for k in range(size):
            found[sweep, k] = values[k]
    return found
