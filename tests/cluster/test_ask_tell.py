"""Studies whose runs the user makes."""

import csv
import io
from pathlib import Path

import ledger
import numpy as np
import pytest
from scipy import stats

import hpcmmc
from hpcmmc.cli import main

LAWS = {"load": stats.gumbel_r(2000, 150), "span": 2.0, "modulus": stats.lognorm(0.03, scale=2e11)}
KEYS = {"range": (1.5, 3.5), "bins": 8, "precision": 0.1, "chains": 128}
STUDY = """
[inputs]
load = { distribution = "gumbel", loc = 2000, scale = 150 }
span = 2.0
modulus = { distribution = "lognormal", mean = 2e11, cov = 0.03 }
[output]
range = [1.5, 3.5]
bins = 8
[run]
precision = 0.1
chains = 128
"""


def sag(x):
    return x[0] * x[1] / x[2] * 1e8


def fragile(x):
    return np.nan if x[0] > 3000 else sag(x)


@pytest.mark.parametrize(
    ("model", "keys"),
    [(sag, {}), (fragile, {"on_failure": "above", "range": (1.5, 3.1), "budget": 30})],
)
@pytest.mark.long
def test_rows_in_any_order_in_part_and_twice_give_the_result_of_run(tmp_path, model, keys):
    keys, rng, made = KEYS | keys, np.random.default_rng(0), set()
    ran = hpcmmc.run(model, LAWS, wave=8, output=tmp_path / "run.h5", progress=False, **keys)
    study = hpcmmc.AskTell(LAWS, output=tmp_path / "told.h5", **keys)
    while len((asked := study.ask(8))[0]):
        ids, x = asked
        assert len(ids) <= 8 and not made & set(ids)
        rows = rng.choice(len(ids), 7)
        study.tell(ids[rows], [model(x[row]) for row in rows], x[rows])
        made |= set(ids[rows])
        assert (study.result().reason, study.result().true_evaluations) == ("waiting", len(made))
    assert study.result().reason == ran.reason != "waiting"
    assert (ran.failed_evaluations > 0) == (model is fragile)
    assert ledger.differences(tmp_path / "run.h5", tmp_path / "told.h5") == []


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(STUDY)

    def command(*words, status=0):
        assert main([words[0], "s.toml", *words[1:]]) == status, capsys.readouterr().err
        said = capsys.readouterr()
        return said.err if status else said.out

    return command


def asked(command, *words):
    header, *rows = csv.reader(io.StringIO(command("ask", "-q", *words)))
    assert header == ["id", "load", "span", "modulus"]
    return np.array(rows, float).reshape(-1, 4)


def write(rows, y=None, form=".17g"):
    y = [sag(row[1:]) for row in rows] if y is None else y
    lines = (
        ",".join(format(cell, form) for cell in row) + f",{v}"
        for row, v in zip(rows, y, strict=True)
    )
    Path("done.csv").write_text("\n".join(["id,load,span,modulus,y", *lines]))
    return "done.csv"


def test_a_spreadsheets_table_is_read_and_the_rest_is_asked_for_again(command):
    rows = asked(command)
    lines = [f"{sag(r[1:]):.9f};{r[3]:.4E};{r[0]:.0f};{r[1]:.2f}" for r in rows[:0:-1]]
    saved = ["Round 1", "Sag [mm];modulus;ID;load", *lines, f";{rows[0, 3]};1;{rows[0, 1]}"]
    Path("done.csv").write_text("\r\n".join(saved).replace(".", ","), encoding="utf-16")
    said = f"{len(rows) - 1} new run(s) are stored, with y from the column 'Sag [mm]'; 1 to come.\n"
    assert "--y" in command("tell", "done.csv", status=2)
    assert command("tell", "done.csv", "--y", "sag") == said
    assert command("tell", "done.csv", "--y", "sag").startswith("0 new")
    np.testing.assert_array_equal(asked(command), rows[:1])


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (2, 1, 2000.5, "id 3 has load = 2000.5"),
        (2, 3, 2e11, "id 3 has modulus"),
        (1, 2, 2.5, "id 2 has span"),
        (0, 0, 2, "id 2 has load"),
        (0, 0, 99, "no run with the id 99"),
        (0, 0, 1.5, "no run with the id 1.5"),
    ],
)
def test_a_row_that_does_not_match_its_id_changes_nothing(command, row, column, value, message):
    rows = asked(command)
    rows[row, column], before = value, Path("s.h5").read_bytes()
    assert message in command("tell", write(rows), status=2)
    assert Path("s.h5").read_bytes() == before


def test_rounding_is_judged_by_each_inputs_own_deviation(tmp_path):
    laws, opposed = [stats.norm(50, 1)] * 2, [[1, -0.707], [-0.707, 1]]
    study = hpcmmc.AskTell(laws, correlation=opposed, output=tmp_path / "a.h5", range=(90, 110))
    ids, x = study.ask()
    study.tell(ids, x.sum(axis=1), x.round(1))
    with pytest.raises(hpcmmc.InputError, match="rounded too far"):
        study.tell(ids, x.sum(axis=1), x.round())


