"""Find the Python function or solver class that a study names, and check how it is called."""

from __future__ import annotations

import difflib
import functools
import importlib
import inspect
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpcmmc.errors import InputError
from hpcmmc.models.failure import MODEL_ERRORS, cause_of


def find_callable(target: str | Callable[..., Any], folder: Path) -> Callable[..., Any]:
    """The object that "file.py:name" or "package.module:name" stands for."""
    if not isinstance(target, str):
        return target
    source, _, name = target.rpartition(":")
    if not source or not name:
        raise InputError(
            f'model.python is "{target}"; write "file.py:function" or "package.module:function"'
        )
    try:
        module = _run_file(folder / source) if source.endswith(".py") else _import(source, folder)
    except InputError:
        raise
    except MODEL_ERRORS as error:
        raise InputError(f"model.python: {source} cannot be imported: {cause_of(error)}") from error
    try:
        found: Any = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        raise InputError(f'model.python: {source} has no "{name}"{_offer(module, name)}') from None
    if not callable(found):
        raise InputError(
            f'model.python: "{name}" in {source} is a {type(found).__name__}; '
            "it must be a function or a solver class"
        )
    return found


def check_signature(target: Callable[..., Any], parameters: dict[str, Any]) -> None:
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


def _run_file(path: Path) -> types.ModuleType:
    """Run a file afresh, under a name that no library has, and write no bytecode beside it."""
    path = path.resolve()
    if not path.is_file():
        raise InputError(
            f"model.python: there is no file {path}; paths start at the study's folder"
        )
    _search_too(path.parent)
    module = types.ModuleType(f"hpcmmc_model_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and multiprocessing look for it here
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _import(name: str, folder: Path) -> types.ModuleType:
    _search_too(folder.resolve())
    return importlib.import_module(name)


def _search_too(folder: Path) -> None:
    # Last, so that a stray numbers.py beside the study cannot break a library's later import.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()


def _offer(module: types.ModuleType, name: str) -> str:
    own = [
        key
        for key, value in vars(module).items()
        if callable(value) and getattr(value, "__module__", None) == module.__name__
    ]
    if close := difflib.get_close_matches(name, own, n=1):
        return f'; did you mean "{close[0]}"?'
    return f"; it defines {', '.join(own[:10]) or 'no function'}"
