"""The compiled step against NumPy twins, and the laws that its moves must keep."""

import numpy as np
import pytest
from harness import assert_agrees, assert_estimates
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hpcmmc.estimator.flows import drift, estimate, histogram_update, transition_estimate
from hpcmmc.sampling import step
from hpcmmc.sampling.chains import Chains, Counts, Levels, Moves, Target, advance, has_mixed
from hpcmmc.sampling.lookup import interpolate

QUICK = settings(derandomize=True, deadline=None, max_examples=40)
EDGES = np.arange(-5.0, 5.5, 0.5)
EXACT = np.diff(stats.norm.cdf([-np.inf, *EDGES, np.inf]))
LINE = np.array([[0.6, 0.8, 0.0]])


def proposals(kind, z, first=0):
    out = np.empty_like(z), np.empty(len(z)), np.empty((len(z), 2))
    step.propose(kind, z, first, 7, 3, 0.1, LINE, *out)
    return out


def sampled(cycle, model=lambda z: z @ LINE[0], log_density=None):
    """The tally of chains that are weighted by about the right Θ, after a burn-in."""
    levels = Levels(EDGES, 0.9 * np.log(np.append(EXACT, 1)))
    target = Target(levels, EDGES, Moves(cycle, 0.1, LINE))
    z = np.random.default_rng(0).standard_normal((256, 3))
    chains = Chains.at(z, model(z))
    for steps in (range(1000), range(1000, 4000)):
        counts = Counts.empty(levels, EDGES)
        advance(chains, target, model, log_density, 5, steps, 256, counts)
    return counts, target


def assert_normal(counts, target, transitions=True):
    found = estimate(counts, target, transitions)
    error = np.sqrt(np.mean((found.replicates - found.mass) ** 2, axis=0))
    assert_estimates(found.mass[:-1], error[:-1], EXACT, within=0.15)


@pytest.mark.parametrize("drifts", [True, False])
def test_a_drift_shows_only_where_one_of_two_modes_opens_late(drifts):
    def model(z):
        return np.maximum(z[:, 0], z[:, 1])

    cdf = stats.norm.cdf([-np.inf, 1, 2, 3, 4, np.inf]) ** 2
    levels = Levels(np.arange(1.0, 5.0), np.log(np.append(np.diff(cdf), 1)))
    target = Target(levels, levels.edges, Moves((step.PCN,), 0.1, LINE))
    z = np.random.default_rng(0).standard_normal((1024, 3))
    chains, counts = Chains.at(z, model(z)), [Counts.empty(levels, levels.edges) for _ in "abc"]
    first = (lambda z: np.where(z[:, 1] > 3, z[:, 0], model(z))) if drifts else model
    for k, (own, function) in enumerate(zip(counts, (first, first, model), strict=True)):
        chains.y[:] = function(chains.z)
        advance(chains, target, function, None, 5, range(1000 * k, 1000 * (k + 1)), 1024, own)
    found = drift(*counts[1:], target)
    assert found == (pytest.approx(np.log(2), abs=0.2) if drifts else 0)
    assert drift(counts[1], Counts.empty(levels, levels.edges), target) == 0


def test_the_random_numbers_are_normal_and_uniform_into_the_tails():
    z, _, dice = proposals(step.FRESH, np.zeros((1_000_000, 3)))
    for values, law, edges in ((z, stats.norm, EDGES[2:-2]), (dice, stats.uniform, [0.01, 0.5])):
        edges = [-np.inf, *edges, np.inf]
        expected = np.diff(law.cdf(edges)) * values.size
        assert_agrees(np.histogram(values, edges)[0], np.sqrt(expected), expected)
    assert_agrees(np.corrcoef(np.hstack([z, dice]).T)[np.triu_indices(5, 1)], 1e-3, 0)


@pytest.mark.parametrize("kind", [step.PCN, step.STRETCH, step.SHIFT, step.WALK])
def test_a_proposal_has_the_twins_ratio_wherever_its_chain_is_held(kind):
    z = np.random.default_rng(1).standard_normal((40, 3))
    proposal, log_ratio, _ = proposals(kind, z)
    twin = 0.5 * ((z**2).sum(axis=1) - (proposal**2).sum(axis=1)) * (kind != step.PCN)
    if kind == step.STRETCH:
        twin += np.log(proposal / z).sum(axis=1)
    np.testing.assert_allclose(log_ratio, twin, atol=1e-12)
    np.testing.assert_array_equal(proposals(kind, z[13:].copy(), first=13)[0], proposal[13:])


