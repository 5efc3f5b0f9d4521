"""The laws that are given as lists: `choice` and `histogram`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmmc.laws.marginal import WHOLE_LINE, Marginal, stepped, truncated
from hpcmmc.laws.steps import listed_steps
from hpcmmc.reading import limits
from hpcmmc.reading.keys import Table
from hpcmmc.tuning import Pair

Reading = tuple[dict[str, Any], Callable[[Pair], Marginal]]  # its keys, and it between two ends


def read_choice(table: Table) -> Reading:
    given = table.items(table.one_of("values"))
    texts = [value for value in given if isinstance(value, str)]
    if texts:
        usable = all(text.isprintable() and text and text == text.strip() for text in texts)
        if len(texts) < len(given) or not usable or len(texts) > limits.LISTED:
            raise table.wrong("values", "all numbers, or all texts of one line with no padding")
        table.refuse(["truncate"], "cannot cut a list of texts")
    values = np.arange(float(len(texts))) if texts else table.numbers("values", limits.LISTED)
    if len(set(texts or values.tolist())) < max(len(given), 2):
        raise table.wrong("values", "a list of two or more, each given once")
    whole = all(isinstance(value, int | np.integer) for value in given)
    weights = _weights(table, len(values), "value")

    def make(ends: Pair) -> Marginal:
        inside = (values >= ends[0]) & (values <= ends[1])
        return stepped(listed_steps(values, weights * inside, whole, texts))

    written = texts or (values.astype(np.int64) if whole else values).tolist()
    return {"values": written, "weights": weights.tolist()}, make


def read_histogram(table: Table) -> Reading:
    edges = table.numbers(table.one_of("edges"), limits.LISTED)
    if len(edges) < 2 or np.any(np.diff(edges) <= 0):
        raise table.wrong("edges", "a list of two or more increasing numbers")
    weights = _weights(table, len(edges) - 1, "bin")

    def make(ends: Pair) -> Marginal:
        whole = _histogram(edges, weights)
        return whole if ends == WHOLE_LINE else truncated(whole, *ends)

    return {"edges": edges.tolist(), "weights": weights.tolist()}, make


def _weights(table: Table, count: int, of: str) -> np.ndarray:
    weights = table.numbers("weights", limits.LISTED) if "weights" in table else np.ones(count)
    if len(weights) != count or weights.min() < 0 or not 0 < weights.sum() < np.inf:
        raise table.wrong("weights", f"{count} numbers, one a {of}: none below 0, and not all 0")
    return weights


def _histogram(edges: np.ndarray, weights: np.ndarray) -> Marginal:
    """Uniform within each bin. Each half is summed from its own end, to keep a tail's digits."""
    first, last = np.flatnonzero(weights)[[0, -1]]
    edges, weights = edges[first : last + 2], weights[first : last + 1] / weights.sum()
    below, above = (np.cumsum(np.append(0, each)) for each in (weights, weights[::-1]))

    def value(w: np.ndarray) -> np.ndarray:
        tail = ndtr(-np.abs(w))
        return np.where(w < 0, np.interp(tail, below, edges), np.interp(tail, above, edges[::-1]))

    def score(x: np.ndarray) -> np.ndarray:
        lower, upper = np.interp(x, edges, below), np.interp(-x, -edges[::-1], above)
        return np.where(lower < upper, ndtri(lower), -ndtri(upper))

    return Marginal(value, score, float(edges[0]), float(edges[-1]))


READERS: dict[str, tuple[tuple[str, ...], Callable[[Table], Reading]]] = {
    "choice": (("values", "weights"), read_choice),
    "histogram": (("edges", "weights"), read_histogram),
}
