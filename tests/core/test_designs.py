"""Design inputs: curves, targets and `given`, against exact answers."""

import json

import numpy as np
import pytest
from harness import assert_ended, assert_estimates
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hpcmmc
from hpcmmc.cli import main
from hpcmmc.record import DesignCurve
from hpcmmc.report.design import design_for

NORMAL = stats.norm()
INPUTS = {"a": NORMAL, "b": NORMAL, "size": {"design": [1, 4]}}


def stress(x):
    """P(y > 1) is Φ(-size²)."""
    return (x[:, 0] + x[:, 1]) / np.sqrt(2) - x[:, 2] ** 2 + 1


def run(model=stress, inputs=INPUTS, **keys):
    return hpcmmc.run(model, inputs, vectorized=True, progress=False, **{"thresholds": [1]} | keys)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("design") / "out.h5"
    run(target=1e-6, output=path)
    return path


@pytest.mark.long
class TestATarget:
    def test_its_design_is_found_in_few_runs(self, stored):
        result = hpcmmc.load(stored)
        assert_ended(result, runs=60)
        assert_estimates(
            result.design.value, result.design.error, NORMAL.isf(1e-6) ** 0.5, within=0.002
        )
        assert str(result).splitlines()[1].startswith("size for P(y > 1) = 1e-06")

    def test_any_question_is_answered_at_a_given_design(self, stored):
        found = hpcmmc.load(stored).given(size=2)
        for answer, exact in [
            (found.with_error.sf(1), NORMAL.sf(4)),
            (found.with_error.isf(1e-7), NORMAL.isf(1e-7) - 3),
            (found.with_error.mean(), -3),
        ]:
            assert_estimates(answer.value, answer.error, exact, within=0.03)
        assert found.design is None and [c.name for c in found.tail_causes(1)] in (
            ["a", "b"],
            ["b", "a"],
        )
        np.testing.assert_allclose(found.sobol().total.value, [0.5, 0.5, 0], atol=0.01)
        assert found.predict([0, 0]).value == pytest.approx(-3, abs=0.01)

    def test_the_command_line_has_it_all(self, stored, capsys, tmp_path):
        assert main(["report", str(stored), "--json"]) == 0
        report = json.loads(capsys.readouterr().out)
        assert report["design"]["value"] == hpcmmc.load(stored).design.value
        assert main(["report", str(stored), "--csv", "--answers"]) == 0
        assert "\ndesign,1e-06,,size," in capsys.readouterr().out
        options = ["--given", "size=1", "--what-if", "inputs.a.mean=0.5", "--json"]
        assert main(["report", str(stored), *options]) == 0
        (found,) = json.loads(capsys.readouterr().out)["thresholds"]
        exact = NORMAL.sf(1 - 0.5 / 2**0.5)
        assert_estimates(found["above"], found["above_error"], exact, within=0.03)
        assert main(["plot", str(stored), "--panels", "curve", "-o", str(tmp_path / "a.svg")]) == 0
        assert "Against the design" in (tmp_path / "a.svg").read_text()

    @pytest.mark.parametrize(
        ("design", "message"),
        [
            ({"size": 5}, "within its span in the study, 1 to 4"),
            ({"size": "big"}, "must be a number"),
            ({"sise": 2}, "Did you mean 'size'"),
            ({}, "no value for size"),
        ],
    )
    def test_a_bad_design_is_named(self, stored, design, message):
        with pytest.raises(hpcmmc.InputError, match=message):
            hpcmmc.load(stored).given(**design)


@pytest.mark.benchmark
def test_with_no_target_the_whole_curve_is_held_to_the_precision():
    result = run()
    (curve,) = result.curves
    exact = NORMAL.sf(curve["at"]["size"] ** 2)
    asked = exact > 1e-12
    assert_ended(result, runs=80)
    assert asked.sum() >= 6 and result.design is None
    assert_estimates(curve["probability"][asked], curve["error"][asked], exact[asked], within=0.05)


@pytest.mark.benchmark
@pytest.mark.parametrize("designs", [2, 3])
def test_several_design_inputs(designs):
    spans = {f"d{k}": {"design": [0, 1]} for k in range(designs)}
    result = run(lambda x: x[:, 0] - x[:, 1:].sum(axis=1), {"a": NORMAL} | spans)
    found = result.given(**dict.fromkeys(spans, 0.8)).with_error.sf(1)
    assert_ended(result, runs=80)
    assert_estimates(found.value, found.error, NORMAL.sf(1 + 0.8 * designs), within=0.05)


