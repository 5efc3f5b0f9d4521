"""The rungs by which chains climb from the prior to the posterior, and come down again.

A point has one more standard normal value v, and is *accepted* if Φ(v) is below its likelihood over
the largest possible. The accepted points follow the posterior, and their probability is the
evidence (Straub and Papaioannou, J. Eng. Mech. 141, 2015).

An accepted point has its y. Any other has a *height* far below every y, by how much it falls short.
The levels of that height are the rungs. On the lowest ones chains pass from one mode to another.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcmmc.sampling.chains import FLOOR, Levels, Moves
from hpcmmc.sampling.step import PCN, SHIFT
from hpcmmc.sampling.weighted_sample import EmpiricalCdf, WeightedSample
from hpcmmc.tuning import TUNING

_MOST_SHORT = 1e50  # so that a height is finite


def heights(shortfall: np.ndarray) -> np.ndarray:
    return FLOOR * (2 + np.log1p(np.fmin(shortfall, _MOST_SHORT).clip(0)))


def shortfalls(sample: WeightedSample) -> np.ndarray:
    """The inverse of `heights`, and 0 for an accepted point."""
    return np.expm1(np.where(are_accepted(sample), 0.0, sample.y / FLOOR - 2))


def are_accepted(sample: WeightedSample) -> np.ndarray:
    return ~(sample.y < FLOOR)


def share_accepted(sample: WeightedSample) -> float:
    return float(sample.weight[are_accepted(sample)].sum())


def posterior_of(sample: WeightedSample, columns: int | None = None) -> WeightedSample:
    """With so many of its points' columns."""
    found = sample.take(are_accepted(sample))
    return replace(found, z=found.z[:, :columns].copy(), weight=found.weight / found.weight.sum())


def with_rungs(levels: Levels, sample: WeightedSample) -> Levels:
    """Under the `levels` of the posterior's y."""
    cdf = EmpiricalCdf.of(np.where(are_accepted(sample), FLOOR, sample.y), sample.weight)
    deepest = cdf.logits[-1] if len(cdf.values) > 1 else 0.0
    edges = np.union1d(
        cdf.value(np.arange(0, deepest - TUNING.rung_spacing, TUNING.rung_spacing)), FLOOR
    )
    *mass, accepted = cdf.between(edges)
    # Until the posterior is reached, it lures as any unseen level does.
    top = accepted or min(filter(None, mass)) * np.exp(-TUNING.unseen_level[0])
    log_theta = np.log(np.maximum(mass, top) / TUNING.spacing)
    return Levels(
        np.append(edges, levels.edges), np.append(log_theta, levels.log_theta + np.log(top))
    )


def moves_on(
    sample: WeightedSample,
    levels: Levels,
    lines: np.ndarray,
    local: int,
    smallest: float,
    rng: np.random.Generator,
) -> Moves:
    """Shifts go along these `lines`, and from one point of the sample to another of its level.

    Those differences lie along the posterior however thin it is, and some lead to another mode (ter
    Braak, Stat. Comput. 16, 2006). They are cut to many lengths, since a ridge may bend.
    """
    rows = sample.resample(levels, 2 * TUNING.differences, rng)
    rows = rows[np.argsort(levels.level(sample.y[rows]), kind="stable")]
    gaps = sample.z[rows[::2]] - sample.z[rows[1::2]]
    gaps /= np.maximum(np.linalg.norm(gaps, axis=1, keepdims=True), 1)
    gaps *= TUNING.shortest_difference ** (rng.random((len(gaps), 1)) ** 2)
    v = np.eye(sample.z.shape[1])[[-1] * TUNING.tail_mean_weight**2]
    moves = Moves.along((local, SHIFT, PCN, SHIFT), smallest, np.vstack([lines, v]))
    return replace(moves, directions=np.vstack([moves.directions, gaps]))
