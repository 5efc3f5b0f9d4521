"""Where a computation can be given up while numba compiles for it.

An exception from a signal handler could land in one of LLVM's callbacks, or in the middle of
numba's tables, and spoil later compilations in this process. Between its passes it does no harm.
"""

from __future__ import annotations

import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


def in_compiler(frame: FrameType | None) -> bool:
    """Whether numba is at work in this frame or one of its callers."""
    modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    return frame is not None and any(str(m).startswith(("numba.", "llvmlite.")) for m in modules)


@contextmanager
def between_passes(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` before each compiler pass of this thread. It may raise."""
    if "numba" not in sys.modules:  # it is slow to import, and cannot be compiling
        yield
        return
    from numba.core import event

    thread = threading.current_thread()

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            if threading.current_thread() is thread:
                action()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:run_pass", Listener()):
        yield
