"""The surrogate's fast paths against dense algebra, and the structures that it must find."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from harness import assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from hpcmmc.design.points import greedy_variance_reduction, latin
from hpcmmc.surrogate.batches import evenly
from hpcmmc.surrogate.choice import learn
from hpcmmc.surrogate.kinds import planes
from hpcmmc.surrogate.kinds.envelope import Envelope
from hpcmmc.surrogate.kinds.patches import Patches, in_patches
from hpcmmc.surrogate.kinds.piecewise import Piecewise
from hpcmmc.surrogate.kinds.smooth import Smooth, condition
from hpcmmc.surrogate.kriging import predict
from hpcmmc.surrogate.kriging.kernel import OFFSET, Kernel, negative_log_likelihood, tune
from hpcmmc.surrogate.kriging.process import GaussianProcess
from hpcmmc.surrogate.misfit import least_misfit, misfit
from hpcmmc.surrogate.model import UNFITTED, Surrogate
from hpcmmc.surrogate.partition import candidate_partitions
from hpcmmc.surrogate.regressor import Observations, draws
from hpcmmc.surrogate.rounding import Rounding
from hpcmmc.surrogate.space import Space
from hpcmmc.surrogate.transforms import Warp, candidate_warps
from hpcmmc.tuning import TUNING

QUICK = settings(derandomize=True, deadline=None, max_examples=25)
SHAPES = st.integers(0, 999), st.integers(1, 8), st.integers(1, 40), st.integers(0, 2)


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


def example(seed, d, n, smoothness):
    rng = np.random.default_rng(seed)
    stretch = rng.normal(size=(seed % 3, d)) / 3
    kernel = Kernel(rng.uniform(-5, 0, 5), rng.uniform(-1, 0, d), stretch, smoothness)
    return kernel, rng.normal(size=(n, d)), rng.normal(size=n), 2 * rng.normal(size=(11, d))


def twin(kernel, u, v):
    linear, square, cross, rough, _ = kernel.variances
    nu = (1.5, 2.5, 4.5)[kernel.smoothness]
    r = cdist(kernel.mapped(u), kernel.mapped(v)) + 1e-12
    matern = 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)
    trend = linear * u @ v.T + square * u**2 @ (v**2).T + cross * (u @ v.T) ** 2
    return OFFSET + trend + rough * matern


def exactly(u, t):
    return Observations(u, t, np.zeros(len(t), int))


def learned(function, d=3, n=60):
    """A surrogate of n runs, with its and the true y at other points."""
    rng, space = np.random.default_rng(0), Space.of(d, None, lambda scores: scores)
    z, others = 2 * latin(n, d, rng), rng.normal(size=(500, d))
    surrogate = learn(UNFITTED, space, z, function(z), rng)
    return surrogate, np.clip(surrogate.mean(space, others), *surrogate.limits), function(others)


@QUICK
@given(*SHAPES)
def test_prediction_and_likelihood_match_dense_algebra(seed, d, n, smoothness):
    kernel, u, t, points = example(seed, d, n, smoothness)
    matrix, across = twin(kernel, u, u) + np.diag(kernel.noise(u)), twin(kernel, points, u)
    variance = np.diag(twin(kernel, points, points) - across @ np.linalg.solve(matrix, across.T))
    process = GaussianProcess.fit(kernel, exactly(u, t))
    mean, spread = process.moments(points)
    exact = across @ np.linalg.solve(matrix, t)
    assert np.all(np.abs(mean - exact) < TUNING.single_error * spread)
    with patch("hpcmmc.surrogate.kriging.mean.TUNING", replace(TUNING, single_error=0)):
        np.testing.assert_allclose(replace(process).mean(points), exact, atol=1e-6)
    np.testing.assert_allclose(spread**2, variance + kernel.noise(points), rtol=1e-6)
    evidence = stats.multivariate_normal(cov=matrix).logpdf(t)
    np.testing.assert_allclose(
        [process.evidence, -negative_log_likelihood(kernel, u, t)[0]], evidence, rtol=1e-7
    )
    np.testing.assert_array_equal(process.mean(points[3:]), mean[3:])


@QUICK
@given(*SHAPES)
def test_the_gradient_of_the_fit_matches_differences(seed, d, n, smoothness):
    kernel, u, t, _ = example(seed, d, n, smoothness)

    def cost(values):
        return (
            negative_log_likelihood(kernel.with_flat(values), u, t)[0]
            + kernel.with_flat(values).penalty()[0]
        )

    steps = 1e-5 * np.eye(len(kernel.flat()))
    differences = [(cost(kernel.flat() + h) - cost(kernel.flat() - h)) / 2e-5 for h in steps]
    gradient = negative_log_likelihood(kernel, u, t)[1] + kernel.penalty()[1]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-3)


def test_draws_have_the_posterior_moments():
    kernel, u, t, points = example(1, 3, 20, 1)
    process = GaussianProcess.fit(kernel, exactly(u, t))
    mean, spread = process.moments(points)
    scores = (draws(process, points, np.random.default_rng(0), 4000)[::2] - mean) / spread
    assert_agrees(scores.mean(axis=0), 4000**-0.5, 0)
    assert_agrees(scores.std(axis=0), 8000**-0.5, 1)


def test_one_bound_gives_the_truncated_normal_and_draws_keep_it():
    kernel, u = Kernel.start(2), np.ones((1, 2))
    process = GaussianProcess.fit(kernel, Observations(u, np.array([1.0]), np.array([1])))
    prior = np.sqrt(kernel.diagonal(u)[0])
    law = stats.truncnorm(1 / prior, np.inf, scale=prior)
    np.testing.assert_allclose(np.ravel(process.moments(u)), [law.mean(), law.std()], rtol=1e-4)
    assert process.evidence == pytest.approx(stats.norm.logsf(1 / prior))
    assert draws(process, u, np.random.default_rng(0), 500).min() > 0.99


def test_coordinates_match_numpy():
    mixing, z = np.array([[1, 0], [0.6, 0.8]]), np.random.default_rng(0).normal(size=(50, 2))
    nodes = np.linspace(-6, 6, 25)
    found = predict.coordinates(z, mixing, np.array([nodes**3] * 2), 6.0)
    np.testing.assert_allclose(found, np.interp(z @ mixing.T, nodes, nodes**3))


@QUICK
@given(st.integers(0, 999), st.sampled_from([np.exp, np.tanh, np.sinh, lambda z: -np.exp(z)]))
def test_every_warp_increases_inverts_and_knows_its_slope(seed, shape):
    y = np.sort(shape(2 * np.random.default_rng(seed).normal(size=30)))
    for warp in candidate_warps(y):
        t, h = warp.forward(y), 1e-5 * np.minimum(np.abs(y), np.abs(1 - np.abs(y)))
        assert np.all(np.diff(t) > 0)
        np.testing.assert_allclose(warp.backward(t), y, atol=1e-7 * np.ptp(y))
        slopes = (warp.forward(y + h) - warp.forward(y - h)) / (2 * h)
        assert warp.log_slope(y) == pytest.approx(np.log(slopes).sum(), abs=0.3)


@pytest.mark.parametrize("form", [".2f", ".0f", ".2e"])
def test_rounding_is_copied_to_the_bit(form):
    y = np.random.default_rng(0).lognormal(2, 1.5, 400)
    printed = np.array([float(format(value, form)) for value in y])
    np.testing.assert_array_equal(Rounding.of(printed[:40])(y), printed)
    assert Rounding.of(y) is None


@QUICK
@given(st.integers(0, 999), st.floats(0.002, 0.7), st.floats(-5, 5))
def test_any_step_is_found(seed, step, origin):
    y = np.random.default_rng(seed).normal(0, 2, 300)
    stepped = origin + np.rint((y - origin) / step) * step
    np.testing.assert_allclose(Rounding.of(stepped[:30])(y), stepped, atol=1e-5)
    assert Rounding.of(y[: 4 + seed % 30]) is None


@pytest.mark.parametrize(
    "function",
    [
        lambda z: np.full(len(z), 2.5),
        lambda z: 1e9 + z @ [1, 2, 3],
        lambda z: z[:, 0] * z[:, 1] + z[:, 2] ** 2,
        lambda z: -1e-30 * np.exp(z @ [1, 0.5, 0]),
        lambda z: np.linalg.norm(z, axis=1),
        lambda z: np.clip(z.sum(axis=1), -1, 2),
    ],
    ids=["constant", "linear", "quadratic", "exponential", "norm", "clipped"],
)
def test_simple_models_are_learned_exactly(function):
    _, found, true = learned(function)
    np.testing.assert_allclose(found, true, rtol=0, atol=1e-4 * np.ptp(true))


def test_modes_that_each_have_their_own_curve_are_told_apart():
    surrogate, found, true = learned(lambda z: (z + [0.2, 0, -0.1] * z**2).max(axis=1))
    assert isinstance(surrogate.regressor, Envelope) and len(surrogate.regressor.modes) == 3
    np.testing.assert_allclose(found, true, atol=1e-3)


@pytest.mark.parametrize("power", [1.5, 2, 3])
def test_what_grows_as_a_power_past_its_onset_is_fitted_exactly(power):
    _, found, true = learned(lambda z: np.maximum(z.sum(axis=1) - 1, 0) ** power, n=40)
    np.testing.assert_allclose(found, true, rtol=1e-3, atol=1e-4)


@pytest.mark.long
def test_the_transform_holds_for_runs_that_its_search_leaves_out():
    rng, space = np.random.default_rng(0), Space.of(1, None, lambda scores: scores)
    z = rng.normal(size=(TUNING.search_runs + 1, 1))
    y = np.exp(z[:, 0])
    y[np.setdiff1d(np.arange(len(y)), evenly(len(y), TUNING.search_runs))] = -0.01
    assert learn(UNFITTED, space, z, y, rng).warp.covers(y)


def test_a_y_that_underflows_once_is_still_fitted_in_its_logarithm():
    rng, space = np.random.default_rng(0), Space.of(2, None, lambda scores: scores)
    z, others = np.vstack([rng.normal(size=(30, 2)), [[-6, -6]]]), rng.normal(size=(100, 2))
    y = np.exp(50 * z.sum(axis=1) - 300)
    surrogate = learn(UNFITTED, space, z, y, rng)
    assert np.sum(y == 0) == 1 and not surrogate.regions
    inner = others[np.abs(others.sum(axis=1)) < 1]
    assert np.log(surrogate.mean(space, inner)) == pytest.approx(
        50 * inner.sum(axis=1) - 300, abs=2
    )


@pytest.mark.parametrize("dummy", [[], [1e200], [-999.0] * 2])
def test_among_many_decades_only_a_true_dummy_is_set_apart(dummy):
    y = np.append(10.0 ** np.array([-60, -52, -47, -41, -33, -20, -8]), dummy)
    z = np.random.default_rng(0).normal(size=(len(y), 2))
    assert candidate_partitions(z, y, (-np.inf, np.inf))[0].values == tuple(dummy[:1])


def test_a_y_that_passes_the_range_steeply_but_smoothly_gets_no_region():
    rng, space = np.random.default_rng(0), Space.of(2, None, lambda scores: scores)
    z = np.vstack([rng.normal(size=(30, 2)).clip(-1.5, 1.5), [[3, 2.5], [2.5, 3.2]]])
    y, asked = np.exp(z.sum(axis=1) + 0.1 * np.sin(z[:, 0])), (0.0, 20.0)
    assert len(candidate_partitions(z, y, asked)) == 2
    assert not learn(UNFITTED, space, z, y, rng, asked=asked).regions


def test_an_inputs_own_values_have_none_between_the_modes_of_its_law():
    def two_modes(scores):
        return scores + 30 * (scores > 3.7012)

    z = 3.7012 + np.outer([-1, 1], np.geomspace(1e-9, 1, 50)).reshape(-1, 1)
    found = Space.of(1, None, two_modes).coordinates(z, physical=True)
    np.testing.assert_allclose(found, two_modes(z), atol=0.01)
    assert not Space.of(1, None, np.exp).sharp and not Space.of(1, None, special.ndtr).sharp


def test_a_point_that_would_hardly_ever_tell_anything_is_not_chosen_first():
    draws = np.random.default_rng(0).random((800, 2)) < [0.005, 0.5]
    assert greedy_variance_reduction(1.0 * draws, np.array([3.0, 1.0]), 1, 0) == [1]


def limiter_on_a_curved_index(z):
    index = z.sum(axis=1) / 2 + 0.15 * z[:, 0] * z[:, 1]
    return index - index.clip(0, 1) + 0.1 * z[:, 2]


def wave_along_no_axis(z):
    return np.sin(z @ [0.5, -0.4, 0.5, 0.3, 0.4]) + z[:, 0] / 2


@pytest.mark.parametrize(
    ("function", "d", "n"), [(limiter_on_a_curved_index, 4, 150), (wave_along_no_axis, 5, 35)]
)
def test_a_feature_of_one_index_is_followed(function, d, n):
    _, found, true = learned(function, d, n)
    assert np.mean(np.abs(found - true)) < 0.01 * true.std()


def test_glitches_do_not_blur_the_fit_of_the_other_runs():
    rng, space = np.random.default_rng(0), Space.of(3, None, lambda scores: scores)
    z, others = 2 * latin(120, 3, rng), rng.normal(size=(500, 3))
    y, true = (np.sin(each[:, 0] / 2) + each[:, 1] for each in (z, others))
    y[::20] += rng.choice([-1, 1], 6) * rng.uniform(0.3, 1, 6)
    assert np.mean(np.abs(learn(UNFITTED, space, z, y, rng).mean(space, others) - true)) < 1e-3


def test_a_jump_is_found():
    surrogate, found, true = learned(lambda z: z[:, 0] + 3 * (z[:, 1] > 1))
    assert isinstance(surrogate.regressor, Piecewise)
    assert np.mean(np.abs(found - true) < 1e-3) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_gap_in_y_tells_the_sides_of_a_jump_between_curved_pieces(seed):
    u = np.random.default_rng(seed).normal(size=(200, 3))
    over = u[:, 0] + np.sin(2 * u[:, 1]) * u[:, 2]
    t = np.where(over > 0, 1.6 + over, np.exp(over))
    assert any(np.array_equal(guess, over > 0) for guess in planes.guess_jumps(u, t))


def test_a_smooth_law_seldom_has_such_a_gap():
    rng = np.random.default_rng(0)
    assert sum(len(planes._at_gap(rng.gumbel(size=200))) for _ in range(200)) < 30


def test_a_fit_whose_evidence_collapses_is_searched_anew():
    rng, space = np.random.default_rng(0), Space.of(2, None, lambda scores: scores)
    z = rng.normal(size=(66, 2))
    y = np.sin(z[:, 0]) + z[:, 1]
    old = learn(UNFITTED, space, z[:60], y[:60], rng)
    assert learn(old, space, z, y, rng).searched == 60
    assert learn(old, space, z, y + (np.arange(66) > 60), rng).searched == 66


@pytest.mark.parametrize("seed", range(3))
def test_a_kernel_that_was_far_too_sure_keeps_its_axis(seed):
    rng = np.random.default_rng(seed)
    t, along = rng.uniform(-1.5, 1.5, 200), rng.normal(size=200)
    runs = Observations(np.column_stack([t**3 - 0.3 * along, along]), t, np.zeros(200, np.int64))
    sure = Kernel(np.array([-1.0, -10, -10, 0, -28]), np.full(2, -8.0), np.array([[6.6, 1.98]]), 0)
    kernel = tune(sure, [runs.exact], TUNING.retuning_steps)[0]
    assert np.std(GaussianProcess.fit(kernel, runs).left_out()[0] - t) < 0.05


@pytest.mark.parametrize("runs", [300, 500, 1200])
def test_a_close_pair_across_a_jump_does_not_cost_a_fit_its_axis(runs):
    def teeth(u):
        along = u @ [0.8, 0.6, 0]
        return 2 * (along - np.round(along)) + 0.3 * u[:, 2]

    rng = np.random.default_rng(runs)
    u, others = rng.normal(size=(runs, 3)), rng.normal(size=(500, 3))
    u[-2:] = np.outer([0.5 - 1e-6, 0.5 + 1e-6], [0.8, 0.6, 0])
    sure = Kernel(np.array([-2.0, -10, -10, 0, -28]), np.full(3, -5.0), np.array([[12, 9, 0.0]]), 0)
    old = condition(sure, exactly(u[:-2], teeth(u[:-2])))
    new = old.update(exactly(u, teeth(u)), rng)
    assert new.score > -0.6 * runs  # taken for noise, the teeth would have -0.87 a run
    assert np.median(np.abs(new.mean(others) - teeth(others))) < 0.06


def test_duplicates_and_noise_do_not_break_a_fit():
    rng, space = np.random.default_rng(0), Space.of(2, None, lambda scores: scores)
    z = np.repeat(rng.normal(size=(20, 2)), 3, axis=0)
    surrogate = learn(UNFITTED, space, z, z.sum(axis=1) + 0.01 * rng.normal(size=60), rng)
    assert np.abs(surrogate.mean(space, z) - z.sum(axis=1)).max() < 0.02


def test_many_runs_go_to_patches_that_agree_at_their_borders():
    rng = np.random.default_rng(0)
    u, points = rng.uniform(-3, 3, (1100, 2)), rng.uniform(-2.5, 2.5, (2000, 2))
    regressor = condition(Kernel.start(2), exactly(u, np.sin(u.prod(axis=1) / 2)))
    assert isinstance(regressor, Patches) and len(regressor.leaves) == 4
    np.testing.assert_allclose(regressor.mean(points), np.sin(points.prod(axis=1) / 2), atol=5e-3)


@pytest.mark.parametrize("noise", [-4.0, -20.0], ids=["single", "double"])
def test_a_patchs_mean_is_its_leafs_and_does_not_depend_on_the_batch(noise):
    rng = np.random.default_rng(0)
    u, points = rng.standard_normal((400, 3)), rng.standard_normal((500, 3))
    kernel = replace(Kernel.start(3), log_variances=np.array([0, -4, -4, -1, noise]))
    runs = exactly(u, np.sin(u.prod(axis=1)))
    tree = in_patches(kernel, runs, 8)
    leaves = tuple(GaussianProcess.fit(kernel, exactly(leaf.u, leaf.t)) for leaf in tree.leaves)
    regressor = replace(tree, leaves=leaves)
    mean = regressor.mean(points)
    by_leaf, std = regressor.moments(points)
    assert np.all(np.abs(mean - by_leaf) < TUNING.single_error * std)
    for size in (0, 1, 17, 300):
        rows = rng.permutation(len(points))[:size]
        np.testing.assert_array_equal(regressor.mean(points[rows]), mean[rows])


@pytest.mark.parametrize(("noise", "kind"), [(1e-3, Smooth), (0.3, Patches)])
def test_a_few_hundred_runs_go_to_patches_only_if_those_predict_better(noise, kind):
    rng = np.random.default_rng(0)
    u = rng.uniform(-3, 3, (300, 2))
    runs = exactly(u, np.sin(u[:, 0]) + np.where(u[:, 0] > 2, noise, 1e-3) * rng.normal(size=300))
    whole = Smooth.fit(tune(Kernel.start(2), [runs.exact], 40)[0], runs)
    trials = [Surrogate(False, Warp("same", 0, 1), fit) for fit in (whole, whole.localised(runs))]
    assert type(least_misfit(trials, Space.of(2, None, np.positive), u, runs.t).regressor) is kind


@pytest.mark.parametrize(("numbers", "penalty"), [(10, np.exp(0.2)), (45, np.exp(0.9)), (50, 14)])
def test_a_fit_pays_for_its_numbers_and_dearly_for_one_a_run(monkeypatch, numbers, penalty):
    u = np.random.default_rng(0).uniform(-3, 3, (50, 2))
    runs = exactly(u, np.sin(u[:, 0]))
    fit = Surrogate(False, Warp("same", 0, 1), Smooth.fit(Kernel.start(2), runs))
    score = partial(misfit, fit, Space.of(2, None, np.positive), u, runs.t)
    plain = score()
    monkeypatch.setattr(Smooth, "further_numbers", numbers)
    assert score() == pytest.approx(penalty * plain)


@QUICK
@given(*SHAPES)
def test_a_held_out_run_is_predicted_as_if_it_had_not_been_made(seed, d, n, smoothness):
    kernel, u, t, points = example(seed, d, n + 1, smoothness)
    process = GaussianProcess.fit(kernel, exactly(u, t))
    others = GaussianProcess.fit(kernel, exactly(u[1:], t[1:]))
    expected = np.hstack([others.moments(u[:1]), process.moments(points)])
    np.testing.assert_allclose(process.held_out(np.vstack([u[:1], points])), expected, atol=1e-3)


def test_a_wave_does_not_pay_twice_for_one_fact():
    draws = np.repeat(np.random.default_rng(0).normal(size=(500, 3)), 4, axis=1)
    chosen = greedy_variance_reduction(draws, np.ones(12), most=8, enough=0.01)
    assert sorted(row // 4 for row in chosen) == [0, 1, 2]


@QUICK
@given(st.integers(0, 10**6), st.integers(0, 3))
def test_each_choice_leaves_the_least_variance(seed, in_flight):
    rng = np.random.default_rng(seed)
    draws, weight = rng.normal(size=(60, 12)) @ rng.normal(size=(12, 12)), rng.random(12)
    known, covariance = [*range(12 - in_flight, 12)], np.corrcoef(draws.T)

    def left(rows):
        explained = covariance[rows] * np.linalg.solve(covariance[rows][:, rows], covariance[rows])
        return weight @ (1 - explained.sum(axis=0))

    for point in greedy_variance_reduction(draws, weight, 5, 0.0, in_flight):
        least = min(left([*known, other]) for other in range(12) if other not in known)
        known.append(point)
        assert left(known) == pytest.approx(least)
    assert len(set(known)) == in_flight + 5


@pytest.mark.parametrize("dummy", [9999, 1e10, -1e30, 1e300])
@pytest.mark.parametrize("count", [5, 9, 40])
def test_a_huge_value_neither_fakes_nor_hides_a_rounding(dummy, count):
    y = np.random.default_rng(0).normal(size=count)
    assert Rounding.of(np.append(y, [dummy, dummy])) is None
    if count == 40:
        others = np.linspace(-3, 3, 777)
        np.testing.assert_array_equal(
            Rounding.of(np.append(y.round(2), dummy))(others), others.round(2)
        )


def test_significant_digits_are_found_between_round_ends():
    y = np.sin(np.random.default_rng(0).normal(size=40))
    printed = np.array([float(f"{value:.4g}") for value in [-1, 1, *y]])
    assert Rounding.of(printed)(np.array([0.123456, 1.00001])).tolist() == [0.1235, 1]
