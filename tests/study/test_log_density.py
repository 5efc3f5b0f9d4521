"""A joint law given by its log-density."""

import math

import numpy as np
import pytest
from scipy import stats
from study_tables import NORMAL, inputs_of

from hpcmmc import LogDensity
from hpcmmc.errors import InputError


def banana(x):
    return -0.5 * x[..., 0] ** 2 - 2 * (x[..., 1] - 0.5 * x[..., 0] ** 2) ** 2


def draws(law):
    inputs = inputs_of(law)
    return inputs.to_physical(inputs.draw(np.random.default_rng(1), 1000))


def follows(sample, cdf):
    return stats.kstest(sample, cdf).pvalue > 1e-4


def test_draws_follow_a_banana():
    a, b = draws(LogDensity(banana, ["a", "b"], vectorized=True)).T
    assert follows(a, stats.norm.cdf)
    assert follows(b - 0.5 * a**2, stats.norm(0, 0.5).cdf)
    assert not follows(b, stats.norm(0, 0.5).cdf)


def test_a_bent_and_tilted_law_is_straightened():
    def thin(x):
        a, b, c = x.T
        return -0.5 * (a**2 + ((b - a**2) / 0.3) ** 2 + ((c - 3 * a) / 0.1) ** 2)

    inputs = inputs_of(LogDensity(thin, start=[0, 0, 0], vectorized=True))
    z = inputs.draw(np.random.default_rng(1), 1000)
    spreads = np.sqrt(np.linalg.eigvalsh(np.cov(np.column_stack([z, z**2 / np.sqrt(2)]).T)))
    assert spreads.max() < 2 * spreads.min()
    x = inputs.to_physical(z)
    np.testing.assert_allclose(inputs.log_density(z), thin(x))
    np.testing.assert_allclose(inputs.to_normal(x), z, atol=1e-10)
    np.testing.assert_array_equal(inputs.marginals(inputs.scores(z)), x)
    np.testing.assert_array_equal(np.vstack([inputs.to_physical(row[None]) for row in z]), x)


def test_place_and_size_are_found_from_a_poor_start():
    exact = stats.norm([2e11, 1e-6], [1e9, 1e-8])
    x = draws(LogDensity(lambda x: exact.logpdf(x).sum(axis=1), start=[1e11, 0], vectorized=True))
    assert all(follows(column, stats.uniform.cdf) for column in exact.cdf(x).T)


def test_each_of_two_modes_gets_its_share():
    def two_modes(x):
        return np.logaddexp(np.log(3) - (x[:, 0] + 5) ** 2 / 2, -((x[:, 0] - 5) ** 2) / 2)

    x = draws(LogDensity(two_modes, start=[5], vectorized=True))
    assert abs(np.mean(x < 0) - 0.75) < 4 * np.sqrt(0.75 * 0.25 / len(x))


def test_the_function_is_never_called_outside_its_bounds():
    x = draws(LogDensity(lambda x: math.log(x[0]) - x[0], ["a"], low=0))
    assert follows(x[:, 0], stats.gamma(2).cdf)


def test_the_density_of_z_is_the_function_of_x_with_its_constants():
    table = {"python": lambda x: np.log(x[:, 1]) - x[:, 0] * x[:, 1], "vectorized": True}
    inputs = inputs_of({"rate": 3, "a": {"start": 1}}, log_density=table)
    z = inputs.to_normal(np.array([[3, 0.5], [3, 2], [3, -1], [4, 1]]))
    assert np.isnan(z[2:]).all()
    np.testing.assert_allclose(inputs.log_density(z[:2]), [np.log(0.5) - 1.5, np.log(2) - 6])
    assert inputs.log_density(np.array([[-50.0]])) == -np.inf
    assert inputs.copula.mixing is None
    median = inputs.to_physical(np.zeros((1, 1)))[0, 1]
    assert abs(stats.gamma(2, 0, 1 / 3).cdf(median) - 0.5) < 4 * 0.5 / np.sqrt(1000)


def test_the_same_law_is_standardised_alike_whatever_the_seed():
    law, z = LogDensity(banana, start=[0, 0], vectorized=True), np.ones((1, 2))
    first, second = (inputs_of(law, run={"seed": seed}) for seed in (1, 2))
    np.testing.assert_array_equal(first.to_physical(z), second.to_physical(z))
    assert "log-density banana" in first.table()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (LogDensity(banana), "names or a start"),
        (LogDensity(banana, ["a", "b"], start=[0]), "2 inputs but 1 values of start"),
        (LogDensity(banana, ["a", "a"]), "2 inputs are named a"),
        (LogDensity(banana, start=[0, 0], low=1), "from low to high"),
        (LogDensity(banana, start=[0] * 101), "limit of 100"),
        (LogDensity(lambda x: -np.inf, ["a"]), "not finite at the start, a = 0"),
        (LogDensity(lambda x: np.inf, ["a"]), r"\+inf at a = 0"),
        (LogDensity(lambda x: math.log(x[0] - 1), ["a"]), "raised ValueError.* at a = 0"),
        (LogDensity(lambda x: None, ["a"]), "returned None"),
        (LogDensity(lambda x: -(x**2), ["a", "b"]), "one number for a point"),
        (LogDensity(lambda x: -np.sum(x**2), ["a"], vectorized=True), "one number for each row"),
        (LogDensity(lambda x: -(x[0] ** 2), ["a", "b"]), "does not fall off along b"),
        (LogDensity(lambda x: -np.ptp(x, axis=1), ["a", "b"], vectorized=True), "not fall off"),
    ],
)
def test_an_unusable_density_is_refused(law, message):
    with pytest.raises(InputError, match=message):
        inputs_of(law)


def test_a_joint_law_takes_no_other_law():
    with pytest.raises(InputError, match="only start, low, high and size"):
        inputs_of({"a": NORMAL}, log_density={"python": banana})
    with pytest.raises(InputError, match="correlation cannot be added"):
        inputs_of(LogDensity(banana, ["a", "b"]), correlation=np.eye(2))
