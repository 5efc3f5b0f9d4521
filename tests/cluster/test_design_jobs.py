"""A study with a design input and two outputs: on several ranks, and through a kill."""

import numpy as np
import pytest
from harness import assert_estimates
from launch import HPCMMC, hpcmmc, kill_after, python_on, started
from scipy import stats

import hpcmmc as package

MODEL = """
def model(x):
    with open("calls", "a") as file:
        file.write(f"{x[0]!r} {x[1]!r}\\n")
    return x[0] - x[1], x[0] - 2 * x[1]
"""
STUDY = """
[model]
python = "model.py:model"
responses = ["first", "second"]
[inputs]
load = { distribution = "normal", mean = 0, std = 1 }
size = { design = [0, 4] }
[[output]]
of = "first"
thresholds = [0]
target = 1e-3
[[output]]
of = "second"
thresholds = [0]
target = 1e-4
[run]
wave = 6
chains = 256
"""


@pytest.mark.long
def test_a_killed_job_on_two_ranks_ends_as_a_whole_one_on_one(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY)
    words = "run", "study.toml", "-o", "killed.h5", "--resume"
    kill_after(12, 2, *words, cwd=tmp_path)
    with started(python_on(None, *HPCMMC, "run", "study.toml", "-q"), tmp_path) as job:
        done = hpcmmc(2, *words, cwd=tmp_path)
        assert done.returncode == 0 == job.wait(), done.stderr
    killed, whole = (package.load(tmp_path / name) for name in ("killed.h5", "study.h5"))
    for name, exact in (("first", stats.norm.isf(1e-3)), ("second", stats.norm.isf(1e-4) / 2)):
        found = killed[name].design
        np.testing.assert_array_equal(found.rows, whole[name].design.rows)
        assert_estimates(found.value, found.error, exact, within=0.005)
    tail = killed.given(size=1.5)["second"].with_error.sf(0)
    assert_estimates(tail.value, tail.error, stats.norm.sf(3), within=0.03)
