"""Predictions and Sobol' indices of a stored result, against the model itself."""

import csv
import io
import json
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exact_records import record_of
from scipy import stats

import hpcmmc
from hpcmmc.cli import main

DATA = Path(__file__).parents[1] / "data"
NORMAL = stats.norm()
GRADE = {"distribution": "choice", "values": ["a", "b"]}


def run(model, inputs, **keys):
    keys = {"tail": 1e-3, "precision": 0.03, "progress": False} | keys
    return hpcmmc.run(model, inputs, vectorized=True, **keys)


def product(x):
    """Its variance is 1 from the load, 1 from the load with the factor, and 1/4 from the grade."""
    return x[:, 0] * (1 + x[:, 1]) + x[:, 2] + x[:, 3]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("predictions") / "out.h5"
    run(product, {"load": NORMAL, "factor": NORMAL, "grade": GRADE, "offset": 3}, output=path)
    return path


def share_held(result, x, y):
    low, high = result.predict(x).interval
    return np.mean((low <= y) & (y <= high))


def assert_indices(found, exact, within):
    np.testing.assert_allclose(found.value, exact, atol=within)
    assert np.all(np.abs(found.value - exact) <= 4 * found.error + 1e-4)
    assert np.all(np.subtract(*found.interval[::-1]) < 4 * within)


def test_every_way_to_give_points_gives_y(stored):
    result = hpcmmc.load(stored)
    x = np.array([[0.5, 1.0, 1, 3], [-1.0, 0.2, 0, 3]])
    found = result.predict(x)
    np.testing.assert_allclose([found.value, *found.interval], [product(x)] * 3, atol=0.01)
    by_name = result.predict({"load": x[:, 0], "factor": x[:, 1], "grade": ["b", "a"]})
    for other in (by_name, result.predict(x[:, :3])):
        np.testing.assert_array_equal(other.rows, found.rows)
    assert result.predict(x[0]).value == pytest.approx(found.value[0])
    assert result.predict(x[:0]).value.shape == (0,)


def test_far_from_all_runs_the_interval_shows_it_though_the_fit_is_exact(stored):
    errors = hpcmmc.load(stored).predict({"load": [1, 8, 12], "factor": 0, "grade": "a"}).error
    assert errors[0] < 0.01 and 0.3 < errors[1] < errors[2]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[1, 2]], "each needs 4 numbers"),
        ([[0, 0, 0, 3], [0, 0, 0, 4]], "at point 2, offset is 4, but every run had 3"),
        ([[np.nan, 0, 0, 3]], "load is nan"),
        ({"load": 0, "factor": 0, "grade": "c"}, "grade is another text"),
        ({"load": 0, "grade": "a"}, "no value for factor"),
        ({"lod": 0}, "Did you mean 'load'"),
        ({"load": [0, 1], "factor": [0, 1, 2], "grade": "a"}, "not of one length"),
        ("load", "array of numbers"),
    ],
)
def test_a_bad_point_is_named(stored, points, message):
    with pytest.raises(hpcmmc.InputError, match=message):
        hpcmmc.load(stored).predict(points)


@pytest.mark.parametrize(
    "text",
    ["case,grade,factor,load\nfirst,b,1,0.5\n", "case;Grade;Factor;Load [kN]\r\nfirst;B;1;0,5\r\n"],
)
def test_the_command_adds_y_to_a_table(stored, tmp_path, capsys, text):
    (tmp_path / "points.csv").write_text(text, newline="")
    assert main(["predict", str(stored), str(tmp_path / "points.csv")]) == 0
    said = capsys.readouterr()
    (row,) = csv.DictReader(io.StringIO(said.out))
    assert list(row) == ["case", "grade", "factor", "load", "y", "low", "high"]
    assert (row["case"], row["grade"]) == ("first", "b") and "--resume" in said.err
    assert 4.99 < float(row["low"]) <= float(row["y"]) <= float(row["high"]) < 5.01


@pytest.mark.long
def test_intervals_hold_a_noisy_y_and_are_no_wider_than_that_needs():
    rng = np.random.default_rng(0)

    def model(x):
        return np.sin(x[:, 0]) + x[:, 1] + 0.2 * rng.standard_normal(len(x))

    result = run(model, [NORMAL] * 2, budget=150)
    x = rng.standard_normal((2000, 2))
    assert 0.9 < share_held(result, x, model(x)) < 0.995
    assert 0.16 < np.median(result.predict(x).error) < 0.3
    share = 0.04 / (1.04 + (1 - np.exp(-2)) / 2)
    assert result.sobol().unexplained == pytest.approx(share, rel=0.5)


