"""The job scripts on a real SLURM. `.ci/test-slurm` starts one and runs this file."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import ledger
import numpy as np
import pytest
from launch import LIMIT, environment, finish, hpcmmc, started
from scipy import stats

import hpcmmc as package

ROOT = Path(__file__).parents[2]


def slurm(*command, cwd=None, env=None):
    options = {"cwd": cwd, "env": environment(env), "timeout": LIMIT, "text": True}
    return subprocess.check_output(list(map(str, command)), **options).strip()


def submit(script, folder, *arguments, options=(), sleep=0.0):
    site = {"SLEEP": str(sleep), "HPCMMC_VENV": sys.prefix}
    path = os.path.relpath(ROOT / "jobscripts" / script, folder)
    command = ("sbatch", "--parsable", "--ntasks=2", *options, path)
    return slurm(*command, *arguments, cwd=folder, env=site)


def until(condition):
    give_up = time.monotonic() + 2 * LIMIT
    while not condition():
        assert time.monotonic() < give_up, slurm("squeue")
        time.sleep(0.5)


def ended(job):
    """The final state of each of the job's tasks."""
    until(lambda: not slurm("squeue", "-h", "-j", job, "-o", "%i"))
    return slurm("squeue", "-h", "-r", "-j", job, "--states=all", "-o", "%T").split()


def said(folder):
    return "".join(path.read_text() for path in folder.glob("slurm-*.out"))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The uninterrupted result, made without SLURM."""
    folder = ledger.write_study(tmp_path_factory.mktemp("whole"))
    assert hpcmmc(1, *ledger.RUN, cwd=folder).returncode == 0
    return folder / "out.h5"


@pytest.fixture(scope="module", autouse=True)
def long_job(whole, tmp_path_factory):
    """A study of over a minute in a job of one. It runs while the other tests do."""
    folder = ledger.write_study(tmp_path_factory.mktemp("long"))
    sleep = 2 * 61 / len(ledger.calls(whole.parent))
    options = ["--time=1"]
    return folder, submit(
        "study.sbatch", folder, "study.toml", "out.h5", options=options, sleep=sleep
    )


def test_an_array_gives_a_result_for_each_seed(whole, tmp_path):
    folder = ledger.write_study(tmp_path / "a folder")
    job = submit("seeds.sbatch", folder, "study.toml", "my seeds", options=["--array=1-2"])
    assert ended(job) == ["COMPLETED"] * 2, said(folder)
    assert ledger.differences(whole, folder / "my seeds/seed-1.h5") == []
    assert "mass" in ledger.differences(whole, folder / "my seeds/seed-2.h5")


def test_a_pde_study_runs_on_groups(tmp_path):
    small = ("model.parameters.cells=16", "run.budget=60", "run.precision=0.1")
    keys = [word for key in small for word in ("--set", key)]
    job = submit("pde.sbatch", tmp_path, ROOT / "drivers/studies/poisson.toml", "out.h5", 2, *keys)
    assert ended(job) == ["COMPLETED"], said(tmp_path)
    result = package.load(tmp_path / "out.h5")
    assert result.record.study["model"]["ranks"] == 2
    assert np.sum(result.probability) + result.below + result.above == pytest.approx(1)


def test_a_cancelled_job_stays_cancelled_and_can_be_resumed(whole, tmp_path):
    folder = ledger.write_study(tmp_path)
    job = submit("study.sbatch", folder, "study.toml", "out.h5", sleep=0.5)
    until(lambda: len(ledger.calls(folder)) > 4)
    slurm("scancel", job)
    assert ended(job) == ["CANCELLED"], said(folder)
    assert hpcmmc(None, *ledger.RUN, "--resume", cwd=folder).returncode == 0
    assert ledger.differences(whole, folder / "out.h5") == []
    assert ledger.wasted(folder) == 0


def test_a_job_whose_ranks_are_killed_can_be_requeued_on_the_same_node(whole, tmp_path):
    folder = ledger.write_study(tmp_path)
    job = submit("study.sbatch", folder, "study.toml", "out.h5", sleep=0.2)
    until(lambda: len(ledger.calls(folder)) > 4)
    for process in {process for process, _ in ledger.calls(folder)}:
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)
    assert ended(job) == ["FAILED"]
    slurm("scontrol", "requeue", job)
    assert ended(job) == ["COMPLETED"], said(folder)
    assert ledger.differences(whole, folder / "out.h5") == []
    assert ledger.wasted(folder) == 0


def test_a_failing_study_is_not_requeued(tmp_path):
    job = submit("study.sbatch", tmp_path, "absent.toml", "out.h5")
    assert ended(job) == ["FAILED"]
    assert said(tmp_path).count("hpcmmc: ") == 1


def test_srun_with_the_wrong_mpi_plugin_is_caught(tmp_path):
    folder = ledger.write_study(tmp_path)
    with started(["srun", "--mpi=none", "--ntasks=2", "hpcmmc", *ledger.RUN], folder) as job:
        done = finish(job)
    assert done.returncode == 2
    assert done.stderr.count("the launcher does not match the MPI library") == 1
    assert not list(folder.glob("*out.h5*"))


def test_a_study_that_outlasts_its_limit_requeues_and_ends_as_if_uninterrupted(whole, long_job):
    folder, job = long_job
    assert ended(job) == ["COMPLETED"], said(folder)
    assert "requeueing" in said(folder)
    assert ledger.differences(whole, folder / "out.h5") == []
    assert ledger.wasted(folder) == 0


# Its first run of all is killed, as by a failing node.
PROGRAM = """#!/bin/sh
mkdir killed 2>/dev/null && kill -KILL $$
echo "$@" >> calls
echo "solving"; awk -v a="$1" -v b="$2" 'BEGIN { printf "%.17g\\n", a + b }'
"""


def test_job_arrays_drive_ask_and_tell_and_make_up_for_a_lost_task(tmp_path):
    folder = ledger.write_study(tmp_path / "a folder")
    study = (folder / "study.toml").read_text()
    (folder / "study.toml").write_text(study[study.index("[inputs]") :].replace("wave = 6", ""))
    (folder / "solve").write_text(PROGRAM)
    (folder / "solve").chmod(0o755)
    submit("array.sbatch", folder, "study.toml", "out.h5", "solve", 32, "--time=5")
    until(lambda: not slurm("squeue", "-h", "--name=hpcmmc-round,hpcmmc-run"))
    result = package.load(folder / "out.h5")
    assert result.status == "converged", said(folder)
    keys = {"range": (-2, 5), "bins": 7, "precision": 0.05, "chains": 96, "progress": False}
    laws = dict.fromkeys("ab", stats.norm())
    expected = package.run(lambda x: x[0] + x[1], laws, wave=32, **keys)
    np.testing.assert_array_equal(result.probability, expected.probability)
    assert len((folder / "calls").read_text().splitlines()) == result.true_evaluations
