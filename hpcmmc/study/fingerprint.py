"""Digests that tell whether a model has changed, and stay the same when its folder moves."""

from __future__ import annotations

import ast
import dataclasses
import dis
import functools
import hashlib
import inspect
import json
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from hpcmmc.study.importing import source_file

SCRIPTS = (".py", ".sh", ".bash", ".jl", ".m", ".r", ".pl", ".rb", ".lua", ".js", ".jar", ".edp")
_LARGEST_SCRIPT = 2**24


def plain(value: Any) -> Any:
    """The value as strict JSON can hold it. Other objects are reduced to their names."""
    if isinstance(value, np.ndarray) and value.size > 1000:
        return f"array {value.shape} {_digest(value.tobytes())}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, PurePath | complex) or hasattr(value, "isoformat"):
        return str(value)
    if isinstance(value, functools.partial):
        return plain(value.func)
    return getattr(value, "__qualname__", type(value).__qualname__)


def of_file(path: Path, seen: set[Path] | None = None) -> str:
    """Line ends do not count. Python code counts without comments, with its imports beside it."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_SCRIPT)
            if len(data) == _LARGEST_SCRIPT:
                file.seek(0)
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return "unreadable"  # opening the model says why
    if path.suffix == ".py":
        with suppress(SyntaxError, ValueError, RecursionError):
            return _of_code(ast.parse(data), path, seen or set())
    return _digest(data.replace(b"\r\n", b"\n"))


def _of_code(tree: ast.Module, path: Path, seen: set[Path]) -> str:
    seen.add(path)
    parts = [ast.unparse(tree)]
    for node in ast.walk(tree):
        modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        modules += [node.module] if isinstance(node, ast.ImportFrom) and node.module else []
        for module in modules:
            neighbour = path.parent / f"{module.replace('.', '/')}.py"
            if neighbour not in seen and neighbour.is_file():
                parts.append(of_file(neighbour, seen))
    return _digest("\n".join(parts).encode())


def of_command(command: tuple[str, ...], folder: Path) -> dict[str, str]:
    """The program, its scripts, and the files beside the study that each run gets a copy of.

    A file named by a longer path is left out: it may be a log that every run adds to.
    """
    digests = {}
    for place, word in enumerate(command):
        path = folder / word.replace("{study}", str(folder))
        fixed = place == 0 or word == path.name or path.suffix.lower() in SCRIPTS
        if fixed and os.path.isfile(path):
            digests[f"file {word}"] = of_file(path)
    return digests


def of_python(target: str | Callable[..., Any], folder: Path, key: str) -> str:
    if isinstance(target, str):
        path = source_file(target, folder, key)
        return of_file(path) if path else "unreadable"
    return _digest(json.dumps(_behaviour(target, set())).encode())


def _behaviour(target: Any, seen: set[int]) -> Any:
    """What decides a callable's values, as far as it can be read without calling it."""
    if not callable(target):
        return plain(target)
    if id(target) in seen:
        return None
    seen.add(id(target))
    if isinstance(target, functools.partial):
        return [_behaviour(target.func, seen), plain(target.args), plain(target.keywords)]
    if inspect.ismethod(target):
        return [_behaviour(target.__func__, seen), _fixed_state(target.__self__)]
    target = inspect.unwrap(target)
    if isinstance(target, FunctionType):
        defaults = [*(target.__defaults__ or ()), *(target.__kwdefaults__ or {}).values()]
        used = [value for value in defaults + _outer_values(target) if _is_fixed(value, target)]
        return [_instructions(target.__code__), [_behaviour(value, seen) for value in used]]
    kind = target if isinstance(target, type) else type(target)
    methods = [_behaviour(m, seen) for m in vars(kind).values() if isinstance(m, FunctionType)]
    return [plain(target), methods, _fixed_state(target)]


def _fixed_state(instance: Any) -> Any:
    """Only a frozen dataclass promises that its attributes are settings, not counters or caches."""
    frozen = getattr(getattr(type(instance), "__dataclass_params__", None), "frozen", False)
    return (
        [plain(getattr(instance, f.name)) for f in dataclasses.fields(instance)] if frozen else None
    )


def _is_fixed(value: object, user: FunctionType) -> bool:
    if isinstance(value, FunctionType):
        return value.__module__ == user.__module__
    return isinstance(value, int | float | str | tuple | np.number | np.ndarray)


def _outer_values(function: FunctionType) -> list[Any]:
    """The global and enclosed variables that the function reads and never assigns."""
    steps = list(dis.get_instructions(function))
    assigned = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    read = {s.argval for s in steps if s.opname == "LOAD_GLOBAL"}
    outer = {name: function.__globals__.get(name) for name in read}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            outer[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return [outer[name] for name in sorted(outer.keys() - assigned)]


def _instructions(code: CodeType) -> list[Any]:
    constants = [_instructions(c) if isinstance(c, CodeType) else plain(c) for c in code.co_consts]
    return [code.co_code.hex(), code.co_names, constants]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
