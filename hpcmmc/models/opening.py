"""From the [model] table to a Model, refusing what can be seen to be wrong before any run."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.models.command import Command
from hpcmmc.models.failure import MODEL_ERRORS, can_interrupt, cause_of, time_limit
from hpcmmc.models.model import Call, Model, as_number, as_numbers
from hpcmmc.models.python import check_signature, find_callable
from hpcmmc.models.server import Server

if TYPE_CHECKING:
    from hpcmmc.study import ModelSpec


def open_model(
    spec: ModelSpec, names: tuple[str, ...], comm: Any, runs_folder: Path | None
) -> Model:
    """Make the model ready without running it. `comm` is the group that shares an evaluation.

    A solver class runs on every rank of the group, and any other model on the first alone. Only the
    first rank's y counts: the others give 0, or NaN and a cause if they raised. No message is sent
    here. A program's runs go in `runs_folder`, or in a temporary folder.
    """
    leader = comm is None or comm.Get_rank() == 0
    if spec.command is not None:
        command = Command(spec, names, runs_folder)
        return Model(command if leader else _idle, command.close, retries=spec.retries)
    if spec.timeout is not None and not can_interrupt():
        raise InputError("model.timeout needs the main thread, unless the model is a command")
    call: Call
    close: Callable[[], None] = _idle
    if spec.python is None:
        call = Server(spec, names) if leader else _idle
    else:
        target = find_callable(spec.python, spec.folder)
        check_signature(target, spec.parameters)
        if inspect.isclass(target):
            call = _set_up(target, comm, spec.parameters)
            close = getattr(call, "close", _idle)
        elif leader:
            call = functools.partial(target, **spec.parameters) if spec.parameters else target
        else:
            call = _idle
    if spec.timeout is not None:
        call = _limited(call, spec.timeout)
    vectorized = spec.vectorized and spec.python is not None
    return Model(_checked(call, vectorized, leader), close, vectorized, spec.retries)


def _idle(*_: Any) -> Any:
    return 0.0


def _set_up(solver: Callable[..., Call], comm: Any, parameters: dict[str, Any]) -> Call:
    try:
        return solver(comm, **parameters)
    except InputError:
        raise
    except MODEL_ERRORS as error:
        raise InputError(
            f"model.python: {solver.__name__} cannot be set up: {cause_of(error)}"
        ) from error


def _limited(call: Call, seconds: float) -> Call:
    def limited(x: np.ndarray) -> Any:
        with time_limit(seconds):
            return call(x)

    return limited


def _checked(call: Call, vectorized: bool, leader: bool) -> Call:
    def ignored(x: np.ndarray) -> np.ndarray:
        call(x)
        return np.zeros(x.shape[:-1])

    if not leader:
        return ignored
    if vectorized:
        return lambda x: as_numbers(call(x), len(x))
    return lambda x: as_number(call(x))
