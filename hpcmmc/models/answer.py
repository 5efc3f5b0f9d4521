"""Read y from what a program wrote."""

from __future__ import annotations

import codecs
import math
import os
import re
from pathlib import Path

from hpcmmc.models.failure import RunFailed

TAIL_BYTES = 1 << 16

# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.I | re.ASCII
)


def parse_number(text: str) -> float | None:
    """The finite number that is all of `text`, or None."""
    match = _NUMBER.fullmatch(text.strip())
    if match is None:
        return None
    number = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    return number if math.isfinite(number) else None


def encoding_of(start: bytes) -> str:
    """A codec that, with "surrogateescape", gives back the very bytes of any ordinary text file."""
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    return marks.get(start[:2], "utf-8")


def last_lines(path: Path, count: int) -> list[str]:
    """The last lines that are not blank, without reading the whole of a long log."""
    lines = [line.strip() for line in _read(path, TAIL_BYTES).splitlines()]
    return [line for line in lines if line][-count:]


def read_y(path: Path, pattern: re.Pattern[str] | None, source: str) -> float:
    """The last match of `pattern` in a file, or else its last line. `source` names it in causes."""
    try:
        if pattern is None:
            found = last_lines(path, 1)
        else:
            found = pattern.findall(_read(path, None).replace("\r\n", "\n"))[-1:]
    except OSError as error:
        raise RunFailed(f"{source} cannot be read: {error.strerror}") from None
    if not found:
        end = pattern and " / ".join(last_lines(path, 3))[-240:]
        raise RunFailed(
            f"{source} has no match of model.pattern; it ends {end!r}"
            if end
            else f"{source} is empty"
        )
    y = parse_number(found[0])
    if y is not None:
        return y
    if pattern is not None:
        raise RunFailed(f"model.pattern found {found[0][:80]!r} in {source}, not a finite number")
    hint = "; model.pattern can pick y out" if re.search(r"\d", found[0]) else ""
    raise RunFailed(f"the last line of {source} is {found[0][:80]!r}, not a finite number{hint}")


def _read(path: Path, tail: int | None) -> str:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(2))
        file.seek(0 if tail is None else max(0, os.fstat(file.fileno()).st_size - tail))
        return file.read().decode(encoding, "replace").removeprefix("\ufeff")
