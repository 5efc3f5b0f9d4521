"""A study together with the law of its output."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hpcmmc.study import Study, build_study

# P(y <= t) and P(y > t). They come as a pair because 1 - P loses a tail below 1e-16.
Tails = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Problem:
    """A model, its inputs, bins and one event, with the answers that a run should find."""

    model: Callable[..., Any]
    inputs: dict[str, dict[str, Any]]
    range: tuple[float, float]
    bins: int
    side: Literal["above", "below"]
    threshold: float
    tails: Callable[[np.ndarray], Tails]
    parameters: dict[str, Any] = field(default_factory=dict)

    @property
    def edges(self) -> np.ndarray:
        """The edges of its bins."""
        return np.linspace(*self.range, self.bins + 1)

    def table(self, **run_keys: Any) -> dict[str, Any]:
        """The study as the table of a study file: a copy, free to change."""
        model: dict[str, Any] = {"python": f"{self.model.__module__}:{self.model.__name__}"}
        if not isinstance(self.model, type):
            model["vectorized"] = True
        if self.parameters:
            model["parameters"] = self.parameters
        output = {"range": list(self.range), "bins": self.bins, "thresholds": [self.threshold]}
        table = {"model": model, "inputs": self.inputs, "output": output, "run": run_keys}
        return copy.deepcopy(table)

    def study(self, **run_keys: Any) -> Study:
        """The study, with `run_keys` as its [run] table."""
        return build_study(self.table(**run_keys))

    def exact(self, edges: ArrayLike | None = None) -> tuple[np.ndarray, float, float]:
        """The probability of each bin, and the masses below and above all bins.

        Bins are [a, b) and the last is closed, which matters where y has an atom.
        """
        cuts = np.array(self.edges if edges is None else edges, dtype=float)
        cuts[:-1] = np.nextafter(cuts[:-1], -np.inf)
        below, above = self.tails(cuts)
        probability = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
        return probability, float(below[0]), float(above[-1])

    def probability(self) -> float:
        """The probability that y is on `side` of `threshold`."""
        below, above = self.tails(np.array([self.threshold], dtype=float))
        return float((above if self.side == "above" else below)[0])


def variable(distribution: str, **parameters: float) -> dict[str, Any]:
    """One entry of a study's [inputs]."""
    return {"distribution": distribution, **parameters}


def normal(mean: float = 0, std: float = 1, **size: int) -> dict[str, Any]:
    return variable("normal", mean=mean, std=std, **size)
