"""Read y from what a program wrote."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Callable
from pathlib import Path

from hpcmmc.models.failure import RunFailed
from hpcmmc.tables.numbers import parse_number

TAIL_BYTES = 1 << 16

_PICKS: dict[str, Callable[[list[float]], float]] = {
    "max": max,
    "min": min,
    "max_abs": lambda values: max(map(abs, values)),
}


def encoding_of(start: bytes) -> str:
    """A codec that, with "surrogateescape", gives back the very bytes of any ordinary text file."""
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    return marks.get(start[:2], "utf-8")


def last_lines(path: Path, count: int) -> list[str]:
    """The last lines that are not blank, without reading the whole of a long log."""
    lines = [line.strip() for line in _read(path, TAIL_BYTES).splitlines()]
    return [line for line in lines if line][-count:]


def read_y(
    path: Path, pattern: re.Pattern[str] | None, source: str, pick: str | None = None
) -> float:
    """y from the matches of `pattern` in a file, or else its last line. `source` names the file.

    The largest or smallest needs every match to be a number: the missing one may be the extreme.
    """
    try:
        if pattern is None:
            found = last_lines(path, 1)
        else:
            found = pattern.findall(_read(path, None).replace("\r\n", "\n"))
    except OSError as error:
        raise RunFailed(f"{source} cannot be read: {error.strerror}") from None
    if not found:
        end = pattern and " / ".join(last_lines(path, 3))[-240:]
        raise RunFailed(
            f"{source} has no match of model.pattern; it ends {end!r}"
            if end
            else f"{source} is empty"
        )
    if pick not in _PICKS:
        found = found[:1] if pick == "first" else found[-1:]
    values = [value for value in map(parse_number, found) if value is not None]
    if len(values) == len(found):
        return _PICKS.get(pick or "", max)(values)
    if pattern is not None:
        wrong = next(text for text in found if parse_number(text) is None)
        raise RunFailed(f"model.pattern found {wrong[:80]!r} in {source}, not a finite number")
    hint = "; model.pattern can pick y out" if re.search(r"\d", found[0]) else ""
    raise RunFailed(f"the last line of {source} is {found[0][:80]!r}, not a finite number{hint}")


def _read(path: Path, tail: int | None) -> str:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(2))
        file.seek(0 if tail is None else max(0, os.fstat(file.fileno()).st_size - tail))
        return file.read().decode(encoding, "replace").removeprefix("\ufeff")
