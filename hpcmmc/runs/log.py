"""The log of model runs: each one is on disk as soon as it ends.

The log of OUT.h5 is the folder OUT.h5.log, and a cheap model's is the folder `cheap` in that. Every
rank that runs the model writes a new file of its own in each job, so no file has two writers and
none is continued after a crash. File names start with a key, which ties them to one result.

A file starts with one line of JSON: `format`, `version` (3), `columns`, `study` and perhaps
`reads`. Then it has a record for each run: the columns as little-endian doubles, and their CRC-32
in 4 bytes. A record that is torn, damaged or not yet written fails its check and is passed over.
The columns are, in order:

- the inputs;
- any derivatives, one response after another (not in versions 1 and 2);
- y or the responses (only y in version 1), which are NaN if the run failed;
- the calls that it took, or 0 in `mc` and `mmc`;
- its seconds, and the Unix time of its end.
"""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import time
import zlib
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcmmc.errors import InputError, storing
from hpcmmc.record import Reads
from hpcmmc.study import ModelSpec
from hpcmmc.support.whole_file import sync_folder

FORMAT = "hpcmmc log"
VERSION = 3
SUFFIX = ".runs"

# A run is one row: its inputs, any derivatives, then y or its responses (all NaN if it failed), the
# model calls that it took, how many seconds it lasted and when it ended. Calls are 0 for a run that
# the checkpoints count.
LAST_VALUE = -4
CALLS = -3
SECONDS = -2
ENDED = -1
EXTRA_COLUMNS = ("calls", "seconds", "ended")

BLOCK = 4096  # bytes reserved at a time
WORTH_A_SYNC = 0.01  # seconds of model time; cheaper runs share one wait for the disk


def new_runs(x: np.ndarray, y: np.ndarray, calls: int, seconds: float) -> np.ndarray:
    """The rows for a batch that has just ended. Calls beyond one a row go to the first.

    Any derivatives follow the inputs in `x`.
    """
    runs = np.column_stack([x, y, np.tile([1, seconds / len(x), time.time()], (len(x), 1))])
    runs[0, CALLS] += calls - len(x)
    return runs


