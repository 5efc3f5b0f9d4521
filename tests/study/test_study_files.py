"""Study files as people save them, `--set`, and the example of `hpcmmc init`."""

import re

import numpy as np
import pytest

from hpcmmc.errors import InputError
from hpcmmc.reading import limits
from hpcmmc.reading.importing import import_object
from hpcmmc.study import read_study
from hpcmmc.study.example import write_example

CLEAN = """\
[model]
python = "model.py:f"  # Länge in µm
vectorized = true
[inputs]
X = { distribution = "normal", mean = -4.0, std = 0.5 }
x = { distribution = "lognormal", mean = 1, cov = 0.1 }
"Länge" = 2
[[correlation]]
between = ["X", "x"]
pearson = 0.5
[output]
range = [0, 1]
[run]
method = "mmc"
"""


@pytest.fixture
def read(tmp_path):
    def read(content, *overrides):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_study(path, overrides)

    return read


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "  \n\n\t"),
        CLEAN.replace("ä", "a\u0308"),
        re.sub(r"mmc|normal|mean|run|method", lambda word: word[0].upper(), CLEAN),
    ],
    ids=range(10),
)
def test_other_ways_to_save_give_the_same_study(read, saved):
    assert read(saved).describe() == read(CLEAN).describe()


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (CLEAN.replace("std = 0.5", "std = 0,5"), r"(?s)line 5.*decimal point"),
        (CLEAN.replace("[0, 1]", "[0; 1]"), "not semicolons"),
        (CLEAN.replace('"mmc"', "\u201cmmc\u201d"), "straight quotes"),
        (CLEAN + "\n\u538b\u529b = 3", "needs quotes"),
        (CLEAN.replace('"mmc"', "mmc"), "Put text in quotes"),
        (CLEAN.replace("model.py", r"C:\Users\model.py"), "In a path write /"),
        ("My beam study\n" + CLEAN, "needs a # before it"),
        (CLEAN + 'method = "mc"\n', "given twice"),
        (CLEAN[:80], "must end on the line"),
        ("", r"no \[model\] section"),
        ("a = " + "[" * 5000, "too deeply"),
        (b"\x89HDF\r\n\x1a\n" + bytes(8), "an HDF5 file"),
        (CLEAN.encode("utf-16")[:-1], "line 14: method"),
        (CLEAN.replace(" = true", "\u00a0= true"), r"(?s)line 3: .*typographic space"),
        (CLEAN.replace("-4", "\u22124"), r"(?s)line 5: .*typographic space or minus"),
        (CLEAN.replace("0.1", ".1"), r"(?s)line 6: .*digit on each side"),
        (CLEAN.replace("true", "True"), r"(?s)line 3: .*lower case"),
        (CLEAN + "seed = [1,", "line 15: seed"),
    ],
    ids=range(18),
)
def test_a_file_that_cannot_be_read_names_the_cause(read, saved, message):
    with pytest.raises(InputError, match=message):
        read(saved)


def test_missing_and_huge_files_are_refused(tmp_path):
    path = tmp_path / "study.toml"
    with pytest.raises(InputError, match="No such file"):
        read_study(path)
    with open(path, "wb") as file:
        file.truncate(limits.STUDY_BYTES + 1)
    with pytest.raises(InputError, match="limit of 16 MiB"):
        read_study(path)


def test_overrides_reach_every_kind_of_key(read):
    study = read(
        CLEAN.replace("[run]", "[Run]"),
        "run.seed=3",
        "run.method=gp-mmc",
        "output.range=",
        "output.tail=1e-9",
        "output.thresholds=[1, 2.5]",
        "inputs.x.mean=7",
        "correlation.0.pearson=0",
        "model.parameters.Cells=32",
        "model.parameters.fine=False",
        "model.parameters.step=.5",
    )
    assert (study.run.seed, study.run.method, study.output.tail) == (3, "gp-mmc", 1e-9)
    assert study.output.thresholds.tolist() == [1, 2.5]
    assert [entry.get("mean") for entry in study.describe()["inputs"].values()] == [-4, 7, None]
    assert study.inputs.copula.mixing is None
    assert study.model.parameters == {"Cells": 32, "fine": False, "step": 0.5}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("run.seed", "section.key=value"),
        ("seed=3", r"belongs under \[run\]"),
        ("run.sed=3", "Did you mean 'seed'"),
        ("run.seed=three", "whole number"),
        ("run.seed=", "no such key to remove"),
        ("run.method.name=mc", "has no run.method.name"),
        ("inputs.w.mean=1", "has no inputs.w"),
        ("inputs.Lange=1", "has no inputs.Lange"),
        ("correlation.1.pearson=0", "has no correlation.1"),
        ("output.range=[0,", "quote it for the shell"),
    ],
)
def test_a_wrong_override_is_refused(read, override, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, override)


def test_reading_and_describing_do_not_run_the_model_file(read, tmp_path):
    (tmp_path / "model.py").write_text("raise RuntimeError('imported')")
    assert read(CLEAN).describe()["model"]["python"] == "model.py:f"
    with pytest.raises(InputError, match="RuntimeError: imported"):
        import_object("model.py:f", tmp_path, "model.python")


def test_the_example_has_most_of_its_mass_in_its_range(tmp_path):
    study = read_study(write_example(tmp_path / "new")[0])
    deflection = import_object(study.model.python, study.model.folder, "model.python")
    y = deflection(study.inputs.to_physical(study.inputs.draw(np.random.default_rng(1), 1000)).T)
    assert np.histogram(y, study.output.edges)[0].sum() > 980


def test_the_example_replaces_nothing(tmp_path):
    (tmp_path / "model.py").write_text("mine")
    with pytest.raises(InputError, match=r"model\.py exists"):
        write_example(tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model.py", "mine")]
