"""Digests that tell whether a model has changed, and stay the same when its folder moves."""

from __future__ import annotations

import ast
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

from hpcmmc.reading.importing import source_file

SCRIPTS = (".py", ".sh", ".bash", ".jl", ".m", ".r", ".pl", ".rb", ".lua", ".js", ".jar", ".edp")
_LARGEST_SCRIPT = 2**24
_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_MUTATORS = ("append", "extend", "insert", "pop", "update", "setdefault", "clear")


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
    try:
        return _digest(json.dumps(_behaviour(target, set())).encode())
    except RecursionError:  # it reads a container that holds itself
        return "unreadable"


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
        return [_behaviour(target.__func__, seen), _of_object(target.__self__, seen)]
    target = inspect.unwrap(target)
    if not isinstance(target, FunctionType):
        return _of_object(target, seen)
    steps = _steps(target.__code__)
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    values = {name: target.__globals__.get(name) for name in read}
    values |= {f"default {i}": value for i, value in enumerate(target.__defaults__ or ())}
    values |= target.__kwdefaults__ or {}
    for name, cell in zip(target.__code__.co_freevars, target.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    return [_instructions(target.__code__), _settings(values, steps, target.__module__, seen)]


def _of_object(target: Any, seen: set[int]) -> Any:
    kind = target if isinstance(target, type) else type(target)
    methods = [method for method in vars(kind).values() if isinstance(method, FunctionType)]
    later = [method for method in methods if not method.__name__.endswith("init__")]
    steps = [step for method in later for step in _steps(method.__code__)]
    state = {k: v for k, v in getattr(target, "__dict__", {}).items() if not k.startswith("__")}
    code = [_behaviour(method, seen) for method in methods]
    return [plain(target), code, _settings(state, steps, kind.__module__, seen)]


def _settings(
    values: dict[str, Any], steps: list[dis.Instruction], module: str, seen: set[int]
) -> list[Any]:
    """The values that these instructions only read. Counters, logs and caches are no settings."""
    assigned = {step.argval for step in steps if step.opname in _ASSIGNMENTS}
    kinds: tuple[type, ...] = (int, float, str, tuple, np.number)
    if not any(step.opname == "STORE_SUBSCR" or step.argval in _MUTATORS for step in steps):
        kinds += (list, dict, np.ndarray)
    return [
        _behaviour(value, seen)
        for name, value in sorted(values.items())
        if name not in assigned
        and (isinstance(value, kinds) or (inspect.isfunction(value) and value.__module__ == module))
    ]


def _steps(code: CodeType) -> list[dis.Instruction]:
    nested = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*dis.get_instructions(code), *(step for inner in nested for step in _steps(inner))]


def _instructions(code: CodeType) -> list[Any]:
    constants = [_instructions(c) if isinstance(c, CodeType) else plain(c) for c in code.co_consts]
    return [code.co_code.hex(), code.co_names, constants]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
