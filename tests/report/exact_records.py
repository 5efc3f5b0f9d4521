"""Records made from laws with closed forms, so that the answers can be tested without a run."""

import dataclasses

import numpy as np
from scipy import stats

from hpcmmc.record import Distribution, Evaluations, Histogram, Record, Samples

UNSEEN = 1e-30


def with_next(values):
    return np.concatenate([values, np.nextafter(np.asarray(values, float), np.inf)])


def exact_masses(law, grid):
    """Below the grid, each cell, and above the grid, each from its near end."""
    below, above = np.append(0, law.cdf(grid)), np.append(1, law.sf(grid))
    below, above = np.append(below, 1), np.append(above, 0)
    mass = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    mass[1:-1][grid[1:] == np.nextafter(grid[:-1], np.inf)] = 0
    return np.maximum(mass, 0)


def disturbed(mass, size, count, rng):
    """Rows like a multicanonical run's: the log of the mass is off by a random walk and noise."""
    steps = rng.normal(size=(2, count, len(mass)))
    rows = mass * np.exp(size * (np.cumsum(steps[0], axis=1) / np.sqrt(len(mass)) + steps[1]))
    return rows / rows.sum(axis=1, keepdims=True)


def record_of(
    law,
    grid,
    edges=None,
    thresholds=(),
    clip=None,
    failed=0.0,
    on_failure="stop",
    noise=0.0,
    seed=0,
    unseen=UNSEEN,
    **changes,
):
    """`clip` = (low, high) gathers the mass beyond them into atoms; `noise` disturbs all masses."""
    rng = np.random.default_rng(seed)
    edges = np.asarray(grid[:: len(grid) // 10] if edges is None else edges, float)
    grid = np.unique([*grid, *edges, *with_next([edges[-1], *thresholds, *(clip or ())])])
    mass = exact_masses(law, grid)
    if clip:
        low, high = np.searchsorted(grid, clip) + 1
        mass[: low + 1], mass[high:] = 0, 0
        mass[low], mass[high] = law.cdf(clip[0]), law.sf(clip[1])
    mass = disturbed(np.append(mass * (1 - failed), failed), noise, 1, rng)[0]
    distribution = Distribution(
        grid,
        mass,
        sampling=disturbed(mass, 0.8 * noise, 32 if noise else 0, rng),
        surrogate=disturbed(mass, 0.6 * noise, 32 if noise else 0, rng),
        unseen=np.full(len(mass), unseen),
    )
    x = rng.normal(size=(12, 2))
    y = x.sum(axis=1)
    record = Record(
        study={"run": {"method": "gp-mmc", "seed": seed}},
        names=("a", "b"),
        random_names=("a", "b"),
        status="converged",
        warnings=(),
        edges=edges,
        thresholds=np.array(thresholds, float),
        on_failure=on_failure,
        distribution=distribution,
        samples=None,
        evaluations=Evaluations(x, y, y + 0.05 * x[:, 0], np.full(12, 0.05), np.arange(12) % 5),
        history=tuple(
            Histogram(np.linspace(-3, 3, n - 1), np.arange(n + 1.0), np.zeros(n + 1))
            for n in (5, 8)
        ),
        true_evaluations=12,
        failed_evaluations=0,
        waves=3,
        steps=1000,
        seconds={"model": 1.0, "fitting": 2.0, "sampling": 6.0, "waiting": 1.0},
    )
    return dataclasses.replace(record, **changes)


def spread_samples(model, dimension, count=40_000, widening=2.2, seed=0):
    """Weighted draws of standard normal inputs that reach far out, by importance sampling."""
    z = widening * np.random.default_rng(seed).normal(size=(count, dimension))
    weight = np.exp(-0.5 * (1 - widening**-2) * np.sum(z**2, axis=1))
    return Samples(z, z, model(z), weight / weight.sum(), np.arange(count) % 32)


def sum_of_two(**options):
    """y = a + b, with everything that a finished run holds."""
    samples = spread_samples(lambda z: z.sum(axis=1), 2, 8000)
    defaults = {"thresholds": [5.0], "noise": 0.02, "samples": samples}
    grid, edges = np.linspace(-12, 12, 401), np.linspace(-6, 6, 11)
    return record_of(stats.norm(0, np.sqrt(2)), grid, edges, **defaults | options)


def just_started():
    """What a run saves before its first wave."""
    nothing = Evaluations(np.empty((0, 2)), *np.empty((3, 0)), np.empty(0, int))
    return sum_of_two(
        status="stopped", distribution=None, samples=None, evaluations=nothing, history=()
    )
