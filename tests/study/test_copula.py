"""The Gaussian copula against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from study_tables import NORMAL, inputs_of, law

from hpcmmc.errors import InputError


def pair(a, b, **kind):
    return {"between": [a, b], **kind}


def score_correlation(first, second, **kind):
    mixing = inputs_of([first, second], correlation=[pair("x0", "x1", **kind)]).copula.mixing
    return (mixing @ mixing.T)[0, 1]


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(0.05, 1.5), st.floats(0.05, 1.5), st.floats(0.01, 0.99), st.sampled_from([-1, 1]))
def test_nataf_for_lognormals(s, t, size, sign):
    pearson = np.expm1(sign * size * s * t) / np.sqrt(np.expm1(s * s) * np.expm1(t * t))
    found = score_correlation(stats.lognorm(s), stats.lognorm(t, 5, 3), pearson=pearson)
    assert found == pytest.approx(sign * size, abs=1e-9)


def test_nataf_for_uniforms():
    uniform = stats.uniform(3, 2)
    assert score_correlation(uniform, uniform, pearson=0.6) == pytest.approx(2 * np.sin(np.pi / 10))
    mixed = score_correlation(uniform, stats.norm(), pearson=-0.6)
    assert mixed == pytest.approx(-0.6 * np.sqrt(np.pi / 3))


def test_pearson_holds_for_tabulated_laws():
    inputs = inputs_of([stats.gamma(2), stats.t(6)], correlation=[[1, 0.7], [0.7, 1]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    x = inputs.to_physical(np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2))
    covariance = np.cov(x.T, aweights=np.outer(weights, weights).ravel())
    assert covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) == pytest.approx(0.7, abs=1e-7)


def test_spearman_is_the_rank_correlation_of_the_draws():
    inputs = inputs_of([stats.cauchy(), stats.expon()], correlation=pair("x0", "x1", spearman=0.6))
    x = inputs.to_physical(inputs.draw(np.random.default_rng(1), 200_000))
    assert abs(stats.spearmanr(x).statistic - 0.6) < 4 / np.sqrt(len(x))


def test_pairs_matrices_and_vectors_say_the_same():
    entries = {"L": 1, "c": law("gumbel", mean=1, std=1, size=3)}
    matrix = np.full((3, 3), 0.4) + 0.6 * np.eye(3)
    pairs = [pair(f"c[{i}]", f"c[{j}]", pearson=0.4) for i, j in ((1, 0), (0, 2), (1, 2))]
    expected = inputs_of(entries, correlation=pairs)
    for same in (matrix, {"pearson": matrix.tolist()}, [{"between": "c", "pearson": 0.4}]):
        inputs = inputs_of(entries, correlation=same)
        assert inputs.describe() == expected.describe()
        np.testing.assert_array_equal(inputs.copula.mixing, expected.copula.mixing)
    assert "c[0] and c[2]: Pearson correlation 0.4" in expected.table()


def test_a_row_maps_to_the_same_bits_in_any_batch_and_back():
    entries = {"c": NORMAL | {"size": 17}, "g": stats.gamma(3), "s": stats.lognorm(0.4)}
    inputs = inputs_of(entries, correlation={"between": ["c", "g", "s"], "spearman": 0.3})
    z = inputs.draw(np.random.default_rng(2), 70)
    x = inputs.to_physical(z)
    np.testing.assert_array_equal(np.vstack([inputs.to_physical(row[None]) for row in z]), x)
    np.testing.assert_array_equal(inputs.to_physical(np.asfortranarray(z)), x)
    np.testing.assert_allclose(inputs.to_normal(x), z, atol=1e-8)


ENTRIES = dict.fromkeys("abcd", NORMAL) | {"L": 1, "t": stats.t(2)}
ENTRIES |= dict.fromkeys("pqr", stats.lognorm(1))


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (
            [
                pair("a", "b", pearson=0.1),
                pair("a", "c", pearson=0.9),
                pair("c", "d", pearson=0.9),
                pair("a", "d", pearson=-0.9),
            ],
            "among a, c, d cannot hold together",
        ),
        ({"between": ["p", "q", "r"], "pearson": -0.3}, "among p, q, r fit no Gaussian copula"),
        (pair("p", "q", pearson=-0.5), r"p and q .* only -0\.3679 to 1"),
        (pair("a", "t", pearson=0.5), "t has no finite variance.*spearman"),
        (pair("a", "b", pearson=1), "a and b is 1; it must be above -1 and below 1"),
        (pair("a", "b", pearson=[[1, 0.5], [0.4, 1]]), "symmetric"),
        (pair("a", "b", pearson=[[2, 0.5], [0.5, 1]]), "diagonal"),
        (pair("a", "b", pearson=[0.5]), "2 x 2 matrix for a, b"),
        (pair("a", "b", pearson=np.nan), "finite"),
        (pair("a", "b", pearson=0.1, spearman=0.1), "exactly one"),
        (pair("a", "aa", pearson=0.1), "'aa', which is no input. Did you mean 'a'"),
        (pair("a", "L", pearson=0.1), "L, a constant"),
        (pair("a", "a", pearson=0.1), "different inputs"),
        ([pair("a", "b", pearson=0.1), pair("b", "a", spearman=0.1)], "given twice"),
        ({"pearson": 0.1}, "needs between"),
        (0.5, "must be a table"),
    ],
)
def test_an_impossible_correlation_is_refused(correlation, message):
    with pytest.raises(InputError, match=message):
        inputs_of(ENTRIES, correlation=correlation)
