"""Score true runs against what the surrogate said before it learned them."""

from __future__ import annotations

import numpy as np

from hpcmmc.methods.runs import RunTable
from hpcmmc.methods.state import State
from hpcmmc.sampling.weighted_sample import EmpiricalCdf
from hpcmmc.surrogate.transforms import Space
from hpcmmc.tuning import TUNING


def scores(runs: RunTable) -> np.ndarray:
    """Each run's error in its own predicted standard deviations; NaN where it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (runs.y - runs.predicted) / runs.predicted_std


def calibration(runs: RunTable, cdf: EmpiricalCdf, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What recent predictions near each y say of the posterior standard deviation there.

    Returns a factor on it, and the share of it by which whole levels of y may be off together.
    A Gaussian process takes its errors to average out; a wrong kernel's do not.
    One wild miss counts for little: it changed the surrogate, and it fails an audit by itself.
    """
    scored = runs[~np.isnan(scores(runs))]
    recent = scored[-max(TUNING.recent_runs, len(scored) // 3) :]
    if len(recent) < TUNING.least_scored:
        unscored = TUNING.unscored_inflation, TUNING.unaudited_common_share
        return np.full(len(y), unscored[0]), np.full(len(y), unscored[1])
    cap = np.clip(TUNING.surprise * np.median(np.abs(scores(recent))), *TUNING.score_caps)
    errors = np.clip(scores(recent), -cap, cap)
    nodes = np.arange(cdf.logits[0], cdf.logits[-1] + 1)
    near, prior = _nearness(nodes, cdf.logit(recent.predicted)), TUNING.prior_scores
    count = near.sum(axis=1) + prior
    factor = np.sqrt(np.maximum((near @ errors**2 + prior * np.mean(errors**2)) / count, 1))
    share = np.hypot(TUNING.least_common_share, near @ errors / count / factor)
    logit = np.nan_to_num(cdf.logit(y))
    return TUNING.inflation * np.interp(logit, nodes, factor), np.interp(logit, nodes, share)


def level_biases(cdf: EmpiricalCdf, y: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """(n, len(y)) standard normal values that change slowly from level to level."""
    nodes = np.arange(cdf.logits[0], cdf.logits[-1] + TUNING.level_range, TUNING.level_range)
    basis = _nearness(nodes, np.nan_to_num(cdf.logit(y)))
    return rng.standard_normal((n, len(nodes))) @ (basis / np.linalg.norm(basis, axis=0))


def _nearness(nodes: np.ndarray, logits: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * ((nodes[:, None] - logits) / TUNING.level_range) ** 2)


def score_new_runs(state: State, precision: float) -> bool:
    """Judge an audit, if the new runs were one. Returns whether any of them was a surprise.

    A surprise misses by more than both the calibrated error and the precision allow.
    """
    learning, runs, cuts = state.learning, state.runs.made, state.events.cuts
    new, far = runs[learning.learned :], slice(learning.far)
    if len(state.sample) == 0 or len(new) == 0:
        return False
    cdf = state.sample.cdf
    factor = calibration(runs[: learning.learned], cdf, new.predicted)[0]
    true, predicted = (np.clip(y, *state.events.limits) for y in (new.y, new.predicted))
    ends = cdf.logit(cuts[(cuts > cdf.values[0]) & (cuts < cdf.values[-1])])
    span = ends.min(initial=0) - 1, ends.max(initial=0) + 1
    moved = np.abs(np.clip(cdf.logit(true), *span) - np.clip(cdf.logit(predicted), *span))
    crossed = np.searchsorted(cuts, true) != np.searchsorted(cuts, predicted)
    matters = (moved > TUNING.miss_that_matters * precision) | (crossed & cdf.is_beyond(true))
    missed = matters & (np.abs(scores(new)) > TUNING.surprise * factor / TUNING.inflation)
    if new.have_role("audit")[0]:
        missed[learning.far :] |= (np.isnan(new.y) != np.isnan(new.predicted))[learning.far :]
        # Far out, only a miss that could be a new mode counts: one that lands in a tail.
        deep = min(learning.reach**2 / 4, np.abs(cdf.logits[[0, -1]]).max() / 2)
        missed[far] &= cdf.is_beyond(new.y[far]) | (np.abs(cdf.logit(new.y[far])) > deep)
        learning.audits += 1
        learning.audited = len(new) - learning.far >= TUNING.least_scored
    learning.audited &= not missed.any()
    return bool(missed.any())


def hard_bounds(state: State, space: Space, rng: np.random.Generator) -> tuple[float, float]:
    """The most extreme y of the runs, on each side where the surrogate's passes it only just.

    That is how a bound of y looks: the overshoot is small, and within the surrogate's own error.
    So holding y to the runs costs little even where there is no bound.
    """
    sample, runs = state.sample, state.runs.made
    rows = [np.nanargmin(sample.y), np.nanargmax(sample.y)]
    ends, seen = sample.y[rows], np.array([np.nanmin(runs.y), np.nanmax(runs.y)])
    std = state.learning.surrogate.std(space, sample.z[rows], rng)
    error = TUNING.overshoot_errors * (calibration(runs, sample.cdf, ends)[0] * std)
    most = np.minimum(error, TUNING.overshoot_share * np.abs(ends - sample.cdf.value(0.0)))
    low, high = np.where(np.abs(ends - seen) <= most, seen, [-np.inf, np.inf])
    return low, high
