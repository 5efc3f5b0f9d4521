"""Result: what `hpcmmc.run` returns and `hpcmmc.load` reads."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from hpcmmc.errors import InputError
from hpcmmc.report.findings import Findings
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
    """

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
        save_shown([Shown(self, "result", "C0", causes, side)], Path(path), names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new result file, for `load`, the command line and `earlier`."""
        if os.path.lexists(path):
            raise InputError(f"{path} exists: remove it, or choose another name")
        write_record(path, self.record)

    def __repr__(self) -> str:
        return (
            f"<hpcmmc.Result: {self.status}, {len(self.probability)} bins, "
            f"{self.true_evaluations:,} true evaluations>"
        )

    def __str__(self) -> str:
        """The text of `hpcmmc report`."""
        return as_text(summarise(self))
