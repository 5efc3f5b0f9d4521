"""The parallel solver and the server of drivers/examples."""

import numpy as np
import pytest
from harness import assert_right
from launch import hpcmmc as command_line
from serving import EXAMPLES, served

import hpcmmc
from hpcmmc.study import read_study

DRAWS = 400_000


def run(example, folder, *more):
    done = command_line(2, "run", EXAMPLES / example / "study.toml", *more, cwd=folder)
    assert done.returncode == 0, done.stderr
    return hpcmmc.load(folder / "study.h5")


def assert_agrees_with_sampling(result, study, model):
    """Against plain Monte Carlo on `model`, which is the example's formula on whole arrays."""
    inputs = read_study(study).inputs
    y = model(*inputs.to_physical(inputs.draw(np.random.default_rng(0), DRAWS)).T)
    counts = np.histogram(y, result.edges)[0]
    sampled, noise = np.maximum(counts, 0.5) / DRAWS, np.sqrt(counts + 1) / DRAWS
    within = result.setting("run", "precision")
    assert_right(result, sampled, within=within, runs=90, exact_error=noise)


@pytest.mark.long
def test_a_parallel_solver(tmp_path):
    def stretch(*c):
        centres = (np.arange(16) + 0.5) / 16  # the midpoint rule is exact to rounding here
        waves = sum(np.outer(c[n], np.cos(n * np.pi * centres)) / (1 + n) for n in range(3))
        return np.exp(-0.2 * waves).mean(axis=1)

    result = run("solver", tmp_path)
    assert_agrees_with_sampling(result, EXAMPLES / "solver/study.toml", stretch)


@pytest.mark.long
def test_a_umbridge_server(tmp_path):
    def peak(mass, stiffness, force):
        return 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) / 2)

    with served(EXAMPLES / "umbridge/server.py") as url:
        result = run("umbridge", tmp_path, "--set", f'model.umbridge="{url}"')
    assert_agrees_with_sampling(result, EXAMPLES / "umbridge/study.toml", peak)
