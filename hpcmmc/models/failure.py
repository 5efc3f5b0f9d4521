"""The two ways in which a model run goes wrong, and how to word them."""

from __future__ import annotations

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcmmc.errors import ModelError

# A model that calls sys.exit has failed. Any other BaseException is a request to stop the job.
MODEL_ERRORS = (Exception, SystemExit)


class RunFailed(Exception):
    """The model gave no y at this input. The message is the cause."""


class Unavailable(ModelError):
    """The model cannot be run at all just now.

    A full disk or a lost server says nothing about the input. Counting it as a failed run would
    bias the probability of failing, so it ends the job under every `on_failure`.
    """


def cause_of(error: BaseException) -> str:
    """One line on an exception, with the last place that it passed outside libraries and hpcmmc."""
    if isinstance(error, RunFailed):
        return str(error)
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    here = str(Path(__file__).parent)
    places = [
        (frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    places = [place for place in places if not place[0].startswith((here, "<frozen"))]
    places = [place for place in places if "/lib/python" not in place[0]] or places[:1]
    return f"{text} ({Path(places[-1][0]).name}, line {places[-1][1]})" if places else text


def overdue(seconds: float) -> str:
    """The cause of a run that met its time limit."""
    return f"timed out after {seconds:g} s (model.timeout)"


def can_interrupt() -> bool:
    """Whether `time_limit` works here: only the main thread gets signals."""
    return threading.current_thread() is threading.main_thread()


class _Alarm(BaseException):
    """Not an Exception, so that a model's own `except Exception` cannot swallow it."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise RunFailed if the block outlasts `seconds`. Compiled code is left to return first."""
    if not can_interrupt():
        yield
        return

    def ring(*_: object) -> None:
        raise _Alarm

    before = signal.signal(signal.SIGALRM, ring)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds)
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except _Alarm:
        raise RunFailed(overdue(seconds)) from None
    finally:
        signal.signal(signal.SIGALRM, before or signal.SIG_DFL)
