"""Real MPI jobs for tests, each with a time limit."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

LIMIT = 240.0  # seconds: far above what any job needs, so that only a hang meets it
HPCMMC = ("-m", "hpcmmc")


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """This process's environment, with its Python's own programs first on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    lenient_open_mpi = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return {**os.environ, "PATH": path, **lenient_open_mpi, **(extra or {})}


def python_on(ranks: int | None, *arguments: object) -> list[str]:
    """The command for Python on `ranks` ranks; None means with no launcher."""
    command = [sys.executable, *map(str, arguments)]
    if ranks is None:
        return command
    mpiexec = shutil.which("mpiexec", path=environment()["PATH"])
    assert mpiexec, "the tests need an MPI launcher: run `make test`"
    return [mpiexec, "-n", str(ranks), *command]


@contextmanager
def started(
    command: list[str], cwd: Path | None = None, env: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen[str]]:
    """A running job with its output piped. Whatever is left of it at the end is killed."""
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=environment(env),
        stdin=subprocess.DEVNULL,
        stdout=pipe,
        stderr=pipe,
        text=True,
        start_new_session=True,
    ) as job:
        try:
            yield job
        finally:
            kill(job)


def finish(job: subprocess.Popen[str], timeout: float = LIMIT) -> subprocess.CompletedProcess[str]:
    """Wait for a started job. One that hangs fails the test."""
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired as late:
        said = (late.stdout or b"") + (late.stderr or b"")
        raise AssertionError(f"{job.args} hung:\n{said.decode(errors='replace')}") from None
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def kill(job: subprocess.Popen[str]) -> None:
    """SIGKILL a job and all its descendants, as a failing node would."""
    if job.poll() is None:
        launcher = psutil.Process(job.pid)
        for process in [*reversed(launcher.children(recursive=True)), launcher]:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL)
        job.wait()


def wait_until(condition: Callable[[], object], job: subprocess.Popen[str]) -> None:
    """Wait for something that a running job is to bring about."""
    give_up = time.monotonic() + LIMIT
    while not condition():
        assert job.poll() is None or condition(), f"the job ended first:\n{finish(job).stderr}"
        assert time.monotonic() < give_up, "the job did not get there in time"
        time.sleep(0.01)


def launch(
    ranks: int | None,
    *arguments: object,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    timeout: float = LIMIT,
) -> subprocess.CompletedProcess[str]:
    """Run `python ARGUMENTS` on `ranks` ranks (None: no launcher) to its end."""
    with started(python_on(ranks, *arguments), cwd, env) as job:
        return finish(job, timeout)


def hpcmmc(ranks: int | None, *arguments: object, **options) -> subprocess.CompletedProcess[str]:
    """Run `hpcmmc ARGUMENTS` as `launch` does."""
    return launch(ranks, *HPCMMC, *arguments, **options)


def kill_after(calls: int, ranks: int | None, *arguments: object, cwd: Path) -> None:
    """Start `hpcmmc ARGUMENTS`, and kill it once the file `calls` has more than so many lines."""
    file = cwd / "calls"
    with started(python_on(ranks, *HPCMMC, *arguments), cwd) as job:
        wait_until(lambda: file.exists() and file.read_text().count("\n") > calls, job)
        kill(job)


def pytest_on(ranks: int, file: str | Path, timeout: float = LIMIT) -> None:
    """Run the tests marked `mpi` in `file` on `ranks` ranks, and require that they pass."""
    options = ("--only-mpi", "-q", "-x", "-p", "no:cacheprovider", "-p", "no:hypothesispytest")
    done = launch(ranks, "-m", "pytest", *options, file, timeout=timeout)
    assert done.returncode == 0, done.stdout + done.stderr
