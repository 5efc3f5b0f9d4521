"""A study with data, a copula and observations: on several ranks, killed, and by ask and tell."""

import tomllib

import numpy as np
import pytest
from launch import hpcmmc, kill_after

import hpcmmc as package

MODEL = """
def model(x):
    with open("calls", "a") as file:
        file.write(f"{x[0]!r} {x[1]!r}\\n")
    return x[0] - x[1], x[0] + 0.1 * x[1]
"""
STUDY = """
[model]
python = "model.py:model"
responses = ["margin", "gauge"]
[inputs]
strength = { distribution = "gumbel", data = [5.1, 4.6, 5.9, 5.3, 4.9, 5.5, 6.4, 5.0] }
load = { distribution = "normal", mean = 2, std = 1 }
[[correlation]]
between = ["strength", "load"]
kendall = 0.2
copula = "clayton"
[[observation]]
of = "gauge"
values = [5.2]
std = 0.3
[output]
of = "margin"
thresholds = [0]
[run]
wave = 6
chains = 256
precision = 0.1
"""


@pytest.mark.long
def test_every_way_to_run_it_gives_the_same_bits(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY)
    words = "run", "study.toml", "-q", "-o", "killed.h5", "--resume"
    kill_after(12, 2, *words, cwd=tmp_path)
    done = hpcmmc(2, *words, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    killed = package.load(tmp_path / "killed.h5")

    given = tomllib.loads(STUDY)
    keys = given["output"] | given["run"] | {"responses": given["model"]["responses"]}
    keys |= {"correlation": given["correlation"], "observations": given["observation"]}
    study = package.AskTell(given["inputs"], output=tmp_path / "told.h5", **keys)
    while len((asked := study.ask(6))[0]):
        strength, load = asked[1].T
        study.tell(asked[0], np.column_stack([strength - load, strength + 0.1 * load]))
    told = study.result()
    assert killed.status == "converged"
    np.testing.assert_array_equal(told.probability, killed.probability)
    np.testing.assert_array_equal(told.log_evidence.rows, killed.log_evidence.rows)
