"""The loop: a planner asks for true runs, an executor makes them, and the planner learns them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from hpcmmc.parallel.stopping import Stopped
from hpcmmc.planner import start
from hpcmmc.planner.ahead import AheadPlanner
from hpcmmc.planner.method import Method
from hpcmmc.planner.methods import method_for
from hpcmmc.planner.planner import Planner
from hpcmmc.planner.stepping import passed_on, with_own_chains
from hpcmmc.record import Joint, Progress, Record
from hpcmmc.runs.executors.executor import Executor
from hpcmmc.runs.executors.rolling import Rolling
from hpcmmc.runs.resources import Resources
from hpcmmc.runs.table import Earlier
from hpcmmc.state.context import Context
from hpcmmc.state.rules import Stage
from hpcmmc.state.state import State
from hpcmmc.store import checkpoint
from hpcmmc.store.checkpoint.keeper import Keeper
from hpcmmc.study import Study


def loop(planner: Planner | AheadPlanner, fine: Executor, cheap: Executor | None = None) -> None:
    while (runs := planner.ask()) is not None:
        executor = cheap if cheap and runs.cheap else fine
        executor.submit(runs.x)
        planner.tell(executor.collect())


def run(
    study: Study,
    resources: Resources,
    save: Callable[[Record, np.ndarray], None],
    resumed: Record | None,
    earlier: Earlier | None,
    progress: Callable[[Progress], None] | None,
) -> None:
    """Run `study` until it is done or must stop. Rank 0 calls `save` with each record and log."""
    methods = [method_for(Context(each, resources)) for each in study.apart()]
    states, joint = _begin(methods, resumed, earlier)
    keeper = Keeper(study, resources, save)
    planner = Planner(methods, states, joint, keeper.keep, progress)
    keeper.keep(planner)
    # A signal, the wall time, or runs that are made elsewhere raise Stopped. It can be resumed.
    with suppress(Stopped):
        if methods[0].context.rolling:
            standing = len(states[0].runs)
            while planner.ask() is not None:
                _roll(planner, keeper, resources, standing)
        else:
            loop(planner, resources.executor, resources.cheap_executor)
    keeper.keep(planner)


def _roll(planner: Planner, keeper: Keeper, resources: Resources, standing: int) -> None:
    """While any run is in flight all ranks make runs, and the loop is in a thread of rank 0.

    The first `standing` runs are never withdrawn, since an earlier job may have begun them.
    """
    assert resources.pool and resources.folder
    world = resources.world
    states = [state.reopened() for state in planner.states]
    executor = Rolling(resources.pool, resources.folder)
    ahead = AheadPlanner(
        states, planner.methods, executor, keeper.write, planner.progress, standing
    )
    executor.serve(partial(loop, ahead, executor), ahead.finish)
    planner.states = [
        passed_on(old, None if world.rank else new, world)
        for old, new in zip(states, ahead.states, strict=True)
    ]
    drained = world.broadcast(ahead.is_drained)
    keeper.keep(planner, needed=not drained)
    resources.journal.check()
    if not drained:
        raise Stopped


def _begin(
    methods: list[Method], resumed: Record | None, earlier: Earlier | None
) -> tuple[list[State], tuple[Joint, ...] | None]:
    """A state for each output, and their joint probabilities if those still hold. Collective."""
    resources = methods[0].context.resources
    joint = None
    if resumed is None:
        states = [start.fresh(method, earlier) for method in methods]
    else:
        finished = resumed.status != "stopped"
        stored = checkpoint.states_of(resumed, resources.cheap_journal)
        each = zip(methods, stored, (resumed, *resumed.further), strict=True)
        states = [start.resume(method, state, record, finished) for method, state, record in each]
        if finished and all(state.stage is Stage.DONE for state in states):
            joint = resumed.joint
    if wave := resources.executor.wave:
        states = [state.with_request(wave=wave) for state in states]
    return [with_own_chains(state, resources.world) for state in states], joint
