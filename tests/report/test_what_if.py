"""Answers under another law of the inputs, against that law's exact ones."""

import json
import shlex
import tarfile
from pathlib import Path

import numpy as np
import pytest
from harness import assert_agrees, assert_estimates, assert_right
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import hpcmmc
from hpcmmc.cli import main
from hpcmmc.laws.correlation import correlate
from hpcmmc.laws.variable import read_variables
from hpcmmc.surrogate.move import Move

DATA = Path(__file__).parents[1] / "data"
STUDY = """
[model]
python = "model.py:total"
[inputs]
load = { distribution = "normal", mean = 10, cov = 0.2 }
c = { distribution = "normal", mean = 0, std = 1, size = 2 }
idle = { distribution = "uniform", low = 0, high = 1 }
offset = 0
[[correlation]]
between = ["c"]
pearson = 0.5
[output]
range = [-2, 24]
bins = 13
thresholds = [22]
[run]
precision = 0.02
"""


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("what if")
    (folder / "study.toml").write_text(STUDY)
    (folder / "model.py").write_text("def total(x):\n    return x[:3].sum() + x[4]\n")
    assert main(["run", str(folder / "study.toml"), "-o", str(folder / "out.h5"), "-q"]) == 0
    (folder / "model.py").rename(folder / "away.py")  # so no what-if can run it
    return folder / "out.h5"


def assert_follows(result, law, within):
    exact = np.diff(law.cdf(result.edges))
    assert_estimates(result.probability, result.standard_error, exact, within=within)
    for found, exact in [
        (result.with_error.sf(22), law.sf(22)),
        (result.with_error.isf(1e-4), law.isf(1e-4)),
        (result.with_error.mean(), law.mean()),
        (result.with_error.std(), law.std()),
    ]:
        assert_estimates(found.value, found.error, exact, within=within)


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "mean", "variance"),
    [
        (["inputs.load.std=2.4"], 10, 2.4**2 + 3),
        (["inputs.load.mean=11"], 11, 2.2**2 + 3),  # the study gave cov
        (["inputs.load.std=2", "inputs.load.mean=8"], 8, 4 + 3),
        (["inputs.c.mean=0.5"], 11, 4 + 3),
        (["inputs.c[1].std=1.2"], 10, 4 + 1 + 1.44 + 1.2),
        (["correlation.0.pearson=0.6"], 10, 4 + 3.2),
        (["inputs.idle.high=0.5"], 10, 4 + 3),
        ([{"load": stats.norm(11, 2)}], 11, 4 + 3),
        ([{"inputs.load.cov": 0.22}], 10, 2.2**2 + 3),
    ],
)
def test_it_gives_the_other_laws_answers(stored, changes, mean, variance):
    found = hpcmmc.load(stored).what_if(*changes)
    assert_follows(found, stats.norm(mean, variance**0.5), within=0.15)


@pytest.mark.long
@pytest.mark.parametrize(
    ("change", "mean", "variance"),
    [({"std": 0.6}, 10, 0.36 + 3), (12, 12, 3), ({"mean": 16, "std": 2}, 16, 4 + 3)],
)
def test_a_narrow_law_a_held_input_and_a_far_shift_are_answered(stored, change, mean, variance):
    found = hpcmmc.load(stored).what_if(load=change)
    law = stats.norm(mean, variance**0.5)
    exact = np.diff(law.cdf(found.edges))
    assert_agrees(found.probability, found.standard_error, exact)
    bulk = exact > 1e-3
    assert_estimates(found.probability[bulk], found.standard_error[bulk], exact[bulk], within=0.03)


@pytest.mark.long
def test_beyond_the_runs_the_interval_shows_it_though_the_fit_is_exact(stored):
    result = hpcmmc.load(stored)
    near, far = (result.what_if(load={"mean": m, "std": 2}).with_error.mean() for m in (12, 22))
    assert near.error < 0.01 and far.error > 10 * near.error
    assert far.interval[0] < 22 < far.interval[1]


@pytest.mark.long
def test_a_held_input_loses_its_correlation(stored):
    found = hpcmmc.load(stored).what_if("inputs.c[0]=1")
    assert_follows(found, stats.norm(11, 5**0.5), within=0.15)
    assert "c[0]" not in found.record.random_names and set(found.record.samples.x[:, 1]) == {1}


@pytest.mark.long
def test_the_command_line_gives_the_same_report(stored, capsys, tmp_path):
    assert main(["report", str(stored), "--json", "--what-if", "inputs.load.std=2.4"]) == 0
    report, own = (
        json.loads(capsys.readouterr().out),
        hpcmmc.load(stored).what_if(load={"std": 2.4}),
    )
    assert report["probability"] == own.probability.tolist()
    assert report["what_if"]["changes"] == ["inputs.load.std=2.4"] and report["guarantee"] == 1
    assert "What if inputs.load.std=2.4" in str(own)
    (load,) = (each for each in own.derivatives("sf", 22) if each.name == "load")
    assert_estimates(
        load.by_mean, load.by_mean_error, stats.norm.pdf(22, 10, 8.76**0.5), within=0.2
    )
    figure = tmp_path / "both.png"
    assert main(["plot", str(stored), "--what-if", "inputs.load.std=2.4", "-o", str(figure)]) == 0
    assert figure.stat().st_size > 10_000


