"""The pages on simulators, inputs and runs, followed to the letter."""

import inspect
import re
from contextlib import closing

import numpy as np
import pages
import pytest
import tutorial
from harness import assert_ended

import hpcmmc
from hpcmmc.laws import named
from hpcmmc.models import open_model
from hpcmmc.runs.outside import read_csv
from hpcmmc.study import read_study
from hpcmmc.study.example import write_example

EXAMPLES = pages.ROOT / "drivers" / "examples"


def test_every_page_with_examples_is_followed():
    tests = "".join(path.read_text("utf-8") for path in pages.ROOT.glob("tests/**/*.py"))
    for path in pages.DOCS.rglob("*.md"):
        page = path.relative_to(pages.DOCS)
        if any(block.language in ("sh", "python") for block in pages.blocks(page)):
            assert f'"{page}"' in tests


def test_links_lead_somewhere_in_the_plain_files_too():
    for page in [*pages.ROOT.glob("*.md"), *pages.DOCS.rglob("*.md")]:
        for link, place in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name} links to {link}"
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if place else [""]
            places = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert place in places, f"{page.name} links to {link}#{place}"


def test_the_python_reference_has_every_public_name():
    page = (pages.DOCS / "reference" / "python.md").read_text("utf-8")
    assert set(hpcmmc.__all__) <= set(re.findall(r":: hpcmmc\.(\w+)", page))
    assert all(getattr(hpcmmc, name).__doc__ for name in hpcmmc.__all__)


@pytest.mark.parametrize("name", ["sram", "frame", "sizing", "sensors", "deep"])
def test_the_gallery_quotes_its_studies(name):
    text = (pages.DOCS / "gallery" / f"{name}.md").read_text("utf-8")
    (file,) = re.findall(r"\]\(\.\./\.\./(\S+\.toml)\)", text)
    _, quoted = pages.blocks(f"gallery/{name}.md")
    assert quoted.text in (pages.ROOT / file).read_text("utf-8")


def test_the_tutorial_quotes_its_example():
    """packaging/test_install.py follows it."""
    files = pages.files(tutorial.PAGE)
    assert files == {path.name: path.read_text() for path in EXAMPLES.glob("program/*.*")}


def test_simulators(tmp_path):
    page = "how-to/simulator.md"
    (tmp_path / "beam.template").write_text("2 stress\n1 mass\n")
    (tmp_path / "driver.sh").write_text('#!/bin/sh\ncp beam.template "$2"\n')
    (tmp_path / "driver.sh").chmod(0o755)
    function, dakota, *_ = pages.follow(page, tmp_path).parts
    with closing(open_model(function.model, ("a", "b", "c"), None, None)) as model:
        assert model.evaluate(np.array([[40.0, 2000, 0]])).y == pytest.approx([400 / np.pi])
    with closing(open_model(dakota.model, ("a",), None, None)) as model:
        assert model.evaluate(np.zeros((1, 1))).y.tolist() == [[1, 2]]

    # models/test_worked_examples.py runs the other two.
    quoted = ("solver/bar.py", "solver/study.toml", "umbridge/study.toml")
    for block, file in zip(pages.blocks(page)[-3:], quoted, strict=True):
        assert block.text in (EXAMPLES / file).read_text()


def test_inputs(tmp_path):
    page = "how-to/inputs.md"
    laws, joint = pages.follow(page, tmp_path).parts
    assert len(laws.inputs.names) == 10 and joint.inputs.names == ("a", "b")
    rows = dict(re.findall(r"^\| `(\w+)`(.*)", (pages.DOCS / page).read_text("utf-8"), re.M))
    for name, forms in named.FORMS.items():
        keys = [key for form in forms for key in inspect.signature(form).parameters.values()]
        needed = {key.name for key in keys if key.default is key.empty} - {"a", "b"}  # other names
        assert needed <= set(re.findall(r"`(\w+)`", rows[name]))


def test_the_table_of_runs_fits_the_starting_example(tmp_path):
    path, code = write_example(tmp_path)
    pages.follow("reference/tables.md", tmp_path)
    inputs, scope = read_study(path).inputs, {}
    x, y, _ = read_csv(tmp_path / "runs.csv", inputs.names, inputs.constants)
    exec(code.read_text(), scope)
    assert scope["deflection"](x[:2].T) == pytest.approx(y[:2], rel=1e-4)


@pytest.mark.long
def test_several_responses(tmp_path):
    printed = pages.follow("how-to/responses.md", tmp_path).printed
    assert "P(collapse <= 1 and beam <= 1.5)" in printed
    first, later = (hpcmmc.load(tmp_path / name) for name in ("frame.h5", "sway.h5"))
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 1 + first.true_evaluations
    assert later.status == "converged" and later.true_evaluations < first.true_evaluations / 2


@pytest.mark.long
def test_a_large_study(tmp_path):
    pages.follow("how-to/large.md", tmp_path)
    assert_ended(hpcmmc.load(tmp_path / "bar.h5"), runs=80)
    assert (tmp_path / "tail.vtu").exists() and (tmp_path / "bar.png").exists()


@pytest.mark.long
def test_resuming(tmp_path):
    after_a_failure = pages.follow("how-to/resume.md", tmp_path).names["result"]
    assert after_a_failure.status == "converged" and after_a_failure.earlier_evaluations > 0
    first, second = (hpcmmc.load(tmp_path / name) for name in ("out.h5", "wider.h5"))
    assert first.status == second.status == "converged"
    assert second.true_evaluations < first.true_evaluations


@pytest.mark.long
def test_ask_and_tell(tmp_path):
    printed, names, _ = pages.follow("how-to/ask-tell.md", tmp_path)
    assert "6 true evaluations" in printed and names["study"].result().status == "converged"
