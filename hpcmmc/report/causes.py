"""What causes a tail: the inputs given that y lies beyond a threshold, and which matter most."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from hpcmmc.estimator.interval import Interval, around
from hpcmmc.record import Record, Samples
from hpcmmc.report.estimate import OutOfRange

FEWEST_EFFECTIVE = 20  # draws in the tail, for a ranking
FEWEST_GROUPS = 4
MOST_BLOCKS = 16  # of independent chains, for the jackknife


@dataclass(frozen=True)
class Cause:
    """One input's part in a tail.

    A score is the input's value on the scale that makes its law standard normal. For one linear
    failure mode far out, the importances tend to FORM's importance factors. Their errors come from
    a jackknife over the chains, so they leave out the surrogate's error.
    """

    name: str  #: The input's name.
    text: str  #: Its likeliest text in the tail, if its values are texts.
    importance: float  #: Its share of the inputs' summed squared displacements.
    importance_error: float  #: The standard error of that.
    #: How far its scores move from its law to the tail, root mean square: the 2-Wasserstein
    #: distance.
    displacement: float
    mean_score: float  #: The mean of its scores in the tail.
    std_score: float  #: Their standard deviation.
    share_high: float  #: How often, in the tail, it is in the top tenth of its own law.
    share_low: float  #: How often it is in the bottom tenth.
    low: float  #: Its 5% point in the tail.
    median: float  #: Its median in the tail.
    high: float  #: Its 95% point in the tail.
    importance_interval: Interval  #: The 95% interval of the importance.


def tail_samples(record: Record, threshold: float, side: str) -> Samples:
    """The draws with y > threshold ("above") or y <= threshold ("below"); weights sum to 1."""
    samples = record.samples
    if samples is None:
        raise OutOfRange("this result holds no input samples yet")
    inside = samples.y > threshold if side == "above" else samples.y <= threshold
    if record.on_failure == side:
        inside |= np.isnan(samples.y)
    inside &= samples.weight > 0
    if not inside.any():
        raise OutOfRange(
            f"no stored sample has y {side} {threshold:g}. Choose a threshold nearer the bulk, "
            "or run again with a range that covers this one."
        )
    weight = samples.weight[inside] / samples.weight[inside].sum()
    kept = {name: array[inside] for name, array in vars(samples).items() if array is not None}
    return Samples(**kept | {"weight": weight})


def tail_in_blocks(
    record: Record, threshold: float, side: str, ranked: str
) -> tuple[Samples, np.ndarray]:
    """`tail_samples`, and for a jackknife its weights: whole, then with each block left out."""
    tail = tail_samples(record, threshold, side)
    effective = 1 / np.sum(tail.weight**2)
    block = np.unique(tail.group, return_inverse=True)[1] % MOST_BLOCKS
    blocks = int(block.max()) + 1
    if effective < FEWEST_EFFECTIVE or blocks < FEWEST_GROUPS:
        raise OutOfRange(
            f"the samples with y {side} {threshold:g} are too few to rank {ranked} (worth "
            f"{effective:.0f} draws). Choose a threshold nearer the bulk."
        )
    weights = np.vstack([tail.weight, tail.weight * (block != np.arange(blocks)[:, None])])
    return tail, weights / weights.sum(axis=1, keepdims=True)


def rank_inputs(record: Record, threshold: float, side: str) -> list[Cause]:
    """The random inputs, by how far the tail moves each one's law (2-Wasserstein, in scores).

    A shift of the mean alone would miss an input that matters at both ends, or in one mode of
    several. For one linear mode far out, the importances tend to FORM's importance factors.
    """
    tail, weights = tail_in_blocks(record, threshold, side, "the inputs")
    scores, blocks = normal_scores(record, tail), len(weights) - 1
    squared = np.column_stack([_squared_displacement(column, weights) for column in scores.T])
    shares = squared / squared.sum(axis=1, keepdims=True)
    # Noise alone displaces every input a little, which the jackknife's variance does not show.
    bias = (blocks - 1) * (shares[1:].mean(axis=0) - shares[0])
    errors = np.hypot(np.sqrt((blocks - 1) * shares[1:].var(axis=0)), bias)
    causes = []
    for i, name in enumerate(record.random_names):
        score, values = scores[:, i], tail.x[:, record.names.index(name)]
        mean = tail.weight @ score
        order = np.argsort(values)
        figures = (
            shares[0, i],
            errors[i],
            np.sqrt(squared[0, i]),
            mean,
            np.sqrt(tail.weight @ (score - mean) ** 2),
            tail.weight @ (score > ndtri(0.9)),
            tail.weight @ (score < ndtri(0.1)),
            *np.interp([0.05, 0.5, 0.95], _midranks(tail.weight[order]), values[order]),
        )
        texts = record.texts.get(name, ("",))
        places = values.clip(0, len(texts) - 1).astype(int)
        likeliest = texts[np.bincount(places, tail.weight).argmax()]
        fields: list[Any] = [*map(float, figures), around(shares[0, i], errors[i])]
        causes.append(Cause(name, likeliest, *fields))
    return sorted(causes, key=lambda cause: -cause.importance)


def normal_scores(record: Record, tail: Samples) -> np.ndarray:
    """The tail's inputs, each on the scale that makes its own law standard normal."""
    everything = record.samples
    if everything is None or not any(map(record.study.get, ("log_density", "observation"))):
        return tail.z
    # A log-density or a posterior has no known marginals: the weighted draws stand in for them.
    columns = []
    for column in map(record.names.index, record.random_names):
        values, wanted = everything.x[:, column], tail.x[:, column]
        order = np.argsort(values)
        weight = np.maximum(everything.weight[order], 1e-300)
        below, above = _midranks(weight), _midranks(weight[::-1])[::-1]
        score = np.where(below < above, ndtri(below), -ndtri(above))
        columns.append(np.interp(wanted, values[order], score))
    return np.column_stack(columns)


def _midranks(weight: np.ndarray) -> np.ndarray:
    return np.cumsum(weight) - weight / 2


def _squared_displacement(score: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The squared 2-Wasserstein distance from N(0, 1), for each row of weights."""
    order = np.argsort(score)
    score, weights = score[order], weights[:, order]
    cuts = ndtri(np.clip(np.cumsum(weights, axis=1)[:, :-1], 0, 1))
    density = np.pad(np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), ((0, 0), (1, 1)))
    return np.maximum(weights @ score**2 + 2 * np.diff(density, axis=1) @ score + 1, 1e-300)
