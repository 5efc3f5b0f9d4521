"""Answers under a posterior, against normal theory and quadrature."""

import json

import numpy as np
import pytest
from harness import assert_agrees, assert_ended, assert_estimates
from scipy import integrate, stats

import hpcmmc
from hpcmmc.cli import main
from hpcmmc.study.observations import read_observations

NORMAL = stats.norm()
INPUTS = {"a": NORMAL, "b": NORMAL}
READ = {"of": "m", "values": [1.2, 0.8], "std": 0.5 * 2**0.5}  # as one reading of 1 ± 0.5


def sum_and_part(x):
    return np.column_stack([x[:, 0] + x[:, 1], x[:, 0]])


def run(model=sum_and_part, inputs=INPUTS, observations=(READ,), **keys):
    named = {"responses": ["y", "m"], "of": "y"} if model is sum_and_part else {}
    keys = {"thresholds": [5], "precision": 0.1, "chains": 256} | named | keys
    return hpcmmc.run(
        model, inputs, observations=observations, vectorized=True, progress=False, **keys
    )


def law_of_y(mean=0.0, reading=1.0, std=0.5):
    """If a has that mean."""
    share = 1 / (1 + std**2)
    return stats.norm(mean + share * (reading - mean), np.sqrt(2 - share))


def assert_tail(result, exact, at=5, within=0.1):
    tail = result.with_error.sf(at)
    assert_estimates(tail.value, tail.error, exact, within=within)


def assert_evidence(result, exact, within=0.05):
    found = result.log_evidence
    assert_agrees(found.value, found.error, exact)
    assert found.error < within


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("posterior") / "out.h5"
    run(output=path)
    return path


def test_the_tail_the_evidence_and_the_samples_are_the_posteriors(stored):
    result = hpcmmc.load(stored)
    assert_ended(result, runs=40)
    assert result.warnings == []
    assert_tail(result, law_of_y().sf(5))
    both = stats.multivariate_normal([0, 0], 1 + 0.5 * np.eye(2))
    assert_evidence(result, both.logpdf(READ["values"]))
    samples = result.posterior_samples()
    np.testing.assert_allclose(samples.weight @ samples.x, [0.8, 0], atol=0.08)
    assert result.predict([1, 2]).value == pytest.approx(3, abs=1e-3)


def test_causes_and_derivatives_are_measured_from_the_posterior(stored):
    result = hpcmmc.load(stored)
    assert [cause.name for cause in result.tail_causes(5)] == ["b", "a"]
    assert result.tail_causes(5)[1].importance == pytest.approx(1 / 6, abs=0.05)
    found = {each.name: each for each in result.derivatives("sf", 5)}
    for name, share in (("a", 0.2), ("b", 1)):
        exact = share * law_of_y().pdf(5)
        assert_estimates(found[name].by_mean, found[name].by_mean_error, exact, within=0.3)
    with pytest.raises(hpcmmc.OutOfRange, match=r"result.prior.sobol"):
        result.sobol()


@pytest.mark.long
class TestItsOtherAnswers:
    def test_the_command_line_sets_the_prior_beside_it(self, stored, capsys, tmp_path):
        assert main(["report", str(stored), "--json"]) == 0
        report = json.loads(capsys.readouterr().out)
        assert report["log_evidence"]["value"] == hpcmmc.load(stored).log_evidence.value
        (found,) = report["prior"]["thresholds"]
        assert_estimates(found["above"], found["above_error"], NORMAL.sf(5 / 2**0.5), within=0.05)
        assert main(["report", str(stored), "--posterior"]) == 0
        assert capsys.readouterr().out.startswith("a,b,y,weight")
        assert main(["plot", str(stored), "-o", str(tmp_path / "a.svg")]) == 0
        assert "given the observations" in (tmp_path / "a.svg").read_text()

    def test_a_new_observation_reuses_the_runs(self, stored, tmp_path):
        old = hpcmmc.load(stored)
        old.save(path := tmp_path / "again.h5")
        more = {"of": "y", "values": [2.0], "std": 1.0}
        new = run(observations=[READ, more], output=path, resume=True)
        assert_ended(new, runs=old.true_evaluations + 12)
        np.testing.assert_array_equal(
            new.evaluations.x[: len(old.evaluations.x)], old.evaluations.x
        )
        share = 1.2 / 2.2
        assert_tail(new, stats.norm(0.8 + share * 1.2, share**0.5).sf(5))
        none = run(observations=[], output=path, resume=True)
        assert none.log_evidence is None
        assert_tail(none, NORMAL.sf(5 / 2**0.5))

    @pytest.mark.benchmark
    def test_a_what_if_changes_the_prior_even_if_other_code_made_the_fit(self, stored, monkeypatch):
        monkeypatch.setattr("hpcmmc.store.checkpoint.fit.code_digest", lambda: "another")
        found = hpcmmc.load(stored).what_if(a={"mean": 1})
        assert_tail(found, law_of_y(mean=1).sf(5), within=0.03)
        assert "under the prior" in str(found)


