"""Multicanonical Monte Carlo on a surrogate: the loop that all four methods share.

    repeat until the stopping rule gives a reason to end:
        make the true runs that the learner has asked for       make_wave
        step the chains on p(z) / Θ(y), and count their visits  advance_chains
        estimate, choose runs, apply the rule, and update Θ     decide

Between two turns the whole study is one `State`, the same on every rank. Each turn is a function of
that state alone, so a study that is resumed from any checkpoint ends with the same numbers.
The exception is `gp-mmc-2016`, whose ranks hold runs of their own within an iteration.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpcmmc import checkpoint
from hpcmmc.methods import Method, method_for, start
from hpcmmc.methods.context import Context
from hpcmmc.methods.rules import Reason, Stage
from hpcmmc.methods.state import Iteration, State
from hpcmmc.parallel import CutShort, Pool, Stopped, World
from hpcmmc.record import Progress, Record, Samples
from hpcmmc.sampling.chains import Chains, Counts, advance, groups_of
from hpcmmc.sampling.weighted_sample import WeightedSample
from hpcmmc.study import Study

TURN_SECONDS = 0.5  # about this often the ranks meet, and notice a signal
SAVE_SECONDS = 5.0


def run(
    study: Study,
    world: World,
    pool: Pool,
    save: Callable[[Record], None],
    resumed: Record | None,
    earlier: tuple[np.ndarray, np.ndarray] | None,
    progress: Callable[[Progress], None] | None,
) -> Record:
    """Run `study` until it is done or must stop. Collective."""
    method = method_for(Context(study, world, pool))
    if resumed is None:
        state = start.fresh(method, earlier)
    else:
        state = start.resume(method, checkpoint.from_record(resumed))
    state.wave = pool.wave_size or state.wave

    def store() -> Record:
        state.calls, failed = pool.calls()
        phases = world.clock.seconds
        means = world.sum(list(phases.values())) / world.size
        record = checkpoint.to_record(state, study, failed, dict(zip(phases, means, strict=True)))
        save(record)
        return record

    store()
    pace, saved = 1, time.monotonic()
    # A signal, the wall time, or runs that are made elsewhere raise Stopped. It can be resumed.
    with suppress(Stopped):
        if method.context.steps_are_runs and not state.sample:
            start.run_starting_points(method, state)
        while state.stage is not Stage.DONE:
            if state.runs.waiting:
                store()
                make_wave(state, pool)
            elif state.iteration and state.step < state.iteration.stop:
                pace = advance_chains(state, state.iteration, method, pace)
            else:
                state = on_rank_0(decide, state, method, progress)
            if not state.runs.waiting and world.broadcast(time.monotonic() > saved + SAVE_SECONDS):
                store()
                saved = time.monotonic()
            if state.stage is not Stage.DONE:
                pool.check()
    return store()


def make_wave(state: State, pool: Pool) -> None:
    """Make the next waiting runs on the model groups. Runs in the log are not made again."""
    pool.submit(state.runs.waiting.x[: state.wave])
    state.runs = state.runs.with_results(pool.finished())
    state.waves, state.calls = state.waves + 1, pool.calls()[0]


def decide(state: State, method: Method) -> None:
    """What comes after a wave or an iteration: runs to make, a new Θ, or the end."""
    learner, levels, context = method.learner, method.levels, method.context
    ended, state.iteration = state.iteration, None

    if ended is None:  # at the start, or after a wave: learn, and set the chains going on that
        state.runs = state.runs.plus(learner.ask(state, None))  # the first design, if it is due
        if not state.runs.waiting:
            learner.tell(state, state.runs)
            state.enter(levels.first_stage)
            state.iterations, state.iteration = 0, levels.start(state)
        return

    # 1. Turn the counts into probabilities with their errors: the result so far.
    estimate = levels.estimate(state, ended)
    figures, surrogate_errors = levels.assess(state, ended, estimate)

    # 2. Choose true runs where the surrogate's error matters (methods/acquisition.py). That error
    # is measured only in the learning stage, once the levels have settled; otherwise it is None.
    if surrogate_errors and (runs := learner.ask(state, surrogate_errors)):
        state.runs, figures = state.runs.plus(runs), figures._replace(wants_runs=True)

    # 3. Apply the stopping rule (methods/rules.py).
    verdict = method.rule(method.goal, figures)
    state.enter(verdict.stage)
    starved = Reason.BUDGET in verdict.reasons or Reason.UNSEARCHED in verdict.reasons
    state.diagnostics = learner.diagnostics(state, starved)
    state.warnings = context.warnings(state, verdict.reasons or figures.faults)

    # 4. Update Θ, for the next iteration. The verdict has none before a wave, which changes y.
    if verdict.steps is not None:
        state.iteration = levels.reweight(state, ended, estimate, verdict.steps)

    if verdict.reasons:
        state.reason, sample, inputs = verdict.reasons[0], state.sample, context.inputs
        z = sample.z[:, : inputs.dimension].copy()
        x, scores = inputs.to_physical(z), inputs.scores(z)
        y = np.clip(sample.y, *state.events.limits)
        state.input_samples = Samples(x, scores, y, sample.weight, sample.group)
        learner.conclude(state, ended.target.levels)


def advance_chains(state: State, iteration: Iteration, method: Method, pace: int) -> int:
    """Step each rank's chains `pace` times and all-reduce the counts. Returns the next pace."""
    context, world, total = method.context, method.context.world, state.chain_count
    mine, target = iteration.chains.share(world.rank, world.size), iteration.target
    counts = Counts.empty(target.levels, target.grid)
    stop, began, snapshots = min(state.step + pace, iteration.stop), time.monotonic(), []
    pauses = {now + 1 for now in iteration.snapshots.tolist() if state.step <= now < stop}

    def take_steps() -> None:
        law, first = (method.learner.response(state), context.log_density), state.step
        for pause in sorted({*pauses, stop}):
            active = iteration.last_active if pause == iteration.stop else None
            advance(mine, target, *law, context.key, range(first, pause), total, counts, active)
            if pause in pauses:
                groups = groups_of(mine.first + np.arange(len(mine.y)), total, pause - 1)
                snapshots.append(WeightedSample.even(mine.z.copy(), mine.y.copy(), groups))
            first = pause

    share = None
    with world.clock("sampling"), suppress(CutShort):
        if context.settings.method == "gp-mmc":  # its steps run no model, and can be given up
            context.pool.stop.compute("sampling", take_steps)
        else:
            take_steps()
        share = mine, snapshots, time.monotonic() - began
    shares = [share for share in world.gather(share) if share is not None]
    if len(shares) < world.size:
        raise Stopped
    chains, samples, times = zip(*shares, strict=True)
    parts = [part for snapshot in zip(*samples, strict=True) for part in snapshot]
    iteration.sample = WeightedSample.join([iteration.sample, *parts])
    before, taken = iteration.counts.steps, stop - state.step
    iteration.chains = Chains.join(list(chains))
    iteration.counts = iteration.counts.plus(counts, world.sum)
    state.step, state.steps = stop, state.steps + iteration.counts.steps - before
    method.learner.exchange(state, taken, ended=stop == iteration.stop)
    return max(1, int(min(TURN_SECONDS * taken / max(times), 16 * pace, 2**20)))


def on_rank_0(
    change: Callable[[State, Method], None],
    state: State,
    method: Method,
    progress: Callable[[Progress], None] | None,
) -> State:
    """Change a copy of the state, and give it to every rank. So a stop can give the change up."""
    context, new = method.context, replace(state, learning=replace(state.learning))

    def changed() -> State:
        with context.world.clock("fitting"):
            context.pool.stop.compute("fitting", lambda: change(new, method))
        if state.iteration and progress:
            auditing = new.runs.waiting.have_role("audit").any()
            phase = "auditing" if auditing else new.stage.replace("burn-in", "sampling")
            done = len(new.history), phase, new.spent, context.budget, new.steps
            progress(Progress(*done, new.error, context.settings.precision))
        return new

    try:
        return context.world.on_root(changed)
    except CutShort:
        raise Stopped from None
