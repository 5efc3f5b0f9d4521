"""A cheap model that writes each call in ./ledger, and misbehaves on request.

Requests come through the environment, which is no part of a study's fingerprint.
"""

import os
import resource
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np


def model(x):
    with open("ledger", "a") as ledger:
        ledger.write(f"{os.getpid()} {x.tobytes().hex()}\n")
    time.sleep(float(os.environ.get("SLEEP", 0)) * (1 + np.tanh(x[0]) * ("UNEVEN" in os.environ)))
    if "HOLD" in os.environ:  # the first run of all lasts until it is told to go on
        with suppress(FileExistsError), open("held", "x") as held:
            print(x.tobytes().hex(), end="", file=held, flush=True)
            while not Path("go on").exists():
                time.sleep(0.05)
    trouble, _, after = os.environ.get("TROUBLE", "").partition(" after ")
    if trouble and Path("ledger").read_text().count("\n") > int(after):
        if trouble == "raise":
            raise ArithmeticError("the mesh is tangled")
        if trouble == "signal":
            signal.raise_signal(signal.SIGUSR1)
        if trouble == "hang":
            Path(f"hanging-{os.getpid()}").touch()
            time.sleep(3600)
        if trouble == "fill the disk":  # no file may grow past 8 kB: room for the log alone
            resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))
    return x[0] + 0.25 * x[1] ** 2 + 0.1 * x[0] * x[1]


def responses(x):
    angles = np.linspace(0, 2, 1200)
    return model(x) * np.cos(angles) + np.sin(angles) * np.sinh(x[1] / 2)


def vectorized(x):
    return x[:, 0] + 0.5 * x[:, 1]


class Solver:
    """The sum of the inputs, each added by another rank of the group."""

    def __init__(self, comm):
        self.comm = comm

    def __call__(self, x):
        if self.comm.rank == 1 and os.environ.get("TROUBLE") == "desert":
            raise MemoryError("no room for the matrix")
        return self.comm.allreduce(x[self.comm.rank :: self.comm.size].sum())
