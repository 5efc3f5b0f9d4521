"""The report's first lines: the answers that were asked for, and whether to trust them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, zip_longest

import numpy as np

from hpcmmc.reading.keys import listed
from hpcmmc.report.cells import INTERVAL, answer_label, bound, table, with_interval, wrap
from hpcmmc.report.design_text import design_answers
from hpcmmc.report.summary import Row

MOST_ROWS = 10  # with a heading, a line for the rest and three for the verdict, that is 15 lines
MOST_ATOMS = 2  # of each output

Cells = list[str]


def opening(outputs: Sequence[Row]) -> list[str]:
    known = [output for output in outputs if output["has_estimate"]]
    if not known:
        return wrap(f"There is no estimate yet. {_verdict(outputs)}")

    def in_turns(rows_of: Sequence[list[Cells]]) -> list[Cells]:
        """So that each output has its first row before any has a second."""
        named = [
            [[f"{output['name']}: " * (len(outputs) > 1) + label, *rest] for label, *rest in rows]
            for output, rows in zip(known, rows_of, strict=True)
        ]
        return list(filter(None, chain(*zip_longest(*named))))

    answers = in_turns([design_answers(output) or _of_y(output) for output in known])
    oddities = _failures(known[0]) + in_turns([_atoms(output) for output in known])
    kept = oddities[: max(MOST_ROWS // 3, MOST_ROWS - len(answers))]
    rows = answers[: MOST_ROWS - len(kept)] + kept
    rest = len(answers) + len(oddities) - len(rows)
    given = "given the observations" * bool(known[0]["observations"])
    lines = table([[given, "value", INTERVAL], *rows], left=[0])
    return lines + [f"{rest:,} more are given below."] * bool(rest) + wrap(_verdict(outputs))


def _of_y(output: Row) -> list[Cells]:
    averaged = ", averaged over the designs" * bool(output["designs"])
    return [[label + averaged, *rest] for label, *rest in _asked(output) + _bins(output)]


def _asked(output: Row) -> list[Cells]:
    rows = []
    for answer in (output["answers"][place] for place in output["asked"]):
        if answer["note"]:
            rows.append([answer_label(answer), bound(answer), "see * below"])
        else:
            figures = with_interval(answer["value"], answer["error"], answer["interval"])
            rows.append([answer_label(answer), *figures])
    return rows


def _bins(output: Row) -> list[Cells]:
    """The rarest that was reached stands for them all."""
    probability = output["probability"]
    reached = np.flatnonzero(probability > 0)
    if output["only_thresholds"] or len(probability) == 0:
        return []
    if len(reached) == 0:
        return [[f"y reached none of the {len(probability):,} bins"]]
    rarest = reached[probability[reached].argmin()]
    low, high = output["edges"][rarest : rarest + 2]
    label = f"P({low:.6g} <= y < {high:.6g})"
    if len(probability) > 1:
        label += f", the rarest of {len(reached):,} bins" + " reached" * (0 in probability)
    figures = probability[rarest], output["standard_error"][rarest], output["interval"][rarest]
    return [[label, *with_interval(*figures)]]


def _atoms(output: Row) -> list[Cells]:
    """The likeliest. A dummy value has a warning besides."""
    atoms = sorted(output["atoms"], key=lambda atom: -atom["probability"])
    return [
        [
            f"P(y is exactly {atom['value']:.12g})",
            *with_interval(atom["probability"], atom["error"], atom["interval"]),
        ]
        for atom in atoms[:MOST_ATOMS]
    ]


def _failures(output: Row) -> list[Cells]:
    if not (failed := output["failed_evaluations"]) and not output["failure_probability"] > 0:
        return []
    label = "P(the model fails)" + f", as {failed:,} run{'s' * (failed > 1)} did" * bool(failed)
    figures = (output[f"failure_{key}"] for key in ("probability", "error", "interval"))
    return [[label, *with_interval(*figures)]]


def _verdict(outputs: Sequence[Row]) -> str:
    """One sentence, about the output that ended worst."""
    first = outputs[0]
    runs = f"{first['true_evaluations']:,} runs"
    statuses = {output["status"] for output in outputs}
    if "stopped" in statuses:
        then = "tell it of its runs" if first["reason"] == "waiting" else "resume it if it stopped"
        return f"The study has not finished, so all is provisional after {runs}: {then}."
    if any(output["warnings"] for output in outputs):
        ended = "converged after" if statuses == {"converged"} else "ended after"
        return f"The study {ended} {runs}, but read the warning below before you rely on this."
    if first["what_if"]:
        changes = listed([each.removeprefix("inputs.") for each in first["what_if"]["changes"]])
        return f"This is for {changes}, with no new run: the intervals allow for that."
    if first["method"] == "gp-mmc-2016":
        return (
            f"After {runs}, the paper's method leaves its surrogate's error out of the intervals."
        )
    if "budget" in statuses:
        gain = _gain(outputs)
        return f"The study used its budget of {runs}, and the intervals allow for that{gain}."
    ended = "converged after" if statuses == {"converged"} else "finished its schedule with"
    limit = "unless the model does something that none of those met"
    return f"The study {ended} {runs}, so you can rely on the intervals, {limit}."


def _gain(outputs: Sequence[Row]) -> str:
    """What a larger budget would give."""
    needed = [output["runs_needed"] for output in outputs if output["status"] == "budget"]
    if all(needed):
        return f"; about {max(needed):,} more would reach the precision"
    if narrowing := max(output["narrowing"] or 0 for output in outputs):
        return f"; twice the runs would make them about {1 - narrowing:.0%} narrower"
    return ""