@pytest.mark.long
def test_it_gives_the_command_that_goes_on(stored, capsys):
    assert main(["report", str(stored), "--what-if", "inputs.load.mean=40"]) == 2
    said = capsys.readouterr()
    assert said.out == "" and "too large" in said.err and "hpcmmc run" in said.err
    advice = hpcmmc.load(stored).what_if("inputs.load.mean=17").record.what_if["advice"]
    program, *words = shlex.split(advice.splitlines()[-1])
    (stored.parent / "model.py").write_text((stored.parent / "away.py").read_text())
    try:
        assert program == "hpcmmc" and main([*words, "-q"]) == 0
    finally:
        (stored.parent / "model.py").unlink()
    new = hpcmmc.load(stored.with_name("out-what-if.h5"))
    exact = np.diff(stats.norm(17, (3.4**2 + 3) ** 0.5).cdf(new.edges))
    assert_right(new, exact, within=0.02, runs=40)
    assert "out-what-if2.h5" in str(hpcmmc.load(stored).what_if("inputs.load.mean=11"))
    assert new.earlier_evaluations == hpcmmc.load(stored).true_evaluations


@pytest.mark.parametrize(
    ("change", "message", "reusable"),
    [
        ("inputs.idle.high=1.001", "idle takes values that its old law never did", True),
        ("inputs.idle.std=0.3", "idle takes values", True),
        ("inputs.c.mean=9", "too large", True),
        ('inputs.offset={distribution="normal", mean=0, std=1}', "offset is a constant", True),
        ('inputs.idle={distribution="uniform", low=2, high=3}', "idle takes values", False),
        ('inputs.load={distribution="poisson", mu=10}', "load takes values", False),
        ("inputs.idle=2", "idle takes values", False),
        ("inputs.offset=1", "offset is a constant", False),
    ],
)
def test_a_law_beyond_the_runs_is_refused(stored, change, message, reusable):
    with pytest.raises(hpcmmc.OutOfRange, match=rf"{message}(.|\n)*hpcmmc run ") as refusal:
        hpcmmc.load(stored).what_if(change)
    said = str(refusal.value)
    assert ("run.earlier" in said) == ("from the same runs" in said) == reusable


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("inputs.lod.std=3", "Did you mean 'load'"),
        ("inputs.load.sd=3", "Did you mean 'std'"),
        ("inputs.load.std=-1", "must be above 0"),
        ("inputs.load.std", "must read section.key=value"),
        ("output.bins=3", "only an input's law or a correlation"),
        ("inputs.c.size=3", "a part of the model"),
        (["inputs.load.distribution=", "inputs.load.mean=2"], "no 'distribution'"),
        ({}, "needs a change"),
        (3, "a text such as"),
    ],
)
def test_a_mistake_is_named(stored, change, message):
    with pytest.raises(hpcmmc.InputError, match=message) as caught:
        hpcmmc.load(stored).what_if(change)
    assert not isinstance(caught.value, hpcmmc.OutOfRange)


@pytest.mark.benchmark
def test_counts_texts_failures_and_laws_of_the_users_own():
    class Own(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)

    def model(x):
        return np.nan if x[1] == 2 else x[0] + 2 * x[1] + x[2]

    def grades(*weights):
        return {"distribution": "choice", "values": ["a", "b", "broken"], "weights": weights}

    inputs = {"n": stats.poisson(3), "grade": grades(0.6, 0.3, 0.1), "own": Own()()}
    keys = {"range": (-2, 16), "bins": 9, "precision": 0.05, "on_failure": "exclude"}
    result = hpcmmc.run(model, inputs, progress=False, **keys)
    found = result.what_if("inputs.n.mu=4", grade=grades(0.3, 0.5, 0.2))
    counts = np.arange(40)[:, None]
    below = sum(
        weight * stats.poisson(4).pmf(counts).T @ stats.norm.cdf(found.edges - counts - shift)
        for weight, shift in ((0.3, 0), (0.5, 2))
    )
    assert_estimates(found.probability, found.standard_error, np.diff(below[0]), within=0.15)
    assert_estimates(found.failure_probability, found.failure_error, 0.2, within=0.25)
    held = result.what_if("inputs.grade=a").with_error.mean()
    assert_estimates(held.value, held.error, 3.0, within=0.05)
    with pytest.raises(hpcmmc.OutOfRange, match="own was your own code"):
        result.what_if(own=stats.norm(0.1))


