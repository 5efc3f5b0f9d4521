"""The surrogate's error in the probabilities, from posterior draws of y on the sample.

Counting which points change bins would be nearly all noise at the one per cent level. Instead each
draw gives a smooth shift of logit F, which is then applied to the chains' much finer estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtr

from hpcmmc.sampling.events import Events, cumulative
from hpcmmc.sampling.lookup import bin_pairs, interpolate
from hpcmmc.sampling.step import locate
from hpcmmc.sampling.weighted_sample import WeightedSample
from hpcmmc.tuning import TUNING

_EMPTY = 1e-155  # stands in for no weight: far below that of any point


@dataclass(frozen=True)
class SurrogateError:
    nodes: np.ndarray  # (T,) logits
    shifts: np.ndarray  # (draws, T)
    failing: np.ndarray  # (draws,) factors on the odds of failing
    cuts: np.ndarray  # (B - 1,) of y
    local: np.ndarray  # (draws, B) relative changes between the cuts, too sharp for a shift
    stray: float  # the mean mass that draws put in bins which the surrogate's mean never reaches

    def replicates(self, grid: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The masses of a Distribution's columns under each draw."""
        below, above = cumulative(mass[:-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            logit = np.nan_to_num(np.log(below) - np.log(above), posinf=700, neginf=-700)
        moved = np.array([logit + np.interp(logit, self.nodes, shift) for shift in self.shifts])
        moved = np.sort(moved, axis=1)
        cells = np.where(moved[:, 1:] < 0, np.diff(expit(moved)), -np.diff(expit(-moved)))
        local = self.local[:, np.append(0, np.searchsorted(self.cuts, grid, side="right"))]
        cells = np.maximum(cells * below[-1] + local * mass[:-1], 0) * (mass[:-1] > 0)
        rows = np.column_stack([cells, mass[-1] * self.failing])
        return rows / rows.sum(axis=1, keepdims=True)

    def unsure_beyond(self, logits: np.ndarray) -> SurrogateError:
        """With some draws whose tails fall far more slowly past these two logits.

        That is for a surrogate with too few runs for its own variance to mean much out there.
        """
        beyond = self.nodes - np.clip(self.nodes, *logits)
        shifts = self.shifts.copy()
        shifts[::8] = 2 * np.arcsinh(beyond / 2) - beyond
        return replace(self, shifts=shifts)


def assess(sample: WeightedSample, draws: np.ndarray, events: Events) -> SurrogateError:
    """`draws` (2 R, n) come in pairs with opposite white noise, whose first order cancels."""
    cdf = sample.cdf
    nodes = np.arange(cdf.logits[0] - 3, cdf.logits[-1] + 3, TUNING.shift_nodes)
    blur = ndtr(np.maximum((nodes[:, None] - nodes) / TUNING.shift_smoothing, -26))  # from 1e-149

    def smooth_logits(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = (cdf.logit(rows) - nodes[0]) / TUNING.shift_nodes
        binned = bin_pairs(places, sample.weight, len(nodes))
        counts = binned[:, :-1] + _EMPTY
        odds = binned[:, -1] / counts.sum(axis=1)
        return np.log(counts @ blur.T) - np.log(counts @ blur), odds

    centre, odds = smooth_logits(sample.y[None])
    logits, drawn_odds = smooth_logits(draws)
    failing = drawn_odds / odds if odds[0] else np.ones(len(logits))
    cuts, shifts = events.cuts, np.clip(logits - centre, -25, 25)
    local = np.zeros((len(shifts), len(cuts) + 1))
    smooth = SurrogateError(nodes, shifts, failing, cuts, local, 0.0)
    return _with_counted_error(smooth, sample, draws[::2]) if len(cuts) else smooth


def _with_counted_error(
    smooth: SurrogateError, sample: WeightedSample, draws: np.ndarray
) -> SurrogateError:
    """Add what plain counting shows, where that stands well above its own noise.

    This finds errors that the smoothing hides, as in a deep valley between two modes of y.
    """
    columns = len(smooth.cuts) + 2
    home = locate(smooth.cuts, sample.y)
    mass = np.bincount(home, sample.weight, columns)
    counted, noise = np.empty((len(draws), columns)), np.zeros(columns)
    for row, y in enumerate(draws):
        cell = locate(smooth.cuts, y)
        counted[row] = np.bincount(cell, sample.weight, columns)
        squares = (cell != home) * sample.weight**2 / len(draws)
        noise += np.bincount(cell, squares, columns) + np.bincount(home, squares, columns)
    variance = np.mean((counted - mass) ** 2, axis=0)
    explained = np.mean((smooth.replicates(smooth.cuts, mass) - mass) ** 2, axis=0)
    seen = mass > 0
    unexplained = np.maximum(variance - explained - TUNING.counting_noise * noise, 0)
    share = np.sqrt(unexplained / (variance + 1e-300)) * seen
    local = share * (counted - mass) / np.where(seen, mass, 1)
    stray = float(counted[:, 1:-2].mean(axis=0) @ ~seen[1:-2])
    return replace(smooth, local=local[:, :-1], stray=stray)


def contributions(
    sample: WeightedSample,
    draws: np.ndarray,
    events: Events,
    masses: np.ndarray,
    urgency: np.ndarray,
) -> np.ndarray:
    """How much each point's uncertainty adds to the relative errors of `masses`, by `urgency`."""
    urgency = np.divide(urgency, masses, out=np.zeros_like(masses), where=urgency > 0)
    cdf = sample.cdf
    nodes = np.arange(cdf.logits[0], cdf.logits[-1] + TUNING.shift_nodes, TUNING.shift_nodes)
    cuts, weights = events.intervals.ravel(), np.tile(urgency[:-1], 2)
    inner = (cuts > cdf.values[0]) & (cuts < cdf.values[-1]) & (weights > 0)
    gaps = (nodes[:, None] - cdf.logit(cuts[inner])) / TUNING.shift_smoothing
    # A point pays each cut's weight for crossing it, measured from the bulk to keep the digits.
    crossing_cost = np.where(cdf.logit(cuts[inner]) > 0, ndtr(gaps), -ndtr(-gaps)) @ weights[inner]
    logits = cdf.logit(sample.y), cdf.logit(draws)
    here, there = (interpolate(t.ravel(), nodes, crossing_cost).reshape(t.shape) for t in logits)
    change = np.abs(there - here)
    flips = np.isnan(draws) != np.isnan(sample.y)
    if flips.any():
        low, high = events.intervals
        values = np.where(np.isnan(draws), sample.y, draws)[flips][:, None]
        lost = ((values >= low) & (values < high)) @ urgency[:-1]
        change[flips] = lost + urgency[-1] / TUNING.failure_slack
    change = np.nan_to_num(change) * sample.weight
    return np.sqrt(np.mean(np.minimum(change, 1.0) ** 2, axis=0))
