"""What a program's own `srun` or `mpiexec` must be told inside a SLURM job."""

from __future__ import annotations

import os
import platform
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

HOSTS = "hpcmmc.hosts"

# Our own step holds the job's CPUs, so another would wait for ever unless it may share them.
# Steps that share are not kept apart, so binding would put several runs on the same cores.
SHARING = {"SLURM_OVERLAP": "1", "SLURM_WHOLE": "1", "SLURM_CPU_BIND": "none"}


def node_name() -> str:
    """This host as SLURM knows it, which need not be its host name."""
    return os.environ.get("SLURMD_NODENAME") or platform.node()


def step_environment(hosts: Sequence[str], folder: Path) -> dict[str, str]:
    """Variables under which a step starts at once, with one task on each of `hosts`, if any."""
    if "SLURM_JOB_ID" not in os.environ:
        return {}
    if not hosts:
        return SHARING
    counts = Counter(hosts)
    file = folder / HOSTS
    file.write_text("".join(f"{host}\n" for host in counts.elements()))
    return {
        **SHARING,
        # srun and MPICH's mpiexec read the file, and Open MPI's takes the rest for its allocation.
        **dict.fromkeys(("SLURM_HOSTFILE", "HYDRA_HOST_FILE"), str(file)),
        **dict.fromkeys(("SLURM_JOB_NODELIST", "SLURM_NODELIST"), ",".join(counts)),
        **dict.fromkeys(("SLURM_JOB_NUM_NODES", "SLURM_NNODES"), str(len(counts))),
        **dict.fromkeys(("SLURM_NTASKS", "SLURM_NPROCS"), str(len(hosts))),
        "SLURM_TASKS_PER_NODE": ",".join(map(str, counts.values())),
    }
