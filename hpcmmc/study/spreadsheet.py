"""Numbers as spreadsheets write them, with either decimal mark and with digit groups."""

from __future__ import annotations

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_TIDY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019dD", "--   'ee")
_SWAP = str.maketrans(",.", ".,")


def read_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` ("." or ",") is its decimal mark; None if it is then no number."""
    if mark == ",":
        cell = cell.translate(_SWAP)
    if not _PLAIN.fullmatch(cell):
        cell = cell.translate(_TIDY)
        if grouped := _GROUPED.fullmatch(cell):
            cell = cell.replace(grouped[1], "")
        elif not _PLAIN.fullmatch(cell):
            return None
    return float(cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell proves: 0,5 proves the comma, but 1,500 could be either."""
    proved: set[str] = set()
    for cell in cells:
        for mark, other in (".,", ",."):
            if mark in proved or (mark not in cell and cell.count(other) < 2):
                continue
            if read_number(cell, other) is None and read_number(cell, mark) is not None:
                proved.add(mark)
    return proved
