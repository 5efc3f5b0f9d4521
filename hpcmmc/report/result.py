"""Result: what `hpcmmc.run` returns and `hpcmmc.load` reads."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcmmc.errors import InputError
from hpcmmc.record import Record
from hpcmmc.report.changes import Change, design_given
from hpcmmc.report.findings import Findings
from hpcmmc.report.runs import Runs
from hpcmmc.report.source import Source
from hpcmmc.report.summary import summarise
from hpcmmc.report.text import as_text
from hpcmmc.report.what_if import changes_of
from hpcmmc.store.result import read_record, write_record


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result file, of a finished, stopped or running study. No code in it is ever run."""
    return Result(read_record(path), path=Path(path))


class Result(Findings):
    """The distribution of y, as a run found it.

    The attributes are named as the keys of `hpcmmc report --json`; their numbers are NaN until the
    run has a first estimate. The methods are spelled as in `scipy.stats` and give plain numbers or
    arrays. The same methods of `with_error` give each answer with its standard error. A question
    beyond the range covered raises OutOfRange, which holds a bound where there is one.

    With several outputs it is the first one's, and `result[name]` is any one's.
    """

    def __init__(
        self,
        record: Record,
        whole: Record | None = None,
        path: Path | None = None,
        source: Source | None = None,
        changes: Sequence[Change] = (),
    ):
        self.whole = whole or record
        super().__init__(record, source or Source(self.whole, path), changes)

    def __getitem__(self, name: str | int) -> Result:
        return Result(self.whole.of(name), self.whole, source=self.source, changes=self.changes)

    def __iter__(self) -> Iterator[str]:
        """The outputs' names."""
        return (each.name for each in (self.whole, *self.whole.further) if each.name)

    @cached_property
    def outputs(self) -> dict[str, Result]:
        return {name: self[name] for name in self}

    @cached_property
    def evaluations(self) -> Runs:
        """The table of true runs, with all their responses and each output's y."""
        others = (each for each in (self.whole, *self.whole.further) if each.name != self.name)
        return Runs(self.record, list(others))

    def what_if(self, /, *changes: Any, **laws: Any) -> Result:
        """The result under another law of the inputs, from the surrogate. No run is made.

        A change is a text as for `--what-if`, "inputs.load.std=300", or a dict of such keys and
        their values. An input may also be named: `load=stats.gumbel_r(2000, 300)`, or
        `load={"std": 300}`, or held at one value, `load=2000`. A change that goes far beyond the
        runs raises OutOfRange, which says how to go on.
        """
        return self.under(changes_of(self.record, [*changes, laws]))

    def given(self, /, *texts: Any, **values: float) -> Result:
        """The result at one design, such as `given(width=260)`. No run is made."""
        return self.under(design_given(self.record, [*texts, values]))

    def under(self, changes: Sequence[Change]) -> Result:
        return self._of(self.source, [*self.changes, *changes]) if changes else self

    def plot(
        self,
        path: str | os.PathLike[str],
        panels: Sequence[str] | None = None,
        causes: float | None = None,
        side: str | None = None,
    ) -> None:
        """Draw the figure of `hpcmmc plot` into an image file. The arguments are its options."""
        from hpcmmc.report.figure import save_shown
        from hpcmmc.report.panels import Shown

        names = panels.split(",") if isinstance(panels, str) else panels
        shown = Shown(
            self, "what if" if self.record.what_if else "result", "C0", causes, side, self.whole
        )
        for warning in save_shown([shown], Path(path), names):
            warnings.warn(warning, RuntimeWarning, stacklevel=2)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new result file with all outputs, for `load`, the command line and `earlier`."""
        if os.path.lexists(path):
            raise InputError(f"{path} exists: remove it, or choose another name")
        if self.record.what_if:
            raise InputError(
                "a what-if or a given design is not saved: save the result that it was asked of"
            )
        write_record(path, self.whole)
        self.source.path = self.source.path or Path(path).absolute()

    def __repr__(self) -> str:
        return (
            f"<hpcmmc.Result: {self.status}, {len(self.probability)} bins, "
            f"{self.true_evaluations:,} true evaluations>"
        )

    def __str__(self) -> str:
        """The text of `hpcmmc report`."""
        return as_text(summarise(self))
