"""The ledger's model on a group of two ranks: as a solver class, and as a program.

Each run adds its group's hosts to ./groups.
"""

import os
import platform
import signal
import sys
import time
from pathlib import Path

HOLD_AFTER = 8  # runs: within the second wave


def note_hosts(comm):
    hosts = comm.allgather(platform.node())
    if comm.rank == 0:
        with open("groups", "a") as groups:
            groups.write(" ".join(hosts) + "\n")
    return set(hosts)


class Solver:
    """While ./hold exists, a run on two hosts makes ./held and waits."""

    def __init__(self, comm):
        self.comm = comm

    def __call__(self, x):
        import ledger_model

        spans, y = len(note_hosts(self.comm)) > 1, None
        if self.comm.rank == 0:
            y = ledger_model.model(x)
            if spans and Path("ledger").read_text().count("\n") > HOLD_AFTER:
                while Path("hold").exists():
                    Path("held").touch()
                    time.sleep(0.1)
        return self.comm.allgather(y)[0]


def program(folder, *x):
    """The sum of the inputs, one to a rank. While ./crash exists, a run on one host is killed."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    os.chdir(folder)
    if len(note_hosts(comm)) == 1 and Path("crash").exists():
        signal.raise_signal(signal.SIGKILL)
    y = comm.allreduce(float(x[comm.rank]))
    if comm.rank == 0:
        print(repr(y))


if __name__ == "__main__":
    program(*sys.argv[1:])
