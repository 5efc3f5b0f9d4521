"""The fitted surrogate in a checkpoint: a cache, which only the code that wrote it reads.

With it a resumed run is the uninterrupted one bit for bit. Other code fits the stored runs anew, so
these classes are free to change.
"""

from __future__ import annotations

import dataclasses
import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import hpcmmc.surrogate.choice  # and with it every kind, which is then among CLASSES
from hpcmmc.state.state import Learning
from hpcmmc.surrogate.stored import CLASSES

_FITS = "surrogate", "residuals", "surrogate_error", "cheap", "observed"  # of a Learning


@cache
def code_digest() -> str:
    """Of the code that defines the stored classes and their constants, and of this file."""
    package = Path(hpcmmc.__file__).parent
    files = [Path(__file__), package / "tuning.py"]
    files += sorted([*package.glob("surrogate/**/*.py"), *package.glob("estimator/*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def entries_of(learning: Learning) -> dict[str, Any]:
    # Two flat arrays, since thousands of small datasets would be slow to write.
    arrays = {"floats": _Joined(float), "integers": _Joined(int)}
    outline = _pack(tuple(getattr(learning, name) for name in _FITS), arrays)
    entries = {f"fit/{name}": np.concatenate(joined.parts) for name, joined in arrays.items()}
    return entries | {"fit/code": code_digest(), "fit/outline": outline}


def restored(learning: Learning, entries: dict[str, Any]) -> Learning:
    if entries.get("fit/code") != code_digest():
        return learning
    fits = _unpack(entries["fit/outline"], entries)
    return dataclasses.replace(learning, **dict(zip(_FITS, fits, strict=True)))


class _Joined:
    def __init__(self, kind: type) -> None:
        self.parts: list[np.ndarray] = [np.zeros(0, kind)]
        self.size = 0

    def add(self, array: np.ndarray) -> int:
        """Returns where the array starts."""
        self.parts.append(array.ravel())
        self.size += array.size
        return self.size - array.size


def _pack(value: Any, arrays: dict[str, _Joined]) -> Any:
    """JSON for `value`, whose arrays are added to `arrays`."""
    if isinstance(value, np.ndarray):
        name = "floats" if value.dtype.kind == "f" else "integers"
        return {"array": [name, arrays[name].add(value), value.shape, value.dtype.kind == "b"]}
    if dataclasses.is_dataclass(value):
        parts = {f.name: _pack(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": parts}
    return [_pack(item, arrays) for item in value] if isinstance(value, tuple) else value


def _unpack(value: Any, entries: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(item, entries) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        name, start, shape, flags = value["array"]
        array = entries[f"fit/{name}"][start : start + int(np.prod(shape))].reshape(shape)
        return array.astype(bool) if flags else array.copy()
    parts = {name: _unpack(part, entries) for name, part in value["fields"].items()}
    return CLASSES[value["class"]](**parts)
