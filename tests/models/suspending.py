"""A job with a time limit that is suspended during a run. As a script, it is that job."""

import os
import sys
import time
from pathlib import Path

TIMEOUT = 2.0


def work(*_):
    """Run until the test says so, and a little longer."""
    Path("running").touch()
    while not Path("continued").exists():
        time.sleep(0.01)
    time.sleep(0.15)
    return 7.0


def suspended_run(kind, folder, suspend, carry_on):
    """What the job prints if `suspend(processes)` holds it for longer than its limit."""
    import psutil
    from launch import finish, python_on, started, wait_until

    with started(python_on(None, __file__, kind), folder) as job:
        wait_until((folder / "running").exists, job)
        rank = psutil.Process(job.pid)
        processes = [rank, *rank.children(recursive=True)]
        try:
            suspend(processes)
            time.sleep(TIMEOUT)
            (folder / "continued").touch()
        finally:
            carry_on(processes)
        done = finish(job)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


if __name__ == "__main__":
    if sys.argv[1] == "work":
        os.chdir(sys.argv[2])
        print(work(), flush=True)
        os._exit(0)
    import numpy as np

    from hpcmmc.models import open_model
    from hpcmmc.study import ModelSpec

    keys = {
        "python": {"python": work},
        "program": {"command": (sys.executable, "-S", __file__, "work", "{study}", "{a}")},
    }[sys.argv[1]]
    model = open_model(ModelSpec(timeout=TIMEOUT, **keys), ("a",), None, Path("runs"))
    outcome = model.evaluate(np.zeros((1, 1)))
    model.close()
    print(outcome.causes or outcome.y[0])
