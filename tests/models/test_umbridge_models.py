"""Models behind a real UM-Bridge server."""

import sys
from pathlib import Path

import numpy as np
import pytest
import serving

from hpcmmc.errors import InputError, ModelError
from hpcmmc.models import open_model, server
from hpcmmc.study import ModelSpec

X = np.array([[1.0, 4.0, -1.0], [1.0, 4.0, 0.1 + 0.2]])


@pytest.fixture(scope="module")
def url():
    with serving.served(serving.__file__) as url:
        yield url


def opened(url, name, names=("m", "k", "f"), timeout=None, **config):
    spec = ModelSpec(None, None, url, Path(), name=name, timeout=timeout, parameters=config)
    return open_model(spec, names, None, None)


def test_inputs_fill_the_vectors_and_parameters_are_the_config(url):
    y = opened(url + "/", "oscillator", duration=0.5).evaluate(X).y
    np.testing.assert_allclose(y, X[:, 2] / 2 * np.sin(0.5), rtol=1e-15)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("raise", "raised"), ("nan", "NaN"), ("short", "InvalidOutput"), ("hang", "timed out")],
)
def test_a_failed_run_spares_the_next(url, fault, cause):
    outcome = opened(url, "faulty", timeout=1.5, fault=fault).evaluate(X)
    np.testing.assert_array_equal(outcome.y, [np.nan, 0.1 + 0.2])
    assert cause in outcome.causes[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": None}, "is missing; .* offers: oscillator, faulty"),
        ({"name": "other"}, 'is "other"; .* offers'),
        ({"name": "faulty", "names": ("m",)}, r"takes 3 inputs, but \[inputs\] has 1"),
        ({"name": "faulty", "outputs": 2}, "gives 2 outputs"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(url, keys, message):
    with pytest.raises(InputError, match=message):
        opened(url, **keys)


def test_a_lost_server_is_not_blamed_on_the_input(monkeypatch):
    monkeypatch.setattr(server, "RETURN_SECONDS", 0.1)
    with serving.served(serving.__file__) as url:
        with pytest.raises(ModelError, match="has gone"):
            opened(url, "faulty", fault="crash").evaluate(X)
        with pytest.raises(InputError, match="no UM-Bridge server answers"):
            opened(url, "faulty")


def test_a_missing_package_says_how_to_get_it(url, monkeypatch):
    monkeypatch.setitem(sys.modules, "umbridge", None)
    with pytest.raises(InputError, match="pip install umbridge"):
        opened(url, "oscillator")
