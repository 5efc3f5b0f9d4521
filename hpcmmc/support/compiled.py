"""The one way in which hpcmmc compiles a function."""

from __future__ import annotations

import hashlib
import os
import pickle
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# No function is called from C, and a wrapper for that takes time to compile.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def cache_folder() -> Path | None:
    """Where compiled code is kept, or None if no safe place can be had.

    numba's own choice, beside the source, fails in a read-only install. A node's temporary folder
    does not. Cached code is executed, so that folder must be this user's alone.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen) / "hpcmmc"
    try:
        folder = Path(tempfile.gettempdir()) / f"hpcmmc-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = (
        stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22
    )
    return folder if private else None


class Cache(caching.NullCache):
    """A function's compiled code, in one file for each signature and kind of processor.

    numba's cache numbers its files in an index that it writes first. After a race between ranks, or
    a full disk, the index can name the code of another processor, signature or source. Here a file
    is named for what it holds and carries a checksum, and any trouble only costs a compilation.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        code = function.__code__
        self._name, self._place = function.__name__, (code.co_filename, function.__qualname__)
        self._source = hashlib.sha256(Path(code.co_filename).read_bytes()).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            if path := self._path(signature, context.codegen()):
                checksum, _, payload = path.read_bytes().partition(b"\n")
                if checksum == self._checksum(payload):
                    saved_for, parts = pickle.loads(payload)
                    if saved_for == signature:  # two types may print alike
                        return compiler.CompileResult._rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        with suppress(Exception):
            if path := self._path(signature, result.codegen):
                payload = serialize.dumps((signature, result._reduce()))
                path.parent.mkdir(parents=True, exist_ok=True)
                partial = path.with_suffix(f".{secrets.token_hex(8)}")
                try:
                    partial.write_bytes(self._checksum(payload) + b"\n" + payload)
                    partial.replace(path)
                finally:
                    partial.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        versions = sys.version, numba.__version__, np.__version__
        key = repr((self._place, str(signature), codegen.magic_tuple(), versions, OPTIONS))
        folder = cache_folder()
        return folder and folder / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()}.code"

    def _checksum(self, payload: bytes) -> bytes:
        """With the source, so that an edit or an upgrade replaces the file."""
        return hashlib.sha256(self._source + payload).hexdigest().encode()


def jit(function: Function) -> Function:
    """Compile `function` on first use, in any thread.

    Sums are never reordered, so a chain's numbers do not depend on its place in an array. The cache
    misses changes to a callee in another file: compiled functions call only their own file's.
    """
    compiled = numba.njit(**OPTIONS)(function)
    with suppress(OSError):  # an install with no source files
        compiled._cache = Cache(function)
    return compiled


def inner(function: Function) -> Function:
    """For a helper of compiled functions that makes no array. Called from Python, it is Python.

    So it needs no wrapper and no counts of references, which take long to compile.
    """
    return register_jitable(_nrt=False, **OPTIONS)(function)
