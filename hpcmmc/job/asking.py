"""Ask and tell: a study whose runs the user makes.

`ask` is an ordinary job whose executor is `External`, so it stops at a run that the log lacks.
`tell` only adds to that log. Hence the result is that of `run`, whatever order the rows come in.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import closing
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcmmc.errors import InputError, ModelError, storing
from hpcmmc.job import run_job
from hpcmmc.models.model import WrongAnswer, as_responses
from hpcmmc.parallel import CutShort
from hpcmmc.parallel.start import together
from hpcmmc.parallel.stopping import Stop, passing_on
from hpcmmc.reading.keys import listed
from hpcmmc.report import Result, load
from hpcmmc.runs import log
from hpcmmc.runs.executors.executor import USUAL_WAVE
from hpcmmc.runs.outside import read_csv
from hpcmmc.runs.table import RunTable
from hpcmmc.store import checkpoint
from hpcmmc.store.output import RUNS, OutputFiles, with_cheap_log, with_log
from hpcmmc.study.reads import Watch
from hpcmmc.study.study import Study, as_tables, build_study
from hpcmmc.support.whole_file import whole_file
from hpcmmc.tables.numbers import last_digit
from hpcmmc.tables.writing import csv_text

SINGLE = 2e-7  # relative: a value may have been through single precision
COARSEST = 0.1, 0.01  # of an input's deviation, or of its way from the median: more is no rounding


class AskTell:
    """A study whose runs you make yourself.

    Args:
        inputs: As for `run`.
        output: The file that holds the study. A later program with the same call goes on from it.
        progress: Show progress on standard error.
        keys: The keywords of `run`, such as `tail`, `precision` and `on_failure`.

    Attributes:
        names: The names of the columns of x.
        fields: Each random field by name. `fields[name](x)` gives its values in the runs x.
    """

    def __init__(
        self, inputs: Any, *, output: str | os.PathLike[str], progress: bool = False, **keys: Any
    ) -> None:
        self._study = build_study(as_tables(keys | {"inputs": inputs}), needs_model=False)
        self._output = Path(output).absolute()
        self._progress = progress
        self.names = self._study.inputs.names
        self.fields = {field.name: field for field in self._study.inputs.fields}

    def ask(self, n: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the ids and the inputs x of at most n runs; none once the study has finished.

        x has a row for each run. By default n is `wave`, or 16.
        """
        with passing_on() as stop:
            return ask(self._study, self._output, n, self._progress, stop)

    def tell(self, ids: ArrayLike, y: ArrayLike, x: ArrayLike | None = None) -> None:
        """Store y, or a row of responses, for some of those runs. Give NaN for one that failed.

        If `x` is given, it is checked against the inputs that were asked for.
        """
        responses = self._study.model.response_names
        causes = dict[int, str]()
        try:
            numbers = np.ravel(np.asarray(ids, float))
            if responses:
                values, causes = _as_rows(y, len(numbers), responses)
            else:
                values = np.ma.filled(np.ma.asarray(y, float), np.nan).reshape(len(numbers))
            inputs = np.full((len(numbers), len(self.names)), np.nan)
            inputs = inputs if x is None else np.asarray(x, float).reshape(inputs.shape)
        except (TypeError, ValueError, WrongAnswer) as error:
            wanted = "one row of responses" if responses else "one number y"
            raise InputError(f"tell needs {wanted}, and one row of x, an id: {error}") from None
        for cause in failed_responses(self._study, numbers, values, causes):
            warnings.warn(cause, RuntimeWarning, stacklevel=2)
        tell(self._study, self._output, numbers, inputs, values)

    def result(self) -> Result:
        """The result as of the last `ask`."""
        return load(self._output)


def _as_rows(y: Any, count: int, names: tuple[str, ...]) -> tuple[np.ndarray, dict[int, str]]:
    """(count, responses), and by row why any has none. A mistake in all rows is the caller's."""
    if isinstance(y, tuple) and len(y) == len(names) == count > 1:
        raise ValueError("this tuple could hold rows or columns; give an array, a list or a dict")
    columns = isinstance(y, Mapping) or (isinstance(y, tuple) and len(y) == len(names))
    if columns or (count == 1 and (np.isscalar(y) or len(y) == len(names))):
        return as_responses(y, names, count), {}
    if len(y) != count:
        raise ValueError(f"there are {len(y)} rows for {count} ids")
    values = np.full((count, len(names)), np.nan)
    causes = {}
    for at, row in enumerate(y):
        try:
            values[at] = as_responses(row, names, None)
        except WrongAnswer as cause:
            causes[at] = str(cause)
    if len(causes) == count > 0:
        raise ValueError(causes[0])
    return values, causes


