"""Each answer against its closed form, on records whose masses are exact or disturbed at random."""

import dataclasses

import numpy as np
import pytest
from exact_records import UNSEEN, just_started, record_of, sum_of_two
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from hpcmmc import InputError, OutOfRange, Result
from hpcmmc.record import Distribution
from hpcmmc.report.summary import Questions, as_json, summarise
from hpcmmc.report.text import as_text

NORMAL = stats.norm()
GRID = np.linspace(-10.5, 10.5, 421)
LAWS = {
    "normal": (NORMAL, GRID),
    "far from zero": (stats.norm(1e6, 1e-3), 1e6 + 1e-3 * GRID),
    "tiny units": (stats.norm(0, 1e-30), 1e-30 * GRID),
    "lognormal": (stats.lognorm(1), np.exp(GRID)),
    "gumbel": (stats.gumbel_r(), np.linspace(-4, 55, 1201)),
}


def exact(name="normal", **options):
    return Result(record_of(*LAWS[name], **options))


def within(answer, truth, errors=3):
    return np.all(np.abs(answer.value - truth) <= errors * answer.error + 1e-12 * np.abs(truth))


@pytest.mark.parametrize("name", LAWS)
def test_tails_of_1e_20_hold_between_the_grid_edges(name):
    law, result = LAWS[name][0], exact(name)
    tails = np.geomspace(1e-20, 0.4, 57)
    low = law.ppf(tails)
    high = 1 / low if name == "lognormal" else law.isf(tails)  # SciPy 1.11 gives inf there
    for method, y in (("cdf", low), ("sf", high)):
        truth = getattr(law, method)(y)
        assert_allclose(getattr(result, method)(y), truth, rtol=0.02 if name == "gumbel" else 3e-3)
        assert within(getattr(result.with_error, method)(y), truth, 1)
    assert_allclose(law.cdf(result.ppf(tails)), tails, rtol=0.02)
    assert_allclose(law.sf(result.isf(tails)), tails, rtol=3e-3)
    assert within(result.with_error.isf(tails), high, 1)
    assert_allclose(result.pdf(high), law.pdf(high), rtol=0.01)
    assert within(result.with_error.pdf(low), law.pdf(low))


@pytest.mark.parametrize("name", LAWS)
def test_moments(name):
    law, result = LAWS[name][0], exact(name)
    mean, variance, skew, kurtosis = law.stats("mvsk")
    if name == "far from zero":  # where scipy's own arithmetic is not the better one
        variance = 1e-6
    assert result.mean() == pytest.approx(mean, rel=0, abs=1e-4 * np.sqrt(variance))
    assert result.var() / variance == pytest.approx(1, rel=2e-4)
    assert result.std() ** 2 / variance == pytest.approx(1, rel=2e-4)
    assert result.moment(2) / (variance + mean**2) == pytest.approx(1, rel=2e-4)
    assert result.moment(3, central=True) / variance**1.5 == pytest.approx(skew, abs=2e-3)
    assert result.moment(4, central=True) / variance**2 == pytest.approx(kurtosis + 3, rel=1e-3)


def test_cvar_and_reliability_index_on_both_sides():
    result, tails = exact(), np.array([0.05, 1e-9, 1e-18])
    truth = NORMAL.pdf(NORMAL.isf(tails)) / tails
    assert_allclose(result.cvar(tails), truth, rtol=1e-4)
    assert_allclose(result.cvar(tails, "below"), -truth, rtol=1e-4)
    y = np.array([-9.03, -1.01, 0.52, 9.03])
    assert_allclose(result.reliability_index(y), y, atol=1e-3)
    assert_allclose(result.reliability_index(y, "below"), -y, atol=1e-3)


def test_a_heavy_tail_is_followed_past_the_grid():
    law = stats.pareto(3)
    result = Result(record_of(law, np.geomspace(1, law.isf(1e-11), 600)))
    assert result.cvar(1e-9) == pytest.approx(1.5 * 1000, rel=1e-3)
    assert within(result.with_error.var(), law.var())
    for order in (3, 4):
        with pytest.raises(OutOfRange, match="may not exist"):
            result.moment(order)


