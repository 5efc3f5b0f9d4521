"""A study with gradients and a cheap model is killed in the runs of each, and loses none."""

import numpy as np
import pytest
from launch import hpcmmc

import hpcmmc as package

STUDY = """
[model]
python = "model.py:fine"
gradient = true
[cheap_model]
python = "model.py:coarse"
cost = 0.05
[inputs]
c = { distribution = "normal", mean = 0, std = 1, size = 14 }
[output]
range = [-4, 6]
bins = 5
[run]
precision = 0.2
budget = 30
wave = 12
chains = 256
"""
MODEL = """
import os, signal
from pathlib import Path
import numpy as np

def note(kind, x):
    with open(kind, "a") as calls:
        print(x.tobytes().hex(), file=calls)
    if f"{kind} {len(Path(kind).read_text().split())}" == os.environ.get("KILL"):
        os.kill(os.getpid(), signal.SIGKILL)

def fine(x):
    note("fine", x)
    return np.exp(x / 3).sum() - 14, np.exp(x / 3) / 3

def coarse(x):
    note("coarse", x)
    return np.exp(x / 3.1).sum()
"""
RUN = "run", "study.toml", "-o", "out.h5", "--resume"


@pytest.mark.long
def test_a_killed_study_ends_as_a_whole_one_on_other_ranks(tmp_path):
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    for folder in (whole, killed):
        folder.mkdir()
        (folder / "study.toml").write_text(STUDY)
        (folder / "model.py").write_text(MODEL)
    done = hpcmmc(2, *RUN, cwd=whole)
    assert done.returncode == 0, done.stderr
    for kill in ("coarse 30", "fine 17"):
        assert hpcmmc(None, *RUN, cwd=killed, env={"KILL": kill}).returncode == -9
    assert hpcmmc(None, *RUN, cwd=killed).returncode == 0

    first, second = (package.load(folder / "out.h5") for folder in (whole, killed))
    assert np.array_equal(first.probability, second.probability)
    assert np.array_equal(first.evaluations.gradient, second.evaluations.gradient)
    for kind, count in (("fine", first.true_evaluations), ("coarse", first.cheap_evaluations)):
        calls = (killed / kind).read_text().split()
        assert len(set(calls)) == count == len(calls) - 1  # but for the run that was killed
    assert f"{first.cheap_evaluations} runs of the cheap model cost" in done.stdout
    assert [path.name for path in killed.glob("out.h5*")] == ["out.h5"]
