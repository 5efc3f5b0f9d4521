"""The exact answers, against figures computed apart from them and against the models."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hpcmmc.problems import PROBLEMS
from hpcmmc.study import read_study

STUDIES = Path(__file__).parents[2] / "drivers" / "studies"
INDEPENDENT = json.loads(Path(__file__).with_name("independent_answers.json").read_text())
# Known to 1% or better, by closed form, quadrature or importance sampling.
EVENTS = {
    "four-branch": 2.2228e-3,
    "RP25": 4.149e-5,
    "RP28": 1.4533e-7,
    "RP14": 7.728e-4,
    "RP8": 7.91e-4,
    "RP107": 2.8665e-7,
    "RP54": 9.906e-4,
    "late-mode": 2.8764e-7,
    "series": 1.5572e-8,
    "wide": 7.6965e-7,
    "clipped": 1.108e-5,
}
FORMULAS = [name for name in PROBLEMS if name != "poisson"]


@pytest.mark.parametrize("name", INDEPENDENT)
def test_bins_match_an_independent_computation(name):
    known, problem = INDEPENDENT[name], PROBLEMS[name]
    probability, below, above = problem.exact()
    assert list(problem.range) == known["range"]
    # Both tables for poisson are sampled, with like errors: allow 4 standard errors of their gap.
    allowed = 4 * np.sqrt(2) * np.array(known.get("relative_standard_error", 1e-7))
    assert np.all(abs(probability / known["probability"] - 1) < allowed)
    assert (below, above) == pytest.approx((known["below"], known["above"]), allowed.max(), 0)


@pytest.mark.parametrize("name", EVENTS)
def test_event_matches_its_published_probability(name):
    assert PROBLEMS[name].probability() == pytest.approx(EVENTS[name], rel=2e-3, abs=0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_bins_span_the_bulk_and_the_threshold(name):
    problem = PROBLEMS[name]
    probability, below, above = problem.exact()
    assert probability.min() > 0
    assert probability.sum() + below + above == pytest.approx(1, abs=1e-10)
    assert below + above < 0.002
    assert problem.range[0] < problem.threshold < problem.range[1]


def sampled_p_value(problem, y):
    """The chi-square test of `y` against the exact bins, with rare bins pooled."""
    probability, below, above = problem.exact()
    edges = problem.edges
    counts = np.r_[np.sum(y < edges[0]), np.histogram(y, edges)[0], np.sum(y > edges[-1])]
    expected = len(y) * np.r_[below, probability, above]
    group = np.where(expected < 10, expected.argmax(), np.arange(len(expected)))
    used = np.unique(group)
    return stats.chisquare(*(np.bincount(group, n)[used] for n in (counts, expected))).pvalue


def sample(name, count=100_000):
    problem = PROBLEMS[name]
    inputs = problem.study().inputs
    x = inputs.to_physical(inputs.draw(np.random.default_rng(1), count))
    return x, problem.model(x, **problem.parameters)


@pytest.mark.parametrize("name", FORMULAS)
def test_model_and_inputs_have_the_exact_law(name):
    problem = PROBLEMS[name]
    x, y = sample(name)
    assert sampled_p_value(problem, y) > 1e-4
    assert problem.model(x[0], **problem.parameters) == pytest.approx(y[0], rel=1e-14)


def test_a_slightly_wrong_model_is_rejected():
    assert sampled_p_value(PROBLEMS["beam"], 1.001 * sample("beam")[1]) < 1e-4


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.sampled_from(list(PROBLEMS)), st.floats(-0.5, 1.5), st.floats(0, 0.5))
def test_tails_are_a_distribution_at_any_value(name, start, step):
    problem = PROBLEMS[name]
    low, high = problem.range
    below, above = problem.tails(low + (high - low) * np.array([start, start + step]))
    assert below + above == pytest.approx(1, abs=1e-9)
    assert -1e-12 <= below[0] <= below[1] + 1e-12


def test_an_atom_on_an_end_of_the_range_is_inside_it():
    probability, below, above = PROBLEMS["clipped"].exact([-1, 0, 6])
    assert (*probability, below, above) == pytest.approx((0.5, 0.5, 0, 0))


def test_every_problem_has_a_study_file():
    assert {path.stem for path in STUDIES.glob("*.toml")} >= set(PROBLEMS)


@pytest.mark.parametrize("name", PROBLEMS)
def test_study_file_is_the_problem(name):
    from_file, built = read_study(STUDIES / f"{name}.toml"), PROBLEMS[name].study()
    for section in ("model", "inputs", "output", "run"):
        assert from_file.describe()[section] == built.describe()[section]
