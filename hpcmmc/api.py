"""`hpcmmc.run`: a study from Python objects."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcmmc.errors import InputError
from hpcmmc.parallel.start import together

if TYPE_CHECKING:
    from hpcmmc.report import Result

JOB_KEYS = ("resume", "overwrite", "walltime", "comm", "executor", "progress")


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
    target: float | None = None,
    bounds: Sequence[float] | None = None,
    name: str | None = None,
    of: str | int | None = None,
    over: Sequence[str | int] | None = None,
    outputs: Sequence[Mapping[str, Any]] | None = None,
    correlation: Any = None,
    observations: Sequence[Mapping[str, Any]] | None = None,
    responses: int | Sequence[str] | None = None,
    gradient: bool | None = None,
    cheap_model: Callable[..., Any] | str | Mapping[str, Any] | None = None,
    vectorized: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    ranks: int | None = None,
    on_failure: str | None = None,
    failure_values: Sequence[float] | None = None,
    timeout: float | None = None,
    retries: int | None = None,
    output: str | os.PathLike[str] | Sequence[Mapping[str, Any]] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    comm: Any = None,
    executor: Any = None,
    progress: bool = True,
    **settings: Any,
) -> Result:
    """The distribution of `model(x)` when x follows `inputs`.

    `model` is a function of one float array, a solver class, "file.py:name", or a study file's
    [model] table as a dict. `inputs` is a list or dict of frozen `scipy.stats` laws, or a
    `LogDensity`. Give `thresholds` for the probability of passing each. For the whole distribution
    give `range` (with `bins`), `edges` or `tail`. These and the keywords up to `retries` are the
    study file's keys of the same names; `settings` are those of its [run] table, such as `method`,
    `seed`, `precision` and `budget`.

    An input `{"design": [low, high]}` is yours to choose: see `result.given`. With a `target`,
    `result.design` is its value at which the first threshold is passed with that probability.

    A law with `data` in place of its parameters is the predictive one. `observations` is a list of
    [[observation]] tables as dicts. Every answer is then under the posterior.

    A model with `responses` returns that many numbers, and `of` says which is y. `outputs` is a
    list of [[output]] tables as dicts, for several y from the same runs: see `result[name]`.

    With `gradient` the model returns (y, dy/dx). `cheap_model` is a coarser form of it, given as
    `model` is; as a dict it may hold its `cost`, in runs of the model.

    With no `output` nothing is written. With one, every model run is logged as it ends, and
    `resume=True` goes on from there. `walltime` is in seconds. It and Ctrl-C end the run early,
    with status "stopped". SIGTERM does too, and then goes on to end the program.

    Any exception has the study so far as its `result`, or None if that had not begun. `earlier`
    takes a `Result`, so no finished run need be made again. What is amiss with a result, in its
    `warnings`, is issued as a RuntimeWarning.

    Every rank of `comm` (by default, all) must make the same call, and gets the same result.
    With no MPI, an `executor` makes the runs in parallel, `wave` at a time (by default 16): a
    `concurrent.futures` pool, or a Dask client.
    """
    keys = dict(locals())
    job = {key: keys.pop(key) for key in JOB_KEYS}
    del keys["model"], keys["output"], keys["settings"]
    with together(comm):  # an import too may fail on some hosts alone
        from hpcmmc.job.embedded import run_embedded
        from hpcmmc.study.study import as_tables, build_study

        if not isinstance(output, str | os.PathLike | None):  # the study file's key, not a file
            if outputs is not None:
                raise InputError("outputs holds the tables, so output must be the name of a file")
            keys["outputs"], output = output, None
        tables = as_tables(keys | settings)
        given = dict(model) if isinstance(model, Mapping) else {"python": model}
        tables["model"] = given | tables["model"]
        path = None if output is None else Path(output)
    return run_embedded(lambda: build_study(tables), path, **job)
