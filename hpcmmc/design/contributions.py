"""How much each point of the sample adds to the errors of the answers that are asked for."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmmc.estimator.emulator import Emulator
from hpcmmc.state.learner import Errors
from hpcmmc.tuning import TUNING

_MOVES = ndtri((np.arange(8) + 0.5) / 8)  # standard deviations: they stand for a normal law
_NODES = 400  # of a table over all logits: several to each blur, down to 1e-30


def contributions(emulator: Emulator, errors: Errors, urgency: np.ndarray) -> np.ndarray:
    """The root mean square change that each point makes in the relative errors, by `urgency`."""
    sample = errors.sample
    events = errors.events
    masses = errors.masses
    draws = errors.draws
    cdf = sample.cdf
    urgency = np.divide(urgency, masses, out=np.zeros_like(masses), where=urgency > 0)
    low, high = events.intervals
    held = ((sample.y[:, None] >= low) & (sample.y[:, None] < high)) @ urgency[:-1]
    held[np.isnan(sample.y)] = urgency[-1] / TUNING.failure_slack
    by_region = np.minimum(held * sample.weight * np.abs(draws.weight - 1), 1)

    # A point pays each cut's weight for crossing it, measured from the bulk to keep the digits.
    cuts = events.intervals.ravel()
    weights = np.tile(urgency[:-1], 2)
    inner = (cuts > cdf.values[0]) & (cuts < cdf.values[-1]) & (weights > 0)
    first, last = cdf.logit(cdf.values[[0, -1]])
    nodes = np.linspace(first, last, _NODES)
    gaps = (nodes[:, None] - cdf.logit(cuts[inner])) / TUNING.heap_width
    table = np.where(cdf.logit(cuts[inner]) > 0, ndtr(gaps), -ndtr(-gaps)) @ weights[inner]
    moved = emulator.changed(sample.z, np.outer([0, *_MOVES], draws.gain * draws.std))
    cost = np.nan_to_num(np.interp(cdf.logit(moved), nodes, table))
    by_value = np.minimum(np.abs(cost[1:] - cost[0]) * sample.weight / draws.gain, 1)
    return np.sqrt(np.mean(by_region**2, axis=0) + np.mean(by_value**2, axis=0))
