"""docs/simulator.md and the worked examples, run as the page says."""

import re
import shlex
import shutil
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import tutorial
from harness import assert_right
from launch import hpcmmc as command_line
from scipy import stats
from serving import EXAMPLES, served

import hpcmmc
from hpcmmc.models import open_model
from hpcmmc.study import build_study, read_study

PAGE = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", PAGE, re.MULTILINE))
DRAWS = 400_000


def blocks(section, language):
    return re.findall(rf"^```{language}\n(.*?)^```", SECTIONS[section], re.MULTILINE | re.DOTALL)


def follow(section, folder, *more):
    """Run a section's commands in `folder`, and load the result that they make."""
    shutil.copytree(EXAMPLES, folder / "drivers" / "examples")
    for line in "".join(blocks(section, "sh")).splitlines():
        launcher, _, arguments = line.partition("hpcmmc ")
        ranks = int(launcher.split()[-1]) if launcher else None
        done = command_line(ranks, *shlex.split(arguments), *more, cwd=folder)
        assert done.returncode == 0, done.stderr
    (path,) = folder.glob("*.h5")
    return hpcmmc.load(path)


def study_of(section, folder):
    rest = {"inputs": [stats.norm()], "output": {"tail": 0.01}}
    return build_study(rest | tomllib.loads(*blocks(section, "toml")), folder)


def assert_agrees_with_sampling(result, study, model):
    """Against plain Monte Carlo on `model`, which is the example's formula on whole arrays."""
    inputs = read_study(study).inputs
    y = model(*inputs.to_physical(inputs.draw(np.random.default_rng(0), DRAWS)).T)
    counts = np.histogram(y, result.edges)[0]
    sampled, noise = np.maximum(counts, 0.5) / DRAWS, np.sqrt(counts + 1) / DRAWS
    within = result.setting("run", "precision")
    assert_right(result, sampled, within=within, runs=90, exact_error=noise)


@pytest.mark.parametrize(
    ("section", "language", "file"),
    [
        ("A parallel solver", "python", "solver/bar.py"),
        ("A parallel solver", "toml", "solver/study.toml"),
        ("A UM-Bridge server", "toml", "umbridge/study.toml"),
    ],
)
def test_the_page_quotes_the_examples(section, language, file):
    (quoted,) = blocks(section, language)
    assert quoted in (EXAMPLES / file).read_text()


def test_the_page_of_real_simulators_quotes_them():
    page = (EXAMPLES.parents[1] / "docs" / "examples.md").read_text(encoding="utf-8")
    files = ["sram/study.toml", "sram/cell.cir", "frame/study.toml", "frame/sizing.toml"]
    quotes = re.findall(r"^```(?:toml|text)\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    for quoted, file in zip(quotes, files, strict=True):
        assert quoted in (EXAMPLES / file).read_text()


def test_a_python_function(tmp_path):
    (tmp_path / "shaft.py").write_text(*blocks("A Python function", "python"))
    spec = study_of("A Python function", tmp_path).model
    with closing(open_model(spec, ("a", "b", "c"), None, None)) as model:
        assert model.evaluate(np.array([[40.0, 2000, 0]])).y == pytest.approx([400 / np.pi])


def test_a_dakota_driver(tmp_path):
    (tmp_path / "beam.template").write_text("2 stress\n1 mass\n")
    (tmp_path / "driver.sh").write_text('#!/bin/sh\ncp beam.template "$2"\n')
    (tmp_path / "driver.sh").chmod(0o755)
    spec = study_of("Dakota's files", tmp_path).model
    with closing(open_model(spec, ("a",), None, None)) as model:
        assert model.evaluate(np.zeros((1, 1))).y.tolist() == [[1, 2]]


def test_the_tutorial_quotes_its_example():
    """packaging/test_install.py follows it."""
    for name, text in tutorial.FILES.items():
        assert text == (EXAMPLES / "program" / name).read_text()


@pytest.mark.long
def test_a_parallel_solver(tmp_path):
    def stretch(*c):
        centres = (np.arange(16) + 0.5) / 16  # the midpoint rule is exact to rounding here
        waves = sum(np.outer(c[n], np.cos(n * np.pi * centres)) / (1 + n) for n in range(3))
        return np.exp(-0.2 * waves).mean(axis=1)

    result = follow("A parallel solver", tmp_path)
    assert_agrees_with_sampling(result, EXAMPLES / "solver/study.toml", stretch)


@pytest.mark.long
def test_a_umbridge_server(tmp_path):
    def peak(mass, stiffness, force):
        return 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) / 2)

    with served(EXAMPLES / "umbridge/server.py") as url:
        result = follow("A UM-Bridge server", tmp_path, "--set", f'model.umbridge="{url}"')
    assert_agrees_with_sampling(result, EXAMPLES / "umbridge/study.toml", peak)
