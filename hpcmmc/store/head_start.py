"""Runs of the same model that were paid for elsewhere: `run.earlier`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.store.hdf5 import SIGNATURE
from hpcmmc.store.log import Y
from hpcmmc.store.output import read_start
from hpcmmc.study import Study
from hpcmmc.tables.runs import read_csv

# The keys of a model's description that may decide its y.
IDENTITY = (
    "python",
    "command",
    "umbridge",
    "name",
    "parameters",
    "output",
    "pattern",
    "pick",
    "delimiters",
    "fingerprint",
)
SAME_Y = 1e-4  # of y's interquartile range: above a solver's rounding, far below a bin


class Source(NamedTuple):
    """One file's runs."""

    path: Path
    x: np.ndarray  # in the order of this study's inputs
    y: np.ndarray
    changes: tuple[str, ...] = ()  # where the model that made them is described otherwise


def read_sources(study: Study) -> list[Source]:
    inputs, sources = study.inputs, []
    for path, column in study.run.earlier:
        if not _is_result(path):
            x, y, _ = read_csv(path, inputs.names, inputs.constants, column)
            sources.append(Source(path, x, y))
        elif column is None:
            sources.append(_from_result(path, study))
        else:
            raise InputError(f"run.earlier: {path} is a result, which has one y; remove the key y")
    return sources


def head_start(
    sources: list[Source], model: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """x and y of all the sources' runs, each x once. InputError if any is another model's."""
    if not sources:
        return None
    for source in sources:
        if source.changes:
            _spot_check(source, model)
    x = np.concatenate([source.x for source in sources])
    y = np.concatenate([source.y for source in sources])
    # Of two runs at one x, one that succeeded is kept before one that failed.
    order = np.argsort(np.isnan(y), kind="stable")
    kept = np.sort(order[np.unique(x[order], axis=0, return_index=True)[1]])
    return x[kept], y[kept]


def _spot_check(source: Source, model: Callable[[np.ndarray], np.ndarray]) -> None:
    """An edit may or may not change y. Repeat the lowest, middle and highest run to find out."""
    rows = np.argsort(source.y)[[0, len(source.y) // 2, -1]]
    then, now = source.y[rows], model(source.x[rows])
    width = np.ptp(np.quantile(source.y, [0.25, 0.75])) + np.abs(then - then[1])
    same = np.abs(now - then) <= SAME_Y * width + 1e-12 * np.abs(then)
    if not same.all():
        row = np.argmin(same)
        raise InputError(
            f"run.earlier: {source.path} holds runs of another model. It differs in "
            f"{', '.join(source.changes)}, and an input that gave y = {then[row]:.9g} now gives "
            f"{now[row]:.9g}. Take it out of run.earlier."
        )


def _is_result(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            signed = file.read(len(SIGNATURE)) == SIGNATURE
    except OSError as error:
        raise InputError(f"run.earlier: cannot read {path}: {error.strerror}") from error
    return signed or path.suffix.lower() in (".h5", ".hdf5")


def _from_result(path: Path, study: Study) -> Source:
    _, record, runs = read_start(path)
    names = study.inputs.names
    if sorted(record.names) != sorted(names):
        raise InputError(
            f"run.earlier: {path} has the inputs {', '.join(record.names)}, but this study has "
            f"{', '.join(names)}: a head start needs the same names"
        )
    x = np.concatenate([record.evaluations.x, runs[:, :Y]])
    y = np.concatenate([record.evaluations.y, runs[:, Y]])
    if not np.isfinite(y).any():
        raise InputError(
            f"run.earlier: {path} holds no model run that succeeded (mc and mmc keep theirs only "
            "with run.keep_evaluations = true)"
        )
    before, now = record.study.get("model", {}), study.model.describe()
    changes = [f"model.{key}" for key in IDENTITY if before.get(key) != now[key]]
    changes = [change.replace("model.fingerprint", "the model's files") for change in changes]
    if record.names != names:  # the model gets its inputs by position
        changes.append("the order of the inputs")
    # Failures were to be tried again, or may have been mended since.
    if record.on_failure == "stop" or study.model.on_failure == "stop" or changes:
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    return Source(path, x[:, [record.names.index(name) for name in names]], y, tuple(changes))
