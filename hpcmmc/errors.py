"""The errors that hpcmmc raises on purpose, each with the exit status that it stands for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class HpcmmcError(Exception):
    """The base of hpcmmc's own errors. The command line prints its message with no traceback."""

    exit_status = 1
    result: Any = None  #: The study so far, if the error came out of `run` after it had begun.


class InputError(HpcmmcError, ValueError):
    """The study, a file or an argument cannot be used. No model call has been spent on it."""

    exit_status = 2


class ModelError(HpcmmcError, RuntimeError):
    """A model run failed and `on_failure` is "stop"."""


class StorageError(HpcmmcError, OSError):
    """The result or the log of evaluations could not be written."""


@contextmanager
def storing(what: str) -> Iterator[None]:
    """Make a StorageError of any OSError met while a job writes `what`."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write {what}: {error.strerror}. "
            "What was saved before is intact: mend the cause, then use --resume."
        ) from error
