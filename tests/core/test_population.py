"""The error bars on simulators that were drawn at random, and the benchmark that measures them."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from launch import launch

BENCHMARKS = Path(__file__).parents[2] / "drivers" / "benchmarks"
sys.path.append(str(BENCHMARKS))

from bench_population import answers_of  # noqa: E402
from mechanisms import MECHANISMS  # noqa: E402
from scoring import pool, score, score_study  # noqa: E402
from simulators.population import draw  # noqa: E402
from simulators.population_references import reference, subset_simulation  # noqa: E402

SEEDS = range(12)  # one of each kind
BUDGET, PRECISION = 80, 0.05


@pytest.fixture(scope="module")
def answers():
    return {seed: answers_of(seed, BUDGET, PRECISION) for seed in SEEDS}


def assert_calibrated(answers, factor=1.0):
    """The bins of all studies together, with their intervals `factor` times as long."""
    studies = []
    for seed, study in answers.items():
        value = np.array(study["value"])[:, None]
        scaled = study | {"interval": value + factor * (study["interval"] - value)}
        studies.append(score_study(scaled, reference(seed))[0])
    pooled = pool(studies)
    assert pooled.held > 0.86, f"the intervals hold {pooled.held:.1%}"
    assert pooled.interval_score < 1.5, f"the intervals score {pooled.interval_score:.2f}"
    assert pooled.typical_error < 0.2


@pytest.mark.long
def test_the_intervals_hold(answers):
    assert_calibrated(answers)


@pytest.mark.long
def test_they_would_not_with_half_the_errors(answers):
    with pytest.raises(AssertionError, match="the intervals hold"):
        assert_calibrated(answers, 0.5)


@pytest.mark.long
def test_wide_ones_would_not_pass_either(answers):
    with pytest.raises(AssertionError, match="the intervals score"):
        assert_calibrated(answers, 4.0)


def test_the_interval_score_is_its_width_and_forty_times_its_miss():
    value = np.array([1.0, 1.2])
    found = score(value, value - 0.1, value + 0.3, np.ones(2), 0.0)
    expected = [np.log(1.3 / 0.9), np.log(1.5 / 1.1) + 40 * np.log(1.1)]
    np.testing.assert_allclose(found.interval_score, expected)
    np.testing.assert_allclose(found.miss, [0, 2])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_stored_reference_is_that_of_its_simulator(seed):
    simulator, stored = draw(seed), reference(seed)
    values, logs = subset_simulation(simulator, np.random.default_rng(seed), 1e-2)
    found = np.exp(np.interp(stored["thresholds"][0], values, logs))
    assert found == pytest.approx(stored["above"][0], rel=0.4)


@pytest.mark.long
def test_the_benchmark_sets_two_revisions_side_by_side(tmp_path):
    options = "--seeds", 0, 1, "--budget", 20, "--precision", 0.2
    done = launch(None, BENCHMARKS / "bench_population.py", ".", "HEAD", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for row in ("| The tail at 1e-6 | HEAD | ", "| plain | . | 1 | ", "| HEAD | 0 of 1 | 20 |"):
        assert row in done.stdout
    for kept in tmp_path.glob("results/population/*/0-20-0.2.json"):
        assert json.loads(kept.read_text())["runs"] == 20


@pytest.mark.benchmark
def test_the_ablation_can_switch_off_every_mechanism(tmp_path):
    options = "--seeds", 0, 1, "--budget", 20, "--precision", 0.2
    done = launch(None, BENCHMARKS / "bench_ablation.py", *options, cwd=tmp_path, timeout=900)
    assert done.returncode == 0, done.stderr
    assert all(f"| {name} | " in done.stdout for name in MECHANISMS)
