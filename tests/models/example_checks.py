"""The results of `make sram frame sizing`, for `make test-examples` and `make test-benchmarks`."""

import re
from pathlib import Path

import pytest
from harness import assert_ended, benchmark
from launch import launch

import hpcmmc

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", ["sram", benchmark("frame")])
def test_the_study_converges_in_few_runs(name):
    path = ROOT / "results" / f"{name}.h5"
    result = hpcmmc.load(path)
    assert_ended(result, runs=200)
    assert result.warnings == []
    assert (result.standard_error <= 0.05 * result.probability).all()
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert result.with_error.sf(result.isf(1e-9)).error < 0.05e-9


@pytest.mark.benchmark
@pytest.mark.parametrize(
    ("name", "file", "tail"),
    [
        ("sram", "sram/study.toml", 1e-9),
        ("frame", "frame/study.toml", 1e-9),
        ("sizing", "frame/sizing.toml", 1e-6),
    ],
)
def test_importance_sampling_finds_the_same_tail(name, file, tail):
    path = ROOT / "results" / f"{name}.h5"
    study = ROOT / "drivers" / "examples" / file
    done = launch(
        None, ROOT / "drivers" / "examples" / "importance_sampling.py", study, path, timeout=1200
    )
    print(done.stdout)
    assert done.returncode == 0, done.stdout + done.stderr
    assert float(re.search(r"importance sampling: \S+ \+- (\S+)", done.stdout)[1]) < 0.15 * tail