class Layout(NamedTuple):
    """How many columns of each kind a row has."""

    inputs: int
    responses: int = 0  # 0 for one plain y
    derivatives: int = 0

    @staticmethod
    def of(spec: ModelSpec, inputs: int) -> Layout:
        return Layout(inputs, len(spec.response_names), spec.derivatives(inputs))

    def no_runs(self) -> np.ndarray:
        values = self.responses or 1
        return np.empty((0, self.inputs + self.derivatives + values + len(EXTRA_COLUMNS)))

    def split(self, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of x and of the values: y, or rows of responses."""
        values = runs[:, self.inputs + self.derivatives : CALLS]
        return runs[:, : self.inputs], values if self.responses else values[:, 0]

    def gradient(self, runs: np.ndarray) -> np.ndarray:
        return runs[:, self.inputs : self.inputs + self.derivatives]


def succeeded(runs: np.ndarray) -> np.ndarray:
    return np.isfinite(runs[:, LAST_VALUE])


def calls(runs: np.ndarray) -> tuple[int, int]:
    """How many model calls they took, and how many of those failed."""
    total = int(runs[:, CALLS].sum())
    return total, total - int(succeeded(runs).sum())


def merge(*parts: np.ndarray) -> np.ndarray:
    """The runs of all parts, each once, in the order that they ended."""
    each = {hashlib.sha256(run.tobytes()).digest(): run for part in parts for run in part}
    return np.vstack([parts[0][:0], *sorted(each.values(), key=lambda run: run[ENDED])])


def settled(runs: np.ndarray, on_failure: str) -> np.ndarray:
    """The runs that will not be tried again."""
    return runs[succeeded(runs)] if on_failure == "stop" and not succeeded(runs).all() else runs


def log_folder(output: Path) -> Path:
    return output.with_name(output.name + ".log")


def new_key() -> str:
    return secrets.token_hex(8)


class LogWriter:
    """One rank's file, made when it is first needed."""

    def __init__(
        self,
        folder: Path,
        key: str,
        names: tuple[str, ...],
        study: Any,
        responses: tuple[str, ...] = (),
        gradient: bool = False,
        reads: Reads | None = None,
    ) -> None:
        self.path = folder / f"{key}-{new_key()}{SUFFIX}"
        values = responses or ("y",)
        derivatives = [f"d{value}/d{name}" for value in values * gradient for name in names]
        columns = [*names, *derivatives, *values, *EXTRA_COLUMNS]
        header = {"format": FORMAT, "version": VERSION, "columns": columns, "study": study}
        self._header = json.dumps(header | {"reads": reads or {}}).encode() + b"\n"
        self._record_size = 8 * len(columns) + 4
        self._file: int | None = None
        self._end = self._reserved = len(self._header)
        self._unsynced = 0.0

    def reserve(self, runs: int) -> None:
        """Claim room for `runs` more, so that a full disk is met before they are paid for."""
        with self._storing():
            if self._file is None:
                self._file = os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
                self._write(self._header, 0)
                sync_folder(self.path.parent)
                sync_folder(self.path.parent.parent)
            missing = self._end + runs * self._record_size - self._reserved
            if missing > 0:
                self._reserved = self._write(bytes(max(missing, BLOCK)), self._reserved)
                self.sync()  # a network file system reports a full disk only now

    def append(self, runs: np.ndarray) -> None:
        """Write runs. From here on they outlive this process; once synced, the machine too."""
        self.reserve(len(runs))
        rows = (row.tobytes() for row in runs.astype("<f8"))
        with self._storing():
            records = b"".join(row + zlib.crc32(row).to_bytes(4, "little") for row in rows)
            self._end = self._write(records, self._end)
        self._unsynced += runs[:, SECONDS].sum()
        if self._unsynced >= WORTH_A_SYNC:
            self.sync()

    def sync(self) -> None:
        if self._file is not None:
            with self._storing():
                os.fsync(self._file)
        self._unsynced = 0.0

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                try:
                    os.fsync(self._file)
                finally:
                    os.close(self._file)
            self._file = None

    def _write(self, data: bytes, at: int) -> int:
        assert self._file is not None
        while data:
            written = os.pwrite(self._file, data, at)
            data = data[written:]
            at = at + written
        return at

    def _storing(self) -> AbstractContextManager[None]:
        return storing(f"the log of model runs in {self.path.parent}")


def read_runs(folder: Path, key: str, layout: Layout) -> np.ndarray:
    """Every sound run logged under `key`."""
    parts = [layout.no_runs()]
    for path in _files(folder, key):
        header, body = _read(path)
        if header is None:
            continue
        columns = len(header["columns"])
        if columns != parts[0].shape[1]:
            raise InputError(f"{path} logs other columns than its result has: move it away")
        kind = np.dtype([("run", "<f8", (columns,)), ("crc", "<u4")])
        records = np.frombuffer(body, kind, len(body) // kind.itemsize)
        sound = [zlib.crc32(record["run"].tobytes()) == record["crc"] for record in records]
        parts.append(records["run"][np.array(sound, bool)])
    return merge(*parts)


def logged_studies(folder: Path) -> dict[str, tuple[Any, Reads]]:
    """The study of each key in the folder, with what it read; the one written last first."""
    studies: dict[str, tuple[Any, Reads]] = {}
    for path in sorted(_files(folder, "*"), key=lambda path: -path.stat().st_mtime):
        key = _key(path)
        if key not in studies and (header := _read(path)[0]) is not None:
            studies[key] = header["study"], header.get("reads", {})
    return studies


def keys(folder: Path) -> set[str]:
    return {_key(path) for path in _files(folder, "*")}


def remove_runs(folder: Path, key: str) -> None:
    for path in _files(folder, key):
        with suppress(OSError):
            path.unlink()


def _key(path: Path) -> str:
    return path.name.split("-")[0]


def _files(folder: Path, key: str) -> list[Path]:
    return sorted(folder.glob(f"{key}-*{SUFFIX}"))


def _read(path: Path) -> tuple[dict[str, Any] | None, bytes]:
    """A file's header and records. The header is None if the writer died within it."""
    try:
        line, ended, body = path.read_bytes().partition(b"\n")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not ended:
        return None, b""
    try:
        header = json.loads(line)
        ours = header["format"] == FORMAT
        newer = header["version"] > VERSION
        ours = ours and (newer or (isinstance(header["columns"], list) and "study" in header))
    except (ValueError, KeyError, TypeError):
        ours = newer = False
    if not ours:
        raise InputError(f"{path} is damaged or is not a log of hpcmmc: move it away to go on")
    if newer:
        raise InputError(
            f"{path} has log format {header['version']}, and this hpcmmc reads up to {VERSION}: "
            "upgrade hpcmmc"
        )
    return header, body
