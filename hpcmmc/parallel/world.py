"""The ranks of a job, with collectives that sleep while they wait."""

from __future__ import annotations

import io
import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from hpcmmc.errors import HpcmmcError, InputError
from hpcmmc.parallel.clock import Clock
from hpcmmc.parallel.launcher import check_launcher, mpi
from hpcmmc.reading.excerpt import excerpt

T = TypeVar("T")

SPIN = 3e-4  # seconds of polling before the first sleep: most collectives end within it
SLEEP_SHARE = 0.01  # of the time waited so far: a late waking adds no more than that
LONGEST_SLEEP = 0.01
SLOW_TRANSFER = 1e8  # bytes a second: what takes longer waits for a rank that is busy
STRAGGLERS = 5.0  # seconds that a rank which has crashed waits for the others to do the same
LONGEST_TRACE = 20_000  # characters: a hundred frames, but not all that an exception may hold
# Before MPI 4, and so in Open MPI 5, counts and offsets are ints. Counted in bytes, a message could
# not pass 2 GiB. So pickles travel in blocks of this many bytes, which allows 256 GiB.
BLOCK = 128


class World:
    """A communicator whose waits leave the cores to the simulator.

    Every method is collective, but for those of single messages. MPI's blocking calls spin, so each
    one here is the non-blocking call and a poll that sleeps for a small share of the time that it
    has already waited.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = mpi().COMM_WORLD if comm is None else comm
        self.rank: int = self.comm.rank
        self.size: int = self.comm.size
        self.clock = Clock()
        self.received = 0  # bytes so far; a sum counts once, however the library makes it
        self._posted: list[Any] = []  # requests, each with its message

    @classmethod
    def alone(cls) -> World:
        """This rank by itself. Its collectives make no MPI call, so any thread may use them."""
        return cls(mpi().COMM_SELF)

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
                told = str(error) if expected else excerpt(traceback.format_exc(), LONGEST_TRACE)
                world.abort(f"rank {world.rank} failed: {told}", getattr(error, "exit_status", 1))
            raise
        finally:
            world.comm.Free()
            failing.comm.Free()

    def sum(self, array: Any) -> np.ndarray:
        """The sum over the ranks, on every rank."""
        return self._reduce(array, mpi().SUM)

    def largest(self, array: Any) -> np.ndarray:
        return self._reduce(array, mpi().MAX)

    def _reduce(self, array: Any, operation: Any) -> np.ndarray:
        total = np.array(array, order="C")
        if total.dtype == bool:
            total = total.astype(np.int64)
        if self.size > 1:
            self._carry(self.comm.Iallreduce(mpi().IN_PLACE, total, operation), total)
            self.received += total.nbytes
        return total

    def gather(self, item: T) -> list[T]:
        """Every rank's item, in rank order, on every rank."""
        if self.size == 1:
            return [item]
        mine = _packed(item)
        length, lengths = np.array([len(mine)], np.int64), np.empty(self.size, np.int64)
        self._wait(self.comm.Iallgather(length, lengths))
        joined = _blocks(lengths.sum())
        with _block_type() as block:
            self._carry(self.comm.Iallgatherv([mine, block], [joined, lengths, block]), joined)
        return [self._unpacked(part) for part in np.split(joined, lengths.cumsum()[:-1])]

    def collect(self, item: T) -> list[T]:
        """As `gather` on rank 0. The others get nothing."""
        if self.size == 1:
            return [item]
        mine = _packed(item if self.rank else None)
        length, lengths = np.array([len(mine)], np.int64), np.zeros(self.size, np.int64)
        self._wait(self.comm.Igather(length, lengths))
        joined = _blocks(lengths.sum())
        with _block_type() as block:
            into = None if self.rank else [joined, lengths, block]
            self._carry(self.comm.Igatherv([mine, block], into), mine if self.rank else joined)
        parts = np.split(joined, lengths.cumsum()[:-1])[1:]
        return [] if self.rank else [item, *map(self._unpacked, parts)]

    def deal(self, items: Sequence[T]) -> T:
        """Each rank's own of rank 0's `items`."""
        if self.size == 1:
            return items[0]
        parts = [_packed(item if rank else None) for rank, item in enumerate(items)]
        length, lengths = np.empty(1, np.int64), np.array([len(part) for part in parts], np.int64)
        self._wait(self.comm.Iscatter(None if self.rank else lengths, length))
        mine = _blocks(length[0])
        with _block_type() as block:
            data = mine if self.rank else np.concatenate(parts)
            source = None if self.rank else [data, lengths, block]
            self._carry(self.comm.Iscatterv(source, [mine, block]), data)
        return self._unpacked(mine) if self.rank else items[0]

    def broadcast(self, item: T, root: int = 0) -> T:
        """`root`'s item, on every rank."""
        if self.size == 1:
            return item
        sending = self.rank == root
        data = _packed(item if sending else None)
        length = np.array([len(data)], np.int64)
        self._wait(self.comm.Ibcast(length, root))
        if not sending:
            data = _blocks(length[0])
        with _block_type() as block:
            self._carry(self.comm.Ibcast([data, block], root), data)
        return item if sending else self._unpacked(data)

    def send(self, item: Any, ranks: Iterable[int], tag: int) -> None:
        """A single message to ranks that are about to receive it.

        MPI need not buffer even a short one, so two ranks that `send` to each other may hang.
        """
        for sending in self._start_sends(item, ranks, tag):
            self._carry(*sending)

    def post(self, item: Any, ranks: Iterable[int], tag: int) -> None:
        """As `send`, but it does not wait. `await_posted` must follow."""
        self._posted += self._start_sends(item, ranks, tag)

    def await_posted(self) -> None:
        while self._posted:
            self._carry(*self._posted.pop())

    def _start_sends(self, item: Any, ranks: Iterable[int], tag: int) -> list[Any]:
        if self.size == 1:
            return []
        data = _packed(item)
        with _block_type() as block:
            return [(self.comm.Isend([data, block], rank, tag), data) for rank in ranks]

    def has_message(self, rank: int, tag: int, status: Any = None) -> bool:
        # The first call may only take in what has arrived.
        return bool(self.comm.Iprobe(rank, tag, status) or self.comm.Iprobe(rank, tag, status))

    def receive(self, rank: int, tag: int) -> Any:
        status = mpi().Status()
        self._until(lambda: self.has_message(rank, tag, status))
        with _block_type() as block:
            data = _blocks(status.Get_count(block))
            self._carry(self.comm.Irecv([data, block], rank, tag), data)
        return self._unpacked(data)

    def _unpacked(self, data: np.ndarray) -> Any:
        self.received += data.nbytes
        return pickle.loads(data.data)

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

    def meet(self, patience: float = math.inf, meanwhile: Callable[[], bool] = bool) -> bool:
        """A barrier that gives up after `patience` seconds. Then only `abort` may follow.

        `meanwhile` is called at every poll, and says whether it has found something to do.
        """
        return self.size == 1 or self._wait(self.comm.Ibarrier(), patience, meanwhile)

    def abort(self, message: str, status: int) -> NoReturn:
        """End every rank from this one alone: the last resort when the others cannot be told."""
        print(f"hpcmmc: {message}", file=sys.stderr, flush=True)
        time.sleep(0.3)  # the launcher drops what it has not yet forwarded
        self.comm.Abort(status)
        os._exit(status)

    def _carry(self, request: Any, data: np.ndarray) -> None:
        """Wait for a transfer of `data`. It moves only while both ends poll, so they stay awake."""
        with self.clock("waiting"):
            due = time.perf_counter() + data.nbytes / SLOW_TRANSFER
            while not request.Test() and time.perf_counter() < due:
                os.sched_yield()
        self._wait(request)

    def _wait(
        self, request: Any, patience: float = math.inf, meanwhile: Callable[[], bool] = bool
    ) -> bool:
        # Each test moves a collective on by one stage at most, so a wake-up makes several.
        return self._until(
            lambda: request.Test() or request.Test() or request.Test(), patience, meanwhile
        )

    def _until(
        self,
        done: Callable[[], bool],
        patience: float = math.inf,
        meanwhile: Callable[[], bool] = bool,
    ) -> bool:
        with self.clock("waiting"):
            start = time.perf_counter()
            while not done():
                if meanwhile():
                    start = time.perf_counter()
                waited = time.perf_counter() - start
                if waited > patience:
                    return False
                if waited > SPIN:
                    time.sleep(min(waited * SLEEP_SHARE, LONGEST_SLEEP))
        return True


def _packed(item: Any) -> np.ndarray:
    """The item's pickle as (blocks, BLOCK) bytes. Unpickling ignores what fills the last block."""
    stream = io.BytesIO()
    pickle.dump(item, stream, pickle.HIGHEST_PROTOCOL)
    stream.write(bytes(-stream.tell() % BLOCK))
    return np.frombuffer(stream.getbuffer(), np.uint8).reshape(-1, BLOCK)


def _blocks(count: int) -> np.ndarray:
    return np.empty((count, BLOCK), np.uint8)


@contextmanager
def _block_type() -> Iterator[Any]:
    """MPI's datatype of a block. A transfer that has begun outlasts it unharmed."""
    block = mpi().BYTE.Create_contiguous(BLOCK).Commit()
    try:
        yield block
    finally:
        block.Free()


def _attempt(function: Callable[[], Any]) -> tuple[Any, HpcmmcError | None]:
    try:
        return function(), None
    except HpcmmcError as error:
        return None, error
