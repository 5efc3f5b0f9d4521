"""Another law of the inputs, as a map from its standard normal z to that of the law of the runs.

So chains can sample that law on a surrogate that stays as it was fitted.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hpcmmc.laws.copula import Copula
from hpcmmc.laws.inputs import Inputs
from hpcmmc.laws.quantile_table import LARGEST_SCORE
from hpcmmc.laws.steps import Steps
from hpcmmc.sampling.lookup import interpolate

_SCORES = np.linspace(-16, 16, 6401)  # of a table: no chain goes past 1e-57


@dataclass(frozen=True)
class Move:
    """Both z have the same columns. That of an input which is held has no effect."""

    held: Mapping[int, float] = field(default_factory=dict)  # by column: its old score
    tables: Mapping[int, np.ndarray] = field(default_factory=dict)  # the old score at `_SCORES`
    stairs: Mapping[int, tuple[Steps, Steps]] = field(default_factory=dict)  # the old, and the new
    old: Copula = field(default_factory=Copula)
    new: Copula = field(default_factory=Copula)
    kept: np.ndarray | slice = field(default_factory=lambda: slice(None))  # the new law's columns

    @staticmethod
    def of(old: Inputs, new: Inputs) -> Move:
        """`new` takes no value that `old` cannot. Each input that stays is the very same."""
        held, tables, stairs = {}, {}, {}
        for column, name in enumerate(old.random_names):
            before, after = (law.variables[old.names.index(name)] for law in (old, new))
            assert before.marginal
            if after.marginal is None:
                held[column] = before.marginal.score(np.array([after.constant])).item()
            elif before is not after and before.steps and after.steps:
                stairs[column] = before.steps, after.steps
            elif before is not after:
                scores = before.marginal.cumulative_score(after.marginal.value(_SCORES))
                tables[column] = scores.clip(-LARGEST_SCORE, LARGEST_SCORE)
        kept = np.isin(old.random_names, new.random_names)
        return Move(held, tables, stairs, old.copula, new.copula, kept)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        w = z.copy()
        if self.new:
            w[:, self.kept] = self.new.scores(z[:, self.kept])
        for column, score in self.held.items():
            w[:, column] = score
        for column, table in self.tables.items():
            w[:, column] = interpolate(w[:, column].copy(), _SCORES, table)
        for column, (old, new) in self.stairs.items():
            beyond = np.copysign(LARGEST_SCORE, w[:, column])  # a count too rare for the old law
            found = old.score(new.value(w[:, column]))
            w[:, column] = np.where(np.isnan(found), beyond, found)
        return self.old.normal(w)

    def back(self, z: np.ndarray) -> np.ndarray:
        """Roughly the inverse: enough to lead chains to the modes that runs have shown."""
        w = self.old.scores(z).copy()
        w[:, list(self.held)] = 0
        for column, table in self.tables.items():
            w[:, column] = np.interp(w[:, column], table, _SCORES)
        for column, (old, new) in self.stairs.items():
            w[:, column] = np.nan_to_num(new.score(old.value(w[:, column])))
        w[:, self.kept] = self.new.normal(w[:, self.kept])
        return w
