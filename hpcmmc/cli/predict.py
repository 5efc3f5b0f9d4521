"""`hpcmmc predict`: a table of points, with y and its interval added."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from hpcmmc.errors import InputError
from hpcmmc.report import Result
from hpcmmc.report.predicting import constants_of
from hpcmmc.runs.outside import read_inputs
from hpcmmc.tables.table import Table
from hpcmmc.tables.writing import csv_text, unprotected

ADDED = ("y", "low", "high")


def predictions_csv(result: Result, path: Path) -> str:
    record = result.record
    table, places, x = read_inputs(path, record.names, constants_of(record), record.texts)
    try:
        found = result.predict(x)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    names = {place: name for name, place in places.items()}
    header, columns = [], []
    for place, heading in enumerate(map(unprotected, table.headings)):
        name = names.get(place)
        header.append(name or heading + " (given)" * (heading in ADDED))
        columns.append(record.column(name, x).tolist() if name else _kept(table, place))
    for heading in ADDED:
        while heading in header:  # as `report --evaluations` heads y beside an input of that name
            heading += "_"
        header.append(heading)
    columns += [each.tolist() for each in (found.value, *found.interval)]
    return csv_text(header, zip(*columns, strict=True))


def _kept(table: Table, column: int) -> list[Any]:
    """A column that is no input: its numbers, or else its texts."""
    with suppress(InputError):
        numbers = table.numbers([column], [column]).ravel().tolist()
        if table.has_numbers(column):
            return [int(number) if number.is_integer() else number for number in numbers]
    return [unprotected(cells[column]) for _, cells in table.rows]
