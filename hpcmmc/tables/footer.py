"""Rows of statistics among a table's runs, known by their label or by their values."""

from __future__ import annotations

import re

import numpy as np

from hpcmmc.tables.numbers import last_digit

_PLAINLY = re.compile(r"total|sum|mean|average|median|min|max|std", re.IGNORECASE)
_PERHAPS = re.compile(
    r"((grand |sub)?total|sum|count|mean|average|avg|median|min(imum)?|max(imum)?|range|var(iance)?"
    r"|s\.?d|st(an)?d?(ard)?\.?[ _]?(dev|err)\w*|cov|skew\w*|kurt\w*|[pq]\d+|\w*ile)\b|[\d.,]+ ?%",
    re.IGNORECASE,
)
_LONGEST = 12  # rows in a footer
_FEWEST_RUNS = 4  # above it: fewer could match by chance
_COARSEST = 0.05  # of a column's standard deviation: a run may match a value rounded further
_ORDER_STATISTICS = [0, 0.25, 0.5, 0.75, 1]


def names_a_statistic(label: str, runs_are_numbered: bool) -> bool:
    """Where runs have names, most of these words could be one."""
    return bool(_PLAINLY.fullmatch(label) or (runs_are_numbered and _PERHAPS.match(label)))


def footer_rows(values: np.ndarray, numbered: np.ndarray) -> int:
    """How many of the last rows each hold one statistic of the rows above, in every column.

    This needs no label, so it holds in any language. A row that has a run's number is a run.
    y is the last column.
    """
    for size in range(min(_LONGEST, len(values) - _FEWEST_RUNS), 0, -1):
        runs, footer = values[:-size], values[-size:]
        runs = runs[np.isfinite(runs).all(axis=1)]
        if numbered[-size:].any() or len(runs) < _FEWEST_RUNS:
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            slack = np.minimum(last_digit(footer), _COARSEST * runs.std(axis=0))
            slack += 1e-12 * np.abs(runs).max(axis=0)
            # By itself, a row near a quantile of the others is just as likely a run.
            statistics = _statistics(runs, _ORDER_STATISTICS if size > 1 else [])
            matches = (np.abs(footer[:, None] - statistics) <= slack[:, None]).all(axis=2)
        if matches.any(axis=1).all() and not _ends_a_design(runs[:, :-1], footer[:, :-1]):
            return size
    return 0


def _statistics(runs: np.ndarray, quantiles: list[float]) -> np.ndarray:
    """(kinds, columns)."""
    variances = [runs.var(axis=0, ddof=ddof) for ddof in (0, 1)]
    moments = runs.mean(axis=0), runs.sum(axis=0), *variances, *np.sqrt(variances)
    count = np.full(runs.shape[1], len(runs))
    return np.vstack([*moments, count, np.quantile(runs, quantiles, axis=0)])


def _ends_a_design(x: np.ndarray, last: np.ndarray) -> bool:
    """Whether the `last` inputs are all the centre of a factorial design, or all one corner."""
    low, high = x.min(axis=0), x.max(axis=0)
    return any(np.allclose(last, point, 1e-9, 0) for point in (low, (low + high) / 2, high))