def two_modes(slope, **keys):
    keys |= {"range": (-2, 5), "precision": 0.03, "vectorized": True, "progress": False}
    laws = {"a": stats.norm(), "b": stats.norm()}
    return hpcmmc.run(lambda x: np.maximum(x[:, 0], slope * x[:, 1]), laws, **keys)


@pytest.mark.long
@pytest.mark.parametrize("method", ["gp-mmc", "mmc"])
def test_a_mode_that_no_sample_has_met(method):
    result = two_modes(0.6, method=method)
    assert 0.6 * result.record.samples.x[:, 1].max() < 4
    for law in (stats.norm(0, 1.75), stats.t(5, scale=0.6**0.5)):
        found, exact = result.what_if(b=law), stats.norm.sf(4) + law.sf(4 / 0.6)
        tail = found.with_error.sf(4)
        assert exact > 3 * result.sf(4) and tail.interval[0] < exact < tail.interval[1]
        assert 0.6 * exact < tail.value < 1.6 * exact and tail.error < 1.2 * tail.value


@pytest.mark.long
def test_every_output_answers_beside_a_field():
    field = {"distribution": "normal", "mean": 0, "std": 1, "covariance": "exponential"}
    field |= {"length": 1.0, "points": {"cells": [8]}, "modes": 3}
    outputs = [{"of": of, "range": (-3, 3), "bins": 6, "thresholds": [2]} for of in "uv"]
    keys = {"responses": ["u", "v"], "outputs": outputs, "precision": 0.03, "progress": False}
    result = hpcmmc.run(lambda x, k: (x[0], x[1] - x[0]), {"a": stats.norm(), "k": field}, **keys)
    found = result.what_if(a={"mean": 0.5})
    for name, law in (("u", stats.norm(0.5)), ("v", stats.norm(-0.5, 2**0.5))):
        for own in (found[name], result[name].what_if(a={"mean": 0.5})):
            exact = np.diff(law.cdf(own.edges))
            assert_estimates(own.probability, own.standard_error, exact, within=0.05)
    assert "for its law: k." in str(found)
    (both,) = found.joint
    u = np.linspace(2, 9, 2001)
    exact = integrate.trapezoid(stats.norm.pdf(u, 0.5) * stats.norm.sf(2 + u), u)
    assert both["probability"] == pytest.approx(exact, rel=0.2)
    assert (
        0.2 * exact < both["interval"][0] < exact < both["interval"][1] < 4 * exact
    )  # no run is near
    with pytest.raises(hpcmmc.OutOfRange, match="k is a field"):
        result.what_if("inputs.k.std=1.1")


def test_a_value_that_no_run_has_had_is_refused():
    keys = {"range": (-3, 3), "method": "mmc", "precision": 0.1, "keep_evaluations": True}
    result = hpcmmc.run(np.sum, [stats.norm(), stats.bernoulli(1e-12)], progress=False, **keys)
    with pytest.raises(hpcmmc.OutOfRange, match="no run or sample has had") as refusal:
        result.what_if("inputs.x1.p=0.01")
    assert "earlier" not in str(refusal.value)  # mmc takes none


def test_results_of_the_released_format_answer(tmp_path):
    found = hpcmmc.load(DATA / "format-1.h5").what_if("inputs.a.mean=0.3")
    exact = np.diff(stats.norm(10.3, 1).cdf(found.edges))
    assert_estimates(found.probability, found.standard_error, exact, within=0.5)
    with tarfile.open(DATA / "94507ce" / "files.tar.xz") as files:
        (tmp_path / "old.h5").write_bytes(files.extractfile("finished/out.h5").read())
    old = hpcmmc.load(tmp_path / "old.h5")
    first = old.derivatives("isf", 0.01)[0]
    moved = old.what_if({first.name: {"mean": first.mean + first.std / 10}}).isf(0.01)
    assert moved - old.isf(0.01) == pytest.approx(first.by_mean * first.std / 10, rel=0.25)


LAWS = st.sampled_from([stats.norm, stats.gumbel_r, stats.logistic, stats.laplace])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(LAWS, LAWS, st.sampled_from([-1.0, 0.5]), st.floats(-0.8, 0.8), st.floats(-0.8, 0.8))
def test_a_move_takes_the_new_laws_z_to_the_same_inputs(before, after, shift, first, second):
    (other,) = read_variables("b", stats.expon())

    def law(marginal, spearman):
        variables = (*read_variables("a", marginal), other)
        return correlate(variables, {"between": ["a", "b"], "spearman": spearman})

    old, new = law(before(), first), law(after(shift, 0.7), second)
    z = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    move = Move.of(old, new)
    np.testing.assert_allclose(old.to_physical(move(z)), new.to_physical(z), atol=1e-4)
    np.testing.assert_allclose(move.back(move(z)), z, atol=1e-6)
