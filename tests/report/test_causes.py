"""Tail samples and the ranking of the inputs, on weighted draws of known models."""

import dataclasses

import numpy as np
import pytest
from exact_records import spread_samples, sum_of_two
from scipy import integrate, stats

from hpcmmc import OutOfRange, Result

NAMES = ("a", "b", "c")


def result_of(model, **changes):
    samples = spread_samples(model, 3)
    return Result(sum_of_two(samples=samples, names=NAMES, random_names=NAMES, **changes))


def ranked(result, *arguments):
    return {cause.name: cause for cause in result.tail_causes(*arguments)}


def test_tail_samples_have_the_conditional_law():
    result = result_of(lambda z: z[:, 0])
    for threshold, sign in ((4, 1), (-4, -1)):
        tail = result.tail_samples(threshold)
        assert tail.weight.sum() == pytest.approx(1) and np.all(sign * tail.y >= 4)
        law = stats.truncnorm(4, np.inf)
        error = law.std() * np.linalg.norm(tail.weight)
        assert tail.weight @ tail.x[:, 0] == pytest.approx(sign * law.mean(), abs=4 * error)
    assert np.all(result.tail_samples(4, "below").y <= 4)


def test_the_displacement_is_the_wasserstein_distance():
    def squared_move(u):
        return (stats.truncnorm.ppf(u, 3, np.inf) - stats.norm.ppf(u)) ** 2

    cause = result_of(lambda z: z[:, 0]).tail_causes(3)[0]
    exact = np.sqrt(integrate.fixed_quad(squared_move, 0, 1, n=400)[0])
    assert (cause.name, cause.displacement) == ("a", pytest.approx(exact, rel=0.01))
    assert cause.median == pytest.approx(stats.truncnorm.median(3, np.inf), abs=0.03)


def test_a_linear_mode_gives_the_form_factors():
    found = ranked(result_of(lambda z: z @ [0.6, -0.8, 0]), 4.5)
    assert list(found) == ["b", "a", "c"]
    assert found["b"].importance == pytest.approx(0.64, abs=4 * found["b"].importance_error)
    assert found["b"].importance_error < 0.02 and found["c"].importance < 0.005
    assert found["b"].mean_score < -3 and found["a"].mean_score > 2


def test_an_input_that_matters_at_both_ends_is_found():
    first = result_of(lambda z: np.abs(z[:, 2]) + 0.2 * z[:, 0]).tail_causes(4)[0]
    assert first.name == "c" and first.importance > 0.9
    assert abs(first.mean_score) < 0.5 and min(first.share_high, first.share_low) > 0.4


def test_each_of_two_modes_is_found():
    found = ranked(result_of(lambda z: z[:, :2].max(axis=1)), 4)
    for name in "ab":
        assert found[name].importance == pytest.approx(0.5, abs=4 * found[name].importance_error)
    assert found["c"].importance < 0.005


def test_a_joint_law_is_compared_with_its_own_marginals():
    samples = spread_samples(lambda z: z[:, 0], 3)
    skewed = dataclasses.replace(samples, x=np.exp(samples.x * [0.1, 2, 2]), z=samples.z[:, ::-1])
    study = {"log_density": {"python": "law.py:f"}}
    result = Result(sum_of_two(samples=skewed, names=NAMES, random_names=NAMES, study=study))
    assert ranked(result, 3)["a"].importance > 0.99


def test_failed_runs_are_in_the_tail_that_the_policy_names():
    def model(z):
        return np.where(z[:, 1] > 3, np.nan, z[:, 0])

    assert result_of(model, on_failure="above").tail_causes(4)[0].name == "b"
    assert result_of(model, on_failure="exclude").tail_causes(4)[0].name == "a"


def test_too_few_samples_are_refused():
    result = result_of(lambda z: z[:, 0])
    with pytest.raises(OutOfRange, match="too few"):
        result.tail_causes(7.5)
    with pytest.raises(OutOfRange, match="no stored sample"):
        result.tail_samples(50)
