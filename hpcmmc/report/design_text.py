"""The report's words on design inputs."""

from __future__ import annotations

import math

import numpy as np

from hpcmmc.reading.keys import listed
from hpcmmc.report.cells import INTERVAL, event_label, table, with_interval, wrap
from hpcmmc.report.summary import Row

OPENING_STATIONS = 5  # of the first curve
SHOWN = 1e-15, 0.999  # the probabilities among which those are chosen, if there are any

Cells = list[str]


def design_answers(output: Row) -> list[Cells]:
    """For the opening: the design that was sought, or else some points of the first curve."""
    if not output["curves"]:
        return []
    curve = output["curves"][0]
    event = event_label(curve["side"], curve["threshold"])
    if design := output["design"]:
        label = f"{design['name']} for {event} = {design['target']:g}"
        if math.isnan(design["value"]):
            return [[label, "several" if design["crossings"] else "none", "see the warning"]]
        return [[label, *with_interval(design["value"], design["error"], design["interval"])]]
    rows = np.flatnonzero((SHOWN[0] < curve["probability"]) & (curve["probability"] < SHOWN[1]))
    rows = rows if len(rows) else np.arange(len(curve["probability"]))
    rows = np.unique(rows[np.linspace(0, len(rows) - 1, OPENING_STATIONS).round().astype(int)])
    return [
        [f"{event} at {design_label(curve, row, 5)}", *_figures(curve, row)]
        for row in rows.tolist()
    ]


def design_label(curve: Row, row: int, digits: int) -> str:
    return ", ".join(f"{name} = {at[row]:.{digits}g}" for name, at in curve["at"].items())


def design_sections(output: Row) -> list[list[str]]:
    if not (spans := output["designs"]):
        return []
    sections = []
    for curve in output["curves"]:
        rows = [[*curve["at"], event_label(curve["side"], curve["threshold"]), INTERVAL]]
        for row in range(len(curve["probability"])):
            rows.append([*(f"{at[row]:.6g}" for at in curve["at"].values()), *_figures(curve, row)])
        sections.append(table(rows))
    example = " ".join(
        f"--given {name}={(low + high) / 2:.6g}" for name, (low, high) in spans.items()
    )
    over = listed([f"{name} from {low:.6g} to {high:.6g}" for name, (low, high) in spans.items()])
    below = f"Other answers are averaged over {over}. For one design, add {example}."
    return [*sections, [output["more_runs"]], wrap(below)]


def _figures(curve: Row, row: int) -> Cells:
    if curve["probability"][row] == 0:
        return ["not reached", f"< {curve['interval'][row][1]:.1e}"]
    if curve["interval"][row][0] > SHOWN[1]:
        return [f"> {SHOWN[1]:g}", ""]
    return with_interval(curve["probability"][row], curve["error"][row], curve["interval"][row])