@pytest.mark.benchmark
def test_a_design_is_found_by_ask_and_tell(tmp_path):
    study = hpcmmc.AskTell(INPUTS, output=tmp_path / "out.h5", thresholds=[1], target=1e-6)
    while len((asked := study.ask(16))[0]):
        study.tell(asked[0], stress(asked[1]))
    found = study.result().design
    assert_estimates(found.value, found.error, NORMAL.isf(1e-6) ** 0.5, within=0.002)


@pytest.mark.long
def test_noise_that_grows_along_the_span_is_measured_at_each_design():
    rng = np.random.default_rng(0)
    inputs = {"a": NORMAL, "size": {"design": [0, 1]}}
    result = run(
        lambda x: 0.1 * x[:, 0] + 4 ** x[:, 1] * rng.standard_normal(len(x)), inputs, budget=200
    )
    (curve,) = result.curves
    exact = NORMAL.sf(1 / np.hypot(0.1, 4 ** curve["at"]["size"]))
    assert np.abs(curve["probability"] - exact).max() < 0.1
    assert curve["probability"][-1] > 1.5 * curve["probability"][0]  # in truth, 2.5 times
    assert np.mean((curve["interval"][:, 0] < exact) & (exact < curve["interval"][:, 1])) > 0.7


def curve_of(at, index, blur=0.05):
    value, low, high = (NORMAL.sf(index + shift)[:, None] for shift in (0, blur, -blur))
    return DesignCurve(at[:, None], np.ones(1), value, value / 100, value / 10, low, high)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0.1, 0.9), st.floats(1, 5), st.sampled_from([-1, 1]))
def test_a_straight_index_crosses_where_it_should(crossing, slope, sign):
    at = np.linspace(0, 1, 7)
    found = design_for(curve_of(at, 4 + sign * slope * (at - crossing)), NORMAL.sf(4), "w", "P")
    assert found.note == "" and found.estimate.value == pytest.approx(crossing)
    np.testing.assert_allclose(found.estimate.interval, crossing + np.array([-0.05, 0.05]) / slope)


@pytest.mark.parametrize(
    ("index", "crossings", "message"),
    [
        (lambda at: 1 + at, 0, "stays above the target"),
        (lambda at: 5 + at, 0, "stays below the target"),
        (lambda at: 3 + 0.98 * at, 0, "does not rule out"),
        (lambda at: 5 - 8 * (at - 0.5) ** 2, 2, "several times, at w = 0.14"),
        (lambda at: 3 + 1.02 * at, 1, "cut off at 1"),
    ],
)
def test_a_span_with_no_clear_crossing_says_so(index, crossings, message):
    at = np.linspace(0, 1, 21)
    found = design_for(curve_of(at, index(at)), NORMAL.sf(4), "w", "P")
    assert message in found.note and len(found.crossings) == crossings
    assert np.isnan(found.estimate.value) == (crossings != 1)


@pytest.mark.parametrize(
    ("inputs", "keys", "message"),
    [
        ({"size": {"design": [4, 1]}}, {}, "low below high"),
        ({"size": {"design": 2}}, {}, r"\[low, high\]"),
        ({"size": {"design": [1, 4], "distribution": "normal"}}, {}, "yours to choose"),
        ({"size": 2}, {"target": 1e-3}, "needs just one design input"),
        ({"a": {"design": [0, 1]}}, {"target": 1e-3}, "the study has 2"),
        ({"a": 1, "b": 1}, {}, "no random input"),
        ({name: {"design": [0, 1]} for name in "cde"}, {}, "the limit is 3"),
        ({}, {"target": 2}, "below 1"),
        ({}, {"target": 1e-40}, "at least 1e-25"),
        ({}, {"target": 1e-3, "thresholds": None, "tail": 1e-3}, "give thresholds too"),
        ({}, {"method": "mmc"}, "needs a surrogate"),
        ({}, {"correlation": {"between": ["a", "size"], "pearson": 0.5}}, "size, a design"),
    ],
)
def test_a_bad_key_is_named_before_any_run(inputs, keys, message):
    with pytest.raises(hpcmmc.InputError, match=message):
        run(lambda x: pytest.fail("it ran"), INPUTS | inputs, **keys)


@pytest.mark.benchmark
def test_far_runs_that_are_roughly_foretold_do_not_take_the_budget():
    """y is a norm, so the corners lie far past the threshold, where no fit is close."""
    inputs = {f"x{k}": NORMAL for k in range(12)} | {"size": {"design": [0.7, 2]}}
    result = run(lambda x: np.abs(x[:, :-1]).max(axis=1) * x[:, -1] / 2.5, inputs, budget=150)
    assert np.mean(result.evaluations.y[-80:] > 2) < 0.2