@pytest.mark.long
@pytest.mark.parametrize("release", ["94507ce", "08294d4"])
def test_results_of_the_releases_are_fitted_anew(tmp_path, release):
    with tarfile.open(DATA / release / "files.tar.xz") as files:
        name = min(name for name in files.getnames() if name.endswith("finished/out.h5"))
        (tmp_path / "old.h5").write_bytes(files.extractfile(name).read())
    result = hpcmmc.load(tmp_path / "old.h5")
    x, y = result.evaluations.x, result.evaluations.y
    misses = np.abs(result.predict(x).value - y)
    assert np.nanmedian(misses) < 0.01 * np.nanstd(y)


@pytest.mark.long
def test_laws_of_the_users_own_and_a_log_density_need_no_code():
    class Own(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x)

    joint = hpcmmc.LogDensity(lambda x: -x @ x / 2, start=[0.0, 0.0])
    for inputs in ([Own(a=0)(), NORMAL], joint):
        result = run(lambda x: x[:, 0] + x[:, 1] ** 2, inputs, precision=0.05)
        np.testing.assert_allclose(result.predict([[1.5, 1], [0.2, -2]]).value, [2.5, 4.2], 0.01)
    with pytest.raises(hpcmmc.OutOfRange, match="log-density"):
        result.sobol()


def test_sobol_indices_are_those_of_the_model(stored, capsys, tmp_path):
    found = hpcmmc.load(stored).sobol()
    assert_indices(found.first, np.array([1, 0, 0.25, 0]) / 2.25, 0.01)
    assert_indices(found.total, np.array([2, 1, 0.25, 0]) / 2.25, 0.01)
    assert found.unexplained < 1e-3
    assert main(["report", str(stored), "--sobol", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["sobol"]["total"]["value"] == [*found.total.value]


@pytest.mark.long
def test_they_are_in_the_text_the_table_and_the_figure(stored, capsys, tmp_path):
    for form, word in (([], "Sobol' indices"), (["--csv"], "sobol_total")):
        assert main(["report", str(stored), "--sobol", *form]) == 0
        assert word in capsys.readouterr().out
    assert main(["plot", str(stored), "--panels", "sobol", "-o", str(tmp_path / "a.svg")]) == 0
    assert "Sobol" in (tmp_path / "a.svg").read_text()


@pytest.mark.long
def test_a_field_and_correlated_inputs_each_count_as_one():
    field = {"distribution": "normal", "mean": 0, "std": 1, "covariance": "exponential"}
    field |= {"length": 1.0, "points": {"cells": [8]}, "modes": 2}
    inputs = {"a": NORMAL, "k": field, "alone": NORMAL, "b": NORMAL}
    keys = {"correlation": {"between": ["a", "b"], "pearson": 0.5}, "precision": 0.05}
    result = hpcmmc.run(lambda x, k: x.sum(), inputs, tail=1e-3, progress=False, **keys)
    found = result.sobol()
    assert found.groups == {"a, b": ("a", "b"), "k": ("k[0]", "k[1]"), "alone": ("alone",)}
    assert_indices(found.first, np.array([3, 2, 2, 1, 3]) / 6, 0.01)


def test_an_unfinished_study_says_that_it_has_nothing_to_ask(stored):
    unfinished = hpcmmc.Result(replace(hpcmmc.load(stored).record, samples=None))
    with pytest.raises(hpcmmc.OutOfRange, match="no input samples yet"):
        unfinished.predict([0, 0, 0, 3])


@pytest.mark.long
def test_a_wave_in_one_input_is_learned_apart_from_the_others():
    """Ishigami's function, whose indices are known."""

    def model(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    found = run(model, [stats.uniform(-np.pi, 2 * np.pi)] * 3, budget=150).sobol()
    assert_indices(found.first, [0.3139, 0.4424, 0], within=0.02)
    assert_indices(found.total, [0.5576, 0.4424, 0.2437], within=0.02)


def test_the_command_for_more_runs_replaces_the_keys_that_it_sets():
    origin = {"file": ["study.toml"], "set": ["run.seed=3", "run.precision=0.1", "run.budget=9"]}
    record = replace(record_of(NORMAL, np.linspace(-5, 5, 50)), origin=origin)
    record.study["run"] = {"method": "gp-mmc", "precision": 0.1}
    keys = hpcmmc.Result(record).source.more_runs.split(" --set ")[1:]
    assert keys == ["run.seed=3", f"run.budget={2 * record.true_evaluations}", "run.precision=0.05"]
