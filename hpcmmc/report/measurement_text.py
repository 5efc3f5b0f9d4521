"""The report's part on measurements: the evidence, and what the answers would be otherwise."""

from __future__ import annotations

import math

from hpcmmc.reading.keys import listed
from hpcmmc.report.cells import INTERVAL, answer_label, bound, table, with_interval, wrap
from hpcmmc.report.summary import Row

MOST_ROWS = 12
TITLES = {"prior": "under the prior", "fitted": "with the fit as exact"}


def measurement_sections(output: Row) -> list[list[str]]:
    sections = []
    if evidence := output["log_evidence"]:
        seen = listed([*dict.fromkeys(map(observation_label, output["observations"]))], 6)
        size = "is too small to be measured"
        if math.isfinite(evidence["value"]):
            value, interval = with_interval(**evidence)
            size = f"has ln Z = {value} ({INTERVAL} {interval})"
        lines = wrap(f"All answers are under the posterior, given {seen}. The evidence {size}.")
        sections.append(lines + _beside(output, "prior"))
    if names := output["measured_inputs"]:
        text = f"All answers allow for how few values there are of {listed(names)}."
        rows = _beside(output, "fitted")
        more = " Many more values like these would give the last two columns." * (len(rows) > 1)
        sections.append(wrap(text + more) + rows)
    return sections


def observation_label(entry: Row) -> str:
    name = entry.get("of", "y")
    if values := entry.get("values"):
        return f"{len(values):,} reading{'s' * (len(values) > 1)} of {name}"
    side = "above" if "above" in entry else "below"
    return f"{name} {side} {entry[side]:.12g}"


def _beside(output: Row, key: str) -> list[str]:
    if (other := output[key]) is None:
        return []
    if other["note"]:
        return wrap(f"The answers {TITLES[key]} are not known: {other['note']}")[:3]
    rows = [["", "value", INTERVAL, TITLES[key], INTERVAL]]
    pairs = [(output["answers"][at], other["answers"][at]) for at in output["asked"][:MOST_ROWS]]
    pairs += [(output["moments"][name], other["moments"][name]) for name in ("mean", "variance")]
    rows += [[answer_label(own), *_cells(own), *_cells(its)] for own, its in pairs]
    return table(rows, left=[0])


def _cells(answer: Row) -> list[str]:
    if answer["note"]:
        return [bound(answer), ""]
    return with_interval(answer["value"], answer["error"], answer["interval"])
