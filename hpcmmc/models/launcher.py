"""Start programs from an MPI rank as if from a plain shell.

A program does not see the variables with which the launcher marks its ranks: `OMPI_*`, `PMI_*`,
`PMIX_*`, `HYDRA_*` and SLURM's step variables. That removes the user's own `OMPI_MCA_*` settings
too, so give those as arguments or in a script.

When a run ends, times out or loses its rank, every process that it started on that node is ended.
Outside Linux that holds only for those still in its process group. A program starts with SIGUSR1
ignored, so that a scheduler's warning does not kill it.
"""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from hpcmmc.models.failure import RunFailed, Unavailable, overdue
from hpcmmc.models.slurm import step_environment

STDOUT, STDERR = "hpcmmc.stdout", "hpcmmc.stderr"
KEPT_BYTES = 1 << 16  # of each end of a runaway program's output
STOP_SECONDS = 2.0  # for a signal that was sent to the whole job to reach this rank too

# With these, a program that starts MPI takes itself for one of our ranks, and hangs or dies.
LAUNCHERS_VARIABLES = (
    *("OMPI_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "HYDI_", "I_MPI_HYDRA_"),
    *("MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "SLURM_STEP", "SLURM_PMI", "SLURM_SRUN_"),
    *("SLURM_PROCID", "SLURM_LOCALID", "SLURM_GTIDS", "SLURM_TASK_PID", "SLURM_CPU_BIND"),
    # A second srun would take these for its own options.
    *("SLURM_DISTRIBUTION", "SLURM_NTASKS_PER_", "SLURM_EXTERNAL_LAUNCHER", "SLURM_LABELIO"),
    *("SLURM_STDINMODE", "SLURM_STDOUTMODE", "SLURM_STDERRMODE", "SLURM_EXPORT_ENV"),
    "HPCMMC_STATUS_FILE",
)
# From 23.11 SLURM sets all but the first, so that an mpiexec calls `srun --external-launcher`.
USERS_VARIABLES = (
    "OMPI_ALLOW_RUN_AS_ROOT",
    *("HYDRA_BOOTSTRAP", "HYDRA_LAUNCHER_EXTRA_ARGS", "I_MPI_HYDRA_BOOTSTRAP"),
    *("OMPI_MCA_plm_slurm_args", "PRTE_MCA_plm_slurm_args"),
)


def clean_environment(environment: Mapping[str, str]) -> dict[str, str]:
    """`environment` without what a launcher has added for its own ranks."""
    return {
        name: value
        for name, value in environment.items()
        if name.startswith(USERS_VARIABLES) or not name.startswith(LAUNCHERS_VARIABLES)
    }


def _keep_ends(path: Path) -> None:
    """Cut the middle out of a long file: a folder is kept for each failed run."""
    with suppress(OSError), path.open("r+b") as file:
        if file.seek(0, os.SEEK_END) > 2 * KEPT_BYTES:
            file.seek(-KEPT_BYTES, os.SEEK_END)
            end = file.read()
            file.seek(KEPT_BYTES)
            file.truncate()
            file.write(b"\n[hpcmmc has cut the middle of this file]\n" + end)


class Launcher:
    """Runs one program at a time, through a supervisor that it starts on first use.

    `hosts` has one name for each rank that the program starts itself. It gets the `variables` too.
    """

    def __init__(self, hosts: Sequence[str], variables: Mapping[str, str]) -> None:
        self._hosts, self._variables = hosts, dict(variables)
        self._supervisor: subprocess.Popen[bytes] | None = None

    def run(self, arguments: list[str], folder: Path, timeout: float | None, limit: float) -> None:
        """Return if the program ends with status 0. Its streams, `limit` MiB, go into `folder`."""
        environment = clean_environment(os.environ) | self._variables | {"PWD": str(folder)}
        try:
            environment |= step_environment(self._hosts, folder, environment.get("PATH", ""))
        except OSError as error:
            raise Unavailable(f"the folder of a model run cannot be written: {error}") from error
        request = {
            "arguments": arguments,
            "folder": str(folder),
            "stdout": str(folder / STDOUT),
            "stderr": str(folder / STDERR),
            "environment": environment,
            "timeout": timeout,
            "most_bytes": limit * 2**20,
        }
        try:
            reply = json.loads(self._ask(json.dumps(request)) or '{"end": "interrupted"}')
        except BaseException:
            self.close()
            raise
        if reply["end"] == "interrupted":
            self.close()
            time.sleep(STOP_SECONDS)
            raise Unavailable("the model's program was stopped from outside; use --resume")
        if reply["end"] == "unstarted":
            raise Unavailable(f"model.command cannot be started: {reply['reason']}")
        if reply["end"] == "timeout":
            raise RunFailed(overdue(timeout or 0))
        if reply["end"] == "flood":
            for name in (STDOUT, STDERR):
                _keep_ends(folder / name)
            raise RunFailed(f"the program printed more than {limit:g} MiB (model.print_limit)")
        if reply["status"] > 0:
            raise RunFailed(f"the program ended with exit status {reply['status']}")
        if reply["status"] < 0:
            number = -reply["status"]
            raise RunFailed(f"the program died of signal {number} ({signal.strsignal(number)})")

    def close(self) -> None:
        """End the running program, if any, and all that it has started."""
        supervisor, self._supervisor = self._supervisor, None
        if supervisor is not None:
            with suppress(subprocess.TimeoutExpired):
                supervisor.communicate(timeout=10)

    def _ask(self, request: str) -> bytes:
        try:
            if self._supervisor is None:
                self._supervisor = subprocess.Popen(
                    [sys.executable, "-I", "-S", Path(__file__).with_name("supervisor.py")],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    start_new_session=True,  # launchers signal a rank's whole process group
                )
            assert self._supervisor.stdin and self._supervisor.stdout
            self._supervisor.stdin.write(request.encode() + b"\n")
            self._supervisor.stdin.flush()
            return self._supervisor.stdout.readline()
        except OSError as error:
            raise Unavailable(f"model.command cannot be started: {error}") from error
