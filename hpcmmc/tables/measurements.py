"""Measurements of one quantity: a list in the study, or a column of a table."""

from __future__ import annotations

import os
from itertools import takewhile
from pathlib import Path

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading import keys, limits
from hpcmmc.tables.footer import STATISTIC
from hpcmmc.tables.numbers import last_digit, marks_of, read_number
from hpcmmc.tables.points import is_id
from hpcmmc.tables.table import NOT_RUN, VALUE, Table, read_table

_FEWEST = 4  # values above one that may be their statistic: fewer could match by chance


def read_measurements(entry: keys.Table, key: str, name: str, folder: Path) -> np.ndarray:
    """From a file they are its `column`; or else the one headed `name`, or its only one."""
    if not isinstance(entry.entries[key], str | os.PathLike):
        entry.refuse(["column"], f"chooses from a file, and {entry.path(key)} is a list")
        return entry.numbers(key, limits.LISTED)
    path = keys.existing_file(folder, entry.text(key), entry.path(key))
    asked, what = entry.text("column"), f"{entry.path(key)}: the table"
    table = read_table(path, what, [asked or name])
    column = table.find([asked or name]).get(asked or name)
    table = _without_statistics(
        table if column is not None else _under_any_header(table, path, what)
    )
    if column is None:
        column = _only_column(table, entry, asked)
    table.rows = [row for row in table.rows if not NOT_RUN.fullmatch(row[1][column])]
    if len(table.rows) > limits.LISTED:
        raise table.error(f"it has {len(table.rows):,} values; the limit is {limits.LISTED:,}")
    values = table.numbers([column])[:, 0]
    if _ends_in_a_statistic(values):
        raise table.error(
            f"line {table.rows[-1][0]} may be the sum or the mean. If so, delete it; "
            "if not, move it up"
        )
    return values


def _without_statistics(table: Table) -> Table:
    table.rows = [row for row in table.rows if not any(map(STATISTIC.fullmatch, row[1]))]
    return table


def _ends_in_a_statistic(values: np.ndarray) -> bool:
    """A measurement may well be near the others' mean, but then has no more digits than they."""
    if len(values) <= _FEWEST:
        return False
    rest, digits = values[:-1], last_digit(values)
    is_mean, is_sum = np.abs(values[-1] - [rest.mean(), rest.sum()]) <= digits[-1] / 2
    return bool((is_mean and digits[-1] < digits[:-1].min()) or (is_sum and rest.min() > 0))


def _under_any_header(table: Table, path: Path, what: str) -> Table:
    """Of one that was read with no header: that is the widest line of words above the numbers."""
    rows = sorted(table.words + table.rows)
    words = list(takewhile(lambda row: not any(map(marks_of, row[1])), rows))
    filled = [[cell for cell in cells if cell] for _, cells in words]
    filled = [cells for cells in filled if not any(map(VALUE.search, cells))] or filled
    return read_table(path, what, max(filled, key=len)) if words else table


def _only_column(table: Table, entry: keys.Table, asked: str | None) -> int:
    columns = [at for at in range(len(table.headings)) if table.has_numbers(at)]
    headings = [table.headings[at] for at in columns]
    if asked:
        raise table.error(f"it has no column {asked!r}. {keys.nearest(asked, headings)}")
    columns = [at for at in columns if not _numbers_the_rows(table, at)]
    if len(columns) == 1:
        return columns[0]
    if not columns:
        raise table.error("it has no numbers, but for any that count its rows")
    raise InputError(
        f"{table.source} has numbers in {keys.listed(headings)}. Give each column a heading, and "
        f'name one, as in {entry.path("column")} = "{headings[-1]}"'
    )


def _numbers_the_rows(table: Table, column: int) -> bool:
    values = [read_number(cells[column].replace(",", "."), ".") for _, cells in table.rows]
    counts = [*range(len(values))], [*range(1, len(values) + 1)]
    return is_id(table.headings[column]) or (len(values) > 2 and values in counts)
