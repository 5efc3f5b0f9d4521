"""Sobol' indices of an emulator, by pick and freeze on a scrambled Sobol' sequence.

The estimators are those of Saltelli and others, Comput. Phys. Commun. 181 (2010), table 2 (b) and
(f). The residual's ε counts as one more input, whose total index is the unexplained share.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from hpcmmc.estimator.fit import Fit
from hpcmmc.estimator.interval import Z95
from hpcmmc.sampling.weighted_sample import EmpiricalCdf
from hpcmmc.tuning import TUNING

_SCRAMBLES = 16  # whose scatter is the sampling error
_POINTS = 1 << 16  # about so many values of y in each, where the inputs are few
_LEAST_BASE = 64  # pairs of points in each, however many inputs there are
_DRAWS = 24  # of the function, each with both signs: an error is then good to 15%


class Indices(NamedTuple):
    # (5, 2, groups): the value, its sampling and surrogate errors, and the ends of its interval;
    # of the first-order indices, and of the total ones.
    figures: np.ndarray
    unexplained: float


def sobol_indices(fit: Fit, groups: Sequence[np.ndarray], rng: np.random.Generator) -> Indices:
    """Of these groups of columns of z."""
    d = fit.runs.z.shape[1]
    width = d + fit.emulator.columns
    groups = [*groups, np.arange(d, width)]
    base = max(1 << int(np.log2(_POINTS / (len(groups) + 2))), _LEAST_BASE)
    designs = (_design(groups, width, base, rng) for _ in range(_SCRAMBLES))
    y = np.array([_values(fit, points).reshape(-1, base) for points in designs])
    value = _indices(np.hstack(list(y)))
    sampling = _indices(y).std(axis=0, ddof=1) / np.sqrt(_SCRAMBLES)

    points = _design(groups, width, base, rng)
    own = _values(fit, points)
    draws = fit.draws(points, own, EmpiricalCdf.of(own, np.ones(len(own))), rng)
    change = draws.change[:_DRAWS].copy()
    if law := fit.emulator.parts[-1][1]:  # its residual may be wider or narrower too
        rows = draws.members[-1]
        s = draws.s[rows]
        change[:, rows] += (law.widenings(s, outliers=True)[1 : _DRAWS + 1] - 1) * (
            law(s, points[rows, d]) - s
        )
    up, down = (
        _indices(_values(fit, points, sign * change).reshape(_DRAWS, -1, base)) for sign in (1, -1)
    )
    surrogate = np.sqrt(np.mean((up - down) ** 2, axis=0)) / 2
    if fit.emulator.columns > 1:  # each region's boundary may lie further in or out
        shift = TUNING.boundary_shift_std * (np.arange(width) > d)
        up, down = (
            _indices(_values(fit, points + sign * shift).reshape(-1, base)) for sign in (1, -1)
        )
        surrogate = np.hypot(surrogate, (up - down) / 2)
    unexplained = float(value[1, -1].clip(0, 1))
    value = value.clip(0, 1)
    half = Z95 * np.hypot(sampling, surrogate)
    low, high = value - half, value + half + np.array([[0], [unexplained]])
    figures = np.array([value, sampling, surrogate, low.clip(0, 1), high.clip(0, 1)])
    return Indices(figures[..., :-1], unexplained)


def _design(
    groups: Sequence[np.ndarray], width: int, base: int, rng: np.random.Generator
) -> np.ndarray:
    """The points A, then B, then for each group A with that group's columns of B."""
    if 2 * width <= qmc.Sobol.MAXDIM:
        cells = qmc.Sobol(2 * width, seed=rng).random(base)
        both = ndtri(cells + 2.0**-31)  # the middle of its cell, which is never 0
    else:
        both = rng.standard_normal((base, 2 * width))
    a, b = both[:, ::2], both[:, 1::2]
    mixed = (np.where(np.isin(np.arange(width), group), b, a) for group in groups)
    return np.vstack([a, b, *mixed])


def _values(fit: Fit, points: np.ndarray, change: np.ndarray | None = None) -> np.ndarray:
    """Where a run would fail, y is as if it had not."""
    emulator = fit.emulator
    y = emulator(points, rounded=True) if change is None else emulator.changed(points, change)
    if (failed := np.isnan(y).reshape(-1, len(points)).any(axis=0)).any():
        main = emulator.surrogate
        y[..., failed] = main.warp.backward(main.regressor.mean(emulator.split(points[failed])[0]))
    return y.clip(*emulator.surrogate.limits)


def _indices(y: np.ndarray) -> np.ndarray:
    """(..., 2, groups), of y (..., 2 + groups, base) on a design."""
    y = y - np.median(y)
    y = y / (np.abs(y).max() or 1)  # lest its square overflow
    pair = y[..., :2, :]
    y = y - pair.mean(axis=(-2, -1), keepdims=True)
    a, b, mixed = y[..., :1, :], y[..., 1:2, :], y[..., 2:, :]
    both = np.stack([b * (mixed - a), (mixed - a) ** 2 / 2], axis=-3).mean(axis=-1)
    return both / (pair.var(axis=(-2, -1))[..., None, None] + 1e-300)
