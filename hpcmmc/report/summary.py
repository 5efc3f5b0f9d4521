"""Everything that `hpcmmc report` says, as plain data. The text, JSON and CSV all come from it."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.report.estimate import Estimate, OutOfRange
from hpcmmc.report.findings import Findings
from hpcmmc.report.output_law import SIDES

Row = dict[str, Any]

MOST_TAILS = 8  # of the study's thresholds get derivatives, and the responses that govern them
MOST_GOVERNING = 200  # responses are listed for a tail; `Result.governing` has all

MOMENTS = ("mean", "variance", "third_central", "fourth_central", "fifth_central")
FIGURES = ("value", "error", "sampling_error", "surrogate_error", "resolution_error")
ATTRIBUTES = (
    *("edges", "probability", "standard_error", "sampling_error", "surrogate_error", "not_reached"),
    *("interval", "below_interval", "above_interval", "failure_interval"),
    *("below", "below_error", "above", "above_error", "thresholds", "atoms"),
    *("failure_probability", "failure_error", "true_evaluations", "failed_evaluations"),
    *("earlier_evaluations", "idle_inputs", "guarantee", "explained", "noise", "runs_needed"),
    *("waves", "steps", "seconds", "idle_seconds", "warnings", "name", "joint"),
    *("cheap_evaluations", "cheap_cost", "cheap_used", "lost_variance", "narrowing", "unused"),
    *("designs", "curves", "observations", "agreement", "measured_inputs"),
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
    sobol: bool = False


def summarise(result: Findings, questions: Questions | None = None) -> Row:
    """The object of `hpcmmc report --json`. There a figure that is not known is null.

    Most keys are the attributes of `Result`, under the same names. These are the others:

    `answers`, `moments`
        Each row has `quantity`, `at`, `side`, `value`, `interval`, `error` and the error's parts.
        A refused one has a `note`, `at_least` and `at_most`.
    `asked`
        The places in `answers` of those that open the text report.
    `causes`
        For each `--causes`: `threshold`, `side`, the ranked `inputs`, and a `note`.
    `derivatives`
        For up to 8 probabilities and 8 quantiles among the answers: `quantity`, `at`, `inputs`,
        the inputs that are `without` any, and a `note`.
    `governing`
        For each tail of a largest or smallest response: `threshold`, `side`, `responses`, `note`.
    `design`
        With a target: `name`, `target`, `value`, `error`, `interval`, `crossings` and `note`.
    `sobol`
        With `--sobol`: `names`, `groups`, `unexplained`, `first` and `total`. The last two have a
        list each for `value`, `error` and `interval`.
    `more_runs`
        With a design or `--sobol`: the command that goes on from the same runs.
    `what_if`
        The `changes`, and that command as `advice`.
    `prior`, `fitted`
        The `thresholds`, `answers` and two `moments` without the observations, or with fitted
        parameters taken as exact; and a `note`. With design inputs they need `--given`.
    `outputs`
        If the output has a name or the model has responses: each output's own object, by name.
        The top level is the first one's, so a script should read the `status` of each.
    `method`, `seed`, `on_failure`, `rolling`
        The study's keys of those names.
    `has_estimate`
        Whether the study has got as far as a first estimate.
    `versions`
        Those of hpcmmc, Python, MPI and the libraries.
    """
    questions = questions or Questions()
    first = _of_output(result, questions)
    if not (result.name or result.response_names):
        return first
    others = (Findings(each, result.source, result.changes) for each in result.record.apart()[1:])
    further = [_of_output(each, questions) for each in others]
    return first | {"outputs": {each["name"]: each for each in (first, *further)}}


def _of_output(result: Findings, questions: Questions) -> Row:
    moments = {name: _moment(result, name, order) for order, name in enumerate(MOMENTS, start=1)}
    answers = _answers(result, questions)
    return {
        "status": result.status,
        "reason": result.reason,
        "method": result.setting("run", "method"),
        "seed": result.setting("run", "seed"),
        "rolling": bool(result.setting("run", "rolling")),
        "on_failure": result.record.on_failure,
        "only_thresholds": result.only_thresholds,
        "has_estimate": result.record.distribution is not None,
        **{name: getattr(result, name) for name in ATTRIBUTES},
        "moments": moments,
        "answers": answers,
        "asked": _asked(result, answers, questions),
        "derivatives": _derivatives(result, answers, questions.side),
        "what_if": result.record.what_if,
        "causes": [_causes(result, y, questions.side) for y in questions.causes],
        "governing": _governing(result, questions) if result.is_combined else [],
        "design": _design(result),
        "log_evidence": result.log_evidence and _figures(result.log_evidence),
        "prior": _otherwise(result, "prior", answers) if result.observations else None,
        "fitted": _otherwise(result, "fitted", answers) if result.measured_inputs else None,
        "sobol": _sobol(result) if questions.sobol else None,
        "more_runs": result.source.more_runs if result.designs or questions.sobol else None,
        "versions": result.record.versions,
    }


def _figures(found: Estimate) -> Row:
    return {key: getattr(found, key) for key in ("value", "error", "interval")}


def _otherwise(result: Findings, name: str, answers: list[Row]) -> Row | None:
    """The same `answers` of its `prior`, or of its `fitted` laws. Designs must be given first."""
    if result.record.samples is None or result.designs:
        return None
    try:
        other = getattr(result, name)
    except OutOfRange as refusal:
        return {"note": str(refusal)}
    again = [_ask(other, row["quantity"], [row["at"]], row["side"])[0] for row in answers]
    moments = {key: _moment(other, key, order) for order, key in enumerate(MOMENTS[:2], start=1)}
    return {"note": "", "thresholds": other.thresholds, "answers": again, "moments": moments}


def _design(result: Findings) -> Row | None:
    if (sought := result.sought) is None:
        return None
    (name,) = result.designs
    found = _figures(sought.estimate)
    asked = {"name": name, "target": result.setting("output", "target")}
    return asked | found | {"crossings": sought.crossings, "note": sought.note}


def _sobol(result: Findings) -> Row:
    found = result.sobol()
    indices = {
        kind: {"value": each.value, "error": each.error, "interval": np.column_stack(each.interval)}
        for kind, each in (("first", found.first), ("total", found.total))
    }
    return vars(found) | indices


def _answers(result: Findings, questions: Questions) -> list[Row]:
    points = list(dict.fromkeys([*result.record.thresholds.tolist(), *questions.at]))
    rows = _ask(result, "sf", points) + _ask(result, "cdf", points)
    for side in SIDES:
        chosen = [y for y in points if (questions.side or _rarer_side(result, y)) == side]
        rows += _ask(result, "reliability_index", chosen, side)
    rows += _ask(result, "pdf", questions.at)
    rows.sort(key=lambda row: points.index(row["at"]))
    tail = result.setting("output", "tail")
    if isinstance(tail, float) and 0 < tail <= 0.5:
        for side, quantile in zip(SIDES, ("ppf", "isf"), strict=True):
            if result.setting("output", "side") in (side, "both"):
                rows += _ask(result, quantile, [tail]) + _ask(result, "cvar", [tail], side)
    rows += _ask(result, "ppf", questions.ppf) + _ask(result, "isf", questions.isf)
    rows += _ask(result, "cvar", questions.cvar, questions.side or "above")
    return list({(row["quantity"], row["at"], row["side"]): row for row in rows}.values())


def _asked(result: Findings, answers: list[Row], questions: Questions) -> list[int]:
    """The places among `answers` of those that were asked for, the latest questions first."""
    places = []
    for place, row in enumerate(answers):
        if _is_tail(result, row, questions.side):
            places.append((row["at"] not in questions.at, place))
        elif row["quantity"] in ("ppf", "isf", "cvar"):
            places.append((row["at"] not in getattr(questions, row["quantity"]), place))
    return [place for _, place in sorted(places)]


def _is_tail(result: Findings, answer: Row, side: str | None) -> bool:
    """Whether it is the probability on this side of its y, by default the rarer one."""
    own = {"sf": "above", "cdf": "below"}.get(answer["quantity"])
    return own is not None and own == (side or _rarer_side(result, answer["at"]))


def _rarer_side(result: Findings, y: float) -> str:
    return "above" if result.record.distribution is None else result.rarer_side(y)


def _moment(result: Findings, name: str, order: int) -> Row:
    try:
        return _rows(name, [None], None, result.with_error.moment(order, central=order > 1))[0]
    except OutOfRange as refusal:
        return _refused(name, None, None, refusal)


def _ask(
    result: Findings, method: str, points: Sequence[float], side: str | None = None
) -> list[Row]:
    """A row for each point. They are asked together, and singly only if one is refused."""
    if not points:
        return []
    try:
        answer = getattr(result.with_error, method)(points, *([side] if side else []))
    except OutOfRange as refusal:
        if len(points) == 1:
            return [_refused(method, points[0], side, refusal)]
        half = len(points) // 2
        return _ask(result, method, points[:half], side) + _ask(result, method, points[half:], side)
    rows = _rows(method, points, side, answer)
    for row in rows:
        if method in ("sf", "cdf", "pdf") and row["value"] == 0:
            row |= {"at_least": 0.0, "at_most": row["error"], "note": "not reached"}
    return rows


def _rows(quantity: str, points: Sequence[Any], side: str | None, answer: Estimate) -> list[Row]:
    figures = np.column_stack([getattr(answer, name) for name in FIGURES]).tolist()
    intervals = np.column_stack(answer.interval).tolist()
    return [
        _blank(quantity, at, side) | dict(zip(FIGURES, found, strict=True), interval=interval)
        for at, found, interval in zip(points, figures, intervals, strict=True)
    ]


def _refused(quantity: str, at: float | None, side: str | None, refusal: OutOfRange) -> Row:
    bounds = {"at_least": refusal.at_least, "at_most": refusal.at_most}
    return _blank(quantity, at, side) | bounds | {"note": str(refusal)}


def _blank(quantity: str, at: float | None, side: str | None) -> Row:
    unknown = dict.fromkeys([*FIGURES, "at_least", "at_most"], math.nan)
    asked = {"quantity": quantity, "at": at, "side": side}
    return asked | unknown | {"interval": [math.nan, math.nan], "note": ""}


def _causes(result: Findings, y: float, side: str | None) -> Row:
    side = side or _rarer_side(result, y)
    row = {"threshold": y, "side": side, "inputs": [], "note": ""}
    try:
        return row | {"inputs": [dataclasses.asdict(c) for c in result.tail_causes(y, side)]}
    except OutOfRange as refusal:
        return row | {"note": str(refusal)}


def _derivatives(result: Findings, answers: list[Row], side: str | None) -> list[Row]:
    """Of the quantiles, and of the thresholds' probabilities on one side."""
    known = [row for row in answers if not row["note"]]
    tails = [row for row in known if _is_tail(result, row, side)]
    quantiles = [row for row in known if row["quantity"] in ("ppf", "isf")]
    rows: list[Row] = []
    for answer in (*tails[-MOST_TAILS:], *quantiles[-MOST_TAILS:]):  # the questions come last
        rows.append(
            {key: answer[key] for key in ("quantity", "at", "note")} | {"inputs": [], "without": []}
        )
        try:
            found = result.derivatives(answer["quantity"], answer["at"])
            rows[-1]["inputs"] = [vars(each) for each in found]
            had = {each.name for each in found}
            rest = (name for name in result.record.random_names if name not in had)
            rows[-1]["without"] = [*dict.fromkeys(name.split("[")[0] for name in rest)]
        except InputError as refusal:
            rows[-1]["note"] = str(refusal)
    return rows


def _governing(result: Findings, questions: Questions) -> list[Row]:
    """In the tails that the study or the questions name; or else in one of its own choice."""
    points = [*result.record.thresholds.tolist()[:MOST_TAILS], *questions.at, *questions.causes]
    tails = [(y, questions.side or _rarer_side(result, y)) for y in dict.fromkeys(points)]
    if not tails:
        side = questions.side or result.main_side
        tails = [(y, side) for y in islice(result.notable_tails(side), 1)]
    rows: list[Row] = []
    for y, side in tails:
        rows.append({"threshold": y, "side": side, "responses": [], "note": ""})
        try:
            rows[-1]["responses"] = [vars(r) for r in result.governing(y, side)[:MOST_GOVERNING]]
        except OutOfRange as refusal:
            rows[-1]["note"] = str(refusal)
    return rows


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
