"""The surrogate's error in the probabilities, from posterior draws of y on the sample.

Counting which points change bins would be nearly all noise at the one per cent level. Instead each
draw gives a smooth shift of logit F, which is then applied to the chains' much finer estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import expit, ndtr

from hpcmmc.sampling.events import Events, cumulative
from hpcmmc.sampling.lookup import bin_places, interpolate
from hpcmmc.sampling.step import locate
from hpcmmc.sampling.weighted_sample import EmpiricalCdf, WeightedSample
from hpcmmc.tuning import TUNING

_EMPTY = 1e-155  # stands in for no weight: far below that of any point


@dataclass(frozen=True)
class Valleys:
    """What is added to logit F(y) for a place: bins in a valley of y's law then have room."""

    edges: np.ndarray
    added: np.ndarray

    @staticmethod
    def of(cdf: EmpiricalCdf, edges: np.ndarray) -> Valleys:
        edges = np.unique(edges.clip(cdf.values[0], cdf.values[-1]))
        least = TUNING.valley_width / max(len(edges), 20)
        return Valleys(
            edges, np.cumsum(np.append(0, np.maximum(least - np.diff(cdf.logit(edges)), 0)))
        )

    def place(self, y: np.ndarray, logit: np.ndarray) -> np.ndarray:
        if not self.added.any():
            return logit
        return logit + interpolate(y.ravel(), self.edges, self.added).reshape(y.shape)

    def nodes(self, cdf: EmpiricalCdf, margin: float) -> np.ndarray:
        ends = cdf.logits[0] - margin, cdf.logits[-1] + self.added[-1] + margin
        return np.arange(*ends, TUNING.shift_nodes)


@dataclass(frozen=True)
class SurrogateError:
    valleys: Valleys
    nodes: np.ndarray  # (T,) places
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
        place = self.valleys.place(np.concatenate([[-np.inf], grid, [np.inf]]), logit)
        moved = np.array([logit + np.interp(place, self.nodes, shift) for shift in self.shifts])
        moved = np.sort(moved, axis=1)
        cells = np.where(moved[:, 1:] < 0, np.diff(expit(moved)), -np.diff(expit(-moved)))
        local = self.local[:, np.append(0, np.searchsorted(self.cuts, grid, side="right"))]
        cells = np.maximum(cells * below[-1] + local * mass[:-1], 0) * (mass[:-1] > 0)
        rows = np.column_stack([cells, mass[-1] * self.failing])
        return rows / rows.sum(axis=1, keepdims=True)

    def unsure_beyond(self, y: np.ndarray, cdf: EmpiricalCdf) -> SurrogateError:
        """With some draws whose tails fall far more slowly past these two y.

        That is for a surrogate with too few runs for its own variance to mean much out there.
        """
        within = np.clip(self.nodes, *self.valleys.place(y, cdf.logit(y)))
        beyond, shifts = self.nodes - within, self.shifts.copy()
        for shift in shifts[::8]:
            slow = np.interp(within, self.nodes, shift) + 2 * np.arcsinh(beyond / 2) - beyond
            shift[:] = np.where(beyond * (slow - shift) < 0, slow, shift)
        return replace(self, shifts=shifts)


class Draws(NamedTuple):
    """A sample under R other truths that the runs allow.

    Where a residual spans many levels, a draw would carry points to levels that the sample covers
    with far lighter ones, and show only noise. So such a point goes a part `gain` of its way, and
    what that changes counts 1 / `gain` times.
    """

    y: np.ndarray  # (2 R, n), in pairs with opposite white noise, whose first order cancels
    logit: np.ndarray  # (2 R, n) of those, by the distribution function of the sample
    weight: np.ndarray  # (R, n) factors on the points' weights
    spread: np.ndarray  # (n,) the scale of each point's residual, in logits
    # Draws widen a law on average. That is an error only as far as no residual has been measured.
    unmeasured: float

    @property
    def gain(self) -> np.ndarray:
        return gain_for(self.spread)

    def centred(self, changes: np.ndarray) -> np.ndarray:
        return changes - (1 - self.unmeasured) * changes.mean(axis=0)


