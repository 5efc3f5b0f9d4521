"""Model runs from a table, for `run.earlier` and for `tell`; and points, for `predict`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hpcmmc.reading import limits
from hpcmmc.reading.keys import fold, listed, nearest
from hpcmmc.tables.footer import STATISTIC, without_statistics
from hpcmmc.tables.table import NOT_RUN, Table, read_table
from hpcmmc.tables.writing import unprotected

NO_TEXT = -1


def read_csv(
    path: Path,
    names: Sequence[str],
    constants: Mapping[str, float],
    output: str | None = None,
    responses: Sequence[str] = (),
    texts: Mapping[str, Sequence[str]] = {},
) -> tuple[np.ndarray, np.ndarray, str]:
    """The runs as x (n, len(names)) and y (n,), with NaN for a failed run, and y's heading.

    `output` heads y's column; with `responses`, y has a column for each. Columns of `constants`
    may be absent. An input that has `texts` gets a text's place among them, or NO_TEXT.
    """
    own = "y"
    while own in names:  # as `report --evaluations` heads it
        own += "_"
    results = list(responses) or ([output] if output else [own, "output", "result", "response"])
    needed = [name for name in names if name not in constants]
    table = read_table(path, "the table of runs", [*needed, *results], set().union(*texts.values()))
    # In one search, so that an input's loose spelling cannot take a response's own column.
    found = table.find([*names, *responses])
    _require(table, found, needed)
    inputs = [found[name] for name in names if name in found]
    outputs = _outputs(table, inputs, results, len(responses) or 1)
    table.check_case(found, inputs + outputs)
    for name, values in texts.items():
        _number_texts(table, found[name], values)

    table.rows = [  # a statistic that lacks an input cannot be a run
        (line, cells)
        for line, cells in table.rows
        if not all(NOT_RUN.fullmatch(cells[at]) for at in outputs)
        and not (STATISTIC.fullmatch(cells[0]) and {cells[at] for at in inputs} & {"", cells[0]})
    ]
    if not 0 < len(table.rows) <= limits.CSV_ROWS:
        many = f"more runs than the limit of {limits.CSV_ROWS:,}"
        raise table.error(f"it has {many if table.rows else 'no finished run below the header'}")
    runs = without_statistics(table, inputs + outputs, table.numbers(inputs + outputs, outputs))
    x = _with_constants(names, constants, found, runs[:, : len(inputs)])
    y = runs[:, len(inputs) :] if responses else runs[:, -1]
    return x, y.copy(), listed([table.headings[at] for at in outputs], 4)


def read_inputs(
    path: Path,
    names: Sequence[str],
    constants: Mapping[str, float],
    texts: Mapping[str, Sequence[str]],
) -> tuple[Table, dict[str, int], np.ndarray]:
    """A table of inputs alone, the column of each that has one, and x as `read_csv` gives it."""
    needed = [name for name in names if name not in constants]
    table = read_table(path, "the table of points", needed, set().union(*texts.values()))
    found = table.find(names)
    _require(table, found, needed)
    table.check_case(found, list(found.values()))
    for name, values in texts.items():
        _number_texts(table, found[name], values)
    if not 0 < len(table.rows) <= limits.CSV_ROWS:
        many = f"more points than the limit of {limits.CSV_ROWS:,}"
        raise table.error(f"it has {many if table.rows else 'no point below the header'}")
    x = _with_constants(names, constants, found, table.numbers(list(found.values())))
    return table, found, x


def _require(table: Table, found: Mapping[str, int], needed: Sequence[str]) -> None:
    if lacking := listed([name for name in needed if name not in found]):
        advice = f"the header has {listed(table.headings)}" if found else "add a header row"
        raise table.error(f"there is no column for {lacking}; {advice}")


def _with_constants(
    names: Sequence[str], constants: Mapping[str, float], found: Mapping[str, int], x: np.ndarray
) -> np.ndarray:
    whole = np.tile([constants.get(name, np.nan) for name in names], (len(x), 1))
    whole[:, [name in found for name in names]] = x
    return whole


def _outputs(table: Table, inputs: list[int], names: list[str], count: int) -> list[int]:
    """The columns of `count` of these names, which may be all of them or one."""
    found = table.find(names, inputs)
    choice = len(found) > count  # then a result of "ok" or "bad" is no y
    columns = [at for at in found.values() if not choice or table.has_numbers(at)]
    if table.headings[0] in ("%eval_id", "%interface"):  # Dakota's
        for at in [at for at in (0, 1) if table.headings[at].lstrip("%") == "interface"][:1]:
            if len(interfaces := sorted({cells[at] for _, cells in table.rows})) > 1:
                raise table.error(f"it mixes the interfaces {listed(interfaces)}; keep one's rows")
        if not found and (len(names) > count or names[0] == "response[0]"):
            columns = list(range(max(inputs) + 1, len(table.headings)))  # its responses come last
    if len(columns) == count:
        return columns
    others = [heading for at, heading in enumerate(table.headings) if heading and at not in inputs]
    if len(names) == count:
        lacking = [name for name in names if name not in found]
        advice = nearest(lacking[0], others)
        raise table.error(f"there is no column for the response {listed(lacking)}. {advice}")
    raise table.error(
        f"cannot tell which of {listed(others) or 'its columns'} holds the model's value, if any "
        f"does; head that column {names[0]}, or name it: to `tell` by --y stress, and in a study "
        'by run.earlier = [{ file = "runs.csv", y = "stress" }]'
    )


def _number_texts(table: Table, column: int, texts: Sequence[str]) -> None:
    """Replace each text by its place. Its case matters only where it tells two texts apart."""
    exact = {text: place for place, text in enumerate(texts)}
    alike = Counter(map(fold, texts))
    loose = {fold(text): place for text, place in exact.items() if alike[fold(text)] == 1}
    for _, cells in table.rows:
        text = unprotected(cells[column])
        place = exact.get(text, exact.get(cells[column], loose.get(fold(text), NO_TEXT)))
        cells[column] = str(place) if cells[column] else ""
