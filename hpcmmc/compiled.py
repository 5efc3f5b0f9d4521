"""The one way in which hpcmmc compiles a function."""

from __future__ import annotations

import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def cache_folder() -> str | None:
    """Where compiled code is kept, or None if no safe place can be had.

    numba's own choice, beside the source, fails in a read-only install and races between nodes on
    a shared file system. A node's temporary folder has neither fault. Cached code is executed, so
    the folder must be this user's alone.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return chosen
    try:
        folder = Path(tempfile.gettempdir()) / f"hpcmmc-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = (
        stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22
    )
    return str(folder) if private else None


def jit(function: Function) -> Function:
    """Compile `function` on first use.

    Sums are never reordered, so a chain's numbers do not depend on its place in an array. The cache
    misses changes to a callee in another file: compiled functions call only their own file's.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}}
    folder = cache_folder()
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder
    try:
        return numba.njit(cache=folder is not None, **options)(function)
    except RuntimeError:  # the folder is not writable
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
