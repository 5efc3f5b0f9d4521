"""Longer checks of many ranks, and the benchmarks behind the figures of docs/clusters.md."""

import re
from pathlib import Path

from launch import launch

DRIVERS = Path(__file__).parents[2] / "drivers"


def test_the_benchmark_of_ranks_finds_the_same_result_on_each_number():
    done = launch(None, DRIVERS / "bench_ranks.py", "--quick", timeout=600)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\| beam( \| [\d.]+){4} \| \d+% \|", done.stdout), done.stdout
    digests = re.findall(r"\| ([0-9a-f]{8}) \|$", done.stdout, re.MULTILINE)
    assert len(digests) == 2 and len(set(digests)) == 1


def test_the_benchmark_of_rolling_runs_prints_its_table():
    done = launch(None, DRIVERS / "bench_rolling.py", "--quick")
    assert done.returncode == 0, done.stderr
    assert re.search(r"\| toy \| rolling \| [\d.]+% \| \d+ \| 24 \|", done.stdout), done.stdout
