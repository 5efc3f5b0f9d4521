"""The summary for people to read."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from hpcmmc.reading.keys import listed
from hpcmmc.report.cells import (
    INTERVAL,
    answer_label,
    bound,
    percent,
    printable,
    table,
    with_interval,
    wrap,
)
from hpcmmc.report.design_text import design_sections
from hpcmmc.report.estimate import bound_text, from_to, significant
from hpcmmc.report.measurement_text import measurement_sections
from hpcmmc.report.opening import opening
from hpcmmc.report.summary import Row

MOST_BINS = 200  # rows of the table; the CSV and the JSON have them all
MOST_CAUSES = 12
MOST_DERIVATIVES = 5
MOST_INDICES = 30
LONGEST_LABEL = 40
UNKNOWN = 999  # with an error of so many times its value, a probability is only a bound
BAR = 16
MUCH_IDLING = 0.15  # of the time: rolling runs idle nearly as much at their end

REASONS = {
    "precision": "the precision asked for was reached",
    "schedule": "the fixed schedule was completed",
    "budget": "it made all the runs that run.budget allows",
    "steps": "sampling reached its limit of steps first",
    "stopped": "or still running: the figures are provisional, and --resume goes on",
    "waiting": "waiting to be told of runs: the figures are provisional",
}
POLICY = {
    "exclude": "Failed runs count on neither side, so each probability may be short by up to this.",
    "above": "Failed runs count as above every y.",
    "below": "Failed runs count as below every y.",
}
UNUSED = {
    "responses": "The single responses went unused: a fit of y alone predicted the runs better.",
    "gradient": "The model's gradient went unused: the answer rests on a fit without it.",
    "cheap_model": "The cheap model went unused: the answer rests on a fit without it.",
}
SIGNS = {"above": ">", "below": "<="}


def as_text(summary: Row) -> str:
    outputs = [*summary.get("outputs", {}).values()] or [summary]
    sections = [opening(outputs), _warnings(outputs), _what_if(summary["what_if"])]
    sections += [section for output in outputs for section in _of_output(output)]
    sections += [_joint(summary["joint"]), _cost(outputs)]
    return "\n\n".join("\n".join(map(printable, lines)) for lines in sections if lines) + "\n"


def _warnings(outputs: Sequence[Row]) -> list[str]:
    lines = []
    for text in dict.fromkeys(text for output in outputs for text in output["warnings"]):
        names = [output["name"] for output in outputs if text in output["warnings"]]
        about = f" ({', '.join(names)})" if len(names) < len(outputs) else ""
        lines += wrap(f"Warning{about}: {text}")
    return lines


def _of_output(summary: Row) -> list[list[str]]:
    sections = [[f"== {summary['name']} =="]] if summary["name"] else []
    if summary["has_estimate"]:
        sections += [*measurement_sections(summary), *design_sections(summary), _sobol(summary)]
        # Those would be averaged over the designs.
        unasked = summary["designs"] and summary["only_thresholds"]
        sections += [] if unasked else [_bins(summary)]
        sections += (
            []
            if unasked and len(summary["asked"]) <= len(summary["curves"])
            else [_answers(summary)]
        )
        sections += map(_causes, summary["causes"])
        sections += [] if unasked else map(_derivatives, summary["derivatives"])
        sections += map(_governing, summary["governing"])
    if idle := summary["idle_inputs"]:
        sections.append(wrap(f"Inputs that never moved y noticeably: {', '.join(idle)}."))
    for name, share in summary["lost_variance"].items():
        sections.append([f"The modes of the field {name} leave out {share:.2%} of its variance."])
    return [*sections, _failures(summary), _evidence(summary)]


def _edge_labels(edges: np.ndarray) -> list[str]:
    """With digits enough to place each edge to a hundredth of its bins."""
    gaps = np.diff(edges)
    room = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    edges = np.where(np.abs(edges) < 1e-12 * room, 0.0, edges)
    digits = int(np.clip(np.log10(np.max(np.abs(edges) / room)) + 4, 4, 17))
    rounded = (float(f"{edge:.{digits}g}") for edge in edges)
    return [f"{edge:.{max(digits, 7)}g}" for edge in rounded]  # 14000, not 1.4e+04


def _bins(summary: Row) -> list[str]:
    probability, error = summary["probability"], summary["standard_error"]
    if len(probability) == 0:
        return ["The range of y is still being found."]
    labels = _edge_labels(summary["edges"])
    decades = np.log10(probability[probability * UNKNOWN > error])
    floor = decades.min(initial=0.0) - 0.5

    def row(
        low: str, high: str, mass: float, interval: Sequence[float], whole: float, *parts: float
    ) -> list[str]:
        if mass == 0 or mass * UNKNOWN <= whole:
            remark = "not known" if mass else "not reached"
            return [low, high, f"< {interval[1]:.1e}", "", "", "", "", remark]
        cells = [low, high, f"{mass:.4e}", "{:.2e} to {:.2e}".format(*interval)]
        cells += [percent(error / mass) for error in (whole, *parts)]
        return cells + ["#" * math.ceil(BAR * (1 - math.log10(mass) / floor))] * bool(parts)

    def outside(side: str) -> tuple[float, Sequence[float], float]:
        return summary[side], summary[f"{side}_interval"], summary[f"{side}_error"]

    every = math.ceil(len(probability) / MOST_BINS)
    rows = [
        ["y from", "to", "probability", INTERVAL, "error", "sampling", "surrogate", "log scale"],
        row("", labels[0], *outside("below")),
    ]
    for i in range(0, len(probability), every):
        errors = error[i], summary["sampling_error"][i], summary["surrogate_error"][i]
        rows.append(row(labels[i], labels[i + 1], probability[i], summary["interval"][i], *errors))
    rows.append(row(labels[-1], "", *outside("above")))
    lines = table(rows, left=[7])
    if every > 1:
        lines.append(f"One bin in {every} is shown; --csv and --json give all.")
    if missed := len(summary["not_reached"]):
        lines.append(
            f"{missed} of {len(probability)} bins not reached: y cannot get there, or only with "
            "less than the probability shown."
        )
    if missed == len(probability) and max(summary["below"], summary["above"]) > 0.5:
        side = "below" if summary["below"] > summary["above"] else "above"
        lines.append(f"y lies {side} all the bins: check output.range and the units, or use tail.")
    return lines


def _answers(summary: Row) -> list[str]:
    rows = [["", "value", INTERVAL, "error", "sampling", "surrogate"]]
    notes: list[str] = []
    for answer in (*summary["moments"].values(), *summary["answers"]):
        label = answer_label(answer)
        if not answer["note"]:
            errors = (
                f"{answer[key]:.2g}" for key in ("error", "sampling_error", "surrogate_error")
            )
            value = significant(answer["value"], answer["error"])
            rows.append([label, value, from_to(*answer["interval"]), *errors])
            continue
        notes += wrap(f"* {label}: {answer['note']}")
        rows.append([label, bound(answer) + " *"])
    for atom in summary["atoms"][:MOST_BINS]:
        rows.append([f"P(y = {atom['value']:.12g})", *_probability(atom)])
    return table(rows, left=[0]) + notes


def _probability(row: Row) -> list[str]:
    """Its value, its interval and its error."""
    figures = with_interval(row["probability"], row["error"], row["interval"])
    return [*figures, f"{row['error']:.2g}"]


def _causes(ranking: Row) -> list[str]:
    title = f"What takes y {ranking['side']} {ranking['threshold']:.12g}"
    if ranking["note"]:
        return wrap(f"{title}: {ranking['note']}")
    rows = [["input", "importance", "error", "it is", "5%", "median", "95%"]]
    for cause in ranking["inputs"][:MOST_CAUSES]:
        values = [f"{cause[key]:.6g}" for key in ("low", "median", "high")]
        shares = percent(cause["importance"]), percent(cause["importance_error"])
        rows.append([cause["name"], *shares, _direction(cause), *values])
        if cause["text"]:
            rows[-1][3:] = [f"most often {cause['text']}"]
    lines = [f"{title}, and the inputs' values there", *table(rows, left=[0, 3])]
    if rest := ranking["inputs"][MOST_CAUSES:]:
        lines.append(f"{len(rest)} more share {percent(sum(c['importance'] for c in rest))}.")
    return lines


def _sobol(summary: Row) -> list[str]:
    if (found := summary["sobol"]) is None:
        return []
    rows = [["input", "alone", INTERVAL, "with others", INTERVAL]]
    for label, names in [*found["groups"].items()][:MOST_INDICES]:
        place = found["names"].index(names[0])
        rows.append([textwrap.shorten(label, LONGEST_LABEL, placeholder=" ...")])
        for index in (found["first"], found["total"]):
            low, high = index["interval"][place]
            rows[-1] += [f"{index['value'][place]:.3f}", f"{low:.3f} to {high:.3f}"]
    lines = [
        "Shares of y's variance: Sobol' indices, first-order and total",
        *table(rows, left=[0]),
    ]
    if (more := len(found["groups"]) - MOST_INDICES) > 0:
        lines.append(f"{more} more have smaller ones; --json and --csv give all.")
    lines.append(
        f"The surrogate leaves {percent(found['unexplained'])} of the variance unexplained."
    )
    return [*lines, summary["more_runs"]]


def _derivatives(of: Row) -> list[str]:
    if of["note"]:
        return []
    rows = [["input", "by its mean", "error", "by its std", "error", "mean + 1 std", "std x 2"]]
    for each in of["inputs"][:MOST_DERIVATIVES]:
        rows.append([each["name"]])
        for value, error in ((each[key], each[f"{key}_error"]) for key in ("by_mean", "by_std")):
            rows[-1] += [significant(value, error), f"{error:.2g}"]
        rows[-1] += [f"{each[key] * each['std']:+.2g}" for key in ("by_mean", "by_std")]
    lines = [f"Derivatives of {answer_label(of)}", *table(rows, left=[0])]
    lines.append("The last two columns show the change in it, if those slopes held that far.")
    if (more := len(of["inputs"]) - MOST_DERIVATIVES) > 0:
        lines.append(f"{more} more have less effect; --json and --csv --answers give all.")
    if without := of["without"]:
        lines += wrap(f"Left out, since no derivative can be taken for its law: {listed(without)}.")
    return lines


def _what_if(asked: Row | None) -> list[str]:
    if asked is None:
        return []
    lines = wrap(
        f"What if {' and '.join(asked['changes'])}. No run was made for this: the status and the "
        "cost are the study's own, and the errors may be far above its precision."
    )
    return [*lines, asked["advice"]]


def _governing(ranking: Row) -> list[str]:
    title = f"Which response governs y {ranking['side']} {ranking['threshold']:.6g}"
    if ranking["note"]:
        return wrap(f"{title}: {ranking['note']}")
    rows = [["response", "share", "error", "probability", INTERVAL, "error"]]
    shown = ranking["responses"][:MOST_CAUSES]
    for row in shown:
        share = percent(row["share"]), percent(row["share_error"])
        rows.append([row["name"], *share, *_probability(row)])
    lines = [title, *table(rows, left=[0])]
    if (rest := 1 - sum(row["share"] for row in shown)) > 1e-9:
        others = len(ranking["responses"]) > len(shown)
        lines.append(f"{'The rest is' if others else 'Failed runs are'} {percent(rest)}.")
    return lines


def _joint(joint: Sequence[Row]) -> list[str]:
    rows = [["Two outputs together", "probability", INTERVAL, "error"]]
    for row in joint:
        events = zip(row["outputs"], row["sides"], row["thresholds"], strict=True)
        label = " and ".join(f"{name} {SIGNS[side]} {at:.12g}" for name, side, at in events)
        figures = _probability(row) if row["probability"] else [f"< {row['error']:.2g}"]
        rows.append([f"P({label})", *figures])
    return table(rows, left=[0]) if joint else []


def _direction(cause: Row) -> str:
    """An input that does not matter is in each outer tenth of its law a tenth of the time."""
    high, low = cause["share_high"], cause["share_low"]
    if cause["displacement"] < 0.3:
        return "as usual"
    if min(high, low) > 0.17:
        return "high or low"
    if max(high, low) < 0.1:
        return "central"
    return ("" if max(high, low) > 0.5 else "at times ") + ("high" if high > low else "low")


def _failures(summary: Row) -> list[str]:
    mass = summary["failure_probability"]
    interval = summary["failure_interval"]
    if summary["on_failure"] == "stop" or math.isnan(mass):
        return []
    if mass == 0:
        seen = "" if summary["failed_evaluations"] else "none seen, "
        return [f"Probability that the model fails: {seen}below {interval[1]:.1e}."]
    value = significant(mass, summary["failure_error"])
    return [
        f"Probability that the model fails: {value} ({INTERVAL} {from_to(*interval)}).",
        POLICY[summary["on_failure"]],
        "Moments are those of the runs that succeed.",
    ]


def _evidence(summary: Row) -> list[str]:
    sentences = []
    if (share := summary["explained"]) is not None:
        words = "over 99.9%" if share > 0.999 else f"{share:.1%}"
        sentences.append(f"The surrogate explains {words} of y's spread; the rest is measured.")
    if noise := summary["noise"]:
        sentences.append(
            f"y has noise of about {noise:.2g} (one standard deviation, at its median): random "
            "numbers, or detail finer than the runs can follow. All answers include it."
        )
    sentences += [UNUSED[each] for each in summary["unused"]]
    if not summary["what_if"]:  # no run was drawn from that law
        sentences += _unmet(summary["guarantee"], summary["method"], bool(summary["observations"]))
    return [line for sentence in sentences for line in wrap(sentence)]


def _unmet(guarantee: float, method: str, updated: bool) -> list[str]:
    """What the intervals cannot cover."""
    sentence = "A behaviour of the model that no run met is in no interval."
    if guarantee < 1:
        most = bound_text(guarantee, up=True, digits=2)
        sentence += f" With 95% confidence, its {'prior ' * updated}probability is below {most}."
    if method == "gp-mmc":
        sentence += " To rule out rarer ones, set run.guarantee."
    return [sentence]


def _status(summary: Row, named: bool) -> str:
    reason = REASONS.get(summary["reason"], f"{summary['reason']}: see the warning")
    return "Status: " + f"{summary['name']}: " * named + f"{summary['status']} ({reason})."


def _cost(outputs: Sequence[Row]) -> list[str]:
    summary, steps = outputs[0], sum(output["steps"] for output in outputs)
    failed = f" ({summary['failed_evaluations']:,} failed)" if summary["failed_evaluations"] else ""
    lines = [
        *(_status(output, len(outputs) > 1) for output in outputs),
        f"Method: {summary['method']}, seed {summary['seed']}. Errors are one standard error.",
        f"Cost:   {summary['true_evaluations']:,} true evaluations{failed} in "
        f"{summary['waves']:,} wave{'s' * (summary['waves'] != 1)}; {steps:,} steps.",
    ]
    if cheap := summary["cheap_evaluations"]:
        cost = max(output["cheap_cost"] for output in outputs)
        lines.append(f"        {cheap:,} runs of the cheap model cost as much as {cost:.3g} more.")
    if earlier := summary["earlier_evaluations"]:
        lines.append(f"        {earlier:,} earlier runs were used besides.")
    if (total := sum(summary["seconds"].values())) > 0:
        split = ", ".join(f"{name} {time / total:.0%}" for name, time in summary["seconds"].items())
        lines.append(f"Time:   {total:,.1f} s: {split}.")
        idle = summary["idle_seconds"] / total
        if idle > MUCH_IDLING and summary["method"] == "gp-mmc" and not summary["rolling"]:
            lines.append(
                f"        Groups idled for {idle:.0%} of it: run.rolling = true keeps them at work."
            )
    return lines
