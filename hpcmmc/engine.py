"""The loop that all methods share: advance the chains, reweight, make a wave of true runs.

Between two turns the whole run is one `State`, the same on every rank. Each turn is a function of
that state alone, so a run that is resumed from any checkpoint ends with the same numbers.
The exception is `gp-mmc-2016`, whose ranks hold runs of their own within an iteration.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hpcmmc import checkpoint
from hpcmmc.methods import Method, method_for
from hpcmmc.methods.state import State
from hpcmmc.parallel import CutShort, Evaluator, Stopped, World
from hpcmmc.record import ROLES, Progress, Record
from hpcmmc.sampling.chains import Chains, Tally, advance, groups_of
from hpcmmc.sampling.cloud import Cloud
from hpcmmc.study import Study

TURN_SECONDS = 0.5  # about this often the ranks meet, and notice a signal
SAVE_SECONDS = 5.0


def run(
    study: Study,
    world: World,
    evaluator: Evaluator,
    *,
    save: Callable[[Record], None],
    resumed: Record | None = None,
    earlier: tuple[np.ndarray, np.ndarray] | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Record:
    """Run `study` until it is done or must stop. Collective."""
    method = method_for(study.run)(study, world, evaluator)
    state = method.fresh(earlier) if resumed is None else checkpoint.from_record(resumed)
    state.calls = evaluator.calls()[0]
    method.check_budget(state)
    if resumed is not None:
        method.resume(state)

    def store() -> Record:
        state.calls, failed = evaluator.calls()
        phases = world.clock.seconds
        means = world.sum(list(phases.values())) / world.size
        record = checkpoint.to_record(state, study, failed, dict(zip(phases, means, strict=True)))
        save(record)
        return record

    store()
    pace, saved = 1, time.monotonic()
    try:
        if state.stage == "start" and state.cloud is None and not len(state.pending):
            method.begin(state)
        while state.stage != "done":
            if len(state.pending):
                store()
                make_wave(state, evaluator)
            elif state.sweep and state.step < state.sweep.stop:
                pace = advance_chains(state, method, pace)
            else:
                state = decide(state, method, progress)
            if world.broadcast(time.monotonic() > saved + SAVE_SECONDS):
                store()
                saved = time.monotonic()
            if state.stage != "done":
                evaluator.check()
    except Stopped:
        pass
    return store()


def make_wave(state: State, evaluator: Evaluator) -> None:
    """Spread the next pending runs over the model groups. Runs in the log are not made again."""
    wave = state.pending[: state.wave]
    state.runs = state.runs.plus(replace(wave, y=evaluator.wave(wave.x)))
    state.pending, state.waves = state.pending[len(wave) :], state.waves + 1
    state.calls = evaluator.calls()[0]


def advance_chains(state: State, method: Method, pace: int) -> int:
    """Step each rank's chains `pace` times and all-reduce the counts. Returns the next pace."""
    sweep, world, total = state.sweep, method.world, state.chain_count
    assert sweep is not None
    mine = sweep.chains.share(world.rank, world.size)
    tally = Tally.empty(sweep.target.ladder, sweep.target.grid)
    stop, began, snapshots = min(state.step + pace, sweep.stop), time.monotonic(), []
    pauses = {now + 1 for now in sweep.snapshots.tolist() if state.step <= now < stop}

    def take_steps() -> None:
        model, start = method.model(state), state.step
        for pause in sorted({*pauses, stop}):
            active = sweep.last_active if pause == sweep.stop else None
            steps = range(start, pause)
            density = method.inputs.log_density
            advance(mine, sweep.target, model, density, method.key, steps, total, tally, active)
            if pause in pauses:
                groups = groups_of(mine.first + np.arange(len(mine.y)), total, pause - 1)
                snapshots.append(Cloud.even(mine.z.copy(), mine.y.copy(), groups))
            start = pause

    share = None
    with world.clock("sampling"), suppress(CutShort):
        if method.steps_run_the_model:
            take_steps()
        else:
            method.evaluator.stop.compute("sampling", take_steps)
        share = mine, snapshots, time.monotonic() - began
    shares = [share for share in world.gather(share) if share is not None]
    if len(shares) < world.size:
        raise Stopped
    chains, clouds, times = zip(*shares, strict=True)
    parts = [part for snapshot in zip(*clouds, strict=True) for part in snapshot]
    if parts:
        sweep.cloud = Cloud.join([sweep.cloud, *parts] if sweep.cloud else parts)
    before, taken = sweep.tally.samples, stop - state.step
    sweep.chains, sweep.tally = Chains.join(list(chains)), sweep.tally.plus(tally, world.sum)
    state.step, state.samples = stop, state.samples + sweep.tally.samples - before
    method.exchange(state, taken)
    return max(1, int(min(TURN_SECONDS * taken / max(times), 16 * pace, 2**20)))


def decide(state: State, method: Method, progress: Callable[[Progress], None] | None) -> State:
    """On rank 0, update Θ and the surrogate and choose what comes next; then tell every rank."""
    sweep = state.sweep
    # A copy, so that a stop in the middle of a fit leaves the caller a state that can be saved.
    state = replace(state, sweep=None, learning=replace(state.learning))

    def next_state() -> State:
        with method.world.clock("fitting"):
            if sweep is None:
                method.plan(state)
            else:
                method.reweight(state, sweep)
        if sweep and progress:
            auditing = ROLES.index("audit") in state.pending.role
            phase = "auditing" if auditing else state.stage.replace("burn-in", "sampling")
            done = len(state.history), phase, state.spent, method.budget, state.samples
            progress(Progress(*done, state.error, method.settings.precision))
        return state

    try:
        return method.world.on_root(lambda: method.evaluator.stop.compute("fitting", next_state))
    except CutShort:
        raise Stopped from None
