"""A job within somebody's Python program: what that hears of it, however it ends."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpcmmc.errors import HpcmmcError
from hpcmmc.job import open_job
from hpcmmc.job.job import Job
from hpcmmc.parallel import World
from hpcmmc.parallel.stopping import passing_on
from hpcmmc.report import Result
from hpcmmc.study import Study

STOPPED = "The study was stopped early, so its figures and their errors are not final."
CARRIED = "This exception's `result` holds the {:,} finished run(s): give it as `earlier`."


def run_embedded(
    study: Callable[[], Study], output: Path | None, comm: Any, **options: Any
) -> Result:
    """As `run_job`. Every exception gets the `result` so far."""
    job = result = None
    try:
        with passing_on() as stop:
            try:
                with open_job(study, output, comm=comm, stop=stop, **options) as job:
                    result = Result(job.run(), path=output)
            except BaseException as error:
                result = _salvaged(job, error, comm, output) if job else None
                raise
        for text in _warnings(result) if job.resources.world.rank == 0 else ():
            warnings.warn(text, RuntimeWarning, stacklevel=3)
    except BaseException as error:
        vars(error)["result"] = result
        if output is None and result is not None and len(result.evaluations):
            error.add_note(CARRIED.format(len(result.evaluations)))
        raise
    return result


def _salvaged(job: Job, error: BaseException, comm: Any, output: Path | None) -> Result | None:
    # Only our own errors are sure to be the same on all ranks.
    record = job.so_far(World(comm) if isinstance(error, HpcmmcError) else World.alone())
    return Result(record, path=output) if record else None


def _warnings(result: Result) -> list[str]:
    """Those that all outputs share are given once, and the others with their output's name."""
    outputs = [*result.outputs.values()] or [result]
    texts = [STOPPED] * (result.status == "stopped")
    for output in outputs:
        for text in output.warnings:
            shared = all(text in each.warnings for each in outputs)
            texts.append(text if shared else f"{output.name}: {text}")
    return list(dict.fromkeys(texts))
