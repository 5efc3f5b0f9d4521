"""What `hpcmmc check --call` says that a job would cost."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcmmc.cli import main
from hpcmmc.cli.forecast import cost, duration, forecast
from hpcmmc.job import run_job
from hpcmmc.problems import PROBLEMS
from hpcmmc.study.example import write_example
from hpcmmc.study.output import Output

BEAM = PROBLEMS["beam"]
HOUR = 3600.0


@pytest.mark.long
@pytest.mark.parametrize("only_thresholds", [False, True])
def test_a_smooth_studys_runs_are_foreseen_within_a_factor_of_two(only_thresholds):
    study = BEAM.study(precision=0.02)
    if only_thresholds:
        study = replace(study, output=Output(thresholds=np.array([BEAM.threshold])))
    assert 0.5 < cost(study, 1, HOUR, rough=False).runs / run_job(study, None).true_evaluations < 2


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 3000), st.integers(3, 3000), st.none() | st.integers(1, 100))
def test_a_rough_study_takes_its_budget_and_no_less_time_than_its_runs(groups, budget, wave):
    study = BEAM.study(budget=budget, **({"wave": wave} if wave else {}))
    runs, seconds, core_seconds = cost(study, groups, HOUR, rough=True)
    assert runs == budget and core_seconds == seconds * groups
    assert runs / min(groups, wave or groups) <= seconds / HOUR <= runs + 1
    assert cost(study, groups, HOUR, rough=False).runs <= budget


@pytest.mark.parametrize(
    ("keys", "seconds", "ranks", "wasted"),
    [
        ({}, HOUR, 64, False),
        ({}, HOUR, 1024, True),
        ({"budget": 20_000}, HOUR, 1024, False),
        ({"wave": 8}, HOUR, 64, True),
        ({}, 1e-3, 2, False),
        ({}, 1e-3, 64, True),
        ({"method": "mc", "budget": 100_000}, HOUR, 1024, False),
        ({"method": "mmc", "chains": 16}, HOUR, 64, True),
    ],
)
def test_it_warns_of_ranks_that_would_be_wasted(keys, seconds, ranks, wasted):
    text = forecast(BEAM.study(**keys), seconds, [ranks])
    assert (f"job of {ranks:,} ranks would be wasted" in text) == wasted, text


def test_times_have_two_digits():
    found = [duration(seconds) for seconds in (0.00123, 95, 1234, 5e6)]
    assert found == ["0.0012 s", "95 s", "21 min", "1,400 h"]


def test_the_command(tmp_path, capsys):
    study = str(next(path for path in write_example(tmp_path) if path.suffix == ".toml"))
    assert main(["check", study, "--call", "--ranks", "300"]) == 0
    out = capsys.readouterr().out
    assert "a job would roughly cost" in out and "job of 300 ranks would be wasted" in out
    for words, told in ((["300"], "add --call"), (["0", "--call"], "not a number of ranks")):
        assert main(["check", study, "--ranks", *words]) == 2
        assert told in capsys.readouterr().err
