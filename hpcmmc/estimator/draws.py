"""An emulator's functions and regions on a sample, under the other truths that the runs allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaincinv

from hpcmmc.estimator.emulator import Emulator
from hpcmmc.sampling.weighted_sample import EmpiricalCdf
from hpcmmc.surrogate.batches import in_parts
from hpcmmc.surrogate.regressor import Regressor, Sampler
from hpcmmc.tuning import TUNING


@dataclass(frozen=True)
class Draws:
    """R posterior draws at n points."""

    members: list[np.ndarray]  # the points of each branch whose y is not known exactly
    s: np.ndarray  # (n,) the fit of each point's branch
    change: np.ndarray  # (R, n) from that to the drawn function, less any white noise
    std: np.ndarray  # (n,) of that change, with the noise
    weight: np.ndarray  # (R, n) factors on the points' weights, as the regions change; or (1, n)
    spread: np.ndarray  # (n,) the scale of each point's residual, in logits of y's law

    @property
    def gain(self) -> np.ndarray:
        """The part of its way that each point should be moved, to see what a change does.

        Where a residual spans many levels, a whole move would carry points to levels that the
        sample covers with far lighter ones, and show only noise. What the part does counts
        1 / `gain` times.
        """
        return 1 / np.maximum(self.spread / TUNING.linear_move, 1)


def draw(
    emulator: Emulator,
    points: np.ndarray,
    factor: np.ndarray,
    y: np.ndarray,
    cdf: EmpiricalCdf,
    rng: np.random.Generator,
) -> Draws:
    """With each function's deviation times `factor`. The runs gave y, and `cdf` is its law."""
    u, epsilon = emulator.split(points)
    count = TUNING.posterior_draws
    members = emulator.members(u, epsilon)
    exact = np.flatnonzero(emulator.is_exact(points))
    members = [np.setdiff1d(rows, exact) for rows in members]
    runs = np.bincount(emulator.surrogate.branch_of(y), minlength=len(members))
    s, std, scale = np.zeros((3, len(u)))
    change = np.zeros((count, len(u)), np.float32)
    weight = np.ones((count if members[1:] else 1, len(u)))
    for number, (branch, law, boundary) in enumerate(emulator.parts):
        rows = members[number]
        if law and len(rows):
            sampler = branch.regressor.sampler(u[rows], rng, count)
            found = in_parts(partial(_drawn, branch.regressor, sampler), u[rows], rng=rng)
            s[rows], change[:, rows], std[rows] = map(np.hstack, zip(*found, strict=True))
            scale[rows] = law.scale(s[rows])
        if boundary and branch.classifier and len(met := np.concatenate(members[number:])):
            inside = np.arange(len(met)) < len(rows)
            logs = boundary.reweighted(branch.classifier, u[met], inside, rng)
            weight[:, met] *= np.exp(logs.clip(max=TUNING.most_reweighting))
            weight[:, rows] *= _flukes(runs[number], count, rng)[:, None]
    spread = np.ptp(cdf.logit(emulator.changed(points, np.outer([-1, 1], scale))), axis=0) / 2
    factor = factor * tuning_luck(emulator.surrogate.regressor, u.shape[1], len(y))
    return Draws(members, s, factor * change, factor * std, weight, np.nan_to_num(spread))


def tuning_luck(regressor: Regressor, inputs: int, runs: int) -> float:
    """By how much a posterior is too narrow, for taking a tuned kernel to be the true one.

    A guided fit has far more to go by than its runs.
    """
    tuned = inputs + len(TUNING.start_variances)
    return 1.0 if regressor.is_guided else 1 + min(TUNING.luck_of_a_number * tuned / runs, 1)


def _drawn(
    regressor: Regressor, sampler: Sampler, u: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    s = regressor.mean(u)
    change = sampler(u, rng) - s
    smooth = (change[::2] + change[1::2]) / 2
    return s, (smooth - smooth.mean(axis=0)).astype(np.float32), np.sqrt(np.mean(change**2, axis=0))


def _flukes(runs: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Factors with the mean 1 on the probability of a region that so many `runs` have shown.

    A few runs say little of its shape. One cannot even tell it from a fluke, such as a node that
    died. Most factors are then next to 0, so it lifts an interval's upper end but not the value.
    """
    shape = TUNING.fluke_shape * float(max(runs, 1)) ** 5
    return rng.permutation(gammaincinv(shape, (np.arange(count) + 0.5) / count) / shape)
