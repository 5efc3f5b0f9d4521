"""The density of one law of the inputs over that of another, at draws of the second."""

from __future__ import annotations

import numpy as np

from hpcmmc.laws.inputs import Inputs
from hpcmmc.laws.marginal import Marginal
from hpcmmc.laws.quantile_table import LARGEST_SCORE
from hpcmmc.laws.scores import log_between, narrowed, widened

# In the score, to each side of a draw. Beside a bound, doubles tell only the wider ones apart.
_HALF_WIDTHS = (1e-3, 0.03, 1.0, 30.0)
_PROBES = 40_001


def log_ratio(
    old: Inputs, new: Inputs, changed: list[str], w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At draws with the scores `w` under `old`; and their scores under `new`."""
    found, moved = np.zeros(len(w)), w.copy()
    for before, after in zip(old.variables, new.variables, strict=True):
        if before.name in changed and before.marginal and after.marginal:
            column = old.random_names.index(before.name)
            own, moved[:, column] = _of_one(before.marginal, after.marginal, w[:, column])
            found += own
    return found + _log_copula(new, moved) - _log_copula(old, w), moved


def leaves_support(old: Marginal, new: Marginal, reach: float) -> bool:
    """Whether `new`, within so many standard deviations, takes a value that `old` cannot."""
    x = new.value(np.linspace(-reach, reach, _PROBES))
    if old.steps or new.steps:
        return not (old.steps and new.steps) or bool(np.isnan(old.score(x)).any())
    # In an empty bin of a histogram, no probability lies between two values.
    w = old.cumulative_score(inner := np.unique(x[(old.low < x) & (x < old.high)]))
    empty = (w[1:] == w[:-1]) & (np.diff(inner) > np.ptp(x) / _PROBES / 1e3) & np.isfinite(w[1:])
    return bool(x[0] < old.low or x[-1] > old.high or empty.any())


def _of_one(old: Marginal, new: Marginal, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the probabilities of a short stretch: every law has those, however it was given."""
    found, moved, rows = np.full(len(w), -np.inf), w.copy(), np.arange(len(w))
    for half in _HALF_WIDTHS:
        if old.steps:
            ends = np.nextafter(x := old.value(w[rows]), -np.inf), x
        else:
            ends = old.value(_within(w[rows] - half)), old.value(_within(w[rows] + half))
        before, after = ([law.cumulative_score(end) for end in ends] for law in (old, new))
        done = np.isfinite(mass := log_between(*before))
        with np.errstate(invalid="ignore"):
            found[rows[done]] = (log_between(*after) - mass)[done]
            moved[rows[done]] = narrowed(widened(w[rows], *before), *after)[done]
        if len(rows := rows[~done]) == 0:
            break
    return found, _within(np.nan_to_num(moved))


def _within(w: np.ndarray) -> np.ndarray:
    return w.clip(-LARGEST_SCORE, LARGEST_SCORE)


def _log_copula(inputs: Inputs, w: np.ndarray) -> np.ndarray | float:
    if inputs.mixing is None:
        return 0.0
    squares = np.sum(w**2 - inputs.from_scores(w) ** 2, axis=1)
    return squares / 2 - np.log(inputs.mixing.diagonal()).sum()
