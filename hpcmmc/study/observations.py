"""`[[observation]]`: readings of a response with their error, or a bound that it passed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading import limits
from hpcmmc.reading.keys import Table, is_list
from hpcmmc.reading.schema import keys_of
from hpcmmc.study.output import Output, with_quantity
from hpcmmc.tables.measurements import read_measurements

KEYS = keys_of("observation")
_HINTS = dict.fromkeys(("value", "data", "readings"), "Give the readings as 'values'.")
_HINTS |= dict.fromkeys(("sigma", "sd", "error", "noise"), "Give a reading's error as 'std'.")


@dataclass(frozen=True)
class Observed:
    """All that was observed of one quantity. Each reading has an independent normal error."""

    quantity: Output  # of which only `name`, `of` and `over` count
    values: np.ndarray
    stds: np.ndarray
    above: float = -np.inf
    below: float = np.inf

    def is_of(self, output: Output) -> bool:
        return (self.quantity.of, self.quantity.over) == (output.of, output.over)

    @property
    def std(self) -> float:
        """Of `mean`, which says of the quantity all that the readings do."""
        return float(1 / np.hypot.reduce(1 / self.stds)) if len(self.values) else np.inf

    @property
    def mean(self) -> float:
        return float(self.values @ (self.std / self.stds) ** 2)

    @property
    def scatter(self) -> float:
        """The readings' χ² about their mean, which no model can lessen."""
        return float(np.sum(((self.values - self.mean) / self.stds) ** 2))

    @property
    def log_peak(self) -> float:
        """The logarithm of the likelihood, if the quantity is `mean`."""
        return -self.scatter / 2 - float(np.log(np.sqrt(2 * np.pi) * self.stds).sum())

    @property
    def bounds(self) -> list[float]:
        return [end for end in (self.above, self.below) if np.isfinite(end)]

    def describe(self) -> list[dict[str, Any]]:
        """As tables that a study could hold."""
        quantity = self.quantity
        which = {"of": quantity.name, "over": quantity.over and list(quantity.over)}
        which = {key: value for key, value in which.items() if value}
        tables = [
            which | {"values": self.values[self.stds == std].tolist(), "std": std}
            for std in dict.fromkeys(self.stds.tolist())
        ]
        ends = {"above": self.above, "below": self.below}
        return tables + [which | {key: end} for key, end in ends.items() if np.isfinite(end)]


def read_observations(given: Any, responses: tuple[str, ...], folder: Path) -> tuple[Observed, ...]:
    """From one table, or a list of them. Those of one quantity are joined."""
    places = {name: index for index, name in enumerate(responses)}
    found: dict[Any, list[Observed]] = {}
    for number, entry in enumerate(given if is_list(given) else [given]):
        table = Table(
            f"observation.{number}" if is_list(given) else "observation", entry, KEYS, _HINTS
        )
        one = _read(table, with_quantity(Output(), table, responses, places), folder)
        found.setdefault((one.quantity.of, one.quantity.over), []).append(one)
    if len(found) > limits.OBSERVED:
        raise InputError(f"{len(found):,} responses are observed; the limit is {limits.OBSERVED}")
    return tuple(map(_joined, found.values()))


def _read(table: Table, quantity: Output, folder: Path) -> Observed:
    if "above" in table or "below" in table:
        table.refuse(["values", "column", "std"], "is of readings, which need a table of their own")
        ends = table.number("above", -np.inf), table.number("below", np.inf)
        return Observed(quantity, np.zeros(0), np.zeros(0), *ends)
    if "values" not in table:
        raise InputError(f"{table.name} needs values with their std, or a bound: above or below")
    if "std" not in table:
        raise InputError(f"{table.name} needs std, the standard deviation of a reading's error")
    values = read_measurements(table, "values", quantity.name or "y", folder)
    if len(values) == 0:
        raise table.wrong("values", "one or more readings")
    return Observed(quantity, values, np.full(len(values), table.number("std", above=0)))


def _joined(parts: Sequence[Observed]) -> Observed:
    quantity = parts[0].quantity
    above, below = max(part.above for part in parts), min(part.below for part in parts)
    if above >= below:
        raise InputError(
            f"{quantity.name or 'y'} is observed to be above {above:g} and below {below:g}, which "
            "no value is"
        )
    values, stds = np.hstack([np.array([part.values, part.stds]) for part in parts])
    return Observed(quantity, values, stds, above, below)