def test_errors_match_the_scatter_of_repeated_estimates():
    questions = {
        "sf": ((4.321,), NORMAL.sf(4.321)),
        "pdf": ((-3.21,), NORMAL.pdf(3.21)),
        "isf": ((1e-9,), NORMAL.isf(1e-9)),
        "cvar": ((1e-9,), NORMAL.pdf(NORMAL.isf(1e-9)) / 1e-9),
        "reliability_index": ((5.55,), 5.55),
        "mean": ((), 0.0),
        "std": ((), 1.0),
    }
    results = [exact(noise=0.05, seed=seed).with_error for seed in range(30)]
    for method, (arguments, truth) in questions.items():
        answers = [getattr(result, method)(*arguments) for result in results]
        scores = [(answer.value - truth) / answer.error for answer in answers]
        # The root mean square of 30 standard normal scores is 1 +- 0.13.
        assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.45), method
        ratio = np.mean([answer.sampling_error / answer.surrogate_error for answer in answers])
        assert ratio == pytest.approx(0.8 / 0.6, rel=0.15), method


def test_bins_and_thresholds_are_sums_of_cells():
    edges = np.array([-9.0, -8.0, 0.3, 8.0, 9.0])
    result = exact(edges=edges, thresholds=[8.123])
    assert_allclose(result.probability[0], NORMAL.cdf(-8) - NORMAL.cdf(-9), rtol=1e-12)
    assert_allclose(result.probability[3], NORMAL.sf(8) - NORMAL.sf(9), rtol=1e-12)
    assert_allclose([result.below, result.above], NORMAL.sf(9), rtol=1e-12)
    assert_allclose(result.thresholds[0]["above"], NORMAL.sf(8.123), rtol=1e-12)
    assert result.thresholds[0]["above_error"] == 0
    assert result.thresholds[0]["below"] == pytest.approx(1)


def test_arrays_keep_their_shape_and_special_values_their_meaning():
    result = exact(noise=0.01)
    for method in ("pdf", "cdf", "sf", "ppf", "isf", "cvar", "reliability_index"):
        plain, full = getattr(result, method), getattr(result.with_error, method)
        assert isinstance(plain(0.25), float)
        assert plain([]).shape == (0,)
        assert full(np.full((2, 3), 0.25)).error.shape == (2, 3)
        assert full(0.25).value == plain(0.25)
        assert method == "cvar" or np.isnan(plain(np.nan))
    assert_allclose(result.cdf([-np.inf, np.inf]), [0, 1])
    assert_allclose(result.sf([-np.inf, np.inf]), [1, 0])
    assert_allclose(result.pdf([-np.inf, np.inf]), 0)


def test_atoms():
    result = exact(clip=(-1.0, 4.0), edges=np.arange(-3.0, 5.0), thresholds=[-1.0, 4.0])
    low, high = NORMAL.cdf(-1), NORMAL.sf(4)
    assert_allclose([[a["value"], a["probability"]] for a in result.atoms], [[-1, low], [4, high]])
    assert result.cdf(-1) == pytest.approx(low)
    assert result.sf(np.nextafter(4, 0)) == pytest.approx(high)
    assert [result.ppf(1e-9), result.ppf(0.15), result.isf(1e-9), result.cvar(1e-9)] == [
        -1,
        -1,
        4,
        4,
    ]
    assert result.pdf(-0.99) == pytest.approx(NORMAL.pdf(0.99), rel=0.05)
    assert result.pdf(-1.01) == 0
    assert result.mean() == pytest.approx(-low + 4 * high + NORMAL.pdf(1) - NORMAL.pdf(4), abs=1e-5)
    part_atom = (4 * high + NORMAL.pdf(NORMAL.isf(1e-4)) - NORMAL.pdf(4)) / 1e-4
    assert result.cvar(1e-4) == pytest.approx(part_atom, rel=1e-4)
    # The last bin is closed, so it holds the atom at its end.
    assert result.probability[-1] == pytest.approx(NORMAL.sf(3))
    assert (result.above, result.above_error) == (0, UNSEEN)
    assert result.not_reached.tolist() == [0, 1]
    assert result.standard_error[0] == UNSEEN
    assert (result.thresholds[1]["above"], result.thresholds[1]["above_error"]) == (0, UNSEEN)


