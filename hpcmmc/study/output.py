"""What is asked about y: its bins, or how far into the tails to go, and thresholds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading import limits
from hpcmmc.reading.keys import Table

KEYS = ("range", "edges", "tail", "bins", "scale", "side", "thresholds")


@dataclass(frozen=True, eq=False)
class Output:
    """`edges` is None exactly when the run is to find the range from `tail`."""

    edges: np.ndarray | None = None
    bins: int = 40
    scale: str = "linear"
    tail: float | None = None
    side: str = "both"
    thresholds: np.ndarray = field(default_factory=lambda: np.empty(0))

    def describe(self) -> dict[str, Any]:
        edges = None if self.edges is None else self.edges.tolist()
        return vars(self) | {"edges": edges, "thresholds": self.thresholds.tolist()}


def read_output(table: Table) -> Output:
    kind = table.one_of("range", "edges", "tail")
    bins = table.integer("bins", Output.bins, most=limits.BINS)
    scale = table.choice("scale", ("linear", "log"))
    thresholds = table.numbers("thresholds", limits.THRESHOLDS)
    if kind == "tail":
        tail = table.number("tail", above=0, below=0.5)
        if tail < limits.SMALLEST_TAIL:
            raise table.wrong("tail", f"at least {limits.SMALLEST_TAIL:g}")
        side = table.choice("side", ("both", "above", "below"))
        return Output(None, bins, scale, tail, side, thresholds)
    table.refuse(["side"], f"goes with output.tail, not with output.{kind}")
    if kind == "range":
        edges = _divide_range(table, bins, scale)
    else:
        edges = table.numbers("edges", limits.BINS + 1)
        _check_ends(table, "edges", edges, scale, "two or more increasing numbers")
        if "bins" in table and bins != len(edges) - 1:
            raise table.wrong("bins", f"left out, since output.edges makes {len(edges) - 1} bins")
    return Output(edges, len(edges) - 1, scale, thresholds=thresholds)


def _divide_range(table: Table, bins: int, scale: str) -> np.ndarray:
    ends = table.numbers("range", limits.BINS)
    if len(ends) != 2:
        raise table.wrong("range", "two numbers [low, high], with decimal points, not commas")
    _check_ends(table, "range", ends, scale, "[low, high] with low below high, or it is empty")
    low, high = ends
    edges = (np.geomspace if scale == "log" else np.linspace)(low, high, bins + 1)
    # An edge meant as 0.3 must be the 0.3 of a threshold or an atom, not 0.30000000000000004.
    sizes = edges if scale == "log" else np.full_like(edges, np.abs(ends).max())
    for i in range(1, bins):
        tidy = round(float(edges[i]), 12 - int(np.floor(np.log10(sizes[i])))) + 0.0
        if abs(tidy - edges[i]) <= (64 if scale == "log" else 4) * np.spacing(sizes[i]):
            edges[i] = tidy
    if np.any(np.diff(edges) <= 256 * np.spacing(sizes[1:])):
        raise InputError(
            f"output.range {ends.tolist()} is too narrow for {bins} bins in double precision; "
            "widen it, or have the model subtract an offset from y"
        )
    return edges


def _check_ends(table: Table, key: str, values: np.ndarray, scale: str, wanted: str) -> None:
    if len(values) < 2 or np.any(values[1:] <= values[:-1]):
        raise table.wrong(key, wanted)
    if np.abs(values).max() > 1e300:
        raise table.wrong(key, "within -1e300 and 1e300")
    if scale == "log" and values[0] <= 0:
        raise table.wrong(key, 'above 0, since output.scale is "log"')
