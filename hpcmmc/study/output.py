"""What is asked: which y of the responses, its bins or how far into its tails, and thresholds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading import limits
from hpcmmc.reading.keys import Table, as_number, fold, is_list
from hpcmmc.reading.schema import keys_of
from hpcmmc.study.responses import COMBINATIONS, index_of, is_name
from hpcmmc.support.floats import ROUND_OFF

SPANS = ("range", "edges", "tail")  # each asks for the whole distribution
QUESTIONS = (*SPANS, "bins", "scale", "side", "thresholds", "target")
KEYS = keys_of("output")


@dataclass(frozen=True, eq=False)
class Output:
    """`edges` is None if the run is to find the range: from `tail`, or else around `thresholds`."""

    edges: np.ndarray | None = None
    bins: int = 40
    scale: str = "linear"
    tail: float | None = None
    side: str = "both"
    thresholds: np.ndarray = field(default_factory=lambda: np.empty(0))
    name: str | None = None
    of: int | str | None = None  # a response's index, or one of COMBINATIONS; None for a plain y
    over: tuple[int, ...] | None = None  # the responses that are combined, if not all
    bounds: tuple[float, float] | None = None  # that y cannot pass
    target: float | None = None  # the probability at which a design is sought

    @property
    def only_thresholds(self) -> bool:
        """Whether their probabilities are all that is asked for. Bins are then only reported."""
        return self.edges is None and self.tail is None

    def among(self, responses: np.ndarray) -> np.ndarray:
        """The columns that are combined."""
        return responses if self.over is None else responses[:, list(self.over)]

    def y(self, values: np.ndarray) -> np.ndarray:
        """Of runs that gave these values: y itself, or rows of responses."""
        if not isinstance(self.of, str):
            return values if self.of is None else values[:, self.of].copy()
        some = self.among(values)
        if self.of == "max_abs":
            return np.maximum(some.max(axis=1), -some.min(axis=1)) + 0.0
        return some.max(axis=1) if self.of == "max" else some.min(axis=1)

    def gradient(self, values: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Of y in each run, from `derivatives` (runs, responses or 1, inputs)."""
        if not isinstance(self.of, str):
            return derivatives[:, self.of or 0]
        some, runs = self.among(values), np.arange(len(values))
        sizes = np.abs(some) if self.of == "max_abs" else some if self.of == "max" else -some
        governing = sizes.argmax(axis=1)
        sign = np.sign(some[runs, governing, None]) if self.of == "max_abs" else 1
        return sign * self.among(derivatives)[runs, governing]

    def describe(self) -> dict[str, Any]:
        edges = None if self.edges is None else self.edges.tolist()
        lists = {"thresholds": self.thresholds.tolist(), "over": self.over and list(self.over)}
        return vars(self) | lists | {"edges": edges, "bounds": self.bounds and list(self.bounds)}


def had_only_thresholds(described: Any) -> bool:
    """`Output.only_thresholds`, of an output as a result describes it."""
    keys = described if isinstance(described, dict) else {}
    return bool(keys.get("thresholds")) and not any(map(keys.get, SPANS))


def upheld(bounds: Sequence[float] | None, y: np.ndarray) -> tuple[float, float]:
    """`Output.bounds`, less any that one of the runs' y has passed by more than round-off."""
    low, high = bounds or (-np.inf, np.inf)
    y = y[np.isfinite(y)]
    slack = ROUND_OFF * np.abs(y).max(initial=0)
    passed = np.any(y < low - slack), np.any(y > high + slack)
    return -np.inf if passed[0] else low, np.inf if passed[1] else high


def read_outputs(
    given: Any, responses: tuple[str, ...], designs: int, hints: Mapping[str, str]
) -> list[Output]:
    """From one table, or a list of them. The study has so many design inputs."""
    entries = list(given) if is_list(given) else [given]
    if not 0 < len(entries) <= limits.OUTPUTS:
        raise InputError(f"the study has {len(entries):,} outputs; give 1 to {limits.OUTPUTS}")
    if len(entries) > 1 and not responses:
        raise InputError("several outputs need model.responses: the numbers that a run gives")
    places, outputs = {name: index for index, name in enumerate(responses)}, []
    for number, entry in enumerate(entries):
        table = Table(f"output.{number}" if is_list(given) else "output", entry, KEYS, hints)
        bins = _with_bounds(_with_target(_read_bins(table), table, designs), table)
        outputs.append(with_quantity(bins, table, responses, places))
    for name, times in Counter(output.name for output in outputs).items():
        if times > 1:
            raise InputError(f"{times} outputs are named {name}; give each its own name")
    return outputs


