"""Tables as CSV that a spreadsheet opens safely, and the runs as Dakota reads them."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.record import Record, Samples
from hpcmmc.report.design_text import design_label
from hpcmmc.report.runs import Runs
from hpcmmc.report.summary import FIGURES, Row
from hpcmmc.tables.writing import csv_text

# Dakota's types of uncertain variables in its order (as version 6.16 writes its tabular file),
# by our names and scipy's. It takes a file's columns by their place.
_DAKOTA_CONTINUOUS = (
    ("normal", "norm", "truncated_normal", "truncnorm"),
    ("lognormal", "lognorm"),
    ("uniform",),
    ("loguniform", "reciprocal"),
    ("triangular", "triang"),
    ("exponential", "expon"),
    ("beta",),
    ("gamma",),
    ("gumbel", "gumbel_r"),
    ("invweibull",),
    ("weibull", "weibull_min"),
)
_DAKOTA_COUNTS = (("poisson",), ("binom",), ("nbinom",), ("geom", "geometric"), ("hypergeom",))

INTERVAL = ("interval_low", "interval_high")


def bins_csv(summary: Row) -> str:
    """One row a bin, numbers only."""
    names = ("probability", "standard_error", "sampling_error", "surrogate_error")
    edges = summary["edges"]
    columns = [edges[:-1], edges[1:], *(summary[name] for name in names), summary["interval"]]
    return csv_text(("low", "high", *names, *INTERVAL), np.column_stack(columns).tolist())


def answers_csv(summary: Row) -> str:
    """One row an answer: moments, masses outside the bins, questions, and the inputs' ranking."""
    rows = [*summary["moments"].values()]
    for name in ("below", "above", "failure_probability"):
        stem = name.removesuffix("_probability")
        figures = {key: summary[f"{stem}_{key}"] for key in ("error", "interval")}
        rows.append({"quantity": name, "value": summary[name]} | figures)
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
    rows += _of_designs(summary) + _indices(summary["sobol"])
    if evidence := summary["log_evidence"]:
        rows.append(evidence | {"quantity": "log_evidence"})
    for key in ("prior", "fitted"):
        others = (summary[key] or {}).get("answers", ())
        rows += [row | {"quantity": f"{key}_{row['quantity']}"} for row in others]
    for joint in summary["joint"]:
        events = list(zip(joint["outputs"], joint["sides"], joint["thresholds"], strict=True))
        note = " and ".join(f"{name} {side} {at:.12g}" for name, side, at in events)
        rows.append(joint | {"quantity": "joint", "value": joint["probability"], "note": note})
    header = ("quantity", "at", "side", "input", *FIGURES, "at_least", "at_most", "note")
    cells = ([*map(row.get, header), *row.get("interval", (None, None))] for row in rows)
    return csv_text((*header, *INTERVAL), cells)


def _of_designs(summary: Row) -> list[Row]:
    rows = []
    for curve in summary["curves"]:
        asked = {"quantity": "curve", "at": curve["threshold"], "side": curve["side"]}
        for row, value in enumerate(curve["probability"].tolist()):
            figures = {key: curve[key][row].tolist() for key in ("error", "interval")}
            rows.append(asked | figures | {"value": value, "input": design_label(curve, row, 12)})
    if found := summary["design"]:
        rows.append(found | {"quantity": "design", "at": found["target"], "input": found["name"]})
    return rows


def _indices(sobol: Row | None) -> list[Row]:
    if sobol is None:
        return []
    rows = [
        {"quantity": f"sobol_{kind}", "input": label}
        | {key: each[sobol["names"].index(names[0])].tolist() for key, each in sobol[kind].items()}
        for kind in ("first", "total")
        for label, names in sobol["groups"].items()
    ]
    return [*rows, {"quantity": "sobol_unexplained", "value": sobol["unexplained"]}]


def _ranked(ranking: Row, quantity: str, items: list[Row], figure: str) -> list[Row]:
    """A row for each item; or, for a ranking that was refused, one that says why."""
    asked = ranking | {"quantity": quantity, "at": ranking["threshold"]}
    return [
        asked
        | {"input": item["name"], "value": item[figure]}
        | {key: item[f"{figure}_{key}"] for key in ("error", "interval")}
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
    return csv_text(
        header, zip(*(each.tolist() for each in (*columns, samples.weight)), strict=True)
    )


def runs_csv(runs: Runs) -> str:
    """One row a run, which `run.earlier` can read. A failed run's values are nan, not blank."""
    headings = runs.keys()
    rows = zip(*(runs[heading].tolist() for heading in headings), strict=True)
    return csv_text(headings, ([cell if cell == cell else "nan" for cell in row] for row in rows))


def runs_tabular(runs: Runs) -> str:
    """The same as Dakota's annotated tabular file, in which no entry may hold a blank."""
    variables = sorted(runs.laws, key=lambda name: _dakota_rank(runs.laws[name]))
    headings = [*variables, *runs.keys()[len(variables) : -1]]
    for texts in (headings, *(law.get("values", ()) for law in runs.laws.values())):
        for word, count in Counter(map(_entry, texts)).items():
            if count > 1:
                raise InputError(f"--dakota writes _ for a blank, so {count} names would be {word}")
    rows = zip(*(runs[heading].tolist() for heading in headings), strict=True)
    lines: list[tuple[Any, ...]] = [("%eval_id", "interface", *headings)]
    lines += [(number, "NO_ID", *row) for number, row in enumerate(rows, 1)]
    return "".join(" ".join(map(_entry, line)) + "\n" for line in lines)


def _dakota_rank(law: dict[str, Any]) -> tuple[int, int]:
    """Continuous laws, then those of integers, of texts and of reals, and then the constants."""
    from scipy import stats  # it is slow to import

    name = str(law.get("distribution"))
    if name == "constant":
        return 4, 0
    if name == "choice":
        return {int: 1, str: 2, float: 3}[type(law["values"][0])], len(_DAKOTA_COUNTS)
    counts = name == "geometric" or isinstance(getattr(stats, name, None), stats.rv_discrete)
    types = _DAKOTA_COUNTS if counts else _DAKOTA_CONTINUOUS
    # Any other law is a histogram in Dakota, which comes last.
    return counts, next((at for at, names in enumerate(types) if name in names), len(types))


def _entry(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")  # Dakota reads a count as an integer
    return "".join(c if c.isprintable() and c != " " else "_" for c in str(value))
