"""Earlier simulator runs from a CSV file, however a spreadsheet saved it."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading import limits
from hpcmmc.reading.keys import fold, listed, nearest, shown
from hpcmmc.reading.text import read_text
from hpcmmc.tables.footer import footer_rows, names_a_statistic
from hpcmmc.tables.numbers import decimal_marks, read_number

Row = tuple[int, list[str]]  # a line's number and its cells

NO_TEXT = -1
_DELIMITERS = ",;\t| "
_MOST_TITLE_ROWS = 100
_OUTPUT_NAMES = ("y", "output", "result", "response")
_LABEL = re.compile(
    r"|id|index|no|nr|unnamed:_0|interface|(run|case|row|sample|eval)(_?(id|no|nr|number))?"
)
_NOT_RUN = ("", "-", "na", "n/a", "#n/a", "null", "none")
_FAILED = re.compile(r"[-+]?(nan|inf|infinity)|fail(ed)?|error", re.IGNORECASE)
_CELL_WITH_HASH = re.compile(r"#(\d+|N/[AV]|[A-Z/0]+[!?]|#{3,})")  # a run's number, or an error


class Wanted(NamedTuple):
    """The responses that take the place of y."""

    names: Sequence[str]
    in_order: bool  # whether columns of any other headings will do


def read_csv(
    path: Path,
    names: Sequence[str],
    constants: Mapping[str, float] | None = None,
    output: str | None = None,
    responses: Wanted | None = None,
    texts: Mapping[str, Sequence[str]] | None = None,
) -> tuple[np.ndarray, np.ndarray, str]:
    """The runs as x (n, len(names)) and y (n,), with NaN for a failed run, and y's heading.

    Columns are found by name. Those of `constants` may be absent. `output` heads y's.
    With `responses` y has a column for each, and NaN where a run lacks one. An input that has
    `texts` gets a text's place among them, or NO_TEXT.
    """
    constants = constants or {}
    text = read_text(Path(path), "the table of runs", limits.CSV_BYTES)
    filled = re.finditer(r"\d.*", text)
    if next(itertools.islice(filled, limits.CSV_ROWS + _MOST_TITLE_ROWS, None), None):
        raise InputError(f"{path} has more rows than the limit of {limits.CSV_ROWS:,}")
    lines = text.split("\n")
    try:
        delimiter, header, rows = _find_header(lines, [n for n in names if n not in constants])
        body = list(rows)
        if _has_row_names(header, body, lines, delimiter):
            header = ["", *header]
        places = _input_columns(header, names)
        if responses:
            outputs = _response_columns(header, places, responses)
        else:
            outputs = [_output_column(header, places, output)]
        columns = [*places.values(), *outputs]
        lists = {places[name]: each for name, each in (texts or {}).items()}
        for _, cells in body:
            for column in lists.keys() & range(len(cells) * (cells != header)):
                cells[column] = _place(cells[column], lists[column])
        runs, numbered = _runs(body, header, columns, len(places), delimiter)
        for (_, cells), at in itertools.product(runs, map(columns.index, lists)):
            cells[at] = cells[at] if cells[at].isdecimal() else str(NO_TEXT)
        values = _numbers(runs, [header[column] for column in columns], len(places), delimiter)
        values = values[: len(values) - footer_rows(values, np.array(numbered))]
        if output is None and not responses:
            _refuse_a_counter(header[columns[-1]], values[:, -1])
    except _Unreadable as error:
        raise InputError(f"{path}: {error}") from None
    x = np.tile([constants.get(name, np.nan) for name in names], (len(values), 1))
    x[:, [list(names).index(name) for name in places]] = values[:, : len(places)]
    if responses:
        return x, values[:, len(places) :].copy(), listed([header[at] for at in outputs], 4)
    return x, values[:, -1].copy(), header[columns[-1]]


class _Unreadable(Exception):
    """What is wrong with the file; the caller adds its name."""


def _place(cell: str, texts: Sequence[str]) -> str:
    """A text's place, in digits. Any other cell is left as it is, but never as digits."""
    alike = [text for text in texts if fold(text) == fold(cell.removeprefix("'"))]
    for text in (cell, cell.removeprefix("'"), *alike * (len(alike) == 1)):
        if text in texts:
            return str(texts.index(text))
    return "?" if cell.isdecimal() else cell


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    source = (line.strip().replace("\t", " ") for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise _Unreadable(f"line {reader.line_num}: {error}; is a quote left open?") from None


def _find_header(lines: list[str], names: list[str]) -> tuple[str, list[str], Iterator[Row]]:
    """The first row that names every input, under any delimiter, and the rows after it."""
    wanted = {name: _spellings(name) for name in names}
    closest: tuple[list[str], list[str]] = (names, [])
    for delimiter in _DELIMITERS:
        rows = _rows(lines, delimiter)
        for _, cells in itertools.islice(rows, _MOST_TITLE_ROWS):
            if cells[0] not in names:  # NumPy writes its header as a comment
                first = cells[0].lstrip("#% ")
                cells = cells[1:] if delimiter == " " and not first else [first, *cells[1:]]
            found = {spelling for cell in cells for spelling in _readings(cell)}
            missing = [name for name in names if not wanted[name] & found]
            if not missing and len(cells) > 1:
                return delimiter, cells, rows
            if len(missing) < len(closest[0]):
                closest = missing, cells
    missing, cells = closest
    if not cells or not missing:
        raise _Unreadable(f"no row names the columns; add the header {listed([*names, 'y'])}")
    raise _Unreadable(f"there is no column for {listed(missing)}; the header has {listed(cells)}")


def _spellings(name: str) -> set[str]:
    """c[0] may also be written c0, c_0 or, by R, c.0."""
    forms = r"\g<0>", r"\1", r"_\1", r".\1."
    return {fold(re.sub(r"\[(\d+)\]$", form, name)) for form in forms}


def _readings(cell: str) -> set[str]:
    return {fold(cell), fold(_without_unit(cell))}


def _without_unit(cell: str) -> str:
    """A heading without a unit in brackets, or the apostrophe that keeps it text."""
    return re.sub(r"\s*(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^][]*\])$", "", cell.removeprefix("'"))


def _input_columns(header: list[str], names: Sequence[str]) -> dict[str, int]:
    """Exact headings are settled first, since X and x may be two inputs."""
    places: dict[str, int] = {}
    readings = [_readings(cell) for cell in header]
    bare = [_without_unit(cell) for cell in header]
    for exact in (True, False):
        for name in [name for name in names if name not in places]:
            spellings = _spellings(name)
            found = [
                i
                for i, cell in enumerate(header)
                if (name in (cell, bare[i]) if exact else spellings & readings[i])
            ]
            free = [i for i in found if i not in places.values()]
            if len(free) > 1:
                raise _Unreadable(
                    f"columns {free[0] + 1} and {free[1] + 1} could both be the input {name}; "
                    "rename one (the model's value may be headed output)"
                )
            if free:
                places[name] = free[0]
            elif found and not exact:
                raise _Unreadable(f"there is no column for {name}; spell it as the study does")
    return places


def _has_row_names(header: list[str], rows: list[Row], lines: list[str], delimiter: str) -> bool:
    """R starts each row with its name, and gives that column no heading."""
    if not rows or any(len(cells) != len(header) + 1 for _, cells in rows):
        return False
    quoted = all(lines[line - 1].lstrip().startswith('"') for line, _ in rows)
    labels = [cells[0] for _, cells in rows]
    counted = delimiter != "," and labels == [str(k + 1) for k in range(len(rows))]
    names = all(label.isdecimal() or read_number(label, ".") is None for label in labels)
    return counted or (quoted and names and len(set(labels)) == len(labels))


def _output_column(header: list[str], places: dict[str, int], output: str | None) -> int:
    others = [i for i in range(len(header)) if i not in places.values()]
    for name in _OUTPUT_NAMES if output is None else (output,):
        found = [i for i in others if header[i] == output]
        found = found or [i for i in others if fold(name) in _readings(header[i])]
        if len(found) > 1:
            raise _Unreadable(f"{len(found)} columns are headed {name}; keep one")
        if found:
            return found[0]
    if output is not None:
        advice = nearest(output, [header[i] for i in others if header[i]])
        raise _Unreadable(f"no column but an input's is headed {output}. {advice}")
    others = [i for i in others if not _LABEL.fullmatch(fold(header[i]).rstrip("."))]
    # A column y that was taken for an input Y may have been the output.
    doubtful = any(header[i] == "y" != name for name, i in places.items())
    if len(others) != 1 or doubtful:
        headings = listed([heading for heading in header if heading], 30)
        raise _no_output(f"cannot tell which of {headings} holds the model's value, if any does")
    return others[0]


def _response_columns(header: list[str], places: dict[str, int], wanted: Wanted) -> list[int]:
    others = sorted(set(range(len(header))) - set(places.values()))
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for column in others:
        exact.setdefault(header[column].removeprefix("'"), []).append(column)
        for reading in _readings(header[column]):
            loose.setdefault(reading, []).append(column)
    found = [
        exact.get(name) or sorted({at for way in _spellings(name) for at in loose.get(way, ())})
        for name in wanted.names
    ]
    missing = [name for name, columns in zip(wanted.names, found, strict=True) if not columns]
    if not missing:
        columns = [column for each in found for column in each]
        if len(columns) > len(found) or len(set(columns)) < len(found):
            raise _Unreadable(
                "the responses do not each have one column: spell them as the study does"
            )
        return columns
    if not wanted.in_order:
        raise _Unreadable(f"there is no column for the response {listed(missing)}")
    others = [i for i in others if not _LABEL.fullmatch(fold(header[i]).rstrip("."))]
    if len(others) != len(found):
        raise _Unreadable(
            f"{len(others):,} columns besides the inputs' could hold the {len(found):,} responses; "
            f"keep just those, or head them {listed(wanted.names, 3)}"
        )
    return others


def _refuse_a_counter(heading: str, y: np.ndarray) -> None:
    """The one column that is left over may only number the runs."""
    if fold(_without_unit(heading)) in _OUTPUT_NAMES or len(y) < 3:
        return
    if np.all(y == np.round(y)) and np.mean(np.diff(y) == 1) > 0.85:
        raise _no_output(f"the only column besides the inputs is {heading}, which counts the runs")


def _no_output(reason: str) -> _Unreadable:
    return _Unreadable(
        f"{reason}; head that column y, or name it: to `tell` by --y stress, and in a study by "
        'run.earlier = [{ file = "runs.csv", y = "stress" }]'
    )


def _runs(
    rows: list[Row], header: list[str], columns: list[int], inputs: int, delimiter: str
) -> tuple[list[Row], list[bool]]:
    """The wanted cells of each row that may hold a run, and whether it has a run's number."""
    label = min(set(range(len(header))) - set(columns), default=0)
    runs: list[Row] = []
    numbered: list[bool] = []
    for line, cells in rows:
        if cells == header or (
            cells[0].startswith("#") and not _CELL_WITH_HASH.fullmatch(cells[0])
        ):
            continue
        padded = cells + [""] * (len(header) - len(cells))
        has_number = label not in columns and padded[label].lstrip("#").isdecimal()
        if any(names_a_statistic(padded[i], numbered[-1:] == [True]) for i in (0, label)):
            continue
        wanted = [padded[i] for i in columns]
        if not any(re.match(r"[-+\u2212]?[.,]?\d", cell) for cell in wanted):
            continue  # units or a remark
        if len(cells) > len(header) or (delimiter == " " and len(cells) < len(header)):
            hint = "; with decimal commas, separate the columns by semicolons" * (delimiter == ",")
            raise _Unreadable(f"line {line} has {len(cells)} cells for {len(header)} columns{hint}")
        if any(cell.lower() not in _NOT_RUN for cell in wanted[inputs:]):
            runs.append((line, wanted))
            numbered.append(has_number)
    return runs, numbered


def _numbers(runs: list[Row], headings: list[str], inputs: int, delimiter: str) -> np.ndarray:
    if not runs:
        raise _Unreadable("there is no finished run below the header")
    proved = decimal_marks(cell for _, cells in runs for cell in cells)
    values = np.empty((len(runs), len(headings)))
    for row, (line, cells) in enumerate(runs):
        for column, cell in enumerate(cells):
            # Unproved, a point is decimal, except where semicolons hint at decimal commas.
            usual = not proved and delimiter != ";" and "," not in cell
            readings = {read_number(cell, mark) for mark in ("." if usual else proved or ".,")}
            found = [value for value in readings if value is not None]
            if len(found) == 1:
                values[row, column] = found[0]
            elif column >= inputs and (_FAILED.fullmatch(cell) or cell.lower() in _NOT_RUN):
                values[row, column] = np.nan
            else:
                place = f"line {line}: {headings[column]} is {shown(cell)}"
                if not found:
                    raise _Unreadable(f"{place}; it must be a finite number")
                raise _Unreadable(
                    f"{place}, which could be {min(found):g} or {max(found):g}; save the file "
                    "with one decimal mark, no digit groups, and four or more decimals"
                )
    return values