def with_quantity(
    bins: Output, table: Table, responses: tuple[str, ...], places: Mapping[str, int]
) -> Output:
    name = table.entries.get("name")
    if "name" in table and not is_name(name):
        raise table.wrong("name", "printable text in quotes")
    if not responses:
        table.refuse(["of", "over"], "chooses among model.responses, which is not given")
        return replace(bins, name=name)
    of = table.entries.get("of", name if name in places else 0 if len(places) == 1 else None)
    if of is None:
        raise InputError(
            f"{table.name} needs the key 'of', since a run gives {len(places):,} responses: one's "
            'name, its index from 0, or "max", "min" or "max_abs"'
        )
    if not (isinstance(of, str) and of not in places and fold(of) in COMBINATIONS):
        index = index_of(of, places, table.path("of"))
        table.refuse(["over"], 'goes with of = "max", "min" or "max_abs"')
        return replace(bins, name=name or responses[index], of=index)
    over = sorted({index_of(item, places, table.path("over")) for item in table.items("over")})
    if "over" in table and not over:
        raise table.wrong("over", "a list of one or more responses")
    return replace(bins, name=name or fold(of), of=fold(of), over=tuple(over) or None)


def _with_target(bins: Output, table: Table, designs: int) -> Output:
    """And with the side that a tail, or a curve against the design, is of."""
    if not (bins.tail or (designs and len(bins.thresholds))):
        table.refuse(["side"], "goes with output.tail, or with thresholds and a design input")
    if designs != 1:
        example = "such as width = { design = [150, 350] }"
        table.refuse(["target"], f"needs just one design input, {example}; the study has {designs}")
    if not len(bins.thresholds):
        table.refuse(["target"], "is the probability of passing a threshold: give thresholds too")
    target = table.setting("target")
    if target is not None and target < limits.SMALLEST_TARGET:
        raise table.wrong("target", f"at least {limits.SMALLEST_TARGET:g}")
    return replace(bins, side=table.setting("side"), target=target)


def _with_bounds(bins: Output, table: Table) -> Output:
    if "bounds" not in table:
        return bins
    ends = [as_number(end, table.path("bounds"), infinite=True) for end in table.items("bounds")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise table.wrong("bounds", "[low, high] with low below high, such as [0, inf]")
    low, high = ends
    if bins.edges is not None and (bins.edges[-1] < low or bins.edges[0] > high):
        raise InputError(f"all the bins lie outside {table.path('bounds')}, where y cannot be")
    return replace(bins, bounds=(low, high))


def _read_bins(table: Table) -> Output:
    bins = table.integer("bins", Output.bins, most=limits.BINS)
    scale = table.setting("scale")
    thresholds = table.numbers("thresholds", limits.THRESHOLDS)
    if not any(key in table for key in SPANS):
        if not len(thresholds):
            raise InputError(
                f"{table.name} asks for nothing: give thresholds for the probability of passing "
                "each, or one of range, edges and tail for the whole distribution"
            )
        return Output(None, bins, scale, thresholds=thresholds)
    kind = table.one_of(*SPANS)
    if kind == "tail":
        tail = table.setting("tail")
        if tail < limits.SMALLEST_TAIL:
            raise table.wrong("tail", f"at least {limits.SMALLEST_TAIL:g}")
        return Output(None, bins, scale, tail, thresholds=thresholds)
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
            f"{table.path('range')} {ends.tolist()} is too narrow for {bins} bins in double "
            "precision; widen it, or have the model subtract an offset from y"
        )
    return edges


def _check_ends(table: Table, key: str, values: np.ndarray, scale: str, wanted: str) -> None:
    if len(values) < 2 or np.any(values[1:] <= values[:-1]):
        raise table.wrong(key, wanted)
    if np.abs(values).max() > 1e300:
        raise table.wrong(key, "within -1e300 and 1e300")
    if scale == "log" and values[0] <= 0:
        raise table.wrong(key, 'above 0, since output.scale is "log"')
