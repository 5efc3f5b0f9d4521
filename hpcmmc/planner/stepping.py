"""Each rank's chains, and the little of a State that travels between the ranks.

Rank 0 has the whole State. The others have the run table, the fit, Θ and the counters. Every rank,
rank 0 too, has only its own share of an iteration's chains, and they stay there until the chains
are drawn anew. So what a rank receives does not grow with the ranks, or with the study's length.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcmmc.parallel import CutShort, Stopped, World
from hpcmmc.planner.method import Method
from hpcmmc.sampling.chains import Chains, Counts, Target, advance, groups_of
from hpcmmc.sampling.weighted_sample import NO_SAMPLE, WeightedSample
from hpcmmc.state.state import Iteration, State
from hpcmmc.surrogate.model import UNFITTED

TURN_SECONDS = 0.5  # about this often the ranks meet, and notice a signal


def stepped(state: State, iteration: Iteration, method: Method, stop: int) -> Iteration:
    """`iteration` once its chains have taken the steps before `stop`. It is itself unchanged."""
    context = method.context
    total = state.request.chains
    target = iteration.target
    chains = iteration.chains.share(0, 1)
    counts = Counts.empty(target.levels, target.grid)
    response = method.learner.response(state)
    log_density = context.log_density
    first = state.sampling.step
    pauses = {now + 1 for now in iteration.snapshots.tolist() if state.sampling.step <= now < stop}
    taken = iteration.own_snapshots
    for pause in sorted({*pauses, stop}):
        active = iteration.last_active if pause == iteration.stop else None
        steps = range(first, pause)
        advance(chains, target, response, log_density, context.key, steps, total, counts, active)
        if pause in pauses:
            groups = groups_of(chains.first + np.arange(len(chains.y)), total, pause - 1)
            taken += (WeightedSample.even(chains.z.copy(), chains.y.copy(), groups),)
        first = pause
    counts = iteration.own_counts.plus(counts) if iteration.own_counts else counts
    return replace(iteration, chains=chains, own_counts=counts, own_snapshots=taken)


def advance_chains(
    state: State, iteration: Iteration, method: Method, pace: int
) -> tuple[State, int]:
    """Step each rank's chains `pace` times. Also gives the next pace. Collective."""
    context = method.context
    world = method.context.world
    stop = min(state.sampling.step + pace, iteration.stop)
    began = time.monotonic()
    moved = None
    with world.clock("sampling"), suppress(CutShort):
        if context.settings.method == "gp-mmc":  # its steps run no model, and can be given up
            moved = context.stop.compute(
                "sampling", lambda: stepped(state, iteration, method, stop)
            )
        else:
            moved = stepped(state, iteration, method, stop)
    given_up, seconds = world.largest([moved is None, time.monotonic() - began])
    if given_up:
        raise Stopped
    taken = stop - state.sampling.step
    state = replace(state, iteration=moved).with_sampling(step=stop)
    if stop == iteration.stop:
        state = with_counts_pooled(state, world)
    state = method.learner.exchange(state, taken, ended=stop == iteration.stop)
    return state, max(1, int(min(TURN_SECONDS * taken / seconds, 16 * pace, 2**20)))


def with_counts_pooled(state: State, world: World | None = None) -> State:
    """All-reduce the ranks' own counts, and give rank 0 the sample. Collective over any `world`."""
    if (iteration := state.iteration) is None or iteration.own_counts is None:
        return state
    counts = iteration.counts.plus(iteration.own_counts, world.sum if world else np.asarray)
    own = iteration.own_snapshots
    snapshots = zip(*(world.collect(own) if world else [own]), strict=True)
    sample = WeightedSample.join([iteration.sample, *(part for s in snapshots for part in s)])
    steps = state.sampling.steps + counts.steps - iteration.counts.steps
    pooled = replace(iteration, counts=counts, sample=sample, own_counts=None, own_snapshots=())
    return replace(state, iteration=pooled).with_sampling(steps=steps)


def with_own_chains(state: State, world: World) -> State:
    """Of a state that has them all, as a stored one does."""
    if state.iteration is None:
        return state
    return _with_chains(state, state.iteration.chains.share(world.rank, world.size))


def with_all_chains(state: State, world: World) -> State:
    """On rank 0, a state that is fit to be stored. Collective."""
    state = with_counts_pooled(state, world)
    if state.iteration and (shares := world.collect(state.iteration.chains)):
        return _with_chains(state, Chains.join(shares))
    return state


def _with_chains(state: State, chains: Chains | None) -> State:
    if state.iteration and chains:
        return replace(state, iteration=replace(state.iteration, chains=chains))
    return state


class _News(NamedTuple):
    """What the other ranks need to know of a state that rank 0 has changed."""

    state: State  # with no iteration, and only those runs and that fit which are new
    old_runs: int  # how many come before them
    refitted: bool
    iteration: tuple[Target, int, int, np.ndarray] | None  # its Θ, and when it pauses and ends
    redrawn: bool  # whether it has new chains

    @staticmethod
    def of(old: State, new: State) -> _News:
        before = old.learning
        fit = new.learning
        now = new.iteration
        fit = replace(fit, surrogate_error=None, cheap=UNFITTED)
        refitted = fit.surrogate is not before.surrogate or fit.residuals is not before.residuals
        refitted |= fit.observed is not before.observed
        unfitted = replace(fit, surrogate=UNFITTED, residuals=(), observed=None)
        brief = replace(
            new,
            table=new.table[len(old.table.made) :].without_evaluations(),
            learning=fit if refitted else unfitted,
            iteration=None,
            sample=NO_SAMPLE,
            ladder=NO_SAMPLE,
            sampling=replace(new.sampling, pooled=None, history=()),
            outcome=replace(new.outcome, distribution=None, input_samples=None),
        )
        plan = (now.target, now.stop, now.last_active, now.snapshots) if now else None
        redrawn = bool(now and not (old.iteration and now.chains is old.iteration.chains))
        return _News(brief, len(old.table.made), refitted, plan, redrawn)

    def applied(self, old: State, chains: Chains | None) -> State:
        new = replace(self.state, table=old.table[: self.old_runs].plus(self.state.table))
        if not self.refitted:
            fit = old.learning
            new = new.with_learning(
                surrogate=fit.surrogate, residuals=fit.residuals, observed=fit.observed
            )
        if self.iteration and chains:
            target, stop, last_active, snapshots = self.iteration
            counts = Counts.empty(target.levels, target.grid)
            iteration = Iteration(chains, target, counts, stop, last_active, snapshots)
            return replace(new, iteration=iteration)
        return new


def passed_on(old: State, new: State | None, world: World) -> State:
    """The `new` state that rank 0 has made of `old`, as each rank is to have it. Collective."""
    news = world.broadcast(_News.of(old, new) if new else None)
    assert news is not None
    chains = old.iteration.chains if old.iteration else None
    if news.redrawn:
        drawn = new.iteration.chains if new and new.iteration else None
        size = world.size
        chains = world.deal([drawn.share(rank, size) for rank in range(size)] if drawn else [])
    return _with_chains(new, chains) if new else news.applied(old, chains)
