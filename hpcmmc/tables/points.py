"""The points of a field, from a table."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hpcmmc.reading.keys import fold
from hpcmmc.tables.footer import STATISTIC
from hpcmmc.tables.numbers import marks_of
from hpcmmc.tables.table import read_table

_AXES = ("x", "y", "z")
_ID = re.compile(r"[#%_]*(unnamed:_0|(node|point|row)?_?(id|index|no|nr|number|label)?)\.?")
_ADVICE = "head the coordinates x, y and z and the points' numbers id, and remove other numbers"


def is_id(heading: str) -> bool:
    """Whether it is that of a column that only numbers the rows."""
    return bool(_ID.fullmatch(fold(heading)))


def read_points(path: Path, key: str) -> np.ndarray:
    """(n, 1 to 3), in the order of the rows. `key` is the study's key that names the file."""
    table = read_table(path, f"{key}: the table of points", _AXES)
    axes = list(table.find(_AXES).values())
    others = [at for at, name in enumerate(table.headings) if not is_id(name)]
    others = [at for at in others if at not in axes and table.has_numbers(at)]
    if others and 0 < len(axes) < len(_AXES):
        raise table.error(f"{table.headings[others[0]]} may be a coordinate; {_ADVICE}")
    bare = table.rows and any(map(marks_of, table.rows[0][1]))
    if not (axes or (bare and len(table.headings) <= len(_AXES))):
        raise table.error(f"it names no axis, and is not just 1 to 3 numbers a row; {_ADVICE}")
    for line, cells in table.rows:
        if STATISTIC.fullmatch(cells[0]):
            raise table.error(f"line {line} may hold statistics; delete it, or rename {cells[0]}")
    points = table.numbers(axes or range(len(table.headings)))
    first = points[:, 0]
    if not axes and points[:, 1:].size and np.all(first % 1 == 0) and len({*first}) == len(first):
        raise table.error(f"the first column may only number the points; {_ADVICE}")
    return points
