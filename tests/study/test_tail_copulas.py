"""t, Gumbel and Clayton copulas, against their definitions in many digits."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hpcmmc import InputError
from hpcmmc.laws.correlation import correlate
from hpcmmc.laws.variable import read_variables

KINDS = [{"copula": "gumbel"}, {"copula": "clayton"}, {"copula": "t", "df": 4}, {}]


def joined(*tables, count=3):
    variables = read_variables("x", {"distribution": "normal", "mean": 0, "std": 1, "size": count})
    return correlate(tuple(variables), [{"between": ["x"]} | table for table in tables])


def in_digits(law, x):
    return Decimal(law.cdf(x)) if x < 0 else 1 - Decimal(law.sf(x))


def conditional(kind, tau, first, second):
    """P(the second score is at most this, given the first)."""
    u, v = in_digits(stats.norm, first), in_digits(stats.norm, second)
    if kind == "clayton":
        theta = 2 * tau / (1 - tau)
        return u ** (-theta - 1) * (u**-theta + v**-theta - 1) ** (-1 / theta - 1)
    if kind == "gumbel":
        theta = 1 / (1 - tau)
        total = (-u.ln()) ** theta + (-v.ln()) ** theta
        slope = total ** (1 / theta - 1) * (-u.ln()) ** (theta - 1) / u
        return (-(total ** (1 / theta))).exp() * slope
    a, b = (np.sign(w) * stats.t.isf(stats.norm.sf(abs(w)), 4) for w in (first, second))
    rho = np.sin(np.pi * float(tau) / 2)
    t = (b - rho * a) / np.sqrt((4 + a * a) * (1 - rho**2) / 5)
    return in_digits(stats.t(5), t)


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("keys", KINDS[:3], ids=str)
def test_both_tails_are_right_to_a_score_of_8(keys, tau):
    z = np.array([(a, b) for a in (-8, -3, 0.1, 4, 8) for b in (-8, -1, 0.5, 8)], float)
    w = joined(keys | {"kendall": tau}, count=2).scores(z)
    with localcontext(prec=100):
        for (_, aim), (first, second) in zip(z, w, strict=True):
            below = conditional(keys["copula"], Decimal(tau), first, second)
            found = float(below if aim < 0 else 1 - below)
            assert found == pytest.approx(stats.norm.sf(abs(aim)), rel=1e-4, abs=0)


@pytest.mark.parametrize("keys", KINDS, ids=str)
def test_every_pair_has_its_kendall_and_every_score_is_normal(keys):
    w = joined(keys | {"kendall": 0.6}, count=4).scores(
        stats.norm.rvs(size=(20000, 4), random_state=0)
    )
    for first, second in ((0, 1), (0, 3), (2, 3)):
        assert stats.kendalltau(w[:, first], w[:, second])[0] == pytest.approx(0.6, abs=0.015)
    assert all(stats.kstest(column, "norm").pvalue > 1e-4 for column in w.T)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from(KINDS), st.floats(0.001, 0.95), st.integers(2, 6), st.integers(0, 99))
def test_the_map_has_an_inverse_and_no_row_depends_on_another(keys, tau, count, seed):
    copula = joined(keys | {"kendall": tau}, count=count).copula
    z = 3 * np.random.default_rng(seed).standard_normal((50, count))
    w = copula.scores(z)
    np.testing.assert_allclose(copula.normal(w), z, atol=1e-3 if "df" in keys else 1e-7)
    np.testing.assert_array_equal(copula.scores(z[7:10]), w[7:10])


@pytest.mark.parametrize("keys", KINDS, ids=str)
def test_the_pulls_are_those_of_the_maps_own_density(keys):
    copula = joined(keys | {"kendall": 0.4}).copula

    def log_density(w):
        rises = [copula.normal(w + step) - copula.normal(w - step) for step in 0.01 * np.eye(3)]
        return np.log(np.einsum("ini->ni", rises)).sum(axis=1) - (copula.normal(w) ** 2).sum(1) / 2

    w = copula.scores(np.array([[0.3, -1.0, 0.5], [4.0, 1.0, -0.5], [-4.0, 0.2, 1.0]]))
    slopes = [(log_density(w + s) - log_density(w - s)) / 0.004 for s in 0.002 * np.eye(3)]
    np.testing.assert_allclose(copula.pulls(w), -np.transpose(slopes), rtol=0.02, atol=0.02)


PAIR, OTHER = {"between": ["x[0]", "x[1]"]}, {"between": ["x[1]", "x[2]"]}
GUMBEL = {"copula": "gumbel", "kendall": 0.5}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([{"copula": "frank", "kendall": 0.5}], '"gumbel", "clayton"'),
        ([{"copula": "gumbel", "pearson": 0.5}], "given by kendall"),
        ([{"copula": "clayton", "kendall": -0.2}], "0 or more for a clayton"),
        ([{"copula": "t", "kendall": 0.5}], "needs df"),
        ([{"copula": "t", "kendall": 0.5, "df": 0.5}], "1 or more"),
        ([{"copula": "t", "kendall": -0.5, "df": 3}], "not positive definite"),
        ([GUMBEL | {"df": 4}], "goes with copula"),
        ([GUMBEL | {"kendall": 1}], "below 1"),
        ([{"copula": "gumbel", "theta": 2}], "Give 'kendall'"),
        ([GUMBEL | PAIR, OTHER | {"spearman": 0.3}], "joined by different copulas"),
        ([GUMBEL | PAIR, GUMBEL | OTHER], "one kendall for every pair"),
    ],
)
def test_a_bad_table_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        joined(*tables)
