"""The gallery, for `make test-examples`, which first makes the results."""

import re

import nbformat
import pytest
from harness import assert_ended, assert_estimates, assert_matches
from launch import launch
from nbclient import NotebookClient
from pages import DOCS, ROOT
from scipy import stats

import hpcmmc
from hpcmmc.problems import PROBLEMS


def result_of(name):
    path = ROOT / "results" / f"{name}.h5"
    result = hpcmmc.load(path)
    assert_ended(result, runs=200)
    assert result.warnings == []
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    return result


# The references are from importance sampling of the simulator itself: see the last test.
@pytest.mark.parametrize(
    ("name", "y", "probability"), [("sram", 655.9, 1.06e-9), ("frame", 213.2e6, 0.95e-9)]
)
def test_a_tail_of_a_real_simulator(name, y, probability):
    result = result_of(name)
    assert (result.standard_error <= 0.05 * result.probability).all() and result.atoms == []
    found = result.with_error.sf(y)
    assert_estimates(found.value, found.error, probability, within=0.05, exact_error=0.06e-9)


def test_the_frames_width():
    found = result_of("sizing").given(width=0.06994).with_error.sf(235e6)
    assert_estimates(found.value, found.error, 0.94e-6, within=0.05, exact_error=0.05e-6)


def test_the_sensors():
    """The reference is that of `bench_measurements.py pde`."""
    found = result_of("sensors").with_error.cdf(-0.11)
    assert_estimates(found.value, found.error, 1.02e-4, within=0.05, exact_error=0.02e-4)


def test_the_deep_tail():
    assert_matches(result_of("deep"), PROBLEMS["beam_deep"], within=0.01, runs=200)


def test_the_notebook(tmp_path):
    notebook = nbformat.read(DOCS / "gallery" / "dike.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell('result.save("dike.h5")'))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    result = hpcmmc.load(tmp_path / "dike.h5")
    assert_ended(result, runs=200)

    # Given the other inputs, a flood needs a flow that is known.
    first, second, third = stats.qmc.Sobol(3, seed=1).random(2**16).T
    strickler, slope = stats.lognorm(0.15, scale=30).ppf(first), 0.0008 + 0.0004 * second
    flow = 200 * strickler * slope**0.5 * (8.5 - stats.norm(0, 0.2).ppf(third)) ** (1 / 0.6)
    found, exact = result.with_error.sf(8.5), stats.gumbel_r(1000, 400).sf(flow).mean()
    assert_estimates(found.value, found.error, exact, within=0.05)


@pytest.mark.benchmark
@pytest.mark.parametrize(
    ("name", "file", "tail"),
    [
        ("sram", "sram/study.toml", 1e-9),
        ("frame", "frame/study.toml", 1e-9),
        ("sizing", "frame/sizing.toml", 1e-6),
    ],
)
def test_importance_sampling_finds_the_same_tail(name, file, tail):
    path = ROOT / "results" / f"{name}.h5"
    study = ROOT / "drivers" / "examples" / file
    done = launch(
        None, ROOT / "drivers" / "examples" / "importance_sampling.py", study, path, timeout=1200
    )
    print(done.stdout)
    assert done.returncode == 0, done.stdout + done.stderr
    assert float(re.search(r"importance sampling: \S+ \+- (\S+)", done.stdout)[1]) < 0.15 * tail
