"""The pieces that the text report is made of: tables, labels and figures."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

from hpcmmc.report.estimate import bound_text, from_to, significant
from hpcmmc.report.summary import Row

WIDTH = 100
INTERVAL = "95% interval"
LABELS = {
    "sf": "P(y > {at})",
    "cdf": "P(y <= {at})",
    "pdf": "density at {at}",
    "reliability_index": "reliability index, y {side} {at}",
    "ppf": "y with {at} below it",
    "isf": "y with {at} above it",
    "cvar": "CVaR, the {at} {side}",
    "third_central": "third central moment",
    "fourth_central": "fourth central moment",
    "fifth_central": "fifth central moment",
}


def printable(text: str) -> str:
    """Text from a file, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def wrap(text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent="  ")


def table(rows: Sequence[Sequence[str]], left: Sequence[int] = ()) -> list[str]:
    """Columns aligned to the right, but for those in `left`."""
    widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(len(rows[0]))]
    return [
        "  ".join(
            cell.ljust(widths[i]) if i in left else cell.rjust(widths[i])
            for i, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]


def percent(share: float) -> str:
    if share >= 10:
        return f"{share:.0f}x" if share < 999 else ">999x"
    return "<0.1%" if 0 < share < 5e-4 else f"{share:.{1 if share < 0.995 else 0}%}"


def answer_label(answer: Row) -> str:
    at = "" if answer["at"] is None else f"{answer['at']:.12g}"
    quantity: str = answer["quantity"]
    return LABELS.get(quantity, quantity).format(at=at, side=answer.get("side"))


def event_label(side: str, threshold: float) -> str:
    return answer_label({"quantity": "sf" if side == "above" else "cdf", "at": threshold})


def with_interval(value: float, error: float, interval: Sequence[float]) -> list[str]:
    return [significant(value, error), from_to(*interval)]


def bound(answer: Row) -> str:
    """What is known of an answer that was refused."""
    least = answer["at_least"]
    most = answer["at_most"]
    low = bound_text(least, up=False)
    high = bound_text(most, up=True, digits=6 if least else 2)
    if math.isfinite(most):
        return f"{low} to {high}" if least > 0 else f"<= {high}"
    return f">= {low}" if math.isfinite(least) and least != 0 else "not known"
