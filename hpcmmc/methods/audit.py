"""Score true runs against what the surrogate said before it learned them."""

from __future__ import annotations

import numpy as np

from hpcmmc.methods.state import Runs
from hpcmmc.sampling.cloud import Scale
from hpcmmc.sampling.question import Question

_CAUTION = 1.2  # for the choice of kernel and structure, which the posterior takes as known
_LEAST_SHARE = 0.2
_NEAR = 3.0  # logits
_CAP = 6.0
_SURPRISE = 4.0  # standard deviations
_HARMFUL = 5.0  # times the precision, in logits


def scores(runs: Runs) -> np.ndarray:
    """Each run's error in its own predicted standard deviations; NaN where it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (runs.y - runs.predicted) / runs.predicted_std


def calibration(runs: Runs, scale: Scale, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What recent predictions near each y say of the surrogate's spread there.

    Returns a factor on the spread, and the share of it by which whole levels of y may be off
    together. A Gaussian process takes its errors to average out; a wrong kernel's do not.
    One wild miss counts for little: it changed the surrogate, and it fails an audit by itself.
    """
    scored = runs[~np.isnan(scores(runs))]
    recent = scored[-max(24, len(scored) // 3) :]
    if len(recent) < 4:
        return np.full(len(y), 2.5), np.full(len(y), 0.6)
    cap = max(_CAP, 4 * min(float(np.median(np.abs(scores(recent)))), 5))
    errors = np.clip(scores(recent), -cap, cap)
    nodes = np.arange(scale.logits[0], scale.logits[-1] + 1)
    near = np.exp(-0.5 * ((nodes[:, None] - scale.logit(recent.predicted)) / _NEAR) ** 2)
    count = near.sum(axis=1) + 2
    factor = np.sqrt(np.maximum((near @ errors**2 + 2 * np.mean(errors**2)) / count, 1))
    share = np.hypot(_LEAST_SHARE, near @ errors / count / factor)
    logit = np.nan_to_num(scale.logit(y))
    return _CAUTION * np.interp(logit, nodes, factor), np.interp(logit, nodes, share)


def leanings(scale: Scale, y: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, n) standard normal values that change slowly from level to level."""
    nodes = np.arange(scale.logits[0], scale.logits[-1] + _NEAR, _NEAR)
    basis = np.exp(-0.5 * ((nodes[:, None] - np.nan_to_num(scale.logit(y))) / _NEAR) ** 2)
    return rng.standard_normal((draws, len(nodes))) @ (basis / np.linalg.norm(basis, axis=0))


def surprises(
    runs: Runs, factor: np.ndarray, scale: Scale, question: Question, precision: float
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
    return harmful & (np.abs(scores(runs)) > _SURPRISE * factor / _CAUTION)