def test_a_run_told_twice_must_agree_but_for_rounding(command):
    rows = asked(command)
    command("tell", write(rows[:1], [2.123456]))
    command("tell", write(rows[:1], [2.123]))
    assert "already given 2.123456" in command("tell", write(rows[:2], [2.13, 2]), status=2)
    assert asked(command)[0, 0] == 2


def test_a_failed_run_stays_out_unless_the_study_allows_failures(command):
    rows = asked(command)
    for _ in range(2):
        assert "failed (2)" in command("tell", write(rows[:2], [2, "failed"]), status=1)
    assert asked(command)[0, 0] == 2 and hpcmmc.load("s.h5").failed_evaluations == 1
    assert asked(command, "--set", "model.on_failure=exclude")[0, 0] == 3


def test_a_retry_or_more_digits_replace_a_y_that_is_not_yet_learned(command):
    lenient = "--set", "model.on_failure=exclude"
    rows = asked(command, *lenient)
    command("tell", write(rows[:2], [2.1, "failed"]), *lenient)
    command("tell", write(rows, [2.126, 2.2, *map(sag, rows[2:, 1:])]), *lenient)
    asked(command, *lenient)
    result = hpcmmc.load("s.h5")
    assert result.record.evaluations.y[:2].tolist() == [2.126, 2.2]
    assert (result.true_evaluations, result.failed_evaluations) == (len(rows) + 1, 1)


def test_runs_that_were_asked_for_stand_whatever_becomes_of_the_budget(tmp_path):
    def study(budget):
        return hpcmmc.AskTell(LAWS, output=tmp_path / "a.h5", budget=budget, **KEYS)

    ids, x = study(9).ask()
    with pytest.raises(hpcmmc.ModelError, match=r"failed \(1, 2, 3, 4, 5, 6\)"):
        study(9).tell(ids, np.ma.masked_all(6))
    for budget in (9, 4):
        np.testing.assert_array_equal(study(budget).ask()[1], x)
    study(4).tell(ids, list(map(sag, x)))
    assert len(study(4).ask()[0]) == 0
    assert (study(4).result().reason, study(4).result().true_evaluations) == ("budget", 12)


def test_bad_uses_are_named(command):
    assert "no s.h5 to tell" in command("tell", write(np.ones((1, 4))), status=2)
    assert "no [model]" in command("run", status=2)
    assert "whole number" in command("ask", "-n", "0", status=2)
    assert 'needs "gp-mmc"' in command("ask", "--set", "run.method=mc", status=2)
    assert "valid, for `hpcmmc ask`" in command("check")
    assert not list(Path().glob("*.h5*"))
    asked(command)
    assert "has changed" in command("ask", "--set", "inputs.span=3", status=2)


@pytest.mark.long
def test_a_study_with_a_model_goes_on_under_run(command):
    Path("model.py").write_text("def sag(x):\n    return x[0] * x[1] / x[2] * 1e8\n")
    model = "--set", "model.python=model.py:sag"
    rows = asked(command, *model)
    command("tell", write(rows[:3], [2.25] * 3), *model)
    command("run", "--resume", "-q", "--set", "run.budget=8", *model)
    runs = hpcmmc.load("s.h5").record.evaluations
    assert runs.y.tolist()[:4] == [2.25, 2.25, 2.25, sag(rows[3, 1:])]


def test_texts_that_look_like_formulas_are_protected_and_told_back(command):
    grade = '"=x" = { distribution = "choice", values = ["+85C", "-40C", "304L"] }\n'
    Path("s.toml").write_text(STUDY.replace("[output]", grade + "[output]"))
    header, *lines = command("ask", "-q").splitlines()
    assert header.endswith(",'=x")
    assert {line.split(",")[-1] for line in lines} == {"'+85C", "'-40C", "304L"}
    Path("done.csv").write_text("\n".join([f"{header},y", *(f"{line},2" for line in lines)]))
    assert command("tell", "done.csv").endswith("0 to come.\n")


def test_a_random_fields_values_come_with_the_runs(command):
    field = {"distribution": "normal", "mean": 5, "std": 1, "covariance": "exponential"}
    field |= {"length": 0.5, "points": [0, 0.3, 0.6, 1], "modes": 2}
    entries = "".join(f"{key} = {value!r}\n" for key, value in field.items())
    Path("s.toml").write_text(f"[inputs.k]\n{entries}[output]\nrange = [3, 7]\n")
    header, *lines = command("ask", "-q").splitlines()
    values = [np.loadtxt(f"s.h5.fields/{line.split(',')[0]}/k.txt") for line in lines]
    rows = (f"{line},{each.mean()}" for line, each in zip(lines, values, strict=True))
    Path("done.csv").write_text("\n".join([f"{header},y", *rows]))
    assert command("tell", "done.csv").endswith("0 to come.\n")

    study = hpcmmc.AskTell({"k": field}, output="python.h5", range=(3, 7))
    ids, x = study.ask()
    np.testing.assert_allclose(study.fields["k"](x), values, rtol=1e-12)
    study.tell(ids, study.fields["k"](x).mean(axis=1))
    study.ask()
    assert study.result().evaluations.y == pytest.approx(np.mean(values, axis=1))
