"""The examples of docs/answers.md and docs/file-format.md, run as they are printed."""

import json
import re
import shlex
from contextlib import chdir, redirect_stdout
from pathlib import Path

import h5py
import pytest
from launch import hpcmmc

from hpcmmc.cli import main

pytestmark = pytest.mark.long

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the shell examples have run. The study itself runs on two ranks."""
    folder = tmp_path_factory.mktemp("answers")
    for line in "".join(blocks("answers.md", "sh")).splitlines():
        command, _, target = line.partition(" > ")
        _, *words = shlex.split(command)
        if words[0] == "run":
            done = hpcmmc(2, *words, cwd=folder)
            assert done.returncode == 0, done.stderr
            (folder / "run.out").write_text(done.stdout)
            (folder / "run.err").write_text(done.stderr)
            continue
        with chdir(folder), open(target or "printed", "a") as out, redirect_stdout(out):
            assert main(words) == 0
    return folder


def test_run_prints_the_report_once_and_progress_on_standard_error(folder):
    assert (folder / "run.out").read_text().count("Status: converged") == 1
    assert "iteration" not in (folder / "run.out").read_text()
    # On a slow machine the line is repeated, with what is going on after a semicolon.
    lines = (folder / "run.err").read_text().splitlines()
    assert sum("iteration 1," in line and ";" not in line for line in lines) == 1


def test_the_shell_examples_answer_every_question(folder):
    printed = (folder / "printed").read_text()
    assert "What takes y above 10, and" in printed and " *" not in printed
    for name in ("bins.csv", "answers.csv", "tail.csv", "result.png", "tails.pdf"):
        assert (folder / name).stat().st_size > 500


def test_the_python_examples_agree_with_the_report(folder):
    found = {}
    with chdir(folder):
        for code in blocks("answers.md", "python") + blocks("file-format.md", "python"):
            exec(code, found)
    reported = json.loads((folder / "result.json").read_text())["thresholds"][0]
    assert found["probability"] == pytest.approx(reported["above"], rel=1e-9)
    assert found["error"] == pytest.approx(reported["above_error"], rel=1e-6)


def test_the_pages_name_every_key_and_dataset(folder):
    answers, layout = ((DOCS / page).read_text() for page in ("answers.md", "file-format.md"))
    for key in json.loads((folder / "result.json").read_text()):
        assert f"`{key}`" in answers
    names = []
    with h5py.File(folder / "result.h5") as file:
        file.visititems(lambda name, item: names.append(name) if hasattr(item, "shape") else None)
        names += json.loads(file["header"][0])
    for name in names:
        assert name.startswith("checkpoint/") or f"`{name}`" in layout


def test_the_further_questions_run_on_the_same_result(folder):
    with chdir(folder):
        for line in "".join(blocks("questions.md", "sh")[1:]).splitlines():
            command, _, target = line.partition(" > ")
            with open(target or "printed", "w") as out, redirect_stdout(out):
                assert main(shlex.split(command)[1:]) == 0
        found = {}
        exec("".join(blocks("questions.md", "python")), found)
    assert (found["found"].interval[1] > 10).all()
    assert found["result"].names[found["indices"].total.value.argmax()] == "load"
    assert (folder / "predicted.csv").read_text().split("\n")[0].endswith("y,low,high")
