"""The state that a job starts from: a fresh one, or a stored one that may be asked for more."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.estimator import count
from hpcmmc.planner.method import Method
from hpcmmc.record import Record
from hpcmmc.runs.table import Earlier
from hpcmmc.sampling.chains import Chains
from hpcmmc.sampling.events import Events
from hpcmmc.sampling.weighted_sample import NO_SAMPLE, WeightedSample
from hpcmmc.state.context import Context, new_iteration
from hpcmmc.state.rules import Reason, Stage
from hpcmmc.state.state import Cost, Outcome, Request, State, Trust
from hpcmmc.study.output import Output
from hpcmmc.tuning import TUNING


def fresh(method: Method, earlier: Earlier | None) -> State:
    """The state before any run, but for the `earlier` ones. Collective."""
    context = method.context
    settings = context.settings
    events = events_of(context.study.output)
    runs = context.planned(np.zeros((0, context.inputs.dimension)), "earlier")
    for x, ended in filter(None, (earlier, context.journal.settled())):
        runs = context.with_known(runs, x, ended, "earlier")
    count = settings.chains or method.chains
    if (samples := settings.samples) and not settings.chains:
        each = 1 if settings.method == "mc" else TUNING.scheduled_each
        count = min(count, samples, max(TUNING.few_chains, samples // each))
    request = Request(count, settings.precision, context.budget, settings.wave)
    state = State(request, events, runs, cost=Cost(calls=context.journal.calls()[0]))
    least = TUNING.least_runs if settings.method == "gp-mmc" else 2
    if len(runs) + state.spent + context.left(state) < least:
        raise InputError(
            f"run.budget must allow at least {least} runs with their retries, not {context.budget}"
        )
    return state


def events_of(output: Output) -> Events:
    edges = np.zeros(0) if output.edges is None else output.edges
    if output.tail is None:
        return Events(edges, output.thresholds)
    depth = float(np.log(1 / output.tail)) + TUNING.past_tail_logits
    depths = depth * (output.side != "above"), depth * (output.side != "below")
    return Events(edges, output.thresholds, depths)


def with_starting_points(method: Method, state: State) -> State:
    """With no surrogate, the chains start from true runs at draws of the input law. Collective."""
    context = method.context
    world = context.world
    count = min(state.request.chains, context.left(state))
    rng = context.rng(state)
    z = world.on_root(lambda: context.inputs.draw(rng, count))
    mine = Chains.at(z, np.zeros(len(z))).share(world.rank, world.size)
    y = np.concatenate(world.gather(method.learner.response(state)(mine.z)))
    state = method.learner.exchange(state.with_request(chains=count), 1, ended=False)
    return replace(state, sample=WeightedSample.of_starts(z, y))


def resume(method: Method, state: State, stored: Record, finished: bool) -> State:
    """Take up the state of a `stored` output, under settings that may have changed. Collective.

    The study had `finished` if all its outputs had.
    """
    context = method.context
    output = context.study.output
    was_narrow = not (state.events.bins or any(state.events.depths))
    if was_narrow and stored.study["output"] != output.describe():
        state = _asked_anew(state, output)
    if stored.study.get("observation", []) != context.study.observations:
        state = updated_anew(_asked_anew(state, output))
    settings = context.settings
    logged = context.journal.settled()
    state = state.with_cost(calls=context.journal.calls()[0])
    if not context.resources.executor.is_external:  # or else the waiting runs may be under way
        state = _kept_to_budget(context, state, logged[0])
    before = state.request
    state = state.with_request(budget=context.budget, precision=settings.precision)
    changed = state.request != before
    if state.stage is Stage.START:
        return state
    if settings.method == "gp-mmc":
        return _judged_again(context, state, changed, finished)
    if settings.method == "gp-mmc-2016":
        can_refine = context.left(state) >= context.world.size
        if changed and state.outcome.reason is Reason.BUDGET and can_refine:
            state = state.entered(Stage.SAMPLING)  # for one more iteration
        if state.stage is Stage.SAMPLING:  # runs since the last exchange are in the log alone
            state = replace(state, table=context.with_known(state.table, *logged, "chain"))
        return state
    if changed and state.stage is not Stage.DONE:
        return _shortened(state, context.left(state))
    if changed and state.outcome.reason is not Reason.SCHEDULE:
        return _sampling_on(method, state)
    return state


def updated_anew(state: State) -> State:
    """For other observations. A run that was drawn under the old ones is typical no longer."""
    table = state.table
    table = replace(table, density=np.where(table.density == 1, 1.0, np.nan))
    state = replace(state, table=table, sample=NO_SAMPLE, ladder=NO_SAMPLE)
    return state.with_learning(observed=None, learned=0)


def _asked_anew(state: State, output: Output) -> State:
    """For other questions. The runs and the fit stay, but are judged anew."""
    state = state if state.stage is Stage.START else state.reopened()
    state = state.with_trust(sure=False, margin=1.0, trail=Trust().trail, audits=0, audited=False)
    return replace(state, events=events_of(output), outcome=Outcome())


def _judged_again(context: Context, state: State, changed: bool, finished: bool) -> State:
    """Back to learning, if more is asked for. A checkpoint of other code has no surrogate."""
    refit = not state.learning.surrogate.is_fitted and not finished
    goal = context.settings.guarantee or 1.0
    guarantee = count.guarantee(state.runs.draws)
    unmet = guarantee > goal and context.left(state) > 0
    eased = state.outcome.reason is Reason.UNSEARCHED and guarantee <= goal < 1
    changed |= state.stage is Stage.DONE and (unmet or eased)
    if refit or (changed and state.stage is not Stage.LEARNING):
        return state.reopened()
    return state


def _kept_to_budget(context: Context, state: State, logged: np.ndarray) -> State:
    """Without the waiting runs that the budget can no longer pay for."""
    if (context.settings.budget or state.spent) < state.spent:
        raise InputError(
            f"run.budget is {context.budget}, but {state.spent} model calls are already made"
        )
    waiting = state.table.waiting
    unpaid = ~waiting.are_among({row.tobytes() for row in logged}) & ~waiting.is_cheap
    kept = ~unpaid | (np.cumsum(unpaid) <= context.left(state))
    return replace(state, table=state.table.made.plus(waiting[kept]))


def _shortened(state: State, steps: int) -> State:
    """With the iteration under way cut to what a smaller budget leaves."""
    chains = state.request.chains
    stop = state.sampling.step + steps // chains
    now = state.iteration
    if now is None or stop >= now.stop:
        return state
    sample = now.sample or WeightedSample.of_starts(now.chains.z, now.chains.y)
    return replace(state, iteration=replace(now, stop=stop, last_active=chains, sample=sample))


def _sampling_on(method: Method, state: State) -> State:
    """A finished study of `mc` or `mmc`, reopened if the budget allows."""
    context = method.context
    goal = method.goal
    last = state.iteration
    steps: int | None = goal.learning_steps if context.left(state) >= goal.learning_steps else None
    if method.levels.first_stage is Stage.SAMPLING:
        if goal.iterations and context.left(state) >= (goal.samples or 0):
            whole = min(state.sampling.iterations, goal.iterations - 1)  # the last was cut short
            state = state.with_sampling(iterations=whole)
        verdict = method.rule(goal, context.figures(state))
        steps = None if verdict.stage is Stage.DONE else verdict.steps
    if steps is None:
        if state.outcome.reason is Reason.PRECISION and state.outcome.error > goal.precision:
            warnings = context.warnings(state, [Reason.BUDGET])
            return state.with_outcome(reason=Reason.BUDGET, warnings=warnings)
        return state
    if last is None or state.sampling.unsettled:
        return state.reopened()
    iteration = new_iteration(state, last.chains, last.target, steps, context.final_sample)
    return replace(state.entered(Stage.SAMPLING), iteration=iteration)
