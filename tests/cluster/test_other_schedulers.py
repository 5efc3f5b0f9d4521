"""The scripts for PBS and LSF, in a plain shell. No test has those schedulers, or Flux."""

import signal
from pathlib import Path

import ledger
import psutil
import pytest
from launch import finish, started, wait_until

import hpcmmc

SCRIPTS = Path(__file__).parents[2] / "jobscripts"


@pytest.mark.parametrize("scheduler", ["pbs", "lsf", "flux"])
def test_the_shell_can_read_it(scheduler):
    with started(["bash", "-n", SCRIPTS / f"study.{scheduler}"]) as job:
        assert finish(job).returncode == 0


@pytest.mark.long
def test_a_warning_stops_one_job_and_the_next_goes_on(tmp_path):
    folder = ledger.write_study(tmp_path)
    with started(["bash", SCRIPTS / "study.lsf"], folder, {"SLEEP": "0.3"}) as job:
        wait_until(lambda: ledger.calls(folder), job)
        shell = psutil.Process(job.pid)
        for process in [shell, *shell.children()]:
            process.send_signal(signal.SIGUSR1)
        assert finish(job).returncode == 75
    with started(["bash", SCRIPTS / "study.pbs"], env={"PBS_O_WORKDIR": str(folder)}) as job:
        assert finish(job).returncode == 0
    assert hpcmmc.load(folder / "out.h5").status == "converged" and ledger.repeats(folder) == 0
