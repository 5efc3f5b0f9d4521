"""Longer studies with gradients or a cheap model, and their benchmarks."""

import re
from pathlib import Path

import guided_models as models
import numpy as np
import pytest
from harness import assert_agrees, assert_estimates, assert_right
from launch import launch
from scipy import stats

import hpcmmc

pytestmark = pytest.mark.long

DRIVERS = Path(__file__).parents[2] / "drivers" / "benchmarks"


def test_a_cheap_model_stands_in_for_a_run_an_input():
    edges, exact = models.distance_bins(30)
    cheap = {"python": models.coarse_distance, "cost": 0.02}
    result = models.run(models.distance, 30, edges, cheap_model=cheap, budget=60)
    assert_right(result, exact, within=0.25, runs=60, status="budget")
    assert np.mean(result.standard_error / result.probability) < 0.1
    assert result.cheap_used and result.cheap_cost <= 0.6 * result.true_evaluations


@pytest.mark.benchmark
def test_cheap_runs_measure_a_residual_that_no_fit_can_follow():
    def jitter(x):
        return stats.norm.ppf(np.sin(x @ [1e4, 2e3]) * 43758.5453 % 1)

    edges = np.linspace(-3, 3, 7)
    cheap = {"python": lambda x: 2 * (x[0] + 0.5 * jitter(x)) + 1, "cost": 0.005}
    result = models.run(
        lambda x: x[0] + 0.2 * x[1] + 0.5 * jitter(x), 2, edges, cheap_model=cheap, budget=60
    )
    exact = np.diff(stats.norm(0, np.sqrt(1.29)).cdf(edges))
    assert_right(result, exact, within=0.2, runs=60, status="budget")  # the fit alone claims 0.3
    assert result.cheap_used and result.cheap_evaluations > 1000


@pytest.mark.benchmark
def test_forty_inputs_need_no_runs_of_their_own_and_no_gradient_is_lost(tmp_path):
    edges, exact = models.distance_bins(40)
    given = models.distance_with_gradient, 40, edges
    first = models.run(*given, gradient=True, budget=20, precision=0.2, output=tmp_path / "a.h5")
    assert first.evaluations.gradient == pytest.approx(
        np.array([models.distance_with_gradient(x)[1] for x in first.evaluations.x])
    )
    result = models.run(*given, gradient=True, precision=0.1, earlier=tmp_path / "a.h5")
    assert_right(result, exact, within=0.1, runs=160)  # without, design and audit alone take 194
    assert np.array_equal(result.evaluations.gradient[:20], first.evaluations.gradient)


@pytest.mark.benchmark
@pytest.mark.parametrize("seed", [1, 2])
def test_a_mode_that_the_cheap_model_lacks_is_found_among_many_inputs(seed):
    edges, exact = models.late_mode_bins()
    cheap = {"python": lambda x: x[0], "cost": 0.1}
    result = models.run(models.late_mode, 30, edges, cheap_model=cheap, seed=seed)
    assert_right(result, exact, within=0.05, runs=1000)
    assert sum("A far run showed" in text for text in result.warnings) == 1


@pytest.mark.benchmark
@pytest.mark.parametrize("seed", [1, 2])
def test_the_gradient_of_one_far_run_gives_its_whole_mode(seed):
    edges, exact = models.late_mode_bins()
    result = models.run(models.late_mode_with_gradient, 30, edges, gradient=True, seed=seed)
    assert_right(result, exact, within=0.05, runs=80)


@pytest.mark.benchmark
@pytest.mark.parametrize("seed", [1, 3])
def test_a_jump_of_which_gradients_give_no_sign_is_found(seed):
    def model(x):
        return x[0] + 4 * (x[-1] > 4), np.eye(len(x))[0]

    edges, rare = np.linspace(0, 5, 6), stats.norm.sf(4)
    exact = np.diff((1 - rare) * stats.norm.cdf(edges) + rare * stats.norm.cdf(edges - 4))
    result = models.run(model, 8, edges, gradient=True, precision=0.1, budget=300, seed=seed)
    found = np.array([result.probability, result.standard_error, exact])
    assert_agrees(*found)
    assert_estimates(*found[:, :3], within=0.1)  # the last bins hang on where the jump lies


@pytest.mark.benchmark
def test_a_dozen_curved_modes_in_thirty_inputs_are_learned_from_their_tangents():
    rng = np.random.default_rng(1)
    axes, offsets = np.linalg.qr(rng.standard_normal((30, 12)))[0].T, rng.uniform(0, 0.5, 12)

    def model(x):
        w = (values := axes @ x - offsets).max()
        return w + 0.3 * np.sin(w), (1 + 0.3 * np.cos(w)) * axes[values.argmax()]

    w = np.linspace(0, 5, 8)
    exact = np.diff(stats.norm.cdf(w[:, None] + offsets).prod(axis=1))
    result = models.run(model, 30, w + 0.3 * np.sin(w), gradient=True, budget=200)
    assert_right(result, exact, within=0.2, runs=200, status=result.status)


@pytest.mark.benchmark
def test_outputs_share_gradients_and_a_cheap_model():
    def both(x):
        y, gradient = models.distance_with_gradient(x)
        return [y, x.sum()], [gradient, np.ones(len(x))]

    edges, exact = models.distance_bins(12)
    outputs = [{"of": 0, "edges": edges}, {"of": 1, "range": [0, 12], "bins": 4}]
    cheap = {"python": lambda x: [models.coarse_distance(x), x[1:].sum()], "cost": 0.1}
    keys = {"gradient": True, "cheap_model": cheap, "precision": 0.1, "progress": False}
    result = hpcmmc.run(both, [stats.norm()] * 12, responses=2, outputs=outputs, **keys)
    assert_right(result[0], exact, within=0.1, runs=100)
    assert_right(
        result[1], np.diff(stats.norm(0, 12**0.5).cdf([0, 3, 6, 9, 12])), within=0.1, runs=100
    )


def test_the_user_may_make_the_fine_runs(tmp_path):
    edges, exact = models.distance_bins(3)
    keys = {"cheap_model": {"python": models.coarse_distance, "cost": 0.1}, "precision": 0.1}
    study = hpcmmc.AskTell([stats.norm()] * 3, output=tmp_path / "r.h5", edges=edges, **keys)
    while len((asked := study.ask())[0]):
        study.tell(asked[0], [*map(models.distance, asked[1])])
    assert_right(study.result(), exact, within=0.1, runs=100)
    assert study.result().cheap_evaluations >= 11


@pytest.mark.benchmark
@pytest.mark.parametrize(
    ("arguments", "row"),
    [
        (
            ["bench_guided.py", "--only", "seepage", "--seeds", 1, 1, "--precision", 0.1],
            r"seepage \| \d",
        ),
        (["bench_field.py", "--quick"], r"\| 3 \| [\d,]+ \| 20 \|"),
    ],
)
def test_the_benchmarks_print_their_tables(arguments, row):
    done = launch(None, DRIVERS / arguments[0], *arguments[1:])
    assert done.returncode == 0, done.stderr
    assert re.search(row, done.stdout), done.stdout
