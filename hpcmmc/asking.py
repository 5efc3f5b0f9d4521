"""Ask and tell: a study whose runs the user makes.

`ask` is an ordinary job whose pool can run nothing, so it stops at a run that the log lacks.
`tell` only adds to that log. Hence the result is that of `run`, whatever order the rows come in.
"""

from __future__ import annotations

import csv
import dataclasses
import io
import os
from contextlib import closing
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcmmc import checkpoint
from hpcmmc.errors import InputError, ModelError
from hpcmmc.job import run_job
from hpcmmc.methods.runs import RunTable
from hpcmmc.parallel import CutShort
from hpcmmc.reading.keys import listed
from hpcmmc.record import Record
from hpcmmc.report import Result, load
from hpcmmc.store import log
from hpcmmc.store.output import RUNS, OutputFiles, with_log
from hpcmmc.study.study import Study, as_tables, build_study
from hpcmmc.tables.numbers import last_digit
from hpcmmc.tables.runs import read_csv

WAVE = 16  # runs at a time by default: few rounds, yet few runs beyond what a study needs
SINGLE = 2e-7  # relative: a value may have been through single precision
COARSEST = 0.1, 0.01  # of an input's deviation, or of its way from the median: more is no rounding


class AskTell:
    """A study whose runs you make yourself. It lives in the file `output`, and goes on from there.

    `inputs` and `keys` are those of `hpcmmc.run`, such as `range`, `precision` and `on_failure`.
    """

    def __init__(
        self, inputs: Any, *, output: str | os.PathLike[str], progress: bool = False, **keys: Any
    ) -> None:
        self._study = build_study(as_tables(keys | {"inputs": inputs}), needs_model=False)
        self._output, self._progress = Path(output).absolute(), progress
        self.names = self._study.inputs.names

    def ask(self, n: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The ids and inputs (runs, len(names)) of at most n runs; none once it has finished."""
        return ask(self._study, self._output, n, self._progress)

    def tell(self, ids: ArrayLike, y: ArrayLike, x: ArrayLike | None = None) -> None:
        """Store y for some of those runs, NaN for one that failed. Given `x`, check that too."""
        try:
            numbers = np.ravel(np.asarray(ids, float))
            values: np.ndarray = np.ravel(np.ma.filled(np.ma.asarray(y, float), np.nan))
            inputs = np.full((len(numbers), len(self.names)), np.nan)
            inputs = inputs if x is None else np.asarray(x, float).reshape(inputs.shape)
            rows = numbers, inputs, values.reshape(len(numbers))
        except (TypeError, ValueError) as error:
            raise InputError(f"tell needs one number y, and one row of x, an id: {error}") from None
        tell(self._study, self._output, *rows)

    def result(self) -> Result:
        """As of the last `ask`."""
        return load(self._output)


def ask(study: Study, output: Path, n: int | None, progress: bool) -> tuple[np.ndarray, np.ndarray]:
    """Take the study as far as the runs that it was told allow, and return those it waits for."""
    if study.run.method != "gp-mmc":
        raise InputError(f'"{study.run.method}" runs the model at its steps: ask needs "gp-mmc"')
    n = (study.run.wave or WAVE) if n is None else n
    if not isinstance(n, Integral) or n < 1:
        raise InputError(f"the number of runs to ask for must be a whole number above 0, not {n!r}")
    record = run_job(study, output, resume=True, progress=progress, external_wave=int(n))
    table = checkpoint.from_record(record).runs
    rows = _still_out(study, table, record.checkpoint[RUNS])[:n]
    if record.status == "stopped" and len(rows) == 0:
        raise CutShort("stopped early; ask again to go on")  # no rows would say it has finished
    return rows + 1, table.x[rows]


def tell(
    study: Study, output: Path, ids: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[int, int]:
    """Log all the rows, or none. NaN in x is not checked. Returns how many are new, and out."""
    y = study.model.declared(np.where(np.isfinite(y), y, np.nan))
    with closing(OutputFiles(Path(os.path.realpath(output)))) as files:
        key, record, runs = files.open(study, resume=True, overwrite=False)
        if record is None:
            raise InputError(f"there is no {output} to tell: `hpcmmc ask` starts it")
        table = checkpoint.from_record(record).runs
        rows = _checked_rows(study, table, ids, x)
        before, runs = len(runs), _with_rows(table, runs, rows, y)
        files.save(with_log(_counting(record, runs), key, runs))
    waiting = _still_out(study, table, runs)
    if len(failed := np.intersect1d(rows, waiting)):
        raise ModelError(
            f"the runs that failed ({listed([str(row + 1) for row in failed])}) will be asked for "
            "again, and the others are stored. "
            'To go on past failures set model.on_failure to "exclude", "above" or "below".'
        )
    return len(runs) - before, len(waiting)


def _still_out(study: Study, table: RunTable, runs: np.ndarray) -> np.ndarray:
    known = {run[: log.Y].tobytes() for run in log.settled(runs, study.model.on_failure)}
    waiting = np.flatnonzero(~table.finished)
    return np.array([row for row in waiting if table.x[row].tobytes() not in known], int)


def _checked_rows(study: Study, table: RunTable, ids: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The table's row for each id, whose inputs must be x but for rounding."""
    for wrong in ids[~np.isin(ids, 1 + np.flatnonzero(~table.have_role("earlier")))][:1]:
        raise InputError(f"no run with the id {wrong:.15g} was asked for; nothing has been stored")
    rows, inputs = ids.astype(int) - 1, study.inputs
    asked = table.x[rows]
    scores = np.outer([-1, 0, 1], np.ones(inputs.dimension))
    low, middle, high = inputs.to_physical(inputs.from_scores(scores))
    std = np.abs(high - low) / 2
    coarsest = np.maximum(COARSEST[0] * std, COARSEST[1] * np.abs(asked - middle * (std > 0)))
    differs = np.abs(x - asked) > np.minimum(_rounding(x), coarsest) + SINGLE * np.abs(asked)
    for row, column in np.argwhere(differs)[:1]:
        raise InputError(
            f"the row with id {rows[row] + 1} has {inputs.names[column]} = {x[row, column]:.12g}, "
            f"but that run was asked for at {asked[row, column]:.12g}. Were columns sorted apart, "
            "or values changed or rounded too far? Nothing has been stored."
        )
    return rows


def _rounding(values: np.ndarray) -> np.ndarray:
    return 0.51 * last_digit(values)  # a little over half, for one that was rounded twice


def _with_rows(table: RunTable, runs: np.ndarray, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The log with these runs. Until one is learned, a retry or more digits may replace its y."""
    logged = list(runs.copy())
    latest = {run[: log.Y].tobytes(): run for run in logged}
    for at in np.argsort(np.isnan(y), kind="stable"):  # a retry that succeeded comes first
        x, value, learned = table.x[rows[at]], y[at], table.finished[rows[at]]
        run = latest.get(x.tobytes())
        if run is None or (np.isnan(run[log.Y]) and not np.isnan(value) and not learned):
            logged.append(log.new_runs(x[None], y[[at]], 1, 0.0)[0])
            latest[x.tobytes()] = logged[-1]
        elif not np.isnan(value):
            old, new = _rounding(np.array([run[log.Y], value]))
            slack = min(max(old, new), COARSEST[0] * abs(value)) + SINGLE * abs(value)
            if not abs(value - run[log.Y]) <= slack:
                raise InputError(
                    f"the row with id {rows[at] + 1} has y = {value:.12g}, but that run has "
                    f"already given {run[log.Y]:.12g}. Nothing has been stored. If the first was "
                    "wrong, start another output, with the right table in run.earlier."
                )
            run[log.Y] = value if new < old and not learned else run[log.Y]
    return np.array(logged).reshape(-1, runs.shape[1])


def _counting(record: Record, runs: np.ndarray) -> Record:
    calls = int(runs[:, log.CALLS].sum())
    failed = calls - int(np.isfinite(runs[:, log.Y]).sum())
    return dataclasses.replace(record, true_evaluations=calls, failed_evaluations=failed)


def _id_heading(study: Study) -> str:
    taken, heading = {name.casefold() for name in study.inputs.names}, "id"
    while heading in taken:
        heading = "run_" + heading
    return heading


def as_csv(study: Study, ids: np.ndarray, x: np.ndarray) -> str:
    text = io.StringIO()
    rows = ([number, *row] for number, row in zip(ids.tolist(), x.tolist(), strict=True))
    header = [_id_heading(study), *study.inputs.names]
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def read_rows(study: Study, path: Path, heading: str | None) -> tuple[Any, Any, Any, str]:
    """The ids, x and y of a table that `as_csv` began, and the heading of y."""
    names = (_id_heading(study), *study.inputs.names)
    columns, y, heading = read_csv(path, names, study.inputs.constants, heading)
    return columns[:, 0], columns[:, 1:], y, heading
