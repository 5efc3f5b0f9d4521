"""When a job must stop: signals and the wall-time limit.

Stopping has two stages. Once a stop is *asked*, no model run starts, and those in flight may end.
Once it is *overdue*, they are given up. SIGUSR1 only asks. SIGTERM and Ctrl-C ask, and are
overdue a moment later, because a kill is on its way.
"""

from __future__ import annotations

import math
import os
import signal
import threading
import time
from types import FrameType
from typing import Any

from hpcmmc.errors import HpcmmcError

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
GRACE = 3.0  # seconds between SIGTERM or Ctrl-C and giving up the runs in flight
OPEN_MPI_GRACE = 0.2  # its launcher kills the ranks one second after passing on SIGTERM
RESERVE = 0.05  # the share of the wall time that is kept for saving,
LONGEST_RESERVE = 60.0  # up to this many seconds


class Stopped(Exception):
    """The job must stop. Raised on every rank at once; every value handed out so far is sound."""


class CutShort(HpcmmcError):
    """The job stopped with work half done: only the log and the last checkpoint are sound."""

    exit_status = 75

    def __str__(self) -> str:
        return "stopped early; give the same command with --resume to go on"


class Abandoned(BaseException):
    """Raised inside a model run that is given up. No `except Exception` in a model catches it."""


class Stop:
    """One rank's view of whether to stop. As a context manager it listens for the signals."""

    def __init__(self, walltime: float | None = None) -> None:
        self.signalled = False
        self.in_model = False  # only then may Abandoned be raised
        self._asked_at = self._overdue_at = math.inf
        if walltime is not None:
            reserve = min(RESERVE * walltime, LONGEST_RESERVE)
            self._asked_at = time.monotonic() + walltime - reserve
            self._overdue_at = self._asked_at + reserve / 2
        self._interrupts = 0
        self._process = os.getpid()
        self._handlers: dict[int, Any] = {}
        self._closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def asked(self, within: float = 0.0) -> bool:
        """Whether a stop has been asked, or will have been `within` seconds from now."""
        return time.monotonic() + within >= self._asked_at

    def overdue(self) -> bool:
        return time.monotonic() >= self._overdue_at

    def listen(self) -> None:
        """Take the signals, or take them back: MPI and PETSc set handlers of their own."""
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                self._handlers.setdefault(number, signal.signal(number, self._on_signal))

    def __enter__(self) -> Stop:
        self.listen()
        if self._handlers:
            self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        if self._handlers:
            self._watcher.join()
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        if os.getpid() != self._process:  # a worker that the model forked must stay killable
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        now = time.monotonic()
        self.signalled = True
        self._asked_at = min(self._asked_at, now)
        if number != signal.SIGUSR1:
            grace = OPEN_MPI_GRACE if "OMPI_COMM_WORLD_SIZE" in os.environ else GRACE
            self._overdue_at = min(self._overdue_at, now + grace)
        self._interrupts += number == signal.SIGINT
        if self._interrupts == 2:
            self._overdue_at = now
        if self.in_model and self.overdue():
            self.in_model = False  # once only, so that the model can clean up
            raise Abandoned
        if number == signal.SIGINT and self._interrupts > 2:
            raise KeyboardInterrupt

    def _watch(self) -> None:
        """Wake the main thread from a run that is overdue: only a signal ends a system call."""
        main = threading.main_thread().ident
        while main is not None and not self._closed.wait(0.1):
            if self.in_model and self.overdue():
                signal.pthread_kill(main, signal.SIGTERM)
