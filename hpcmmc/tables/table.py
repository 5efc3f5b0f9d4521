"""The one reader of tables, on the `csv` module.

Columns go by name, in any order. A table that can be read in two ways is refused, with the line or
the column at fault. What NumPy's `savetxt`, pandas' `to_csv` and R's `write.table` write is read.

Encoding
    UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark, and with any line ends.
Separator
    A comma, a semicolon, a tab, a bar or spaces.
Headings
    In any case. But if only case tells two columns apart, all names must be in their own. A unit in
    brackets is ignored, never converted. `c[0]` may be written `c0` or `c_0`.
Numbers
    `1250.5`, `1250,5`, `1,250.5`, `1.250,5`, or Fortran's `1.0D-3` and `6.95-310`. If nothing in
    the file settles whether `1,250` is 1.25 or 1250, it is refused.
Skipped rows
    Titles above the header, blank rows, `#` comments, repeats of the header, and rows with no
    number, such as units.
"""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading import limits
from hpcmmc.reading.keys import fold, listed, shown
from hpcmmc.reading.text import read_text
from hpcmmc.tables.numbers import marks_of, read_number
from hpcmmc.tables.writing import unprotected

Row = tuple[int, list[str]]  # a line's number and its cells

NOT_RUN = re.compile(r"(?i)|-|#?n/?a|null|none")
_NO_VALUE = re.compile(NOT_RUN.pattern + r"|[-+]?(nan|inf|infinity)|fail(ed)?|error")
_SEPARATORS = "\t;|, "  # the last two only if no other will do: they also occur within cells
_TOP = 120  # rows among which the header is looked for: far more than any title has
_LEAST_TOP = 10  # with many names, such as 3,600 responses, each row is slow to search
_COMMENT = re.compile(r"#(?!(\d+|N/[AV]|[A-Z/0]+[!?]|#{3,})$)")  # but for #12 and #DIV/0!
# NumPy allows a remark after a row. What goes on with a further cell is none.
_REMARK = re.compile(r"(?m)^([-+.,;\t \deE]*\d) +#(?!.*[\t;|,] *[-+.]?\d)[ a-z].*")
# What no heading or unit has: a word that starts like a number, or a sign that one is missing.
VALUE = re.compile(
    r"(?i)(^|\s)[<>≤≥~]?=?[-+\u2212(]?[.,]?\d(?!/)|^(#.|[-+]?(nan|inf|n/?a)$|fail|error$)"
)
_UNIT = re.compile(r"\s*(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^][]*\])$")
_INDEX = re.compile(r"[\[_.](\d+)[\].]?$")  # c[0] may also be written c0, c_0 or, by R, c.0.
_TWO_READINGS = ", which could be {:g} or {:g}; use no digit groups, and four or more decimals"


@dataclass
class Table:
    source: str  # what errors call it
    headings: list[str]  # "column 1" and so on, if no row has a name that was asked for
    rows: list[Row]  # with a cell for each heading
    separator: str
    words: list[Row] = field(default_factory=list)  # the lines that hold no value

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.source}: {cause}")

    def find(self, names: Sequence[str], taken: Collection[int] = ()) -> dict[str, int]:
        """The column of each of these names that has one, apart from the `taken` columns."""
        found = _match(names, self.headings, taken)
        for name, (first, *more) in found.items():
            if more:
                raise self.error(f"columns {first + 1} and {more[0] + 1} could both be {name}")
        return {name: found[name][0] for name in names if name in found}

    def check_case(self, found: Mapping[str, int], columns: Sequence[int]) -> None:
        """Case tells two of these columns apart only if each name was `found` in its own case."""
        recased = [n for n, at in found.items() if _letters(n) not in _letters(self.headings[at])]
        bare = {_UNIT.sub("", self.headings[at]) for at in columns}
        alike = Counter(map(str.casefold, bare))
        twins = sorted(heading for heading in bare if alike[heading.casefold()] > 1)
        if recased and twins:
            raise self.error(
                f"only case tells {listed(twins)} apart, but {recased[0]} is headed "
                f"{self.headings[found[recased[0]]]}; head each column as the study spells its name"
            )

    def has_numbers(self, column: int) -> bool:
        return any(marks_of(cells[column]) for _, cells in self.rows)

    def numbers(self, columns: Sequence[int], gaps: Collection[int] = ()) -> np.ndarray:
        """(rows, columns). Only the columns `gaps` may say that they have no value: it is NaN."""
        cells = [row[column] for _, row in self.rows for column in columns]
        values = np.full(len(cells), np.nan)
        marks = "."
        if self.separator == ";" or re.search("[,_]", "".join(cells)):
            # 0,5 proves that the comma is decimal, but 1,500 proves nothing.
            marks = "".join({*map(marks_of, cells)} & {".", ","}) or ".,"
        else:
            with suppress(ValueError):  # the usual case, many times as fast as the loop
                values = np.array(cells, float)
        for at in np.flatnonzero(~np.isfinite(values)).tolist():
            found = sorted({v for m in marks if (v := read_number(cells[at], m)) is not None})
            row, place = divmod(at, len(columns))
            if len(found) != 1 and not (columns[place] in gaps and _NO_VALUE.fullmatch(cells[at])):
                cell = f"{self.headings[columns[place]]} is {shown(cells[at])}"
                cause = "; it must be a finite number" if cells[at] else "; fill it in"
                cause = _TWO_READINGS.format(*found) if found else cause
                raise self.error(f"line {self.rows[row][0]}: {cell}{cause}")
            values[at] = found[0] if found else np.nan
        return values.reshape(len(self.rows), len(columns))


