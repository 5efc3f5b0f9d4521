"""The README and the page for each question, followed to the letter."""

import inspect
import json
import re

import h5py
import numpy as np
import pages
import pytest
from harness import assert_ended, assert_estimates, assert_right
from launch import hpcmmc as command_line
from scipy import integrate, optimize, stats
from starting_example import sag_above

import hpcmmc
from hpcmmc.report.summary import summarise
from hpcmmc.store import result as stored

pytestmark = pytest.mark.long


def assert_finds(found, exact, within=0.05):
    assert_estimates(found.value, found.error, exact, within=within)


def assert_quotes(page, text):
    assert f"near {text}".replace("e-0", "e-") in (pages.DOCS / page).read_text("utf-8")


def stress_above(stress):
    load, area = stats.gumbel_r(100, 10), stats.lognorm(0.05, scale=2)
    return area.expect(lambda a: load.sf(stress * a), lb=1, ub=3)


def test_the_readme(tmp_path):
    result = pages.follow("../README.md", tmp_path).names["result"]
    assert_ended(result, runs=80)
    assert_finds(result.with_error.sf(120), stress_above(120), within=0.03)
    result = hpcmmc.load(tmp_path / "result.h5")
    assert_right(result, -np.diff(sag_above(result.edges)), within=0.02, runs=120)
    assert result.warnings == []
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")


def test_one_probability(tmp_path):
    page = "how-to/probability.md"
    assert_finds(pages.follow(page, tmp_path).names["answer"], stress_above(120))
    result = hpcmmc.load(tmp_path / "limit.h5")
    assert_ended(result, runs=60)
    assert_finds(result.with_error.sf(13), sag_above(13))
    assert_quotes(page, f"{sag_above(13):.1e}")


def test_the_whole_tail(tmp_path):
    result = pages.follow("how-to/tail.md", tmp_path).names["result"]
    assert_right(result, -np.diff(sag_above(result.edges)), within=0.02, runs=150)
    assert sag_above(result.edges[-1]) < 1.1e-9
    for name in ("bins.csv", "tails.pdf"):
        assert (tmp_path / name).stat().st_size > 500

    documented = set(re.findall(r"`(\w+)`", summarise.__doc__ + hpcmmc.Result.__doc__))
    documented |= set(re.findall(r"^ +(\w+): ", hpcmmc.Result.__doc__, re.MULTILINE))
    documented |= {name for name, member in inspect.getmembers(hpcmmc.Result) if member.__doc__}
    assert json.loads((tmp_path / "result.json").read_text()).keys() - documented == set()


def test_what_matters(tmp_path):
    printed, names, _ = pages.follow("how-to/what-matters.md", tmp_path)
    result = names["result"]
    assert "What takes y above 10, and" in printed and "What if inputs.load.std=240" in printed
    assert result.tail_causes(10)[0].name == "load"
    assert result.names[result.sobol().total.value.argmax()] == "load"
    assert (result.predict(result.tail_samples(10).x[:3]).interval[1] > 10).all()
    assert (tmp_path / "predicted.csv").read_text().split("\n")[0].endswith("y,low,high")


def test_a_design(tmp_path):
    page = "how-to/design.md"
    result = pages.follow(page, tmp_path).names["result"]
    exact = optimize.brentq(lambda height: np.log(sag_above(10, height) / 1e-6), 0.1, 0.12)
    assert_ended(result, runs=100)
    assert_finds(result.design, exact, within=0.002)
    assert_quotes(page, f"{exact:.3f} m")


def test_measurements(tmp_path):
    _, names, (with_data,) = pages.follow("how-to/measurements.md", tmp_path)
    spread, scale = np.sqrt(np.log1p(0.15**2)), 1000 * np.sqrt(6) / np.pi
    modulus = np.linspace(12e9, 60e9, 4001)
    density = stats.lognorm(spread, scale=30e9 * np.exp(-(spread**2) / 2)).pdf(modulus)
    density *= stats.norm.pdf(2.4e7 * 12000 / modulus - np.c_[[11.84, 12.12, 11.13]]).prod(axis=0)
    tail = stats.gumbel_r(12000 - np.euler_gamma * scale, scale).sf(20 * modulus / 2.4e7)
    exact = integrate.trapezoid(density * tail) / integrate.trapezoid(density)
    assert_ended(names["result"], runs=80)
    assert_finds(names["result"].with_error.sf(20), exact)
    assert with_data.inputs.names == ("strength",)


def test_a_cluster(tmp_path):
    printed, names, _ = pages.follow("how-to/cluster.md", tmp_path)
    assert re.search(r"^ +256 ", printed, re.MULTILINE)
    law = stats.gumbel_r()
    exact = law.expect(lambda a: law.sf(15 - a), lb=-5, ub=50)
    assert_finds(names["result"].with_error.sf(15), exact)


def test_the_result_file(tmp_path):
    names = pages.follow("reference/files.md", tmp_path).names
    reported = hpcmmc.load(tmp_path / "result.h5").thresholds[0]
    assert names["probability"] == pytest.approx(reported["above"], rel=1e-9)
    assert names["error"] == pytest.approx(reported["above_error"], rel=1e-6)

    held = []
    with h5py.File(tmp_path / "result.h5") as file:
        file.visititems(lambda name, item: held.append(name) if hasattr(item, "shape") else None)
        held += json.loads(file["header"][0])
    for name in held:
        assert name.startswith("checkpoint/") or f"`{name}`" in stored.__doc__


def test_run_prints_the_report_once_and_progress_on_standard_error(tmp_path):
    command_line(None, "init", cwd=tmp_path)
    done = command_line(2, "run", "study.toml", "--set", "run.precision=0.1", cwd=tmp_path)
    assert done.stdout.count("Status: converged") == 1 and "iteration" not in done.stdout
    # On a slow machine the line is repeated, with what is going on after a semicolon.
    assert sum("iteration 1," in line and ";" not in line for line in done.stderr.split("\n")) == 1
