"""Everything that `hpcmmc report` says, as plain data. The text, JSON and CSV all come from it."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcmmc.report.estimate import OutOfRange

if TYPE_CHECKING:
    from hpcmmc.report.result import Result

Row = dict[str, Any]

MOMENTS = ("mean", "variance", "third_central", "fourth_central", "fifth_central")
FIGURES = ("value", "error", "sampling_error", "surrogate_error", "resolution_error")
ATTRIBUTES = (
    *("edges", "probability", "standard_error", "sampling_error", "surrogate_error", "not_reached"),
    *("below", "below_error", "above", "above_error", "thresholds", "atoms"),
    *("failure_probability", "failure_error", "true_evaluations", "failed_evaluations"),
    *("waves", "steps", "seconds", "warnings"),
)


@dataclasses.dataclass(frozen=True)
class Questions:
    """What is asked after the run, besides what its study asked."""

    at: Sequence[float] = ()
    ppf: Sequence[float] = ()
    isf: Sequence[float] = ()
    cvar: Sequence[float] = ()
    causes: Sequence[float] = ()
    side: str | None = None


def summarise(result: Result, questions: Questions | None = None) -> Row:
    """The object of `report --json`, with NaN still standing for its nulls."""
    questions = questions or Questions()
    moments = {
        name: _row(result, name, None, None, "moment", order, order > 1)
        for order, name in enumerate(MOMENTS, start=1)
    }
    return {
        "status": result.status,
        "method": result.setting("run", "method"),
        "seed": result.setting("run", "seed"),
        "on_failure": result.record.on_failure,
        "has_estimate": result.record.distribution is not None,
        **{name: getattr(result, name) for name in ATTRIBUTES},
        "moments": moments,
        "answers": _answers(result, questions),
        "causes": [_causes(result, y, questions.side) for y in questions.causes],
        "versions": result.record.versions,
    }


def _answers(result: Result, questions: Questions) -> list[Row]:
    def ask(method: str, at: float, side: str | None = None) -> Row:
        return _row(result, method, at, side, method, at, *([side] if side else []))

    rows = []
    for y in dict.fromkeys([*result.record.thresholds.tolist(), *questions.at]):
        side = questions.side or _rarer_side(result, y)
        rows += [ask("sf", y), ask("cdf", y), ask("reliability_index", y, side)]
        rows += [ask("pdf", y)] if y in questions.at else []
    tail = result.setting("output", "tail")
    if isinstance(tail, float) and 0 < tail <= 0.5:
        for side, quantile in (("below", "ppf"), ("above", "isf")):
            if result.setting("output", "side") in (side, "both"):
                rows += [ask(quantile, tail), ask("cvar", tail, side)]
    rows += [ask("ppf", q) for q in questions.ppf]
    rows += [ask("isf", q) for q in questions.isf]
    rows += [ask("cvar", q, questions.side or "above") for q in questions.cvar]
    return list({(row["quantity"], row["at"], row["side"]): row for row in rows}.values())


def _rarer_side(result: Result, y: float) -> str:
    return "above" if result.record.distribution is None else result.rarer_side(y)


def _row(
    result: Result, quantity: str, at: float | None, side: str | None, method: str, *arguments: Any
) -> Row:
    """One answer. A refusal has no value, but a note and perhaps bounds."""
    row: Row = {"quantity": quantity, "at": at, "side": side}
    row |= dict.fromkeys([*FIGURES, "at_least", "at_most"], math.nan) | {"note": ""}
    try:
        answer = getattr(result.with_error, method)(*arguments)
    except OutOfRange as refusal:
        return row | {
            "at_least": refusal.at_least,
            "at_most": refusal.at_most,
            "note": str(refusal),
        }
    row |= {name: float(getattr(answer, name)) for name in FIGURES}
    if quantity in ("sf", "cdf", "pdf") and row["value"] == 0:
        row |= {"at_least": 0.0, "at_most": row["error"], "note": "not reached"}
    return row


def _causes(result: Result, y: float, side: str | None) -> Row:
    side = side or _rarer_side(result, y)
    row = {"threshold": y, "side": side, "inputs": [], "note": ""}
    try:
        return row | {"inputs": [dataclasses.asdict(c) for c in result.tail_causes(y, side)]}
    except OutOfRange as refusal:
        return row | {"note": str(refusal)}


def as_json(summary: Row) -> str:
    """Strict JSON: what is not known, or not finite, is null."""
    return json.dumps(_plain(summary), indent=1, allow_nan=False) + "\n"


def _plain(item: Any) -> Any:
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
