"""The learner of `gp-mmc`: a surrogate that gets runs until it is accurate and audited."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from hpcmmc.design import audit, cheap, forecast, guides, points
from hpcmmc.design.acquisition import (
    Acquisition,
    first_design,
    is_unexplained,
    training_runs,
)
from hpcmmc.design.random_runs import random_points
from hpcmmc.design.sizes import wave_size
from hpcmmc.estimator import count
from hpcmmc.estimator.draws import Draws, draw
from hpcmmc.estimator.fit import Fit
from hpcmmc.estimator.flows import CellMasses
from hpcmmc.estimator.grid import grazed_limits, held_to_bounds
from hpcmmc.estimator.idle import idle_inputs
from hpcmmc.estimator.measuring import measure
from hpcmmc.estimator.quality import fit_quality
from hpcmmc.estimator.surrogate_error import assess
from hpcmmc.planner import observing, updating
from hpcmmc.record import OF_EVIDENCE
from hpcmmc.runs.table import RunTable
from hpcmmc.sampling import ladder
from hpcmmc.sampling.chains import Function, Levels
from hpcmmc.sampling.levels import find_ends, tail_directions
from hpcmmc.sampling.weighted_sample import NO_SAMPLE, WeightedSample, widen
from hpcmmc.state.context import Context, Stream
from hpcmmc.state.learner import Errors, require_a_value
from hpcmmc.state.rules import Stage
from hpcmmc.state.state import State
from hpcmmc.surrogate.cheap import Cheap
from hpcmmc.surrogate.choice import learn
from hpcmmc.surrogate.kinds.extreme.search import governing_responses
from hpcmmc.surrogate.regressor import Basis
from hpcmmc.tuning import TUNING

EARLIER = (
    "If the runs in run.earlier came from another version of the model, or in other units, no "
    "budget will be enough: check that first."
)
FLAT = "Every model run gave the same y, to within round-off."


class ActiveLearner:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.rng = context.rng
        self.inputs = context.inputs
        self.space = context.space
        self.emulator = context.emulator
        self.likelihood = context.likelihood

    def ask(self, state: State, errors: Errors | None) -> tuple[State, RunTable]:
        if errors is None:
            if self.context.cheap_journal and (due := cheap.due_runs(self.context, state)):
                return state, due
            state = guides.reviewed(self.context, state)
            runs = first_design(self.context, state)
            if self.context.rolling and len(runs):  # more, for the groups to go on with
                spare = wave_size(self.context, state, TUNING.wave_divisors[0])
                runs = runs.plus(
                    self.context.drawn(self.rng(state, Stream.SPARE_RUNS), spare, "refine")
                )
        else:
            state, runs = Acquisition(self.context, self.emulator(state), state, errors).choose()
        runs = runs[: self.context.unplanned(state)]
        runs = self.with_predictions(state, runs)
        if errors and len(runs) and self.context.cheap_journal:
            size = cheap.random_count(self.context, state.with_runs(runs))
            d = self.inputs.dimension
            rng = self.rng(state, Stream.CHEAP_RUNS)
            z = random_points(errors, d, size, rng)[0][:, :d]
            runs = runs.plus(self.context.planned(z, cheap.RANDOM).as_cheap())
        return state, runs

    def with_predictions(self, state: State, runs: RunTable) -> RunTable:
        if not (len(runs) and (surrogate := state.learning.surrogate).is_fitted):
            return runs
        predicted = np.clip(surrogate.mean(self.space, runs.z), *surrogate.limits)
        std = surrogate.std(self.space, runs.z, self.rng(state, Stream.PREDICTIONS))
        if known := self.emulator(state).known:
            rows, y = known.find(self.space.coordinates(runs.z, surrogate.physical))
            predicted[rows] = y
            std[rows] = 0.0
        return replace(runs, predicted=predicted, predicted_std=std)

    def tell(self, state: State) -> State:
        runs = state.runs.made
        require_a_value(runs.y)
        state, surprised = audit.score_new_runs(state, self.context.settings.precision)
        if observing.is_surprised(self.context, state):
            state, surprised = state.with_trust(audited=False), True
        if not state.learning.surrogate.is_fitted or state.learning.learned < len(runs):
            # The last fit is the one that answers, so every kind is tried for it.
            stale = len(runs) > TUNING.search_growth**0.5 * state.learning.surrogate.rivalled
            state = self._learned(state, surprised or (stale and not self.context.left(state)))
        return self.with_sample_renewed(state)

    def _learned(self, state: State, surprised: bool) -> State:
        """With a surrogate of all runs, and the law of its residuals."""
        old = state.learning.surrogate
        runs = training_runs(state.runs.made)
        rng = self.rng(state)
        state, known = self._fitted(state, runs, rng, surprised)
        surrogate = state.learning.surrogate
        if old.is_fitted and old.is_constant and not surrogate.is_constant:
            state = state.with_trust(audited=False, audits=0)
        state = state.with_learning(learned=len(state.runs.made), residuals=())
        if observed := self.context.study.observed:
            state = observing.fitted(self.context, state, runs, rng, surprised)
        if not state.ladder:  # or else the last posterior will do: the next has the residuals too
            state = self.with_sample_renewed(state)
        density = np.where(runs.are_random, runs.density, np.nan)
        made = (runs.z, runs.y, density)
        residuals = measure(surrogate, self.space, state.sample, made, rng, known)
        state = state.with_learning(residuals=residuals)
        return observing.measured(self.context, state, runs, rng) if observed else state

    def _fitted(
        self, state: State, runs: RunTable, rng: np.random.Generator, surprised: bool
    ) -> tuple[State, Cheap | None]:
        """Renew the surrogate, with no guide that proves blind. Also the cheap model's part."""
        context = self.context
        while True:
            known = None
            if guides.follows_cheap(context, state):
                state = cheap.refitted(context, state, self.space, rng)
                known = cheap.known(context, state, runs)
            trusted = guides.uses_gradient(context, state)
            gradient = guides.gradients(context, runs, context.layout) if trusted else None
            surrogate = learn(
                state.learning.surrogate,
                self.space,
                runs.z,
                runs.y,
                rng,
                surprised,
                state.events.span,
                observing.responses_of(context, context.study.output, runs),
                gradient,
                known,
            )
            state = state.with_learning(surrogate=surrogate)
            faults = guides.blindness(state, self.space, runs, known)
            state = guides.reviewed(context, state.with_trust(faults=state.trust.faults + faults))
            if not faults:
                return state, known
            surprised = True

    def with_sample_renewed(self, state: State) -> State:
        """Give it as many values ε as the emulator takes, and the emulator's y."""
        if likelihood := self.likelihood(state):
            return updating.renewed(self.context, state, likelihood, _is_rounded(state))
        sample = state.sample
        emulator = self.emulator(state)
        if len(sample):
            width = self.inputs.dimension + emulator.columns
            fresh = self.rng(state, Stream.RESIDUALS).standard_normal(
                (len(sample), emulator.columns)
            )
            z = np.hstack([sample.z, fresh])[:, :width].copy()
            state = replace(state, sample=replace(sample, z=z, y=self.response(state)(z)))
        if np.isnan(state.sample.y).all():
            no_levels = Levels(np.zeros(0), np.zeros(2))
            state = self.widened(state, NO_SAMPLE, no_levels)
        return state

    def response(self, state: State) -> Function:
        return partial(self.likelihood(state) or self.emulator(state), rounded=_is_rounded(state))

    def exchange(self, state: State, steps: int, ended: bool) -> State:
        """The chains make no runs."""
        return state

    def diagnostics(self, state: State, starved: bool) -> dict[str, float]:
        found = {"guarantee": count.guarantee(state.runs.draws)} | self.evidence(state)
        regressor = state.learning.surrogate.regressor
        study = self.context.study
        if state.cheap:
            found["cheap_cost"] = cheap.spent(self.context)
            found["cheap_used"] = float(regressor.basis is Basis.CHEAP_MODEL)
        if study.model.gradient:
            trusted = guides.uses_gradient(self.context, state)
            found["gradient_used"] = float(regressor.is_guided and trusted)
        if isinstance(study.output.of, str) and not regressor.is_guided:
            found["responses_used"] = float(regressor.basis is Basis.RESPONSES)
        if state.stage is Stage.DONE and not state.learning.surrogate.is_constant:
            found |= fit_quality(
                self.emulator(state), state.sample, self.rng(state, Stream.FIT_QUALITY)
            )
        if starved and not state.learning.surrogate.is_constant:  # whose search has no end
            found |= forecast.by_learning(self.context, state, "noise" in found)
        return found

    def evidence(self, state: State) -> dict[str, float]:
        """Its diagnostics, as the last iteration left them."""
        return {
            key: value for key, value in state.outcome.diagnostics.items() if key in OF_EVIDENCE
        }

    def conclude(self, state: State, levels: Levels) -> State:
        surrogate = state.learning.surrogate
        sample = state.sample
        runs = state.runs.made
        bounds = audit.hard_bounds(state, self.space, self.rng(state, Stream.BOUNDS))
        if (law := state.outcome.distribution) and (kept := state.outcome.input_samples):
            kept = replace(kept, y=kept.y.clip(*bounds), governing=self.governing(state))
            state = state.with_outcome(distribution=held_to_bounds(law, bounds), input_samples=kept)
        if state.trust.audits:  # its far runs have tried the inputs together
            rows = sample.resample(levels, TUNING.rough_draws, self.rng(state, Stream.IDLE_INPUTS))
            corners = points.are_corners(runs.z, state.trust.reach)
            far = runs.z[(runs.have_role("audit") | corners) & ~runs.are_random]
            z = np.vstack([sample.z[rows, : self.inputs.dimension], _extreme_runs(runs), far])
            idle = idle_inputs(surrogate, self.space, self.inputs, z, sample.cdf)
            state = state.with_outcome(idle=idle)
        warnings = state.outcome.warnings
        if not state.trust.is_earned and runs.have_role("earlier").any():
            warnings = (*warnings, EARLIER)
        if surrogate.is_constant:
            warnings = (FLAT, *warnings)
        return state.with_outcome(warnings=warnings)

    def governing(self, state: State) -> np.ndarray | None:
        """As `Samples` has it."""
        surrogate = state.learning.surrogate
        runs = training_runs(state.runs.made)
        output = self.context.study.output
        responses = observing.responses_of(self.context, output, runs[~np.isnan(runs.y)])
        over = output.over
        if responses is None or np.ptp(responses.y) == 0:
            return None
        z = state.sample.z[:, : self.inputs.dimension].copy()
        found = governing_responses(
            surrogate, self.space, responses, z, self.rng(state, Stream.GOVERNING)
        )
        return np.asarray(found if over is None else np.array(over)[found], np.int32)

    # The rest serves AdaptiveLevels, which has more to go by where there is a surrogate.

    def widened(self, state: State, sample: WeightedSample, levels: Levels) -> State:
        """With `sample`, and points far out that no chain has reached."""
        likelihood = self.likelihood(state)
        columns = self.emulator(state).columns + (likelihood.columns if likelihood else 0)
        anchors = np.pad(_extreme_runs(state.runs.made), [(0, 0), (0, columns)])
        if len(sample):
            accepted = ladder.posterior_of(sample) if likelihood else sample
            means = tail_directions(accepted, find_ends(accepted, state.events))
            anchors = np.vstack([anchors, means, TUNING.beyond_tail_means * means])
            if self.context.study.has_guide:
                likeliest = np.pad(self._design_points(state), [(0, 0), (0, columns)])
                anchors = np.vstack([anchors, likeliest])
        rng = self.rng(state, Stream.WIDENING)
        log_density = self.context.log_density
        floor = state.events.floor + TUNING.deepest_rung * bool(likelihood)
        sample = widen(sample, levels, self.response(state), log_density, anchors, floor, rng)
        if likelihood:
            return updating.with_ladder(state, sample, likelihood)
        return replace(state, sample=sample)

    def _design_points(self, state: State) -> np.ndarray:
        """The likeliest point of the tangent plane at each run that has probed a tail.

        A guided study's probes go out in many inputs at once, so they are far too unlikely to
        anchor a mode themselves. They remain its most extreme runs after a guide is given up.
        """
        runs = state.runs.made
        emulator = self.emulator(state)
        deep = np.abs(np.nan_to_num(state.sample.cdf.logit(runs.y))) > TUNING.tail_start
        z = runs.z[deep & ~runs.are_random & ~runs.have_role("refine")][-TUNING.gradient_lines :]
        slopes = emulator.slopes(z)[:, : z.shape[1]]
        along = np.sum(z * slopes, axis=1) / (np.sum(slopes**2, axis=1) + 1e-300)
        return along[:, None] * slopes

    def limits(self, state: State) -> tuple[float, float]:
        """Where the model's y ends, while the surrogate's runs on."""
        low, high = state.learning.surrogate.limits
        exact = state.learning.surrogate.regressor.basis is Basis.NOTHING  # it overshoots no edge
        if exact or self.context.study.output.tail is not None:
            return low, high
        grazed = grazed_limits(state.sample, state.events, state.runs.made.y)
        return max(low, grazed[0]), min(high, grazed[1])

    def gradients(self, state: State) -> np.ndarray:
        """Of the surrogate in the tails: a line to slide along for each mode. And each ε alone."""
        sample = state.sample
        logit = np.nan_to_num(sample.cdf.logit(sample.y))
        deep = np.flatnonzero((sample.group >= 0) & (np.abs(logit) > TUNING.tail_start))
        rows = self.rng(state, Stream.GRADIENT_LINES).permutation(deep)[: TUNING.gradient_lines]
        z = np.vstack([sample.z[rows, : self.inputs.dimension], _extreme_runs(state.runs.made)])
        slopes = self.emulator(state).slopes(z)
        alone = np.eye(slopes.shape[1])[self.inputs.dimension :]
        return np.vstack([slopes, *[alone] * TUNING.tail_mean_weight])

    def measure_error(self, state: State) -> tuple[State, Draws]:
        """The surrogate's error from calibrated draws on the sample, and those draws."""
        rng = self.rng(state, Stream.POSTERIOR_DRAWS)
        draws = self.draws(state, rng)
        if likelihood := self.likelihood(state):
            factors = likelihood.factors(ladder.posterior_of(state.ladder), rng)
            draws = replace(draws, weight=draws.weight * factors)
        own = likelihood.own if likelihood else None
        error = assess(self.emulator(state), state.sample, draws, rng, own)
        return state.with_learning(surrogate_error=error), draws

    def draws(self, state: State, rng: np.random.Generator) -> Draws:
        sample = state.sample
        runs = state.runs.made
        factor = audit.calibration(runs, sample.cdf, sample.y)
        learned = training_runs(runs[: state.learning.learned])
        return draw(self.emulator(state), sample.z, factor, learned.y, sample.cdf, rng)

    def fit(self, state: State) -> Fit:
        """For further questions."""
        cdf = state.sample.cdf
        runs = state.runs.made
        y = np.unique(cdf.value(np.arange(cdf.logits[0], cdf.logits[-1] + 1)))
        learned = training_runs(runs[: state.learning.learned]).without_evaluations()
        calibration = y, audit.calibration(runs, cdf, y)
        return Fit(self.emulator(state), learned, calibration, self.likelihood(state))

    def is_refuted(self, state: State, found: CellMasses, replicates: np.ndarray) -> bool:
        """By the count of the random runs. A rounded y can be compared once the chains' is too.

        A posterior has no density to count by.
        """
        runs = state.runs.made
        if state.ladder or (state.learning.surrogate.rounding and state.stage is Stage.LEARNING):
            return False
        return count.refutes(runs[runs.are_random], state.events.cuts, found, replicates)

    def unseen(self, state: State, masses: np.ndarray) -> float:
        """The mass that might hide where the chains saw none."""
        unseen = float(ndtr(-state.trust.reach))
        if is_unexplained(self.context, state, masses):
            unseen = max(unseen, count.guarantee(state.runs.draws))
        if not state.trust.is_earned:  # as much as the rarest bin that it reaches
            unseen = max(unseen, masses[:-1][masses[:-1] > 0].min(initial=1.0))
        return unseen

    def rechecked(self, state: State, errors: np.ndarray) -> tuple[State, bool]:
        """By the chains' finer estimate of its `errors`; and whether more runs must mend them.

        A schedule goes on regardless, and ends as one.
        """
        settings = self.context.settings
        most = np.sqrt(1 - TUNING.sampling_share**2)  # more would leave too little for sampling
        if settings.iterations or not errors.max() > most * settings.precision:
            return state, False
        possible = self.context.left(state) > 0
        margin = state.trust.margin * (TUNING.surrogate_share if possible else 1)
        return state.with_trust(sure=False, margin=margin), possible


def _is_rounded(state: State) -> bool:
    """Once it has been learned, y is rounded as the model rounds it."""
    return state.stage in (Stage.BURN_IN, Stage.SAMPLING)


def _extreme_runs(runs: RunTable) -> np.ndarray:
    """The inputs of the runs with the most extreme y, and of the likeliest failed ones."""
    order = np.argsort(runs.y)[: np.sum(~np.isnan(runs.y))]
    each = TUNING.extreme_runs
    failed = runs.z[np.isnan(runs.y)]
    failed = failed[np.argsort((failed**2).sum(axis=1))[: 2 * each]]
    return np.vstack([runs.z[order[:each]], runs.z[order[-each:]], failed])
