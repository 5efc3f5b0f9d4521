"""The acquisition rule of `gp-mmc`: which true runs to make next."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from hpcmmc.methods.context import Context
from hpcmmc.methods.learner import Errors
from hpcmmc.methods.rules import Stage
from hpcmmc.methods.runs import RunTable
from hpcmmc.methods.state import State
from hpcmmc.sampling.surrogate_error import contributions
from hpcmmc.surrogate import design
from hpcmmc.surrogate.transforms import Space
from hpcmmc.tuning import TUNING

_FAILED = 40  # the logit that stands for a failed run: beyond any level that is usual


def first_design(context: Context, state: State) -> np.ndarray:
    """z in the bulk: as many points as a linear fit needs, and more while all of them fail."""
    inputs, rng, runs = context.inputs, context.rng(state), state.runs
    d, left = inputs.dimension, context.left(state)
    size = min(d + TUNING.design_extra, max(TUNING.least_runs, 2 * left // 3)) - len(runs)
    if state.stage is Stage.START and size > 0:
        if inputs.log_density is not None:
            return inputs.draw(rng, size)
        return TUNING.design_width * design.latin(size, d, rng)
    if np.isnan(runs.y).all() and len(runs) < TUNING.failures_to_give_up + d:
        return inputs.draw(rng, d + TUNING.design_extra)
    return np.zeros((0, d))


class Acquisition:
    """One choice of runs."""

    def __init__(self, context: Context, space: Space, state: State, errors: Errors) -> None:
        self.context, self.space, self.state, self.errors = context, space, state, errors
        self.learning, self.sample, self.left = state.learning, state.sample, context.left(state)
        self.runs, self.rng = training_runs(state.runs.made), context.rng(state, 6)
        # Then the probability of failing is asked for too, and where it happens must be sought.
        self.expects_failure = context.study.model.on_failure != "stop"

    def choose(self) -> tuple[np.ndarray, str]:
        """z and its role: the axes first, then refinements while they are needed, then an audit."""
        learning, radius, z = self.learning, self._radius(), self.runs.z[:0]
        allowed = TUNING.surrogate_share * learning.margin * self.context.settings.precision
        excess = float(self.errors.relative.max()) / allowed
        learning.sure = excess <= 1
        if not self.left:
            return z, "design"
        if not learning.reach or (learning.sure and radius > learning.reach + TUNING.reach_slack):
            known = learning.reach or self.context.study.output.tail
            learning.reach = radius if known else min(radius, TUNING.first_reach)
            learning.audited = False
            z = self._usable(design.axis_points(self.runs.z, learning.reach, self.rng))
            if len(z):
                return z[: max(1, 2 * self.left // 3)], "design"
        if not learning.sure and len(z := self._refinements(excess)):
            return z, "refine"
        return (z if learning.audited and learning.sure else self._audit()), "audit"

    def _radius(self) -> float:
        """How far out, in standard deviations, the rarest probability asked for may arise."""
        least, wanted = TUNING.failure_reach * self.expects_failure, self.errors.wanted
        if tail := self.context.study.output.tail:
            return max(least, TUNING.past_tail - float(ndtri(tail)))
        rarest = self.errors.masses[wanted].min(initial=TUNING.least_rare)
        radius = max(least, TUNING.past_bins - float(ndtri(rarest)))
        return radius if wanted[:-1].all() else max(radius, TUNING.unreached_reach)

    def _refinements(self, excess: float) -> np.ndarray:
        """Points of the sample whose y would take the most from an error `excess` times too large.

        A share come from all levels alike, or kernel and calibration would fit one spot alone.
        """
        sample, errors, wave, rng = self.sample, self.errors, self.state.wave, self.rng
        count, groups = len(self.state.runs.made), self.context.pool.groups
        size = wave or -(-max(TUNING.least_wave, count // TUNING.wave_divisor) // groups) * groups
        size = min(size, max(2 * TUNING.least_wave, count), self.left)
        free = size <= groups and not wave  # a smaller wave would take just as long
        enough = 0.0 if free else TUNING.variance_left / excess**2

        urgency = np.minimum(errors.relative / errors.relative.max() * TUNING.urgency * excess, 1)
        draws = errors.draws[: TUNING.posterior_draws]
        shares = contributions(sample, draws, self.state.events, errors.masses, urgency**2)
        # Priority sampling: the points that add most, and a fair sample of the many others.
        priority = shares / rng.random(len(shares))
        most = min(max(TUNING.candidates, 2 * size), np.count_nonzero(shares))
        if len(rows := np.argsort(-priority)[:most]) == 0:
            return sample.z[rows]
        weight = np.maximum(shares[rows], priority[rows[-1]])
        pairs = max(TUNING.candidate_draws, 2 * size)
        draws = self.learning.surrogate.draws(self.space, sample.z[rows], rng, pairs)
        logits = np.where(np.isnan(draws), _FAILED, sample.cdf.logit(draws))
        every = TUNING.level_run_every
        alike = (len(self.runs) + size) // every - len(self.runs) // every
        chosen = rows[design.greedy_variance_reduction(logits, weight, size - alike, enough)]
        if len(chosen) < size - alike:
            alike = len(chosen) // (every - 1)
        others = np.setdiff1d(sample.resample(errors.levels, alike, rng), chosen)
        return sample.z[np.append(chosen, others)]

    def _audit(self) -> np.ndarray:
        """Far points that hunt for unseen modes, then points from all levels alike."""
        learning, sample, d = self.learning, self.sample, self.context.inputs.dimension
        far = min(TUNING.far_runs[0] + 2 * d, TUNING.far_runs[1])
        alike = min(TUNING.level_runs[0] + d // 2, TUNING.level_runs[1])
        unmet = self.expects_failure and not np.isnan(self.runs.y).any()
        if learning.surrogate.is_constant or (unmet and learning.audits == 0):
            far *= TUNING.far_factor
        elif learning.audits:
            far //= TUNING.far_factor
        else:  # what an earlier study's audit found need not be sought twice
            earlier = self.runs[self.runs.have_role("earlier")]
            share, past_bulk = TUNING.remote
            out = max(share * learning.reach, np.sqrt(d) + past_bulk)
            remote = int(np.sum(np.linalg.norm(earlier.z, axis=1) > out))
            deep = int(np.sum(np.abs(sample.cdf.logit(earlier.y)) > TUNING.tail_start))
            far = max(TUNING.least_audit[0], far - max(remote - 2 * d, 0))
            alike = max(TUNING.least_audit[1], alike - deep)
        far = min(far, max(self.left - alike, self.left // 2))
        outer = self._usable(design.far_points(self.runs.z, learning.reach, far, self.rng))
        learning.far = len(outer)
        rows = np.unique(sample.resample(self.errors.levels, alike, self.rng))
        return np.vstack([outer, sample.z[rows]])

    def _usable(self, z: np.ndarray) -> np.ndarray:
        """Far points, less those where the input law is void or the model is known to fail."""
        inputs = self.context.inputs
        if inputs.log_density is not None and len(z):
            typical = inputs.draw(self.rng, TUNING.typical_draws)
            z = design.within_law(z, inputs.log_density, typical, self.learning.reach)
        return z[~np.isnan(self.learning.surrogate.mean(self.space, z))]


def training_runs(runs: RunTable) -> RunTable:
    """All runs, but of a very long head start only those that cover y's tails evenly."""
    earlier = np.flatnonzero(runs.have_role("earlier"))
    if len(earlier) <= TUNING.most_earlier:
        return runs
    order, failed = earlier[np.argsort(runs.y[earlier])], np.isnan(runs.y[earlier]).sum()
    rank = np.arange(1, len(order) - failed + 1)
    # The k-th run from an end is kept with the chance c / k, and failed runs rank as they come.
    rank = np.append(np.minimum(rank, rank[::-1]), np.arange(1, failed + 1))
    c = brentq(lambda c: np.minimum(c / rank, 1).sum() - TUNING.most_earlier, 0, len(order))
    taken = np.diff(np.floor(np.cumsum(np.minimum(c / rank, 1))), prepend=0) > 0
    return runs[np.setdiff1d(np.arange(len(runs)), order[~taken])]
