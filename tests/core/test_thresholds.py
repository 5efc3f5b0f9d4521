"""Studies that ask for thresholds alone."""

import numpy as np
import pytest
from harness import assert_ended, assert_estimates, assert_right, benchmark
from test_rough import NORMAL, jitter, run

import hpcmmc
from hpcmmc.problems import PROBLEMS


def total(x):
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def assert_has(result, threshold, side, exact, within=0.05):
    found = (result.with_error.sf if side == "above" else result.with_error.cdf)(threshold)
    assert_estimates(found.value, found.error, exact, within=within)


@pytest.mark.parametrize(
    ("name", "most"),
    [("RP28", 25), ("RP8", 40), benchmark("late-mode", 40), benchmark("RP54", 80)],
)
def test_one_probability_takes_few_runs(name, most):
    problem = PROBLEMS[name]
    result = run(problem.model, problem.inputs, thresholds=[problem.threshold])
    assert result.setting("run", "precision") == 0.05 and not result.warnings
    assert_ended(result, runs=most)
    assert_has(result, problem.threshold, problem.side, problem.probability())


@pytest.mark.long
def test_all_four_branches_are_found():
    problem = PROBLEMS["four-branch"]
    result = run(problem.model, problem.inputs, thresholds=[0])
    assert_ended(result, runs=90)
    assert_has(result, 0, "below", problem.probability())
    tail = result.tail_samples(0)
    quadrants = (tail.x > 0) @ [1, 2]
    assert np.bincount(quadrants, tail.weight).min() > 0.05


@pytest.mark.long
def test_a_mode_that_three_inputs_bring_on_is_met():
    def model(x):
        return x[:, 0] + 8 * (x[:, 1:].min(axis=1) > 1.8)

    result = run(model, [NORMAL] * 4, thresholds=[4.5], budget=60)
    assert result.status == "budget"
    assert result.with_error.sf(4.5).interval[1] > NORMAL.sf(1.8) ** 3 > 10 * NORMAL.sf(4.5)


def test_other_questions_are_still_answered_and_a_resume_widens_the_study(tmp_path):
    keys = {"thresholds": [-3, 4], "output": tmp_path / "a.h5"}
    run(total, [NORMAL] * 3, **keys)
    first = hpcmmc.load(tmp_path / "a.h5")
    assert first.edges[0] < -3 and first.edges[-1] > 4 and len(first.probability) == 40
    assert_right(first, np.diff(NORMAL.cdf(first.edges)), within=0.15, runs=30)
    assert_has(first, -3, "below", NORMAL.cdf(-3))
    assert_has(first, 4, "above", NORMAL.sf(4))
    found = first.with_error.std()
    assert_estimates(found.value, found.error, 1.0, within=0.02)

    wide = run(total, [NORMAL] * 3, range=(-6, 6), bins=6, precision=0.04, resume=True, **keys)
    assert_right(wide, np.diff(NORMAL.cdf(np.arange(-6, 7, 2))), within=0.04, runs=70)
    kept = wide.evaluations.x[: first.true_evaluations]
    np.testing.assert_array_equal(kept, first.evaluations.x)
    assert len(wide.evaluations.y) == wide.true_evaluations > first.true_evaluations
    with pytest.raises(hpcmmc.InputError, match=r"output\.range was"):
        run(total, [NORMAL] * 3, resume=True, **keys)


def test_a_resume_may_ask_for_another_threshold(tmp_path):
    first = run(total, [NORMAL] * 2, thresholds=[2], output=tmp_path / "a.h5")
    again = run(total, [NORMAL] * 2, thresholds=[2], output=tmp_path / "a.h5", resume=True)
    assert again.thresholds == first.thresholds and again.steps == first.steps
    further = run(total, [NORMAL] * 2, thresholds=[6], output=tmp_path / "a.h5", resume=True)
    assert_ended(further, runs=first.true_evaluations + 20)
    assert_has(further, 6, "above", NORMAL.sf(6))


def test_a_threshold_that_y_cannot_pass_gets_a_bound_that_the_runs_support():
    result = run(lambda x: np.tanh(x[:, 0]), [NORMAL], thresholds=[2])
    (found,) = result.thresholds
    assert_ended(result, runs=100)
    assert found["above"] == 0 and result.guarantee <= found["above_interval"][1] <= 0.05


@pytest.mark.parametrize("method", ["mc", "mmc"])
def test_the_methods_without_a_surrogate_take_them_too(method):
    result = run(total, [NORMAL] * 2, thresholds=[2.5], method=method)
    assert_ended(result, runs=1_500_000)
    assert_has(result, 2.5, "above", NORMAL.sf(2.5))


@pytest.mark.long
def test_each_of_several_outputs_may_have_thresholds_alone():
    outputs = [{"of": 0, "thresholds": [3]}, {"of": 1, "thresholds": [-4]}]
    result = run(lambda x: x * [1, 2], [NORMAL] * 2, responses=2, outputs=outputs)
    assert_ended(result, runs=40)
    assert_has(result[0], 3, "above", NORMAL.sf(3))
    assert_has(result[1], -4, "below", NORMAL.cdf(-2))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"thresholds": []}, "asks for nothing"),
        ({"side": "above"}, "side goes with output.tail"),
        ({"method": "gp-mmc-2016"}, "thresholds alone .* give output.range"),
    ],
)
def test_what_cannot_go_with_them_is_refused_before_any_run(keys, cause):
    with pytest.raises(hpcmmc.InputError, match=cause):
        run(pytest.fail, [NORMAL], **{"thresholds": [1]} | keys)


@pytest.mark.long
def test_ending_on_the_budget_is_normal_and_twice_the_runs_give_what_was_said():
    def model(x):
        return total(x) + 0.3 * NORMAL.ppf(jitter(x))

    ratios = []
    for seed in (1, 2, 3):
        keys = {"thresholds": [1.5], "precision": 0.03, "seed": seed}
        few, many = (run(model, [NORMAL] * 2, budget=runs, **keys) for runs in (60, 120))
        assert (few.status, few.warnings, few.runs_needed) == ("budget", [], None)
        assert f"about {1 - few.narrowing:.0%} narrower" in " ".join(str(few).split())
        assert_has(many, 1.5, "above", NORMAL.sf(1.5 / 1.09**0.5), within=0.25)
        before, after = (np.ptp(each.thresholds[0]["above_interval"]) for each in (few, many))
        ratios.append(after / before / few.narrowing)
    assert 2 / 3 < np.exp(np.mean(np.log(ratios))) < 3 / 2