def failed_responses(
    study: Study, ids: np.ndarray, values: np.ndarray, causes: Mapping[int, str]
) -> list[str]:
    """A sentence on each run that has one of these `causes`, or that lacks some responses only."""
    names = study.model.response_names
    found = dict(causes)
    bad = ~np.isfinite(values) | np.isin(values, study.model.failure_values or ())
    for at in np.flatnonzero(bad.any(axis=1) & ~bad.all(axis=1)).tolist() if names else ():
        found[at] = f"it has no usable {listed([names[k] for k in np.flatnonzero(bad[at])])}"
    return [f"the run with id {ids[at]:.15g} counts as failed: {found[at]}" for at in sorted(found)]


def ask(
    study: Study, output: Path, n: int | None, progress: bool, stop: Stop | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Take the study as far as the runs that it was told allow, and return those it waits for."""
    with together():
        n = _wave_to_ask(study, n)
    record = run_job(study, output, resume=True, progress=progress, external_wave=n, stop=stop)
    table = checkpoint.from_record(record).runs
    rows = _still_out(study, table, record.checkpoint[RUNS])[:n]
    if record.status == "stopped" and len(rows) == 0:
        raise CutShort("stopped early; ask again to go on")  # no rows would say it has finished
    return rows + 1, table.x[rows]


def _wave_to_ask(study: Study, n: int | None) -> int:
    if study.run.method != "gp-mmc":
        raise InputError(f'"{study.run.method}" runs the model at its steps: ask needs "gp-mmc"')
    if study.model.gradient:
        raise InputError("`tell` takes no gradients: remove model.gradient to ask for runs")
    n = (study.run.wave or USUAL_WAVE) if n is None else n
    if not isinstance(n, Integral) or n < 1:
        raise InputError(f"the number of runs to ask for must be a whole number above 0, not {n!r}")
    return int(n)


def tell(
    study: Study, output: Path, ids: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[int, int]:
    """Log all the rows, or none. NaN in x is not checked. Returns how many are new, and out."""
    y = study.model.declared(y)
    with closing(OutputFiles(Path(os.path.realpath(output)))) as files:
        reads = Watch(study, files.path).now
        key, record, runs, _, cheap_runs = files.open(study, reads, resume=True, overwrite=False)
        if record is None:
            raise InputError(f"there is no {output} to tell: `hpcmmc ask` starts it")
        table = checkpoint.from_record(record).runs
        rows = _checked_rows(study, table, ids, x)
        before = len(runs)
        runs = _with_rows(table, runs, rows, y)
        calls, failures = log.calls(runs)
        counted = record.with_all(true_evaluations=calls, failed_evaluations=failures)
        counted = counted if cheap_runs is None else with_cheap_log(counted, cheap_runs)
        files.save(with_log(counted, key, runs))
    waiting = _still_out(study, table, runs)
    if len(failed := np.intersect1d(rows, waiting)):
        raise ModelError(
            f"the runs that failed ({listed([str(row + 1) for row in failed])}) will be asked for "
            "again, and the others are stored. "
            'To go on past failures set model.on_failure to "exclude", "above" or "below".'
        )
    return len(runs) - before, len(waiting)


def _still_out(study: Study, table: RunTable, runs: np.ndarray) -> np.ndarray:
    x = log.settled(runs, study.model.on_failure)[:, : table.x.shape[1]]
    known = {row.tobytes() for row in x}
    waiting = {table.x[row].tobytes(): row for row in np.flatnonzero(~table.finished)[::-1]}
    return np.array(sorted(row for key, row in waiting.items() if key not in known), int)


def _checked_rows(study: Study, table: RunTable, ids: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The table's row for each id, whose inputs must be x but for rounding."""
    for wrong in ids[~np.isin(ids, 1 + np.flatnonzero(~table.have_role("earlier")))][:1]:
        raise InputError(f"no run with the id {wrong:.15g} was asked for; nothing has been stored")
    rows = ids.astype(int) - 1
    inputs = study.inputs
    asked = table.x[rows]
    scores = np.outer([-1, 0, 1], np.ones(inputs.dimension))
    low, middle, high = inputs.to_physical(inputs.from_scores(scores))
    std = np.abs(high - low) / 2
    coarsest = np.maximum(COARSEST[0] * std, COARSEST[1] * np.abs(asked - middle * (std > 0)))
    differs = np.abs(x - asked) > np.minimum(_rounding(x), coarsest) + SINGLE * np.abs(asked)
    for row, column in np.argwhere(differs)[:1]:
        name = inputs.names[column]
        found = f"= {x[row, column]:.12g}"
        wanted = f"{asked[row, column]:.12g}"
        if name in inputs.texts:
            found = "of another text"
            wanted = inputs.texts[name][int(asked[row, column])]
        raise InputError(
            f"the row with id {rows[row] + 1} has {name} {found}, but that run was asked for at "
            f"{wanted}. Were columns sorted apart, or values changed or rounded too far? Nothing "
            "has been stored."
        )
    return rows


def _rounding(values: np.ndarray) -> np.ndarray:
    return 0.51 * last_digit(values)  # a little over half, for one that was rounded twice


def _with_rows(table: RunTable, runs: np.ndarray, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The log with these runs. Until one is learned, a retry or more digits may replace its y."""
    logged = list(runs.copy())
    inputs = table.x.shape[1]
    y = y.reshape(len(y), -1 if len(y) else 1)
    latest = {run[:inputs].tobytes(): run for run in logged}
    for at in np.argsort(np.isnan(y[:, 0]), kind="stable"):  # a retry that succeeded comes first
        x = table.x[rows[at]]
        new = y[at]
        learned = table.finished[rows[at]]
        run = latest.get(x.tobytes())
        if run is None or (np.isnan(run[inputs]) and not np.isnan(new[0]) and not learned):
            logged.append(log.new_runs(x[None], y[[at]], 1, 0.0)[0])
            latest[x.tobytes()] = logged[-1]
        elif not np.isnan(new[0]):
            old = run[inputs : log.CALLS]
            steps = _rounding(np.array([old, new]))
            slack = np.minimum(steps.max(axis=0), COARSEST[0] * abs(new)) + SINGLE * abs(new)
            for column in np.flatnonzero(~(abs(new - old) <= slack))[:1]:
                raise InputError(
                    f"the row with id {rows[at] + 1} has y = {new[column]:.12g}, but that run has "
                    f"already given {old[column]:.12g}. Nothing has been stored. If the first was "
                    "wrong, start another output, with the right table in run.earlier."
                )
            old[:] = np.where((steps[1] < steps[0]) & ~learned, new, old)
    return np.array(logged).reshape(-1, runs.shape[1])


def _id_heading(study: Study) -> str:
    taken = {name.casefold() for name in (*study.inputs.names, *study.model.response_names)}
    heading = "id"
    while heading in taken:
        heading = "run_" + heading
    return heading


def as_csv(study: Study, ids: np.ndarray, x: np.ndarray) -> str:
    rows = ([at, *study.inputs.written(row)] for at, row in zip(ids.tolist(), x, strict=True))
    header = [_id_heading(study), *study.inputs.names]
    return csv_text(header, rows, for_programs=True)


def write_fields(study: Study, output: Path, ids: np.ndarray, x: np.ndarray) -> None:
    """The files of each field in each of these runs, in OUTPUT.fields/ID/."""
    for field in study.inputs.fields:
        for at, row in zip(ids.tolist(), x, strict=True):
            folder = output.with_name(output.name + ".fields") / str(at)
            with storing(str(folder)):
                folder.mkdir(parents=True, exist_ok=True)
            for name, text in field.files(row).items():
                with whole_file(folder / name) as stream:  # its run may be under way already
                    stream.write(text.encode())


def read_rows(study: Study, path: Path, heading: str | None) -> tuple[Any, Any, Any, str]:
    """The ids, x and y of a table that `as_csv` began, and the heading of y."""
    names = (_id_heading(study), *study.inputs.names)
    if heading is not None and study.model.responses:
        raise InputError("--y names one column, but the table must hold all of model.responses")
    inputs = study.inputs
    columns, y, heading = read_csv(
        path, names, inputs.constants, heading, study.model.response_names, inputs.texts
    )
    return columns[:, 0], columns[:, 1:], y, heading
