"""The run table: every true run of a study, from when it is asked for."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from hpcmmc.record import ROLES, Evaluations


@dataclass(frozen=True)
class RunTable:
    """Rows are only ever added at the end, so a row's number, counted from 1, is its id."""

    z: np.ndarray  # (n, random inputs), as the chains have them
    x: np.ndarray  # (n, inputs), as the model gets them
    y: np.ndarray  # NaN if the run failed, or has not finished
    predicted: np.ndarray  # by the surrogate that chose the run
    predicted_std: np.ndarray
    role: np.ndarray  # why it was chosen: an index into ROLES
    finished: np.ndarray
    # Of the law that a run was drawn from, over the input law's: at the run, and the least
    # anywhere. Both are NaN for a run that was chosen rather than drawn at random.
    density: np.ndarray
    least_density: np.ndarray

    @staticmethod
    def of(z: np.ndarray, x: np.ndarray, role: str, y: np.ndarray | None = None) -> RunTable:
        """Runs that are waiting or, with y, made."""
        unknown, roles = np.full(len(z), np.nan), np.full(len(z), ROLES.index(role))
        finished = np.full(len(z), y is not None)
        y = unknown if y is None else y
        return RunTable(z, x, y, unknown, unknown, roles, finished, unknown, unknown)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> RunTable:
        return RunTable(*(getattr(self, column.name)[rows] for column in fields(self)))

    def plus(self, *others: RunTable) -> RunTable:
        columns = ([getattr(t, column.name) for t in (self, *others)] for column in fields(self))
        return RunTable(*map(np.concatenate, columns))

    @cached_property
    def made(self) -> RunTable:
        return self[: self.finished.sum()]

    @cached_property
    def waiting(self) -> RunTable:
        return self[len(self.made) :]

    def with_results(self, y: np.ndarray) -> RunTable:
        """The table once the first len(y) waiting runs have given y."""
        done = replace(self.waiting[: len(y)], y=y, finished=np.ones(len(y), bool))
        return self.made.plus(done, self.waiting[len(y) :])

    @property
    def are_random(self) -> np.ndarray:
        return ~np.isnan(self.density)

    @property
    def draws(self) -> float:
        """To how many draws of the input law the finished runs amount, at the least."""
        return float(np.nansum(self.made.least_density))

    def have_role(self, role: str) -> np.ndarray:
        return self.role == ROLES.index(role)

    def evaluations(self) -> Evaluations:
        made = self.made
        return Evaluations(made.x, made.y, made.predicted, made.predicted_std, made.role)
