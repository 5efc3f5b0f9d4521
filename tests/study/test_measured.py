"""Predictive laws from data, against closed forms, plain quadrature and their own promise."""

import numpy as np
import pytest
from scipy import stats

from hpcmmc import InputError
from hpcmmc.laws.measured import FAMILIES, as_exact
from hpcmmc.laws.variable import read_variables

CORES = [31.2, 28.4, 33.9, 30.1, 29.5, 35.0, 27.8, 32.3, 30.8, 31.6, 29.0, 33.1]


def measured(kind="normal", data=CORES, folder=None, **keys):
    return read_variables("strength", {"distribution": kind, "data": data, **keys}, folder)[0]


def test_twelve_tests_allow_far_more_than_their_fit():
    law = measured()
    assert stats.norm.cdf(law.marginal.score(np.array([20.0]))) == pytest.approx(2.985e-4, rel=1e-3)
    assert law.marginal.value(stats.norm.ppf([1e-6])) == pytest.approx(10.017, abs=1e-3)
    (fitted,) = read_variables("strength", as_exact(law.description))
    assert stats.norm.cdf(fitted.marginal.score(np.array([20.0]))) == pytest.approx(3.77e-7, 0.01)


def laws_on_a_grid(kind):
    """The family at many parameters, and their prior weights."""
    place, width = np.meshgrid(np.linspace(-18, 18, 241), np.exp(np.linspace(-1.3, 2, 90)))
    place, width = 31 + place.ravel() * width.ravel() / 6, 2 * width.ravel()
    if kind == "gev":
        shape = np.linspace(-0.875, 0.875, 36)[:, None]
        return stats.genextreme(-shape, place, width), width * stats.norm.pdf(shape, 0, 0.3)
    middle = 31 * np.exp(place / 31 - 1)
    law = {
        "lognormal": stats.lognorm(width / 31, scale=middle),
        "gumbel": stats.gumbel_r(place, width),
        "weibull": stats.weibull_min(31 / width, scale=middle),
        "gamma": stats.gamma((31 / width) ** 2, scale=middle * (width / 31) ** 2),
    }
    return law[kind], width


@pytest.mark.parametrize("kind", ["lognormal", "gumbel", "weibull", "gamma", "gev"])
def test_a_law_is_the_mean_over_its_parameters_posterior(kind):
    laws, prior = laws_on_a_grid(kind)
    with np.errstate(all="ignore"):
        weight = prior * np.exp(sum(map(laws.logpdf, CORES)))
        scores = np.array([-4.0, -1.0, 0.5, 4.0])
        for score, x in zip(scores, measured(kind).marginal.value(scores), strict=True):
            tail = np.sum(weight * (laws.cdf(x) if score < 0 else laws.sf(x))) / weight.sum()
            assert tail == pytest.approx(stats.norm.sf(abs(score)), rel=0.02)


def test_an_exponential_laws_next_value_has_a_power_tail():
    tail = stats.norm.sf(measured("exponential").marginal.score(np.array([300.0])))
    assert tail == pytest.approx((1 + 300 / sum(CORES)) ** -12, rel=1e-5)


@pytest.mark.parametrize("count", [0, 300])
@pytest.mark.parametrize("kind", FAMILIES)
def test_from_the_fewest_values_to_many_it_rises_and_nears_the_fit(kind, count):
    x = 1e-7 * stats.gamma.rvs(9, size=count or FAMILIES[kind].fewest, random_state=0)
    law = measured(kind, x)
    w = np.linspace(-3, 3, 25) * (3 if count else 1)
    values = law.marginal.value(w)
    assert np.all(np.diff(values) > 0)
    np.testing.assert_allclose(law.marginal.score(values), w, atol=1e-6)
    if count:
        fitted = read_variables("x", as_exact(law.description))[0].marginal
        np.testing.assert_allclose(fitted.score(values[10:15]), w[10:15], atol=0.03)


LINES = "\n".join
FILES = {
    "bare": (LINES(map(str, CORES)), {}),
    "any heading": (LINES(["Core tests", "fc (MPa)", *map(str, CORES)]), {}),
    "decimal commas": (LINES(["fc", *(str(x).replace(".", ",") for x in CORES)]), {}),
    "numbered": (LINES(["core,fc", *(f"{k},{x}" for k, x in enumerate(CORES, 1))]), {}),
    "labelled": (LINES(["core;fc", *(f"C{k};{x}" for k, x in enumerate(CORES))]), {}),
    "with units": (LINES(["core,fc", "-,MPa", *(f"{k}.0,{x}" for k, x in enumerate(CORES))]), {}),
    "its own name": (LINES(["age,Strength", *(f"28,{x}" for x in CORES)]), {}),
    "a column": (LINES(["age,fc", *(f"28,{x}" for x in CORES), "56,"]), {"column": "fc"}),
    "a mean below": (LINES(["core,fc", *(f"C,{x}" for x in CORES), "Mean,31.06"]), {}),
}


@pytest.mark.parametrize("form", FILES)
def test_a_file_gives_what_the_list_does(tmp_path, form):
    text, keys = FILES[form]
    (tmp_path / "cores.csv").write_text(text)
    assert measured(data="cores.csv", folder=tmp_path, **keys).description["data"] == CORES


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("age,fc\n28,31\n29,32\n27,30", {}, r'inputs.strength.column = "fc"'),
        ("age,fc\n28,31\n29,32\n27,30", {"column": "fck"}, "Did you mean 'fc'"),
        ("fc\n31\n<20\n32\n30", {}, "line 3: fc is '<20'"),
        ("31,2\n28,4\n33,9", {}, "Give each column a heading"),
        (LINES(map(str, [*CORES, 31.058])), {}, "line 13 may be the sum or the mean"),
        ("fc\nabout 31\n32\n30\n29", {}, "line 2: fc is 'about 31'"),
        ("core,fc\n1,\n2,\n3,", {}, "no numbers"),
        ("fc\n", {}, "no numbers"),
    ],
)
def test_an_unclear_file_is_refused(tmp_path, text, keys, message):
    (tmp_path / "cores.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        measured(data="cores.csv", folder=tmp_path, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": [1, 2]}, "2 value.*at least 3"),
        ({"kind": "genextreme", "data": CORES[:9]}, "at least 10"),
        ({"kind": "weibull", "data": [1, 0, 2]}, "the value 0; a weibull law takes only"),
        ({"data": [2, 2, 2]}, "no scatter"),
        ({"data": [1, 2, float("nan")]}, r"data\[2\]"),
        ({"data": "none.csv"}, "there is no file"),
        ({"kind": "beta"}, "with data it must be one of normal"),
        ({"mean": 30}, "The data give"),
        ({"size": 3}, "not independent"),
        ({"column": "fc"}, "is a list"),
        ({"truncate": [28, 40]}, "27.8, which truncate cuts off"),
    ],
)
def test_bad_data_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        measured(**keys)