def test_an_empty_sliver_does_not_blur_its_neighbours():
    record = record_of(NORMAL, np.sort([*GRID, 2.00001]))
    mass = record.distribution.mass
    mass[np.searchsorted(record.distribution.grid, 2.00001)] = 0
    answers, y = Result(record).with_error, np.linspace(1.9, 2.1, 21)
    for answer in (answers.sf(y), answers.pdf(y)):
        assert np.all(answer.error < 0.005 * answer.value)


def test_a_tail_is_answered_as_far_as_the_chains_resolved_it():
    record = record_of(stats.truncnorm(-8, 8), GRID, noise=0.01, unseen=1e-6)
    answers = Result(record).with_error
    assert within(answers.cvar(1e-9), NORMAL.pdf(NORMAL.isf(1e-9)) / 1e-9)
    assert answers.sf(9).error == pytest.approx(1e-6)
    sampling = record.distribution.sampling
    sampling[:, 1:-2][:, record.distribution.grid[1:] > 5.5] *= np.arange(32)[:, None] % 2 * 2
    with pytest.raises(OutOfRange, match="at least 5"):
        Result(record).isf(1e-9)


def test_a_bound_inside_a_cell_is_within_the_errors():
    law = stats.uniform(0.013, 0.971)
    result = Result(record_of(law, np.linspace(-0.1, 1.1, 121))).with_error
    y = np.linspace(0, 1, 333)
    assert within(result.sf(y), law.sf(y), 4)
    inside = y[law.pdf(y) > 0]
    assert within(result.pdf(inside), law.pdf(inside))
    assert within(result.isf([1e-3, 1e-9]), law.isf([1e-3, 1e-9]))
    assert within(result.cvar(1e-9), 0.984)
    assert within(result.mean(), law.mean())


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(0.011, 0.4), st.floats(0.3, 0.6), st.sampled_from([1e-4, 1e-9, 1e-13]))
def test_a_bounded_y_has_a_cvar_wherever_its_bounds_fall(low, width, tail):
    grid = np.linspace(-0.1, 1.1, 121)
    result = Result(record_of(stats.uniform(low, width), grid)).with_error
    for side, bound in (("below", low), ("above", low + width)):
        found = result.cvar(tail, side)
        assert within(found, bound + (0.5 - (side == "above")) * tail * width)
        assert found.error < 0.011


def test_questions_beyond_the_range_get_bounds_that_hold():
    result = Result(record_of(NORMAL, np.linspace(-4, 4, 161)))
    for method, argument, truth in (
        ("sf", 6.0, NORMAL.sf(6)),
        ("cdf", -6.0, NORMAL.sf(6)),
        ("isf", 1e-9, NORMAL.isf(1e-9)),
        ("ppf", 1e-9, NORMAL.ppf(1e-9)),
        ("ppf", 1 - 1e-9, NORMAL.isf(1e-9)),
        ("cvar", 1e-9, 6.156),
        ("reliability_index", 6.0, 6.0),
        ("reliability_index", -6.0, -6.0),
    ):
        with pytest.raises(OutOfRange) as refusal:
            getattr(result, method)(argument)
        assert refusal.value.at_least <= truth <= refusal.value.at_most
        assert np.isfinite([refusal.value.at_least, refusal.value.at_most]).any()
    with pytest.raises(OutOfRange, match="beyond the range covered, -4 to 4"):
        result.pdf([0, 5])
    assert within(result.with_error.cdf(6), NORMAL.cdf(6))
    assert within(result.with_error.var(), 1)
    with pytest.raises(OutOfRange, match="depends on y above 1"):
        Result(record_of(NORMAL, np.linspace(-8, 1, 91))).mean()


def test_where_no_sample_got_there_is_a_bound_and_no_quantile():
    result = Result(record_of(stats.truncnorm(-4, 4), GRID, unseen=3e-5))
    with pytest.warns(RuntimeWarning, match="at most 3e-05"):
        assert result.sf(5) == 0
    assert result.with_error.sf(5).error == pytest.approx(3e-5)
    assert np.all(result.with_error.cdf([-4.0, -3.99999]).error > 3e-6)
    with pytest.raises(OutOfRange, match=r"at least 3\.9"):
        result.isf(1e-9)
    with pytest.raises(OutOfRange, match=r"at least 4\.01"):
        result.reliability_index(5)


