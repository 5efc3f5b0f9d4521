"""Tables as CSV that a spreadsheet opens safely, and the runs as Dakota reads them."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hpcmmc.record import Record, Samples
from hpcmmc.report.runs import Runs
from hpcmmc.report.summary import FIGURES, Row

# What a spreadsheet leaves as text starts with a letter, and is no truth value and no date.
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
CONVERTED = re.compile(rf"[\W\d]|(true|false)\s*$|({MONTHS})[a-z]*[-/ .]*\d", re.IGNORECASE)
# With a semicolon or a tab as its separator, a spreadsheet starts a cell in the middle of ours.
INNER_FORMULA = re.compile(r"(?<=[;\t\r\n])(?=[\s\"]*[=+\-@])")


def bins_csv(summary: Row) -> str:
    """One row a bin, numbers only."""
    names = ("probability", "standard_error", "sampling_error", "surrogate_error")
    edges = summary["edges"]
    columns = [edges[:-1], edges[1:], *(summary[name] for name in names)]
    return _csv(("low", "high", *names), np.column_stack(columns).tolist())


def answers_csv(summary: Row) -> str:
    """One row an answer: moments, masses outside the bins, questions, and the inputs' ranking."""
    rows = [*summary["moments"].values()]
    for name, error in (
        ("below", "below_error"),
        ("above", "above_error"),
        ("failure_probability", "failure_error"),
    ):
        rows.append({"quantity": name, "value": summary[name], "error": summary[error]})
    for atom in summary["atoms"]:
        rows.append(atom | {"quantity": "atom", "at": atom["value"], "value": atom["probability"]})
    rows += summary["answers"]
    for ranking in summary["causes"]:
        rows += _ranked(ranking, "importance", ranking["inputs"], "importance")
    for of in summary["derivatives"]:
        for key in ("by_mean", "by_std"):
            asked = of | {"threshold": of["at"]}
            rows += _ranked(asked, f"{of['quantity']}_{key}", of["inputs"], key)
    for ranking in summary["governing"]:
        rows += _ranked(ranking, "governing_share", ranking["responses"], "share")
    for joint in summary["joint"]:
        events = list(zip(joint["outputs"], joint["sides"], joint["thresholds"], strict=True))
        note = " and ".join(f"{name} {side} {at:.12g}" for name, side, at in events)
        rows.append(joint | {"quantity": "joint", "value": joint["probability"], "note": note})
    header = ("quantity", "at", "side", "input", *FIGURES, "at_least", "at_most", "note")
    return _csv(header, ([row.get(key) for key in header] for row in rows))


def _ranked(ranking: Row, quantity: str, items: list[Row], figure: str) -> list[Row]:
    """A row for each item; or, for a ranking that was refused, one that says why."""
    asked = ranking | {"quantity": quantity, "at": ranking["threshold"]}
    return [
        asked | {"input": item["name"], "value": item[figure], "error": item[f"{figure}_error"]}
        for item in items
    ] or [asked]


def samples_csv(record: Record, samples: Samples) -> str:
    """One row a draw: its inputs, y and weight."""
    columns = [*(record.column(name, samples.x) for name in record.names), samples.y]
    header = list(record.names)
    for name in ("y", "weight"):
        while name in header:
            name += "_"
        header.append(name)
    return _csv(header, zip(*(each.tolist() for each in (*columns, samples.weight)), strict=True))


def runs_csv(runs: Runs) -> str:
    """One row a run, which `run.earlier` can read. A failed run's values are nan, not blank."""
    headings = runs.keys()
    rows = zip(*(runs[heading].tolist() for heading in headings), strict=True)
    return _csv(headings, ([cell if cell == cell else "nan" for cell in row] for row in rows))


def runs_tabular(runs: Runs) -> str:
    """The same as Dakota's annotated tabular file, in which no entry may hold a blank."""
    *headings, _ = runs.keys()
    rows = zip(*(runs[heading].tolist() for heading in headings), strict=True)
    lines: list[tuple[Any, ...]] = [("%eval_id", "interface", *headings)]
    lines += [(number, "NO_ID", *row) for number, row in enumerate(rows, 1)]
    return "".join(" ".join(map(_entry, line)) + "\n" for line in lines)


def _entry(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")  # Dakota reads a count as an integer
    return "".join(c if c.isprintable() and c != " " else "_" for c in str(value))


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in (header, *rows))
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        value = "".join(c if c.isprintable() else " " for c in INNER_FORMULA.sub("'", value))
        return "'" + value if CONVERTED.match(value) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
