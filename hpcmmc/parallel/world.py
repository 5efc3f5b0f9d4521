"""The ranks of a job, with collectives that sleep while they wait."""

from __future__ import annotations

import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from hpcmmc.errors import HpcmmcError, InputError
from hpcmmc.parallel.clock import Clock
from hpcmmc.parallel.launcher import check_launcher, mpi

T = TypeVar("T")

SPIN = 3e-4  # seconds of polling before the first sleep: most collectives end within it
LONGEST_SLEEP = 0.01
STRAGGLERS = 5.0  # seconds that a rank which has crashed waits for the others to do the same


class World:
    """A communicator whose waits leave the cores to the simulator.

    Every method is collective. MPI's blocking calls spin, so each one here is the non-blocking
    call and a poll that sleeps for a small share of the time that it has already waited.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = mpi().COMM_WORLD if comm is None else comm
        self.rank: int = self.comm.rank
        self.size: int = self.comm.size
        self.clock = Clock()

    @classmethod
    @contextmanager
    def open(cls, comm: Any = None) -> Iterator[World]:
        """A private copy of `comm`, in which an exception on some ranks alone ends them all."""
        if comm is not None and not (isinstance(comm, mpi().Intracomm) and comm):
            raise InputError(f"comm must be an mpi4py communicator with this rank in it: {comm!r}")
        if comm is None or comm != mpi().COMM_SELF:
            check_launcher()
        given = cls(comm).comm
        # Failing ranks meet on their own communicator: the others may be inside any collective.
        world, failing = cls(given.Dup()), cls(given.Dup())
        try:
            yield world
        except BaseException as error:
            # Our own errors are raised on all ranks at once, so only the slowest is awaited.
            expected = isinstance(error, HpcmmcError)
            if not failing.meet(STRAGGLERS * (12 if expected else 1)):
                told = str(error) if expected else traceback.format_exc()
                world.abort(f"rank {world.rank} failed: {told}", getattr(error, "exit_status", 1))
            raise
        finally:
            world.comm.Free()
            failing.comm.Free()

    def sum(self, array: Any) -> np.ndarray:
        """The sum over the ranks, on every rank."""
        total = np.array(array, order="C")
        if total.dtype == bool:
            total = total.astype(np.int64)
        if self.size > 1:
            self._wait(self.comm.Iallreduce(mpi().IN_PLACE, total))
        return total

    def gather(self, item: T) -> list[T]:
        """Every rank's item, in rank order, on every rank."""
        if self.size == 1:
            return [item]
        mine = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        length, lengths = np.array([len(mine)], np.int64), np.empty(self.size, np.int64)
        self._wait(self.comm.Iallgather(length, lengths))
        joined = np.empty(lengths.sum(), np.uint8)
        self._wait(self.comm.Iallgatherv(np.frombuffer(mine, np.uint8), [joined, lengths]))
        return [pickle.loads(part.data) for part in np.split(joined, lengths.cumsum()[:-1])]

    def broadcast(self, item: T, root: int = 0) -> T:
        """`root`'s item, on every rank."""
        if self.size == 1:
            return item
        sending = self.rank == root
        data = bytearray(pickle.dumps(item, pickle.HIGHEST_PROTOCOL) if sending else b"")
        length = np.array([len(data)], np.int64)
        self._wait(self.comm.Ibcast(length, root))
        if not sending:
            data = bytearray(int(length[0]))
        self._wait(self.comm.Ibcast(data, root))
        return item if sending else pickle.loads(data)

    def on_root(self, function: Callable[[], T]) -> T:
        """Call `function` on rank 0. Every rank gets its value, or its HpcmmcError."""
        value, error = self.broadcast(_attempt(function if self.rank == 0 else lambda: None))
        if error is not None:
            raise error
        return value

    def on_all(self, function: Callable[[], T]) -> T:
        """Call `function` on every rank. If any raises an HpcmmcError, all raise the first."""
        value, error = _attempt(function)
        self.raise_any(error)
        return value

    def raise_any(self, error: HpcmmcError | None) -> None:
        """Raise the error of the lowest rank that has one, on every rank."""
        if self.sum(error is not None):
            raise next(found for found in self.gather(error) if found is not None)

    def meet(self, patience: float = math.inf) -> bool:
        """A barrier that gives up after `patience` seconds. Then only `abort` may follow."""
        return self.size == 1 or self._wait(self.comm.Ibarrier(), patience)

    def abort(self, message: str, status: int) -> NoReturn:
        """End every rank from this one alone: the last resort when the others cannot be told."""
        print(f"hpcmmc: {message}", file=sys.stderr, flush=True)
        time.sleep(0.3)  # the launcher drops what it has not yet forwarded
        self.comm.Abort(status)
        os._exit(status)

    def _wait(self, request: Any, patience: float = math.inf) -> bool:
        with self.clock("waiting"):
            start = time.perf_counter()
            # Each test moves a collective on by one stage at most, so a wake-up makes several.
            while not (request.Test() or request.Test() or request.Test()):
                waited = time.perf_counter() - start
                if waited > patience:
                    return False
                if waited > SPIN:
                    time.sleep(min(waited / 16, LONGEST_SLEEP))
        return True


def _attempt(function: Callable[[], Any]) -> tuple[Any, HpcmmcError | None]:
    try:
        return function(), None
    except HpcmmcError as error:
        return None, error
