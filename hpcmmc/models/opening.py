"""From the [model] table to a Model, refusing what can be seen to be wrong before any run."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.models.command import Command
from hpcmmc.models.failure import MODEL_ERRORS, TimeLimit, can_interrupt, cause_of
from hpcmmc.models.model import Call, Model, as_number, as_numbers, as_responses
from hpcmmc.models.server import Server
from hpcmmc.reading.importing import import_object
from hpcmmc.study import ModelSpec


def open_model(
    spec: ModelSpec,
    names: tuple[str, ...],
    comm: Any,
    runs_folder: Path | None,
    usual: np.ndarray | None = None,
    hosts: tuple[str, ...] = (),
) -> Model:
    """Make the model ready without running it. `comm` is the group that shares an evaluation.

    A solver class runs on every rank of the group, and any other model on the first alone. Only the
    first rank's y counts: the others give 0, or NaN and a cause if they raised. No message is sent
    here. A program's runs go in `runs_folder`, or in a temporary folder. `usual` is a central
    input, with which a server can be shown to have a free worker. `hosts` are those of the group's
    ranks, for a program that starts its own.
    """
    leader = comm is None or comm.Get_rank() == 0
    values = spec.failure_values or (), spec.response_names
    call: Call
    if spec.command is not None:
        # Any other program is not held to this host: it may submit a job of its own.
        parallel = spec.ranks > 1 or any("{ranks}" in word for word in spec.command)
        command = Command(spec, names, runs_folder, hosts if parallel else ())
        call = command if leader else _idle
        return Model(call, command.close, False, spec.retries, command.warnings, *values)
    if spec.python is not None and spec.timeout is not None and not can_interrupt():
        raise InputError("model.timeout needs the main thread for a Python model")
    close: Callable[[], None] = _idle
    if spec.python is None:
        call = Server(spec, names, usual) if leader else _idle
    else:
        target = spec.python
        if isinstance(target, str):
            target = import_object(target, spec.folder, "model.python")
        _check_signature(target, spec.parameters)
        if inspect.isclass(target):
            call = _set_up(target, comm, spec.parameters)
            close = getattr(call, "close", _idle)
        elif leader:
            call = functools.partial(target, **spec.parameters) if spec.parameters else target
        else:
            call = _idle
        if spec.timeout is not None and call is not _idle:
            call, close = _limited(call, close, spec.timeout)
    vectorized = spec.vectorized and spec.python is not None
    call = _checked(call, spec.response_names, vectorized, leader)
    return Model(call, close, vectorized, spec.retries, (), *values)


def _idle(*_: Any) -> Any:
    return 0.0


def _check_signature(target: Callable[..., Any], parameters: dict[str, Any]) -> None:
    """Refuse what cannot be called as `function(x, **parameters)` or `Solver(comm, ...)`."""
    name = getattr(target, "__name__", type(target).__name__)
    if inspect.isclass(target) and not any("__call__" in vars(base) for base in target.__mro__):
        raise InputError(f"model.python: the class {name} needs a method __call__(self, x)")
    try:
        signature = inspect.signature(target, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may have none
        return
    try:
        signature.bind(None, **parameters)
    except TypeError as error:
        first = "its group's communicator" if inspect.isclass(target) else "one array of all inputs"
        given = ", ".join(parameters) or "none are given"
        raise InputError(
            f"model.python: {name}{signature} cannot be called: {error}. It gets {first}, "
            f"then model.parameters by name ({given})"
        ) from None


def _set_up(solver: Any, comm: Any, parameters: dict[str, Any]) -> Call:
    try:
        return solver(comm, **parameters)
    except InputError:
        raise
    except MODEL_ERRORS as error:
        raise InputError(
            f"model.python: {solver.__name__} cannot be set up: {cause_of(error)}"
        ) from error


def _limited(
    call: Call, close: Callable[[], None], seconds: float
) -> tuple[Call, Callable[[], None]]:
    try:
        limit = TimeLimit(seconds)
    except OSError as error:
        raise InputError(f"model.timeout needs a process, which cannot start: {error}") from error

    def limited(x: np.ndarray) -> Any:
        with limit():
            return call(x)

    def close_both() -> None:
        limit.close()
        close()

    return limited, close_both


def _checked(call: Call, responses: tuple[str, ...], vectorized: bool, leader: bool) -> Call:
    def ignored(x: np.ndarray) -> np.ndarray:
        call(x)
        return np.zeros(x.shape[:-1] + (1,) * bool(responses))

    if not leader:
        return ignored
    if responses:
        return lambda x: as_responses(call(x), responses, len(x) if vectorized else None)
    if vectorized:
        return lambda x: as_numbers(call(x), len(x))
    return lambda x: as_number(call(x))