def read_table(path: Path, what: str, names: Sequence[str], texts: Collection[str] = ()) -> Table:
    """The table under the row that has most of `names`. None of `texts` starts a comment."""
    lines = _REMARK.sub(r"\1", read_text(path, what, limits.CSV_BYTES)).split("\n")
    named, _, separator, start, headings = max(_headers(lines, names), key=lambda each: each[:2])
    table = Table(f"{what} {path}", headings, [], separator)
    hidden_row = re.compile(rf"\d[{separator}] *[-+.]?\d")
    for line, cells in _split(lines, separator):
        # A heading or a note may run over several lines, but holds no further row of numbers.
        if lines[line - 1].count('"') % 2 and any(map(hidden_row.search, cells)):
            raise table.error(f"line {line} leaves a quote open, which hides the rows below it")
        if (
            line == start
            or cells == headings
            or (_COMMENT.match(cells[0]) and cells[0] not in texts)
        ):
            continue
        if line < start:
            if 2 * sum(map(bool, map(marks_of, cells))) > len(headings):
                raise table.error(f"line {line} has numbers, but the header is line {start}")
        elif any(map(VALUE.search, cells)) or (not named and len(cells) == len(headings)):
            table.rows.append((line, cells))
        elif 0 < named <= len(_match(names, cells)):
            raise table.error(f"lines {start} and {line} could both be the header; keep one")
        else:
            table.words.append((line, cells))
    # R starts each row with its number or a quoted name, and gives that column no heading.
    if _match(names, headings[:1]) and all(
        len(cells) == len(headings) + 1
        and (re.match(r'"\w[^".,]*"', lines[line - 1]) or (separator != "," and cells[0] == str(k)))
        for k, (line, cells) in enumerate(table.rows, 1)
    ):
        headings.insert(0, "")
    hint = "; with decimal commas, part the columns by semicolons" * (separator == ",")
    for line, cells in table.rows:
        if len(cells) > (width := len(headings)) or (separator == " " and len(cells) < width):
            raise table.error(f"line {line} has {len(cells)} cells for {width} columns{hint}")
        cells += [""] * (width - len(cells))
    return table


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    """The rows that are not blank, without their empty last cells."""
    csv.field_size_limit(limits.CSV_BYTES)  # under the wrong separator, a whole row is one cell
    source = ((" ".join(line.split()) if separator == " " else line) + "\n" for line in lines)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    start = 1
    for row in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield start, cells
        start = reader.line_num + 1


def _headers(lines: list[str], names: Sequence[str]) -> Iterator[tuple[int, int, str, *Row]]:
    """Each possible header, after its count of names, how well it fits, and its separator."""
    for separator in _SEPARATORS:
        top = list(islice(_split(lines, separator), _TOP))
        widths = [len(c) for _, c in top if not _COMMENT.match(c[0]) and any(map(marks_of, c))]
        width = max(widths, key=widths.count, default=0)
        yield 0, min(width, 2), separator, 0, [f"column {k + 1}" for k in range(width)]  # none
        for line, cells in top[: max(_TOP - len(names), _LEAST_TOP)]:
            headings = cells[1:] if separator == " " and cells[0] in ("#", "%") else cells
            fits = width - len(headings) in (0, 1)
            named = len(_match(names, headings))
            if named and (fits or not _COMMENT.match(cells[0])):  # NumPy's header is a comment
                yield named, fits, separator, line, headings


def _match(
    names: Sequence[str], cells: list[str], taken: Collection[int] = ()
) -> dict[str, list[int]]:
    """The places of each name that has any. Exact spellings go first, since X and x may differ."""
    cells = list(map(unprotected, cells))
    no_unit = [_UNIT.sub("", cell) for cell in cells]
    found: dict[str, list[int]] = {}
    for spell, readings in ((str, cells), (str, no_unit), (_loosely, cells), (_loosely, no_unit)):
        places: dict[str, list[int]] = {}
        for at in sorted(set(range(len(cells))).difference(taken, *found.values())):
            places.setdefault(spell(readings[at]), []).append(at)
        found |= {n: its for n in names if n not in found and (its := places.pop(spell(n), []))}
    return found


def _letters(name: str) -> str:
    return re.sub(r"[\W\d_]", "", unicodedata.normalize("NFC", name))


def _loosely(name: str) -> str:
    return _INDEX.sub(r"\1", fold(name.lstrip("'#% ")))
