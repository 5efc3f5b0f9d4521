"""Rows of statistics among a table's runs, known by their label or by their values."""

from __future__ import annotations

import re

import numpy as np

_STATISTIC = re.compile(
    r"((grand|sub)[ -]?)?totals?|sum|count|mean|average|avg|median|min(imum)?|max(imum)?|range"
    r"|var(iance)?|s\.?d|st(an)?d?(ard)?\.?[ _]?(dev(iation)?|err(or)?)|std|c\.?o\.?v|skew(ness)?"
    r"|kurt(osis)?",
    re.IGNORECASE,
)
_LONGEST = 12  # rows in a footer
_FEWEST_RUNS = 4  # above it: fewer could match by chance
_ROUNDED = 2e-3  # of a column's standard deviation: statistics are often shown with fewer digits


def names_a_statistic(label: str) -> bool:
    return _STATISTIC.fullmatch(label.strip(" .:")) is not None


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
            slack = _ROUNDED * runs.std(axis=0) + 1e-12 * np.abs(runs).max(axis=0)
            matches = (np.abs(footer[:, None] - _statistics(runs)) <= slack).all(axis=2)
        if matches.any(axis=1).all() and not _ends_a_design(runs[:, :-1], footer[:, :-1]):
            return size
    return 0


def _statistics(runs: np.ndarray) -> np.ndarray:
    """(kinds, columns)."""
    variances = [runs.var(axis=0, ddof=ddof) for ddof in (0, 1)]
    moments = runs.mean(axis=0), runs.sum(axis=0), *variances, *np.sqrt(variances)
    count = np.full(runs.shape[1], len(runs))
    return np.vstack([*moments, count, np.quantile(runs, [0, 0.25, 0.5, 0.75, 1], axis=0)])


def _ends_a_design(x: np.ndarray, last: np.ndarray) -> bool:
    """Whether the `last` inputs are all the centre of a factorial design, or all one corner."""
    low, high = x.min(axis=0), x.max(axis=0)
    return any(np.allclose(last, point, 1e-9, 0) for point in (low, (low + high) / 2, high))
