"""The table of a result's true runs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpcmmc.reading.keys import nearest
from hpcmmc.record import ROLES, Record

_ARRAYS = ("x", "y", "responses", "gradient", "predicted", "predicted_std")


class Runs:
    """The table of a study's runs, in the order that they were learned.

    `runs[heading]` gives a column, and `pandas.DataFrame(dict(runs))` takes them all. `runs["x"]`
    is `runs.x`, unless a column has that heading.

    Attributes:
        x: (runs, inputs).
        y: NaN where a run failed.
        responses: (runs, responses).
        gradient: dy/dx as the model gave it, or None.
        role: Why each run was made.
        predicted: The surrogate's y before it learned the run, or NaN. It has `predicted_std`.
        laws: A description of each input's law.
    """

    def __init__(self, record: Record, others: list[Record]) -> None:
        runs = record.evaluations
        self.x, self.y = runs.x, runs.y
        self.responses = runs.y[:, None] if runs.responses is None else runs.responses
        self.gradient = runs.gradient
        if runs.gradient is not None and not record.response_names:
            self.gradient = runs.gradient[:, 0]
        self.predicted, self.predicted_std = runs.predicted, runs.predicted_std
        roles = runs.role.astype(int)
        for other in others:  # one of them chose it, and the others shared it
            roles = np.minimum(roles, other.evaluations.role.astype(int))
        self.role = np.array(ROLES)[roles]

        laws = record.study.get("inputs", {})
        self.laws = {name: laws.get(name, {}) for name in record.names}
        self._columns = {name: record.column(name, self.x) for name in record.names}
        self._columns |= zip(record.response_names, self.responses.T, strict=False)
        for each in (record, *others):
            name, y = str(each.name) if record.response_names else "y", each.evaluations.y
            listed = name in record.response_names
            if not (listed and np.array_equal(self[name], y, equal_nan=True)):
                self._add(name, y)
        self._add("role", self.role)

    def _add(self, heading: str, column: np.ndarray) -> None:
        while heading in self._columns:
            heading += "_"
        self._columns[heading] = column

    def keys(self) -> list[str]:
        """The inputs, the responses, each output that is none of those, and "role"."""
        return list(self._columns)

    def __getitem__(self, heading: str) -> np.ndarray:
        if heading in self._columns:
            return self._columns[heading]
        if heading in _ARRAYS:
            return getattr(self, heading)
        advice = nearest(str(heading), [*self._columns, *_ARRAYS])
        raise KeyError(f"the runs have no column {heading!r}. {advice}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"<{len(self):,} runs in {len(self._columns):,} columns>"
