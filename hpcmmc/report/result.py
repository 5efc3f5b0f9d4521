"""Result: what `hpcmmc.run` returns and `hpcmmc.load` reads."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

from hpcmmc.errors import InputError
from hpcmmc.record import Record
from hpcmmc.report.findings import Findings
from hpcmmc.report.runs import Runs
from hpcmmc.report.summary import summarise
from hpcmmc.report.text import as_text
from hpcmmc.store.result import read_record, write_record


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result file, of a finished, stopped or running study. No code in it is ever run."""
    return Result(read_record(path))


class Result(Findings):
    """The distribution of y, as a run found it.

    The attributes are named as the keys of `hpcmmc report --json`; their numbers are NaN until the
    run has a first estimate. The methods are spelled as in `scipy.stats` and give plain numbers or
    arrays. The same methods of `with_error` give each answer with its standard error. A question
    beyond the range covered raises OutOfRange, which holds a bound where there is one.

    With several outputs it is the first one's, and `result[name]` is any one's.
    """

    def __init__(self, record: Record, whole: Record | None = None):
        super().__init__(record)
        self._whole = whole or record

    def __getitem__(self, name: str | int) -> Result:
        return Result(self._whole.of(name), self._whole)

    def __iter__(self) -> Iterator[str]:
        """The outputs' names."""
        return (each.name for each in (self._whole, *self._whole.further) if each.name)

    @cached_property
    def outputs(self) -> dict[str, Result]:
        return {name: self[name] for name in self}

    @cached_property
    def evaluations(self) -> Runs:
        """The table of true runs, with all their responses and each output's y."""
        others = (each for each in (self._whole, *self._whole.further) if each.name != self.name)
        return Runs(self.record, list(others))

    def plot(
        self,
        path: str | os.PathLike[str],
        panels: Sequence[str] | None = None,
        causes: float | None = None,
        side: str | None = None,
    ) -> None:
        """Draw the figure of `hpcmmc plot` into an image file. The arguments are its options."""
        from hpcmmc.report.figure import Shown, save_shown  # Matplotlib is slow to import

        names = panels.split(",") if isinstance(panels, str) else panels
        shown = Shown(self, "result", "C0", causes, side, self._whole)
        save_shown([shown], Path(path), names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new result file with all outputs, for `load`, the command line and `earlier`."""
        if os.path.lexists(path):
            raise InputError(f"{path} exists: remove it, or choose another name")
        write_record(path, self._whole)

    def __repr__(self) -> str:
        return (
            f"<hpcmmc.Result: {self.status}, {len(self.probability)} bins, "
            f"{self.true_evaluations:,} true evaluations>"
        )

    def __str__(self) -> str:
        """The text of `hpcmmc report`."""
        return as_text(summarise(self))
