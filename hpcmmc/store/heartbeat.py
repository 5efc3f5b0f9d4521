"""A companion process that renews a lock for as long as its holder exists.

A thread would fall silent while a solver holds the GIL, and the job would be taken for dead.
"""

from __future__ import annotations

import json
import os
import select
import sys
import time
from contextlib import suppress
from typing import Any

NOTE_SIZE = 512  # the note is rewritten in place, which needs no room on a full disk


def read_note(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What the lock file says. Opening it anew makes a network file system look again."""
    try:
        with open(path, "rb") as file:
            note = json.loads(file.read(NOTE_SIZE))
    except (OSError, ValueError):
        return {}
    return note if isinstance(note, dict) else {}


def sign(file: int, holder: dict[str, Any]) -> None:
    note = json.dumps({**holder, "time": f"{time.time():.3f}"})
    os.pwrite(file, note.ljust(NOTE_SIZE).encode(), 0)
    os.fsync(file)


def renew(path: str | os.PathLike[str], holder: dict[str, Any]) -> None:
    """Sign again, unless another job has."""
    with suppress(OSError), open(path, "r+b") as file:
        if read_note(path).get("token") == holder["token"]:
            sign(file.fileno(), holder)


def serve(rank: int, path: str, holder: dict[str, Any], seconds: float) -> None:
    while not select.select([0], [], [], seconds)[0] and os.getppid() == rank:
        renew(path, holder)


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3]), float(sys.argv[4]))
