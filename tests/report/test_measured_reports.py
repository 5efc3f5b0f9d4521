"""Studies with data and with copulas, from their check to their figure."""

import numpy as np
import pytest
from harness import assert_estimates
from scipy import stats

import hpcmmc
from hpcmmc.cli import main

CORES = [31.2, 28.4, 33.9, 30.1, 29.5, 35.0, 27.8, 32.3, 30.8, 31.6, 29.0, 33.1]
STUDY = """
[inputs]
fc = { distribution = "%s", data = "cores.csv" }
[output]
thresholds = [20]
"""


@pytest.mark.parametrize(
    ("kind", "verdict"), [("normal", "does not reject it"), ("exponential", "rejects it")]
)
def test_check_tests_the_fit_and_ranks_the_families(tmp_path, capsys, kind, verdict):
    (tmp_path / "cores.csv").write_text("\n".join(map(str, ["fc", *CORES])))
    (tmp_path / "study.toml").write_text(STUDY % kind)
    assert main(["check", str(tmp_path / "study.toml")]) == 0
    text = capsys.readouterr().out
    assert verdict in " ".join(text.split()) and f"{kind} (yours)" in text
    assert "loc = 31.058, scale = 2.2354" in text
    assert text.index("\nlognormal") < text.index("\nweibull") < text.index("\nexponential")


@pytest.mark.long
def test_the_answer_with_an_exact_fit_stands_beside_the_predictive_one(tmp_path):
    inputs = {"fc": {"distribution": "normal", "data": CORES}}
    result = hpcmmc.run(lambda x: x[0], inputs, thresholds=[20], progress=False)
    for each, exact in ((result, 2.985e-4), (result.fitted, 3.77e-7)):
        found = each.with_error.cdf(20)
        assert_estimates(found.value, found.error, exact, within=0.05)
    assert "with the fit as exact" in str(result)
    result.plot(tmp_path / "a.svg", panels="data")
    assert "Probability plot" in (tmp_path / "a.svg").read_text()
    with pytest.raises(hpcmmc.InputError, match="comes from its data"):
        result.what_if(fc={"mean": 32})


@pytest.mark.long
def test_a_joint_tail_with_its_causes_derivatives_and_what_ifs():
    def both_above(first, second, tau=0.5):
        hazards = -stats.norm.logcdf([first, second])
        joint = np.sum(hazards ** (1 / (1 - tau))) ** (1 - tau)
        return stats.norm.sf([first, second]).sum() + np.expm1(-joint)

    table = {"between": ["a", "b"], "kendall": 0.5, "copula": "gumbel"}
    keys = {"correlation": [table], "thresholds": [4], "progress": False}
    result = hpcmmc.run(min, {"a": stats.norm(), "b": stats.norm()}, **keys)
    for each, exact in (
        (result, 1.855e-5),
        (result.what_if(a={"mean": 0.3}), both_above(3.7, 4)),
        (result.what_if("correlation.0.kendall=0.25"), both_above(4, 4, 0.25)),
    ):
        found = each.with_error.sf(4)
        assert_estimates(found.value, found.error, exact, within=0.05)
    assert [c.importance for c in result.tail_causes(4)] == pytest.approx([0.5, 0.5], abs=0.03)
    slope = (both_above(3.999, 4) - both_above(4.001, 4)) / 0.002
    for each in result.derivatives("sf", 4):
        assert_estimates(each.by_mean, each.by_mean_error, slope, within=0.15)
