"""Read y, or the responses, from what a program wrote."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpcmmc.models.failure import RunFailed
from hpcmmc.models.model import miscount
from hpcmmc.study import ModelSpec
from hpcmmc.tables.numbers import parse_number

TAIL_BYTES = 1 << 16
FIELD_BYTES = 256  # more for each response: a number, with any padding and encoding

_PICKS: dict[str, Callable[[list[float]], float]] = {
    "max": max,
    "min": min,
    "max_abs": lambda values: max(map(abs, values)),
}


def encoding_of(start: bytes) -> str:
    """A codec that, with "surrogateescape", gives back the very bytes of any ordinary text file."""
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    return marks.get(start[:2], "utf-8")


def last_lines(path: Path, count: int, tail: int = TAIL_BYTES) -> list[str]:
    """The last lines that are not blank, without reading the whole of a long log."""
    lines = [line.strip() for line in read_text(path, tail).splitlines()]
    return [line for line in lines if line][-count:]


def read_values(path: Path, spec: ModelSpec) -> float | list[float]:
    """What a run gave, from the file that `spec` names."""
    source, names = spec.output or "its output", spec.response_names
    try:
        if isinstance(spec.pattern, dict):
            return [
                read_y(path, _compiled(pattern), source, spec.pick, f"model.pattern.{name}")
                for name, pattern in spec.pattern.items()
            ]
        pattern = _compiled(spec.pattern) if spec.pattern else None
        if not names:
            return read_y(path, pattern, source, spec.pick)
        found = _matches(path, pattern, source) if pattern else _last_row(path, len(names))
    except OSError as error:
        raise RunFailed(f"{source} cannot be read: {error.strerror}") from None
    place = f"in {source} model.pattern found" if pattern else f"{source} ends with"
    if len(found) != len(names):
        raise RunFailed(f"{place} {miscount(len(found), len(names))}")
    values = [value for value in map(parse_number, found) if value is not None]
    if len(values) < len(names):
        wrong = [*map(parse_number, found)].index(None)
        raise RunFailed(f"{place} {found[wrong][:80]!r} for {names[wrong]}, not a finite number")
    return values


def read_with_gradient(
    folder: Path, path: Path, spec: ModelSpec, derivatives: int
) -> tuple[float | list[float], np.ndarray]:
    """`read_values`, and so many derivatives: they follow those, or have a file of their own."""
    source, count = spec.output or "its output", len(spec.response_names) or 1
    try:
        if isinstance(spec.gradient, str):
            source, values = spec.gradient, read_values(path, spec)
            found, count = _words(read_text(folder / source)), 0
        elif isinstance(spec.pattern, str):
            found = _matches(path, _compiled(spec.pattern), source)
        else:
            found = _last_words(path, count + derivatives)
    except OSError as error:
        raise RunFailed(f"{source} cannot be read: {error.strerror}") from None
    numbers = np.array([*map(parse_number, found)], float)
    if len(found) != count + derivatives or np.isnan(numbers[:count]).any():
        wanted = f"{count} finite value(s) and then " * bool(count)
        raise RunFailed(
            f"{source} gives {len(found):,} fields ({' '.join(found)[:80]!r}); model.gradient "
            f"needs {wanted}{derivatives:,} derivatives"
        )
    if count:
        values = numbers[:count].tolist() if spec.responses else float(numbers[0])
    return values, numbers[count:]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s\[\](),;]+", text)


def _last_words(path: Path, count: int) -> list[str]:
    """Those of the fewest last lines that have so many."""
    lines, found = last_lines(path, count, TAIL_BYTES + FIELD_BYTES * count), list[str]()
    while lines and len(found) < count:
        found += _words(lines.pop())[::-1]
    return found[::-1]


def read_y(
    path: Path,
    pattern: re.Pattern[str] | None,
    source: str,
    pick: str | None = None,
    key: str = "model.pattern",
) -> float:
    """y from the matches of `pattern` in a file, or else its last line. `source` names the file.

    The largest or smallest needs every match to be a number: the missing one may be the extreme.
    """
    found = _matches(path, pattern, source, key) if pattern else last_lines(path, 1)
    if not found:
        raise RunFailed(f"{source} is empty")
    if pick not in _PICKS:
        found = found[:1] if pick == "first" else found[-1:]
    values = [value for value in map(parse_number, found) if value is not None]
    if len(values) == len(found):
        return _PICKS.get(pick or "", max)(values)
    if pattern is not None:
        wrong = next(text for text in found if parse_number(text) is None)
        raise RunFailed(f"{key} found {wrong[:80]!r} in {source}, not a finite number")
    hint = "; model.pattern can pick y out" if re.search(r"\d", found[0]) else ""
    raise RunFailed(f"the last line of {source} is {found[0][:80]!r}, not a finite number{hint}")


def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.MULTILINE)


def _matches(
    path: Path, pattern: re.Pattern[str], source: str, key: str = "model.pattern"
) -> list[str]:
    if found := pattern.findall(read_text(path).replace("\r\n", "\n")):
        return found
    end = " / ".join(last_lines(path, 3))[-240:]
    raise RunFailed(
        f"{source} has no match of {key}; it ends {end!r}" if end else f"{source} is empty"
    )


def _last_row(path: Path, count: int) -> list[str]:
    """The fields of the last line; or if that has one, of all the last lines that do."""
    lines, column = last_lines(path, 2 * count, TAIL_BYTES + FIELD_BYTES * count), list[str]()
    for line in reversed(lines):
        line = line.strip("[](),; ")
        # Beside semicolons a comma is a decimal one, and must not pass for two numbers.
        fields = re.split(r"\s*;\s*" if ";" in line else r"\s*,\s*|\s+", line)
        if not column and (len(fields) > 1 or count == 1):
            return fields
        # A word above a whole column is its heading. Within one it stands for a value.
        if len(fields) > 1 or (len(column) >= count and parse_number(fields[0]) is None):
            break
        column.append(fields[0])
    return column[::-1]


def read_text(path: Path, tail: int | None = None) -> str:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(2))
        file.seek(0 if tail is None else max(0, os.fstat(file.fileno()).st_size - tail))
        return file.read().decode(encoding, "replace").removeprefix("\ufeff")