def test_accepting_matches_its_twin():
    rng = np.random.default_rng(2)
    levels = Levels(EDGES[::2], rng.normal(size=len(EDGES[::2]) + 2))
    z, proposal = rng.normal(size=(2, 500, 3))
    y, new_y, log_ratio = 2 * rng.normal(size=(3, 500))
    new_y[:9], dice, group = np.nan, rng.random((500, 2)), np.arange(500) % 64
    here, there = levels.level(y), levels.level(new_y)
    odds = np.exp(log_ratio + levels.log_theta[here] - levels.log_theta[there])
    moved, twin = dice[:, 0] < odds, Counts.empty(levels, EDGES)
    expected = np.where(moved[:, None], proposal, z), np.where(moved, new_y, y)
    np.add.at(twin.flow, (here, there), np.rint(step.FLOW_UNIT * odds / (1 + odds)).astype(int))

    counts, cell = Counts.empty(levels, EDGES), step.locate(EDGES, y)
    proposed = np.arange(500), proposal, new_y, log_ratio, dice
    weights = EDGES, levels.cell_levels(EDGES), levels.log_theta
    step.accept(z, y, cell, group, *proposed, *weights, counts.flow, counts.net, counts.local)
    np.testing.assert_array_equal(z, expected[0])
    np.testing.assert_array_equal(y, expected[1])
    np.testing.assert_array_equal(counts.flow, twin.flow)
    np.testing.assert_array_equal(counts.net.sum(axis=0), twin.flow.sum(1) - twin.flow.sum(0))


@QUICK
@given(st.lists(st.integers(-9, 9), min_size=1, unique=True), st.lists(st.integers(-20, 20)))
def test_look_ups_match_numpy(knots, halves):
    knots, y = np.sort(np.array(knots, float)), np.array(halves, float) / 2
    np.testing.assert_array_equal(step.locate(knots, y), np.searchsorted(knots, y, "right"))
    np.testing.assert_allclose(interpolate(y, knots, knots**2), np.interp(y, knots, knots**2))


@pytest.mark.parametrize("transitions", [False, True])
@pytest.mark.parametrize("other", [step.PCN, step.STRETCH, step.SHIFT])
def test_every_move_keeps_the_law(other, transitions):
    assert_normal(*sampled((step.PCN, other)), transitions)


def test_a_log_density_replaces_the_normal_law():
    cycle = step.WALK, step.STRETCH, step.PCN, step.SHIFT
    assert_normal(*sampled(cycle, lambda z: z @ LINE[0] / 2, lambda z: -(z**2).sum(axis=1) / 8))


def test_the_check_rejects_a_law_that_is_two_per_cent_too_wide():
    with pytest.raises(AssertionError):
        assert_normal(*sampled((step.PCN, step.SHIFT), lambda z: 1.02 * z @ LINE[0]))


def test_chains_that_cannot_leave_their_end_have_not_mixed():
    counts, target = sampled((step.PCN, step.SHIFT))
    assert has_mixed(counts, target.levels, 256)
    z = np.outer(np.linspace(-6, 6, 256), LINE[0])
    counts = Counts.empty(target.levels, EDGES)
    advance(
        Chains.at(z, z @ LINE[0]), target, lambda z: z @ LINE[0], None, 1, range(8), 256, counts
    )
    assert not has_mixed(counts, target.levels, 256)


@QUICK
@given(st.integers(0, 1000), st.integers(2, 12))
def test_the_transition_estimate_undoes_any_uneven_occupancy(seed, levels):
    rng = np.random.default_rng(seed)
    balanced, crowding = rng.uniform(1e3, 1e5, (levels, levels)), rng.uniform(-3, 3, levels)
    factors = transition_estimate((balanced + balanced.T) * np.exp(crowding)[:, None])[0]
    assert np.ptp(factors + crowding) < 1e-3


def test_an_empty_level_takes_its_neighbours_weight():
    levels = Levels(np.arange(3.0), np.zeros(5))
    counts = Counts.empty(levels, levels.edges)
    counts.visits[:2, 1:3] = 3, 1
    found = estimate(counts, Target(levels, levels.edges, None), transitions=False)
    theta = np.exp(histogram_update(found, levels).log_theta)
    np.testing.assert_allclose(theta[:4], [0.75, 0.75, 0.25, 0.25])
