"""Levels that the study finds by itself: for `gp-mmc`, and for `mmc` with no schedule."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpcmmc.design.acquisition import draws_to_search
from hpcmmc.estimator.flows import CellMasses, drift
from hpcmmc.estimator.grid import build_grid, distribution, with_found_edges
from hpcmmc.estimator.interval import relative_errors
from hpcmmc.planner import updating
from hpcmmc.planner.active import ActiveLearner
from hpcmmc.sampling.chains import (
    Counts,
    Levels,
    Moves,
    Target,
    has_mixed,
    least_acceptance,
    tuned_smallest,
)
from hpcmmc.sampling.levels import build_levels, find_ends, is_settled, tail_directions
from hpcmmc.sampling.step import PCN, SHIFT, STRETCH
from hpcmmc.state.context import Context, Stream, estimate_masses, new_iteration
from hpcmmc.state.learner import Errors
from hpcmmc.state.rules import Figures, Goal, Reason, Stage, learning_steps
from hpcmmc.state.state import Iteration, State
from hpcmmc.tuning import TUNING


@dataclass(frozen=True)
class AdaptiveLevels:
    """Levels and Θ are drawn anew from each iteration's sample, until sampling holds them."""

    context: Context
    goal: Goal
    usual_chains: int
    learner: ActiveLearner | None
    first_stage = Stage.LEARNING

    def start(self, state: State) -> State:
        steps = learning_steps(self.goal, state.request.chains)
        return self._new_levels(state, None, min(steps, self.context.affordable(state)))

    def estimate(self, state: State, ended: Iteration) -> tuple[State, CellMasses]:
        early = state.sampling.pooled
        if ended.counts.steps == 0 and early is None:
            # The budget allowed no step, so the first draws of the input law must do.
            edges = ended.target.levels.edges
            target = replace(ended.target, levels=Levels(edges, np.zeros(len(edges) + 2)))
            counts = state.sample.as_counts(target)
            ended = replace(ended, target=target, counts=counts, sample=state.sample)
        moved = drift(early, ended.counts, ended.target) if early else 0.0
        if early and moved and 2 * ended.counts.steps >= early.steps:
            # Those were still burn-in. A short iteration cannot replace them.
            state = state.with_sampling(pooled=None)
        state, found = estimate_masses(state, ended, self.context.final_sample, flows=True)
        if likelihood := self.context.likelihood(state):
            state, found = updating.narrowed(state, found, likelihood)
        return state, replace(found, drift=moved)

    def assess(
        self, state: State, ended: Iteration, found: CellMasses
    ) -> tuple[State, Figures, Errors | None]:
        """Publish the estimate. The Errors come once it is time for the learner to choose runs."""
        learner = self.learner
        whole = ended.target.levels
        levels = whole.of_y
        draws = None
        figures = self.context.figures(state)
        moved = found.drift
        if state.stage is Stage.LEARNING:
            if learner:
                state = learner.widened(state, state.ladder or state.sample, whole)
            state, settled = self._settled(state, levels)
            figures = figures._replace(settled=settled)
            if learner and settled:
                state, draws = learner.measure_error(state)
        if learner and draws is None and state.stage is not Stage.SAMPLING:
            # The surrogate's error has not been measured since it changed.
            return state, figures, None

        faults = {Reason.UNSETTLED: state.sampling.unsettled, Reason.UNBALANCED: not found.solved}
        events = state.events
        masses = events.masses(found.grid, found.mass)
        error = state.learning.surrogate_error
        limits = events.limits
        unseen = 0.0
        stray = np.zeros(len(found.mass))
        asked = ~events.in_valleys(masses)
        wanted = asked & events.within_reach(found.grid, found.mass, levels.edges[[0, -1]])
        rows = found.replicates[:0]
        if learner and error:
            unseen = learner.unseen(state, masses)
            stray = error.stray(found)
            found, rows = error.applied(found)
            faults[Reason.REFUTED] = learner.is_refuted(state, found, rows)
            faults[Reason.UNSEARCHED] = draws_to_search(self.context, state, masses) > 0
            limits = state.learning.surrogate.limits
        scatter, surrogate, both = relative_errors(
            events, found.grid, found.mass, found.replicates, rows
        )
        sampling = wanted * scatter
        surrogate = wanted * surrogate
        state = state.with_outcome(
            distribution=distribution(found, events, rows, limits, unseen, stray),
            error=float(np.max(wanted * both)),
        )
        doubt = None
        if likelihood := self.context.likelihood(state):
            known = updating.evidence(self.context, state, found, likelihood)
            state = state.with_outcome(diagnostics=known)
            if draws:
                doubt = updating.doubt_of(state, likelihood, self.context.rng(state, Stream.DOUBT))
                unsure = np.hypot(doubt.error, known["evidence_surrogate"]) / TUNING.evidence_slack
                doubt = doubt._replace(error=float(unsure))
            sampling[-1] = max(sampling[-1], known["evidence_sampling"] / TUNING.evidence_slack)
        if state.outcome.curve and len(state.trust.trail):  # that is what was asked for
            state = state.with_outcome(error=float(state.trust.trail[-1, 1]))

        if state.stage is Stage.SAMPLING and (pooled := state.sampling.pooled):
            notable = asked & (masses > np.exp(TUNING.stray_depth - events.floor))
            mixed = has_mixed(pooled, whole, state.request.chains)
            faults[Reason.UNMIXED] = moved > 0 or not mixed
            faults[Reason.STRAYS] = (~wanted & notable & (scatter > self.goal.precision))[:-1].any()
            if learner:
                state, wants_runs = learner.rechecked(state, surrogate)
                figures = figures._replace(wants_runs=wants_runs, trusted=state.trust.is_earned)
            figures = self._with_mixing(figures, state, pooled, whole, moved)
        figures = figures._replace(
            sampling_error=sampling,
            surrogate_error=surrogate,
            faults=tuple(reason for reason, met in faults.items() if met),
        )
        if draws is None:
            return state, figures, None
        errors = Errors(state.sample, events, levels, masses, wanted, surrogate, draws, doubt=doubt)
        return state, figures, errors

    def _with_mixing(
        self, figures: Figures, state: State, pooled: Counts, levels: Levels, moved: float
    ) -> Figures:
        """Whether the chains have forgotten their start, and whether they `moved` away from Θ."""
        sampling = state.sampling
        chains = state.request.chains
        enough = TUNING.steps_to_forget * max(chains, self.usual_chains)
        trips = TUNING.round_trips if figures.trusted else TUNING.unsure_round_trips
        trips = min(trips, TUNING.ladder_trips) if state.ladder else trips
        travelled = has_mixed(pooled, levels, trips * chains)
        can_repeat = sampling.steps < min(figures.affordable, TUNING.most_steps)
        taken = sum(each.counts.sum() for each in sampling.history[-sampling.iterations :])
        return figures._replace(
            discarded=int(taken) - figures.steps,
            travelled=not moved and (travelled or figures.steps > enough),
            outdated=moved > TUNING.gross_drift and can_repeat,
        )

    def _settled(self, state: State, levels: Levels) -> tuple[State, bool]:
        """Whether to stop looking for levels: soon, if the next wave will change them anyway."""
        iterations = state.sampling.iterations
        settled = is_settled(levels, state.sample, find_ends(state.sample, state.events))
        most = round(TUNING.iterations_per_logit * state.events.floor)
        state = state.with_sampling(unsettled=not settled and iterations >= most)
        if self.learner and self.context.left(state) > 0 and not state.trust.audited:
            most = TUNING.iterations_before_a_wave
        return state, settled or iterations >= most

    def reweight(self, state: State, ended: Iteration, found: CellMasses, steps: int) -> State:
        holds_theta = state.stage in (Stage.SAMPLING, Stage.DONE) and state.sampling.iterations > 0
        if holds_theta:
            # Counts under different moves may be pooled, so chains that stick can still be freed.
            moves = ended.target.moves
            if least_acceptance(ended.counts) < TUNING.acceptance_marks[0]:
                moves = replace(moves, smallest=tuned_smallest(ended.counts, moves.smallest))
            target = replace(ended.target, moves=moves)
            size = self.context.final_sample
            return replace(state, iteration=new_iteration(state, ended.chains, target, steps, size))
        if self.learner and state.stage is Stage.BURN_IN and state.learning.surrogate.rounding:
            state = self.learner.with_sample_renewed(state)
        return self._new_levels(state, ended, steps)

    def _new_levels(self, state: State, last: Iteration | None, steps: int) -> State:
        """The chains are drawn from the sample anew too, until their own history counts."""
        context = self.context
        sample = state.sample
        events = state.events
        output = context.study.output
        if self.learner:
            events = replace(events, limits=self.learner.limits(state))
        if output.edges is None:
            events = with_found_edges(sample, events, output.bins, output.scale == "log")
        state = replace(state, events=events).with_sampling(pooled=None)
        ends = find_ends(sample, events)
        levels = build_levels(sample, events, ends)
        lines = tail_directions(sample, ends)
        if self.learner:
            lines = np.vstack([self.learner.gradients(state), *[lines] * TUNING.tail_mean_weight])
        smallest = TUNING.smallest_step
        if last:
            smallest = tuned_smallest(last.counts, last.target.moves.smallest)
        moves = Moves.along((context.local_move, STRETCH, PCN, SHIFT), smallest, lines)
        target = Target(levels, build_grid(sample, levels, events), moves)
        if state.ladder:
            target = updating.over_the_ladder(context, state, target, ends)
            sample, levels = state.ladder, target.levels
        if last and state.stage is Stage.SAMPLING:
            chains = last.chains
            size = context.final_sample
        else:
            chains = sample.chains(levels, state.request.chains, context.rng(state, Stream.CHAINS))
            size = TUNING.sample_size
        return replace(state, iteration=new_iteration(state, chains, target, steps, size))