@pytest.mark.parametrize("policy", ["exclude", "above", "below"])
def test_failed_runs_count_where_the_policy_puts_them(policy):
    result = exact(failed=1e-3, on_failure=policy, thresholds=[4.0])
    up, down = 1e-3 * (policy == "above"), 1e-3 * (policy == "below")
    assert result.failure_probability == pytest.approx(1e-3)
    assert result.thresholds[0]["above"] == pytest.approx(0.999 * NORMAL.sf(4) + up)
    assert result.cdf(-4) == pytest.approx(0.999 * NORMAL.sf(4) + down)
    total = result.below + result.probability.sum() + result.above
    assert total == pytest.approx(0.999 + up + down)
    assert result.isf(0.01) == pytest.approx(NORMAL.isf((0.01 - up) / 0.999), abs=1e-3)
    assert result.cdf(result.ppf(0.9)) == pytest.approx(0.9)
    assert result.var() == pytest.approx(1, rel=1e-4)
    if policy == "above":
        for question in (result.isf, result.cvar):
            with pytest.raises(OutOfRange, match='on_failure = "above"'):
                question(1e-4)
    else:
        assert result.cvar(1e-4) == pytest.approx(3.9582, abs=1e-3)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("ppf", (99,), "between 0 and 1"),
        ("cvar", (0.99,), "for the 99% level give 0.01"),
        ("cvar", (0.01, "up"), '"above" or "below"'),
        ("moment", (1.5,), "whole number"),
        ("sf", ("high",), "expected a number"),
        ("tail_samples", (np.nan,), "finite number"),
    ],
)
def test_bad_arguments(method, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(exact(), method)(*arguments)


def test_a_run_with_no_estimate_says_so():
    result = Result(just_started())
    assert np.isnan(result.probability).all() and len(result.probability) == 10
    with pytest.raises(OutOfRange, match="no estimate yet"):
        result.sf(1)


@st.composite
def ragged_results(draw):
    """Few cells with gaps, atoms, wild masses and replicates that dip under zero."""
    edges = np.array(sorted(draw(st.sets(st.integers(-50, 50), min_size=2, max_size=8))), float)
    atoms = draw(st.lists(st.sampled_from(edges.tolist()), max_size=3))
    grid = np.unique([*edges, *np.nextafter([*atoms, edges[-1]], np.inf)])
    weights = st.sampled_from([0.0, 0.0, 1e-200, 1e-20, 1e-3, 0.3, 1.0])
    size = len(grid) + 2
    mass = np.array(draw(st.lists(weights, min_size=size, max_size=size).filter(any)))
    mass /= mass.sum()
    rows = mass * np.random.default_rng(0).normal(1, 0.7, (3, size))
    distribution = Distribution(grid, mass, rows, rows[:0], np.full(size, 1e-9))
    policy = draw(st.sampled_from(["exclude", "above", "below"]))
    changes = {"edges": edges, "thresholds": edges[:1], "on_failure": policy}
    return Result(dataclasses.replace(BASE, distribution=distribution, **changes))


BASE = sum_of_two(samples=None)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(ragged_results())
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_distribution_gives_consistent_answers_or_refusals(result):
    y = np.linspace(result.edges[0], result.edges[-1], 41)
    below, above = result.with_error.cdf(y), result.with_error.sf(y)
    excluded = result.failure_probability * (result.record.on_failure == "exclude")
    assert_allclose(below.value + above.value + excluded, 1)
    assert np.all(np.diff(below.value) >= -1e-12 * below.value[1:])
    assert np.all(np.diff(above.value) <= 1e-12 * above.value[1:])
    density = result.with_error.pdf(y)
    assert np.all(density.value >= 0) and np.isfinite(density.error + above.error).all()
    summary = summarise(result, Questions([y[7], 99], [0.3], [1e-5], [0.1], [y[7]]))
    for row in (*summary["moments"].values(), *summary["answers"]):
        assert row["note"] or np.isfinite(row["value"] + row["error"]), row
        if row["quantity"] == "ppf" and not row["note"]:
            assert result.cdf(row["value"]) >= 0.3 - 1e-9
    assert "NaN" not in as_json(summary) and "nan" not in as_text(summary)
