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
    """Find the distribution of `model(x)` when x follows `inputs`.

    The keywords from `range` to `retries` are the study file's keys of the same names.

    Args:
        model: A function of one float array, a solver class, "file.py:name", or a dict with the
            keys of a study file's [model] table.
        inputs: A list or a dict with an entry for each input, or a `LogDensity`. An entry is a
            frozen `scipy.stats` law, a number, or a dict such as
            `{"distribution": stats.t(4), "truncate": [0, 9]}` or `{"design": [150, 350]}`.
            A list names its inputs x0, x1 and so on.
        thresholds: Values of y whose probabilities are wanted. For the whole distribution, give
            `tail`, `range` or `edges`.
        outputs: A list of [[output]] tables as dicts, for several y from the same runs.
        correlation: A list of [[correlation]] tables as dicts, or the Pearson matrix of the
            random inputs.
        observations: A list of [[observation]] tables as dicts.
        cheap_model: A coarser form of the model, given as `model` is. A dict may hold its `cost`.
        output: The result file. Each run is then logged as it ends. Without one, nothing is
            written.
        resume: Go on with `output`, or start it if it does not exist.
        overwrite: Replace `output`, and discard its runs.
        walltime: The seconds within which to stop.
        comm: The MPI communicator to use; by default all ranks. Each of its ranks must make the
            same call, and gets the same result. An exception on only some ranks ends the whole
            MPI job, so that nothing hangs.
        executor: A `concurrent.futures` pool or a Dask client that makes the runs, in place of
            MPI ranks. See the notes below.
        progress: Show progress on standard error.
        settings: The keys of [run], such as `precision`, `budget` and `seed`. `earlier` also
            takes a `Result`.

    Returns:
        The result. After Ctrl-C, `walltime` or a scheduler's warning its status is "stopped". A
        stop, and each of the result's warnings, is also issued as a RuntimeWarning on rank 0.

    Raises:
        InputError: The study cannot be used.
        ModelError: A run failed, and `on_failure` is "stop".
        StorageError: The result or the log could not be written.
        SystemExit: SIGTERM or SIGALRM came, and the study is saved. If you have a handler for
            SIGTERM, it is called instead.

    Any exception has the study so far as its `result`, or None if the study had not begun. Give
    that to `earlier`, and no finished run is made again. `mc` and `mmc` keep their runs only with
    `keep_evaluations`. In a notebook, an exception that was not caught is `sys.last_value`.

    Notes:
        An executor gets `wave` runs at a time, by default 16. Make that a multiple of its workers.
        The result is that of `mpiexec` with the same `wave`. Fitting, sampling and a cheap model
        stay in your own process.

        - A live model is copied for each run, so its changes to Python objects are lost, and its
          random generators are seeded afresh.
        - A "file.py:name" is loaded once on each worker. A generator that its module seeds, or
          that forked workers inherit, gives every worker the same numbers. So make the generator
          inside the function.
        - After a failed run or a stop, the runs under way still end and are logged. Dask makes the
          rest of the wave too.
        - A solver class, `ranks`, `rolling` and the other methods need `mpiexec`. The `timeout` of
          a Python model needs a pool of processes.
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
