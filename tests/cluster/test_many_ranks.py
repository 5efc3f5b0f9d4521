"""Longer checks of many ranks, and the benchmarks behind the figures of docs/benchmarks.md."""

import re
from pathlib import Path

import ledger
import numpy as np
import pytest
from harness import assert_right
from launch import hpcmmc, launch

from hpcmmc import load

pytestmark = pytest.mark.long

DRIVERS = Path(__file__).parents[2] / "drivers" / "benchmarks"


@pytest.mark.benchmark
def test_the_benchmark_of_ranks_finds_the_same_result_on_each_number():
    done = launch(None, DRIVERS / "bench_ranks.py", "--quick", timeout=600)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\| beam( \| [\d.]+){4} \| \d+% \|", done.stdout), done.stdout
    digests = re.findall(r"\| ([0-9a-f]{8}) \|$", done.stdout, re.MULTILINE)
    assert len(digests) == 2 and len(set(digests)) == 1


@pytest.mark.benchmark
def test_the_benchmark_of_rolling_runs_prints_its_table():
    done = launch(None, DRIVERS / "bench_rolling.py", "--quick")
    assert done.returncode == 0, done.stderr
    assert re.search(r"\| toy \| rolling \| [\d.]+% \| \d+ \| 24 \|", done.stdout), done.stdout


def test_several_outputs_share_rolling_runs(tmp_path):
    folder = ledger.write_study(
        tmp_path, ledger.SEVERAL.replace("of = 0", 'of = 0\nname = "first"')
    )
    keys = "--set", "run.rolling=true", "--set", "run.precision=0.1"
    uneven = {"SLEEP": "0.3", "UNEVEN": "1"}
    done = hpcmmc(2, *ledger.RUN, *keys, cwd=folder, env=uneven, timeout=600)
    assert done.returncode == 0, done.stderr
    result = load(folder / "out.h5")
    first = result["first"]
    assert_right(first, ledger.exact(first.edges), within=0.1, runs=200)
    assert result.status == "converged" and ledger.repeats(folder) == 0
    for each in result.record.apart():
        made = [x.tobytes().hex() for x in each.evaluations.x]
        assert sorted(made) == sorted(x for _, x in ledger.calls(folder))
    np.testing.assert_array_equal(
        first.record.evaluations.y, first.record.evaluations.responses[:, 0]
    )
