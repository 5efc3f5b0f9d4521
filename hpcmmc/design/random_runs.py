"""Runs drawn at random with a known density. Only such runs are typical of their level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcmmc.estimator.emulator import Emulator
from hpcmmc.sampling.chains import Levels
from hpcmmc.state.learner import Errors
from hpcmmc.tuning import TUNING


def random_points(
    errors: Errors,
    inputs: int,
    size: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """At most `size` points of the sample, and each level's density over the input law's.

    They come from a mixture of the input law, the chains' law, and the input law given each event,
    by that event's error.
    """
    sample = errors.sample
    levels = errors.levels
    level = levels.level(sample.y)
    mass = np.bincount(level, sample.weight, len(levels.log_theta))
    low, high = errors.events.intervals
    inside = np.column_stack(
        [(sample.y[:, None] >= low) & (sample.y[:, None] < high), np.isnan(sample.y)]
    )
    need = sample.weight * (
        inside
        @ (np.minimum(errors.relative, TUNING.hopeless_error) / (sample.weight @ inside + 1e-300))
    )
    parts = np.array([mass, mass / np.exp(levels.log_theta), np.bincount(level, need, len(mass))])
    mixture = TUNING.design_mixture if errors.rarest else TUNING.random_mixture
    share = mixture @ (parts / (parts.sum(axis=1, keepdims=True) + 1e-300))
    ratio = np.where(mass > 0, share / share.sum() / (mass + 1e-300), mixture[0])

    points = sample.z[sample.resample(Levels(levels.edges, -np.log(ratio)), size, rng)]
    return points[np.sort(np.unique(points[:, :inputs], axis=0, return_index=True)[1])], ratio


def at_stations(
    stations: Sequence[Errors], needs: np.ndarray, inputs: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    """The inputs z of `random_points` at several designs, each with a share by its need."""
    ends = np.floor(size * np.cumsum([0, *needs]) / needs.sum() + rng.random()).astype(int)
    found = [
        random_points(station, inputs, count, rng)[0][:, :inputs]
        for station, count in zip(stations, np.diff(ends), strict=True)
        if count
    ]
    return np.vstack(found)


def draw_at_random(
    emulator: Emulator,
    errors: Errors,
    size: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The inputs z of `random_points`, the density of each over the input law's, and the least."""
    d = errors.sample.z.shape[1] - emulator.columns
    levels = errors.levels
    points, ratio = random_points(errors, d, size, rng)
    # With a point's own ε among the fresh ones, the reciprocal of their mean is unbiased.
    others = np.repeat(points[None], TUNING.rough_draws, axis=0)
    others[1:, :, d:] = rng.standard_normal(others[1:, :, d:].shape)
    found = ratio[levels.level(emulator(others.reshape(-1, points.shape[1])))]
    return points[:, :d].copy(), found.reshape(others.shape[:2]).mean(axis=0), float(ratio.min())