def gain_for(spread: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(spread / TUNING.linear_move, 1)


def assess(sample: WeightedSample, draws: Draws, events: Events) -> SurrogateError:
    cdf, valleys = sample.cdf, Valleys.of(sample.cdf, events.edges)
    nodes = valleys.nodes(cdf, 3)
    gaps = (nodes - nodes[0]) / TUNING.shift_smoothing
    blur = toeplitz(ndtr(gaps), ndtr(np.maximum(-gaps, -26)))  # from 1e-149

    def places(y: np.ndarray, logit: np.ndarray) -> np.ndarray:
        return (valleys.place(y, logit) - nodes[0]) / TUNING.shift_nodes

    def binned(place: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return bin_places(place, weight, len(nodes))

    def summed(counts: np.ndarray) -> np.ndarray:
        """The mass below each node, above it, and of failing."""
        failing = np.repeat(counts[:, -1:], len(nodes), axis=1)
        return np.array([counts[:, :-1] @ blur.T, counts[:, :-1] @ blur, failing])

    home, weight = places(sample.y, cdf.logit(sample.y))[None], sample.weight[None]
    heavy = weight / draws.gain
    each, unmoved = binned(places(draws.y, draws.logit), heavy), binned(home, heavy)
    moved = (each[::2] + each[1::2]) / 2 - unmoved + binned(home, weight * (draws.weight - 1))
    centre, moved, unmoved = summed(binned(home, weight)) + _EMPTY, summed(moved), summed(unmoved)
    logs = _log_changes(moved / centre, centre / (unmoved + _EMPTY))
    shifts = draws.centred(logs[0] - logs[1]) @ _smoothing(home[0], draws.spread, nodes).T
    total = np.logaddexp(*(np.log(centre[:2]) + logs[:2]))[:, 0] - np.log(centre[:2, 0, 0].sum())
    failing = np.exp(draws.centred(logs[2, :, 0] - total))
    local = np.zeros((len(shifts), len(events.cuts) + 1))
    shifts = shifts.clip(-TUNING.floor, TUNING.floor)
    smooth = SurrogateError(valleys, nodes, shifts, failing, events.cuts, local, 0.0)
    return _with_counted_error(smooth, sample, draws) if len(events.cuts) else smooth


def _log_changes(relative: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The changes of the log of masses, from `relative` changes by moves of this `gain`.

    A whole move gives the change itself; a loss, which may seem to exceed the mass, is taken as the
    mirror image of a like gain. A small part of a move gives the slope of the log, which holds for
    a factor of about three.
    """
    whole = np.sign(relative) * np.log1p(np.abs(relative))
    logs = gain * whole + (1 - gain) * np.arcsinh(relative)
    return logs.clip(-TUNING.floor, TUNING.floor)


def _smoothing(home: np.ndarray, spread: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A smoother over `nodes`: a residual blurs any change over its own width."""
    finite = np.isfinite(home)
    node = home[finite].astype(int)
    totals = [np.bincount(node, each, len(nodes)) for each in (spread[finite], None)]
    gaps = nodes - nodes[:, None]
    near = toeplitz(np.exp(-np.abs(gaps[0] / TUNING.shift_smoothing).clip(0, 400)))
    width = near @ totals[0] / (near @ totals[1]) - TUNING.linear_move
    width = np.clip(TUNING.residual_blur * width, 1e-3, TUNING.level_range)
    squares = (gaps / width[:, None]) ** 2
    kernel = np.exp(-0.5 * squares, out=np.zeros_like(gaps), where=squares < 100)
    return kernel / kernel.sum(axis=1, keepdims=True)


def _with_counted_error(
    smooth: SurrogateError, sample: WeightedSample, draws: Draws
) -> SurrogateError:
    """Add what plain counting shows, where that stands well above its own noise.

    This finds errors that the smoothing hides, as in a deep valley between two modes of y.
    """
    columns = len(smooth.cuts) + 2
    home, heavy = locate(smooth.cuts, sample.y), sample.weight / draws.gain
    mass = np.bincount(home, sample.weight, columns)
    changes, noise = np.empty((len(draws.weight), columns)), np.zeros(columns)
    for row, (y, factor) in enumerate(zip(draws.y[::2], draws.weight, strict=True)):
        cell = locate(smooth.cuts, y)
        gained = heavy * (cell != home)
        lost = gained - sample.weight * (factor - 1)
        changes[row] = np.bincount(cell, gained, columns) - np.bincount(home, lost, columns)
        noise += np.bincount(cell, gained**2, columns) + np.bincount(home, lost**2, columns)
    seen = mass > 0
    stray = float(changes[:, 1:-2].mean(axis=0) @ ~seen[1:-2])
    changes = draws.centred(changes)
    variance = np.mean(changes**2, axis=0)
    explained = np.mean((smooth.replicates(smooth.cuts, mass) - mass) ** 2, axis=0)
    unexplained = variance - explained - TUNING.counting_noise * noise / len(changes)
    share = np.sqrt(np.maximum(unexplained, 0) / (variance + 1e-300)) * seen
    local = share * changes / np.where(seen, mass, 1)
    return replace(smooth, local=local[:, :-1], stray=stray)


def contributions(
    sample: WeightedSample,
    draws: Draws,
    events: Events,
    masses: np.ndarray,
    urgency: np.ndarray,
) -> np.ndarray:
    """How much each point's uncertainty adds to the relative errors of `masses`, by `urgency`."""
    urgency = np.divide(urgency, masses, out=np.zeros_like(masses), where=urgency > 0)
    cdf, valleys = sample.cdf, Valleys.of(sample.cdf, events.edges)
    nodes = valleys.nodes(cdf, TUNING.shift_nodes)
    cuts, weights = events.intervals.ravel(), np.tile(urgency[:-1], 2)
    inner = (cuts > cdf.values[0]) & (cuts < cdf.values[-1]) & (weights > 0)
    gaps = (
        nodes[:, None] - valleys.place(cuts[inner], cdf.logit(cuts[inner]))
    ) / TUNING.shift_smoothing
    # A point pays each cut's weight for crossing it, measured from the bulk to keep the digits.
    crossing_cost = np.where(cdf.logit(cuts[inner]) > 0, ndtr(gaps), -ndtr(-gaps)) @ weights[inner]
    places = (
        valleys.place(sample.y, cdf.logit(sample.y)),
        valleys.place(draws.y[::2], draws.logit[::2]),
    )
    here, there = (interpolate(t.ravel(), nodes, crossing_cost).reshape(t.shape) for t in places)
    low, high = events.intervals
    held = ((sample.y[:, None] >= low) & (sample.y[:, None] < high)) @ urgency[:-1]
    held[np.isnan(sample.y)] = urgency[-1] / TUNING.failure_slack
    change = np.nan_to_num(np.abs(there - here)) / draws.gain + held * np.abs(draws.weight - 1)
    return np.sqrt(np.mean(np.minimum(change * sample.weight, 1.0) ** 2, axis=0))
