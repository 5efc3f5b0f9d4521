"""What a program's own `srun` or `mpiexec` must be told inside a SLURM job.

`SLURM_OVERLAP=1`, `SLURM_OVERCOMMIT=1`, `SLURM_CPU_BIND=none`
    Its step then shares all of the job's CPUs on its hosts, and does not wait for them. Open MPI
    binds by itself, so give it `--bind-to none`.
`SLURM_HOSTFILE`, `HYDRA_HOST_FILE`, and SLURM's counts of nodes and tasks
    It then has one rank wherever its group has one. This needs `ranks` above 1, or `{ranks}` in the
    command.
A wrapper of `srun`, first on `PATH`
    It gives `srun -N` the hosts as `--nodelist`. From 23.11, SLURM refuses `-N` beside a host file.
`HYDRA_BOOTSTRAP*`, `HYDRA_LAUNCHER_EXTRA_ARGS`, `I_MPI_HYDRA_BOOTSTRAP*`, `*_MCA_plm_slurm_args`
    These are left as they are, so that `mpiexec` passes `--external-launcher` to `srun`.

This has been run on SLURM 22.05. What later releases need is taken from their source.
"""

from __future__ import annotations

import os
import platform
import shlex
import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

HOSTS = "hpcmmc.hosts"
PROGRAMS = "hpcmmc.bin"

SHARING = {
    # Our own step holds the job's CPUs, so another would wait for ever unless it may share them.
    "SLURM_OVERLAP": "1",
    # Steps that share are not kept apart, so several runs would be bound to the same cores,
    "SLURM_CPU_BIND": "none",
    # or be confined to them. From 23.11 srun inherits SLURM_CPUS_PER_TASK, and then implies --exact
    # unless it may overcommit (SLURM's src/srun/launch.c). Programs count their threads by that
    # variable, so it stays.
    "SLURM_OVERCOMMIT": "1",
}

# From 23.11 srun refuses a number of nodes beside SLURM_HOSTFILE (_validate_arbitrary in SLURM's
# src/common/slurm_opt.c). No other variable names a step's hosts, but an option replaces the file.
SRUN = """#!/bin/sh
for word; do
    case $word in -N* | --nodes | --nodes=*) exec {srun} --nodelist={hosts} "$@" ;; esac
done
exec {srun} "$@"
"""


def node_name() -> str:
    """This host as SLURM knows it, which need not be its host name."""
    return os.environ.get("SLURMD_NODENAME") or platform.node()


def step_environment(hosts: Sequence[str], folder: Path, path: str) -> dict[str, str]:
    """Variables under which a step starts at once, with one task on each of `hosts`, if any.

    `path` is the PATH that the program would have otherwise.
    """
    if "SLURM_JOB_ID" not in os.environ:
        return {}
    if not hosts:
        return SHARING
    counts = Counter(hosts)
    file = folder / HOSTS
    file.write_text("".join(f"{host}\n" for host in counts.elements()))
    return {
        **SHARING,
        "PATH": _with_our_srun(path, ",".join(counts), folder / PROGRAMS),
        # srun and MPICH's mpiexec read the file, and Open MPI's takes the rest for its allocation.
        **dict.fromkeys(("SLURM_HOSTFILE", "HYDRA_HOST_FILE"), str(file)),
        **dict.fromkeys(("SLURM_JOB_NODELIST", "SLURM_NODELIST"), ",".join(counts)),
        **dict.fromkeys(("SLURM_JOB_NUM_NODES", "SLURM_NNODES"), str(len(counts))),
        **dict.fromkeys(("SLURM_NTASKS", "SLURM_NPROCS"), str(len(hosts))),
        "SLURM_TASKS_PER_NODE": ",".join(map(str, counts.values())),
    }


def _with_our_srun(path: str, hosts: str, programs: Path) -> str:
    if (srun := shutil.which("srun", path=path)) is None:
        return path
    programs.mkdir(exist_ok=True)
    script = programs / "srun"
    script.write_text(SRUN.format(srun=shlex.quote(srun), hosts=shlex.quote(hosts)))
    script.chmod(0o755)
    return f"{programs}{os.pathsep}{path}"