@pytest.mark.long
def test_readings_of_y_itself():
    modulus, load = stats.lognorm(0.15, scale=30e9), stats.norm(12000, 600)
    readings = [12.84, 13.12, 12.13]
    seen = [{"values": readings, "std": 1.0}]
    result = run(lambda x: 2.4e7 * x[:, 1] / x[:, 0], [modulus, load], seen, thresholds=[14])
    sag = np.linspace(8, 18, 2001)
    loads = load.ppf((np.arange(400)[:, None] + 0.5) / 400)
    prior = np.mean(modulus.pdf(2.4e7 * loads / sag) * loads, axis=0) / sag**2
    density = prior * NORMAL.pdf(sag - np.c_[readings]).prod(axis=0)
    assert_tail(result, integrate.trapezoid(density[1200:]) / integrate.trapezoid(density), at=14)


@pytest.mark.long
def test_two_separate_modes_get_their_shares():
    def model(x):
        return np.column_stack([x[:, 0], x[:, 0] ** 2 + 0.02 * x[:, 1]])

    seen = [{"of": 1, "values": [4], "std": 0.2}]
    inputs = [stats.norm(0.3), NORMAL]
    result = run(model, inputs, seen, responses=2, of=0, thresholds=[0, 2.15])
    a = np.linspace(-3, 3, 60001)
    density = inputs[0].pdf(a) * stats.norm.pdf(a**2, 4, np.hypot(0.2, 0.02))
    for at in (0, 2.15):
        assert_tail(result, density[a > at].sum() / density.sum(), at)
    assert_evidence(result, np.log(integrate.trapezoid(density, a)))


@pytest.mark.long
def test_a_bound_that_y_itself_passed_cuts_its_law():
    result = run(lambda x: x.sum(axis=1), observations={"above": -1}, thresholds=[-2, -0.9, 5])
    law = stats.norm(0, 2**0.5)
    assert_tail(result, law.sf(5) / law.sf(-1))
    below = result.with_error.cdf(-0.9)
    assert_estimates(below.value, below.error, 1 - law.sf(-0.9) / law.sf(-1), within=0.1)
    assert result.thresholds[0]["below"] == 0
    assert_evidence(result, law.logsf(-1))


@pytest.mark.benchmark
def test_a_sharp_reading_among_many_inputs_leaves_a_whole_law():
    seen = [{"of": "m", "values": [1], "std": 0.005}]

    def model(x):
        return np.column_stack([x[:, :4].sum(axis=1) / 2 + x[:, 5], x[:, :4].sum(axis=1) / 2])

    keys = {"responses": ["y", "m"], "of": "y", "tail": 1e-6, "bins": 10}
    result = run(model, [NORMAL] * 8, seen, **keys)
    exact = np.diff(law_of_y(std=0.005).cdf(result.edges))
    assert_ended(result, runs=100)
    assert_estimates(result.probability, result.standard_error, exact, within=0.1)


@pytest.mark.benchmark
def test_gradients_teach_what_is_observed_too():
    def model(x):
        slopes = np.array([np.ones(30), np.arange(30) < 15]) / np.sqrt(15)
        return slopes @ x, slopes

    keys = {"responses": ["y", "m"], "of": "y", "gradient": True, "thresholds": [5]}
    result = hpcmmc.run(model, [NORMAL] * 30, observations=[READ], progress=False, **keys)
    assert_ended(result, runs=50)
    assert_tail(result, law_of_y().sf(5))
    assert_tail(result.prior, NORMAL.sf(5 / 2**0.5))


