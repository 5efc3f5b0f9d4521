"""`hpcmmc.run`: a study from Python objects."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcmmc.job import run_job
from hpcmmc.report import Result
from hpcmmc.study import build_study


def run(
    model: Callable[..., Any] | str | Mapping[str, Any],
    inputs: Any,
    *,
    range: Sequence[float] | None = None,
    bins: int | None = None,
    edges: Sequence[float] | None = None,
    scale: str | None = None,
    tail: float | None = None,
    side: str | None = None,
    thresholds: Sequence[float] | None = None,
    correlation: Any = None,
    vectorized: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    ranks: int | None = None,
    on_failure: str | None = None,
    timeout: float | None = None,
    retries: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    comm: Any = None,
    progress: bool = True,
    **settings: Any,
) -> Result:
    """The distribution of `model(x)` when x follows `inputs`.

    `model` is a function of one float array, a solver class, "file.py:name", or a study file's
    [model] table as a dict. `inputs` is a list or dict of frozen `scipy.stats` laws, or a
    `LogDensity`. Give `range` (with `bins`), `edges` or `tail`. These and the keywords up to
    `retries` are the study file's keys of the same names; `settings` are those of its [run] table,
    such as `method`, `seed`, `precision` and `budget`.

    With no `output` nothing is written. With one, every model run is logged as it ends, and
    `resume=True` goes on from there. `walltime` is in seconds. It and Ctrl-C end the run early,
    with status "stopped".

    Every rank of `comm` (by default, all) must make the same call, and gets the same result.
    """
    model_table = dict(model) if isinstance(model, Mapping) else {"python": model}
    model_table |= _given(
        vectorized=vectorized,
        parameters=parameters,
        ranks=ranks,
        on_failure=on_failure,
        timeout=timeout,
        retries=retries,
    )
    output_table = _given(
        range=range,
        bins=bins,
        edges=edges,
        scale=scale,
        tail=tail,
        side=side,
        thresholds=thresholds,
    )
    table = {
        "model": model_table,
        "inputs": inputs,
        "output": output_table,
        "run": _given(**settings),
    }
    record = run_job(
        lambda: build_study(table | _given(correlation=correlation)),
        None if output is None else Path(output),
        resume=resume,
        overwrite=overwrite,
        walltime=walltime,
        comm=comm,
        progress=progress,
    )
    return Result(record)


def _given(**keys: Any) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}
