import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcmmc.problems.karhunen_loeve import KarhunenLoeve
from hpcmmc.problems.quadrature import uniform_rule


def scaled_modes(expansion, points):
    """√λ ξ for each mode on the grid of `points`: (modes, points²)."""
    units = np.eye(len(expansion.eigenvalues))
    return np.array([expansion.field(unit, points, points).ravel() for unit in units])


def test_eigenvalues_of_the_papers_field():
    known = json.loads(Path(__file__).with_name("independent_answers.json").read_text())
    eigenvalues = KarhunenLoeve(10, 0.6).eigenvalues
    assert eigenvalues == pytest.approx(known["poisson"]["kl_eigenvalues"], rel=1e-10)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(1, 60), st.floats(-4, 6))
def test_modes_are_orthogonal_with_their_eigenvalues_as_norms(modes, log_length):
    expansion = KarhunenLoeve(modes, 10**log_length)
    points, weights = uniform_rule(100)
    values = scaled_modes(expansion, points)
    gram = values * np.outer(weights, weights).ravel() @ values.T
    assert gram == pytest.approx(np.diag(expansion.eigenvalues), abs=1e-8 * gram[0, 0])
    assert np.all(np.diff(expansion.eigenvalues) <= 0)


@pytest.mark.parametrize("length", [0.1, 0.6, 100])
def test_many_modes_give_the_covariance(length):
    points = np.linspace(0, 1, 7)
    values = scaled_modes(KarhunenLoeve(300, length), points)
    line = np.exp(-(np.subtract.outer(points, points) ** 2) / length)
    assert values.T @ values == pytest.approx(np.kron(line, line), abs=1e-8)


def test_more_modes_leave_the_first_ones_as_they_are():
    points = np.linspace(0, 1, 5)
    few, many = (scaled_modes(KarhunenLoeve(modes, 0.6), points) for modes in (10, 40))
    assert many[:10] == pytest.approx(few, abs=1e-10)
    assert np.all(few[:, 0] > 0)
