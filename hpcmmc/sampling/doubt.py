"""The surrogate's error in the probabilities, from posterior draws of y on the cloud.

Counting which points change bins would be nearly all noise at the one per cent level. Instead each
draw gives a smooth shift of logit F, which is then applied to the chains' much finer estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from hpcmmc.sampling.cloud import Cloud
from hpcmmc.sampling.question import FAILURE_SLACK, Question, cumulative
from hpcmmc.sampling.tables import bin_pairs, interpolate

_NODE = 0.25  # logits between the nodes of a shift
_BLUR = 0.5  # standard deviation of the smoothing, in logits


@dataclass(frozen=True)
class Doubt:
    nodes: np.ndarray  # (T,) logits
    shifts: np.ndarray  # (draws, T)
    failing: np.ndarray  # (draws,) factors on the odds of failing
    stray: float  # the mean mass that draws put in bins which the surrogate's mean never reaches

    def replicates(self, mass: np.ndarray) -> np.ndarray:
        """Cell masses under each draw."""
        below, above = cumulative(mass[:-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            logit = np.nan_to_num(np.log(below) - np.log(above), posinf=700, neginf=-700)
        moved = np.array([logit + np.interp(logit, self.nodes, shift) for shift in self.shifts])
        moved = np.sort(moved, axis=1)
        cells = np.where(moved[:, 1:] < 0, np.diff(expit(moved)), -np.diff(expit(-moved)))
        rows = np.column_stack([cells * (mass[:-1] > 0) * below[-1], mass[-1] * self.failing])
        return rows / rows.sum(axis=1, keepdims=True)


def assess(cloud: Cloud, draws: np.ndarray, question: Question) -> Doubt:
    """`draws` (2 R, n) come in pairs with opposite white noise, whose first order cancels."""
    scale = cloud.scale
    nodes = np.arange(scale.logits[0] - 3, scale.logits[-1] + 3, _NODE)
    blur = ndtr(np.maximum((nodes[:, None] - nodes) / _BLUR, -20))

    def smooth_logits(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        binned = bin_pairs((scale.logit(rows) - nodes[0]) / _NODE, cloud.weight, len(nodes))
        counts = binned[:, :-1] + 1e-100
        odds = binned[:, -1] / counts.sum(axis=1)
        return np.log(counts @ blur.T) - np.log(counts @ blur), odds

    centre, odds = smooth_logits(cloud.y[None])
    logits, drawn_odds = smooth_logits(draws)
    failing = drawn_odds / odds if odds[0] else np.ones(len(logits))
    unreached = np.concatenate([[False], scale.between(question.cuts)[1:-1] == 0, [False]])
    stray = 0.0
    if unreached.any():
        stray = float(np.mean(unreached[np.searchsorted(question.cuts, draws)] @ cloud.weight))
    return Doubt(nodes, np.clip(logits - centre, -25, 25), failing, stray)


def harm(
    cloud: Cloud, draws: np.ndarray, question: Question, masses: np.ndarray, urgency: np.ndarray
) -> np.ndarray:
    """How much each point's uncertainty adds to the relative errors of `masses`, by `urgency`."""
    urgency = np.divide(urgency, masses, out=np.zeros_like(masses), where=urgency > 0)
    scale = cloud.scale
    nodes = np.arange(scale.logits[0], scale.logits[-1] + _NODE, _NODE)
    cuts, weights = question.intervals.ravel(), np.tile(urgency[:-1], 2)
    inner = (cuts > scale.values[0]) & (cuts < scale.values[-1]) & (weights > 0)
    gaps = (nodes[:, None] - scale.logit(cuts[inner])) / _BLUR
    # A point pays each cut's weight for crossing it, measured from the bulk to keep the digits.
    toll = np.where(scale.logit(cuts[inner]) > 0, ndtr(gaps), -ndtr(-gaps)) @ weights[inner]
    here, there = (
        interpolate(scale.logit(y).ravel(), nodes, toll).reshape(y.shape) for y in (cloud.y, draws)
    )
    change = np.abs(there - here)
    flips = np.isnan(draws) != np.isnan(cloud.y)
    if flips.any():
        low, high = question.intervals
        values = np.where(np.isnan(draws), cloud.y, draws)[flips][:, None]
        lost = ((values >= low) & (values < high)) @ urgency[:-1]
        change[flips] = lost + urgency[-1] / FAILURE_SLACK
    change = np.nan_to_num(change) * cloud.weight
    return np.sqrt(np.mean(np.minimum(change, 1.0) ** 2, axis=0))
