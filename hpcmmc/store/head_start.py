"""Runs of the same model that were paid for elsewhere: `run.earlier`."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.store.log import Y
from hpcmmc.store.output import read_start
from hpcmmc.study import Study
from hpcmmc.study.earlier import read_csv

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def read_head_start(study: Study) -> tuple[np.ndarray, np.ndarray] | None:
    """x, in the order of the study's inputs, and y of the runs in `run.earlier`, each x once."""
    if not study.run.earlier:
        return None
    parts = [
        _from_result(path, study) if _is_result(path) else read_csv(path, study.inputs.names)
        for path in study.run.earlier
    ]
    x, y = (np.concatenate(column) for column in zip(*parts, strict=True))
    # Of two runs at one x, one that succeeded is kept before one that failed.
    order = np.argsort(np.isnan(y), kind="stable")
    kept = np.sort(order[np.unique(x[order], axis=0, return_index=True)[1]])
    return x[kept], y[kept]


def _is_result(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            signed = file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    except OSError as error:
        raise InputError(f"run.earlier: cannot read {path}: {error.strerror}") from error
    return signed or path.suffix.lower() in (".h5", ".hdf5")


def _from_result(path: Path, study: Study) -> tuple[np.ndarray, np.ndarray]:
    _, record, runs = read_start(path)
    assert record is not None
    names = study.inputs.names
    if sorted(record.names) != sorted(names):
        raise InputError(
            f"run.earlier: {path} has the inputs {', '.join(record.names)}, but this study has "
            f"{', '.join(names)}: a head start needs the same names"
        )
    x = np.concatenate([record.evaluations.x, runs[:, :Y]])
    y = np.concatenate([record.evaluations.y, runs[:, Y]])
    if record.on_failure == "stop":  # such a failure was to be mended and tried again
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if not len(y):
        raise InputError(
            f"run.earlier: {path} holds no model runs (mc and mmc keep theirs only with "
            "run.keep_evaluations = true)"
        )
    return x[:, [record.names.index(name) for name in names]], y
