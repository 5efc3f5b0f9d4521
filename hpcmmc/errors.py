"""The errors that hpcmmc raises on purpose, each with the exit status that it stands for."""


class HpcmmcError(Exception):
    """An error whose message is complete: the command line prints it with no traceback."""

    exit_status = 1


class InputError(HpcmmcError, ValueError):
    """The study, a file or an argument cannot be used. No model call has been spent on it."""

    exit_status = 2


class ModelError(HpcmmcError, RuntimeError):
    """A model run failed and `on_failure` is "stop"."""


class StorageError(HpcmmcError, OSError):
    """The result or the log of evaluations could not be written."""
