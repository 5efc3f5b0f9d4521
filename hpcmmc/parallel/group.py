"""The ranks that run the model together, and what they do when some of them fail."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcmmc.errors import HpcmmcError, InputError
from hpcmmc.models import open_model
from hpcmmc.parallel.stopping import GRACE, Abandoned, CutShort, Stop
from hpcmmc.parallel.world import World
from hpcmmc.study import ModelSpec

PATIENCE = 10.0  # the least seconds that a member which has failed waits for the rest


class Batch(NamedTuple):
    """What one call of the model gave, the same on every member of the group."""

    y: np.ndarray  # NaN where a run failed
    causes: dict[int, str]  # by row
    calls: int
    seconds: float


class Stuck(Exception):
    """This member's run failed, and the others never came out of theirs."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch


class Group:
    """`spec.ranks` neighbouring ranks and their model. The first of them leads."""

    def __init__(self, world: World, spec: ModelSpec, stop: Stop) -> None:
        if world.size % spec.ranks:
            raise InputError(
                f"model.ranks = {spec.ranks} does not divide the job's {world.size} rank(s): "
                f"start a multiple of {spec.ranks}, such as "
                f"`mpiexec -n {math.ceil(world.size / spec.ranks) * spec.ranks}`"
            )
        self.spec, self.stop = spec, stop
        self.count = world.size // spec.ranks
        self.index = world.rank // spec.ranks
        self.members = World(world.comm.Split(self.index, world.rank))
        self.members.clock = world.clock
        self.leader = self.members.rank == 0
        self.longest = 0.0  # seconds: the longest run known
        self._world = world

    @contextmanager
    def open(self, names: tuple[str, ...], runs_folder: Path | None) -> Iterator[Group]:
        """Set up the model on every rank of the world, and close it afterwards."""
        # Members must retry together, so a group's retries are made here.
        spec = self.spec if self.spec.ranks == 1 else dataclasses.replace(self.spec, retries=0)
        solvers_comm = self.members.comm.Dup()
        start, error = time.monotonic(), None
        try:
            self._model = open_model(spec, names, solvers_comm, runs_folder)
        except HpcmmcError as found:
            error = found
        patience = PATIENCE + 2 * (time.monotonic() - start) if error else math.inf
        if not self.members.meet(patience) and error:
            self._world.abort(f"rank {self._world.rank}: {error}", error.exit_status)
        self._world.raise_any(error)
        try:
            yield self
        except BaseException as ending:
            # Closing is collective, and only our own errors are known to be raised on all ranks.
            if isinstance(ending, HpcmmcError) or self.members.size == 1:
                self._model.close()
            raise
        self._model.close()
        solvers_comm.Free()
        self.members.comm.Free()

    def run(self, x: np.ndarray) -> Batch | None:
        """Run the model on the rows of x. None if a stop made the group give them up."""
        with self._world.clock("model"):
            batch = self._attempt(x)
            for _ in range(self.spec.retries if self.members.size > 1 else 0):
                if batch is None or not batch.causes:
                    break
                rows = sorted(batch.causes)
                if (again := self._attempt(x[rows])) is None:
                    return None
                batch.y[rows] = again.y
                causes = {rows[row]: cause for row, cause in again.causes.items()}
                calls, seconds = batch.calls + again.calls, batch.seconds + again.seconds
                batch = Batch(batch.y, causes, calls, seconds)
        if batch is not None:
            self.longest = max(self.longest, batch.seconds / len(x))
        return batch

    def _attempt(self, x: np.ndarray) -> Batch | None:
        mine = self._evaluate(x)
        if self.members.size == 1:
            return mine
        self._await_members(mine)
        batches = self._team.gather(mine)
        sound = [batch for batch in batches if batch is not None]
        if len(sound) < len(batches):
            return None
        y, causes, calls, seconds = sound[0]
        for member, batch in enumerate(sound[1:], 1):
            for row, cause in batch.causes.items():
                y[row] = np.nan
                causes.setdefault(row, f"on rank {member} of its group: {cause}")
        return Batch(y, causes, calls, seconds)

    @property
    def _team(self) -> World:
        """The members, on a clock of their own: waiting for each other is part of the run."""
        return World(self.members.comm)

    def _evaluate(self, x: np.ndarray) -> Batch | None:
        start, outcome = time.perf_counter(), None
        try:
            try:
                self.stop.in_model = True
                outcome = self._model.evaluate(x)
            finally:
                self.stop.in_model = False
        except Abandoned:
            pass
        if outcome is None:
            return None
        seconds = time.perf_counter() - start
        if outcome.causes:
            # A scheduler signals the simulator along with us, perhaps a moment earlier. Its death
            # then says nothing about the input, and must not count as a failure of the model.
            if self.spec.python is None:
                time.sleep(min(0.05 * seconds, 1.0))
            if self.stop.signalled and (len(x) == 1 or self.spec.python is None):
                return None
        return Batch(np.array(outcome.y, float), dict(outcome.causes), outcome.calls, seconds)

    def _await_members(self, mine: Batch | None) -> None:
        """A member that left the solver early may have left the others inside a collective."""
        if mine is None:
            if not self._team.meet(GRACE):
                self._world.abort(
                    "stopped within a solve; go on with --resume", CutShort.exit_status
                )
        elif not mine.causes:
            self._team.meet()
        elif not self._team.meet(PATIENCE + 2 * max(self.longest, mine.seconds)):
            raise Stuck(mine)
