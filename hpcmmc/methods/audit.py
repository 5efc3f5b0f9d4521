"""Score true runs against what the surrogate said before it learned them."""

from __future__ import annotations

import numpy as np

from hpcmmc.methods.state import Runs
from hpcmmc.sampling.cloud import Scale
from hpcmmc.sampling.question import Question

_SURPRISE = 4.0  # standard deviations
_HARMFUL = 5.0  # times the precision, in logits


def scores(runs: Runs) -> np.ndarray:
    """Each run's error in its own predicted standard deviations; NaN where it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.abs(runs.y - runs.predicted) / runs.predicted_std


def calibration(runs: Runs) -> float:
    """The factor, at least 1, on the surrogate's spread that its recent predictions call for.

    One wild miss counts for little: it changed the surrogate, and it fails an audit by itself.
    """
    recent = scores(runs)
    recent = recent[~np.isnan(recent)]
    recent = recent[-max(16, len(recent) // 4) :]
    if len(recent) < 4:
        return 2.0
    capped = np.minimum(recent, max(_SURPRISE, 4 * np.median(recent)))
    return float(np.clip(np.sqrt(np.mean(capped**2)), 1, 10))


def surprises(
    runs: Runs, factor: float, scale: Scale, question: Question, precision: float
) -> np.ndarray:
    """Which runs missed by more than both the calibrated spread and the precision allow."""
    low, high = (np.clip(y, *question.limits) for y in (runs.y, runs.predicted))
    ends = scale.logit(
        question.cuts[(question.cuts > scale.values[0]) & (question.cuts < scale.values[-1])]
    )
    span = ends.min(initial=0) - 1, ends.max(initial=0) + 1
    moved = np.abs(np.clip(scale.logit(low), *span) - np.clip(scale.logit(high), *span))
    crossed = np.searchsorted(question.cuts, low) != np.searchsorted(question.cuts, high)
    unheard_of = (low < scale.values[0]) | (low > scale.values[-1])
    harmful = (moved > _HARMFUL * precision) | (crossed & unheard_of)
    return harmful & (scores(runs) > _SURPRISE * factor)
