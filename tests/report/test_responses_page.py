"""docs/responses.md, as it is written."""

import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

import hpcmmc
from hpcmmc.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "responses.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (model, script), (study,) = blocks("python"), blocks("toml")
    Path("frame.py").write_text(model)
    Path("study.toml").write_text(study)
    for line in "".join(blocks("sh")).splitlines():
        command, _, target = line.partition(" > ")
        with open(target or "printed", "a") as out, redirect_stdout(out):
            assert main(shlex.split(command)[1:]) == 0
    exec(script, {})
    assert "P(collapse <= 1 and beam <= 1.5)" in Path("printed").read_text()
    first, later = hpcmmc.load("frame.h5"), hpcmmc.load("sway.h5")
    assert len(Path("runs.csv").read_text().splitlines()) == 1 + first.true_evaluations
    assert later.status == "converged" and later.true_evaluations < first.true_evaluations / 2
