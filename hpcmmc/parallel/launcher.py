"""The MPI library in use, and whether the launcher that started us belongs to it."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from types import ModuleType
from typing import Any

from hpcmmc.errors import InputError

# Each launcher's variables for the number of ranks and for this one. SLURM comes last: inside an
# allocation mpiexec starts its own daemons with srun, and the ranks inherit that step's variables.
LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's mpiexec, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
NO_LAUNCHER = "no launcher"
STATUS_FILE = "HPCMMC_STATUS_FILE"


def mpi() -> ModuleType:
    """mpi4py's MPI module. The first call starts MPI."""
    if "mpi4py.MPI" not in sys.modules:
        _check_start()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). On a cluster, load "
            "the site's MPI module; on a workstation, `pip install mpich`."
        ) from error
    return MPI


def _check_start() -> None:
    """Open MPI needs its launcher's daemon even for one rank, and kills the process without it.

    So where there is no launcher in sight, another process tries first.
    """
    if launched()[0] != NO_LAUNCHER or shutil.which("mpiexec") or not sys.executable:
        return
    trial = "try: from mpi4py import MPI\nexcept Exception: pass"
    with suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run([sys.executable, "-c", trial], capture_output=True, timeout=60)
        if done.returncode:
            raise InputError(
                "the MPI library is there but cannot start, and there is no mpiexec on PATH. "
                "Install its launcher (on Debian and Ubuntu, `apt install openmpi-bin`), load the "
                "site's MPI module, or on a workstation `pip install mpich`."
            )


def launched() -> tuple[str, int, int]:
    """The launcher's name, how many processes it says it started, and which one this is."""
    for name, size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return name, int(os.environ[size]), int(os.environ[rank])
    return NO_LAUNCHER, 1, 0


def library() -> str:
    """The MPI library's name and version."""
    first_line = mpi().Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split(",")[0].split())


def check_launcher() -> None:
    """Refuse to be one of many copies that each believe they are the whole job."""
    name, size, rank = launched()
    if size == 1 or mpi().COMM_WORLD.size > 1:
        return
    if rank > 0:
        time.sleep(3)  # a launcher kills all copies when one fails: let the first one speak
    raise InputError(
        f"the launcher does not match the MPI library: {name} started {size} processes, but "
        f"{library()} sees each as a job of one rank. Use that library's own mpiexec, or the "
        "right `srun --mpi=...` (pmi2 for MPICH, pmix for Open MPI). An `mpich` package from "
        "pip hides a cluster's MPI: uninstall it there. For one rank, use `mpiexec -n 1`."
    )


def describe() -> dict[str, Any]:
    """The MPI library and the size of this job. InputError if the launcher is another's."""
    check_launcher()
    return {"library": library(), "ranks": mpi().COMM_WORLD.size}


def note_status(status: int) -> None:
    """Write the exit status where a job script asks: a launcher that kills ranks gives its own."""
    with suppress(KeyError, OSError), open(os.environ[STATUS_FILE], "r+") as file:
        file.write(f"{status}\n")


def is_root() -> bool:
    """Whether this is the process that prints messages. It does not start MPI."""
    started = sys.modules.get("mpi4py.MPI")
    running = started and started.Is_initialized() and not started.Is_finalized()
    if started and running and started.COMM_WORLD.size > 1:
        return bool(started.COMM_WORLD.rank == 0)
    return launched()[2] == 0