@pytest.mark.benchmark
def test_a_design_meets_its_target_under_the_posterior():
    def model(x):
        return sum_and_part(x) - x[:, 2:] * [1, 0]

    keys = {"responses": ["y", "m"], "of": "y", "thresholds": [0], "target": 1e-4}
    found = run(model, INPUTS | {"size": {"design": [3, 7]}}, **keys).design
    assert_estimates(found.value, found.error, law_of_y().isf(1e-4), within=0.01)


@pytest.mark.benchmark
def test_several_outputs_pass_together_under_the_posterior_though_runs_fail():
    def model(x):
        return np.where(x[:, 1:] < -1.5, np.nan, sum_and_part(x))

    outputs = [{"of": "y", "thresholds": [4]}, {"of": "m", "thresholds": [1.5]}]
    keys = {"responses": ["y", "m"], "on_failure": "exclude", "thresholds": None, "budget": 80}
    result = run(model, outputs=outputs, **keys)
    a = stats.norm(0.8, 0.2**0.5)
    (both,) = result.joint
    exact = integrate.quad(lambda at: a.pdf(at) * NORMAL.sf(4 - at), 1.5, 5)[0]
    assert_estimates(both["probability"], both["error"], exact, within=0.25)
    assert_estimates(result.failure_probability, result.failure_error, NORMAL.sf(1.5), within=0.5)


@pytest.mark.long
@pytest.mark.parametrize(
    "seen",
    [
        {"values": [1000], "std": 1},  # in other units
        pytest.param({"values": [8], "std": 0.5}, marks=pytest.mark.benchmark),
        pytest.param({"values": [-1, 1], "std": 0.2}, marks=pytest.mark.benchmark),
        pytest.param({"above": 100}, marks=pytest.mark.benchmark),
    ],
)
def test_what_the_model_cannot_explain_is_reported(seen):
    with pytest.warns(RuntimeWarning, match="cannot explain the observations"):
        result = run(observations=[{"of": "m"} | seen], budget=40, precision=0.3)
    assert result.agreement < 1e-4


def test_readings_with_different_errors_are_joined_and_come_from_a_file(tmp_path):
    (tmp_path / "gauge.csv").write_text("day,m\n1,1.0\n2,2.0\n")
    tables = [{"of": 1, "values": "gauge.csv", "std": 2}, {"of": "m", "values": 4, "std": 1}]
    (seen,) = read_observations([*tables, {"of": "m", "below": 9}], ("y", "m"), tmp_path)
    for m in (0, 3.3):
        exact = stats.norm.logpdf([1, 2, 4], m, [2, 2, 1]).sum()
        assert seen.log_peak - ((m - seen.mean) / seen.std) ** 2 / 2 == pytest.approx(exact)
    (again,) = read_observations(seen.describe(), ("y", "m"), tmp_path)
    assert again.describe() == seen.describe() and again.below == 9


@pytest.mark.parametrize(
    ("seen", "keys", "message"),
    [
        ([{"values": [1], "std": 1}], {}, "needs the key 'of'"),
        ([READ | {"of": "n"}], {}, "no response's name"),
        ([{"of": "m"}], {}, "needs values with their std, or a bound"),
        ([{"of": "m", "values": [1]}], {}, "needs std"),
        ([READ | {"std": 0}], {}, "above 0"),
        ([READ | {"values": []}], {}, "one or more readings"),
        ([READ | {"values": [np.nan]}], {}, "a finite number"),
        ([READ | {"values": "none.csv"}], {}, "there is no file"),
        ([READ | {"above": 1}], {}, "a table of their own"),
        ([{"of": "m", "value": 1}], {}, "as 'values'"),
        ([{"of": "m", "above": 2}, {"of": "m", "below": 1}], {}, "which no value is"),
        ([READ], {"method": "mmc"}, "an observation needs a surrogate"),
    ],
)
def test_a_bad_table_is_named_before_any_run(seen, keys, message):
    with pytest.raises(hpcmmc.InputError, match=message):
        run(lambda x: pytest.fail("it ran"), INPUTS, seen, responses=["y", "m"], of="y", **keys)
