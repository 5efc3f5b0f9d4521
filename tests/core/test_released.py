"""The two promises, for release 94507ce: its files open and resume, and its programs run."""

import dataclasses
import json
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from harness import assert_right
from launch import launch
from scipy import stats

import hpcmmc
from hpcmmc import checkpoint
from hpcmmc.checkpoint import fit, schema
from hpcmmc.cli import main
from hpcmmc.job import run_job
from hpcmmc.study import read_study

ROOT = Path(__file__).parents[2]
RELEASE = ROOT / "tests" / "data" / "94507ce"
# For each case: the status that it ends with, its largest relative error, and its most runs.
LEARNED = "converged", 0.05, 75
CASES = {
    **{
        f"gp-mmc.{stage}": LEARNED
        for stage in ("start", "wave", "audit", "learning", "burn-in", "sampling")
    },
    "killed": LEARNED,
    "finished": LEARNED,
    "mmc.burn-in": ("converged", 0.05, 1_500_000),
    "mmc.sampling": ("converged", 0.05, 1_500_000),
    "mc.sampling": ("schedule", 0.06, 8000),
    "gp-mmc-2016.wave": ("schedule", 0.5, 400),
    "gp-mmc-2016.sampling": ("schedule", 0.5, 400),
}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(RELEASE / "files.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    assert {path.name for path in folder.iterdir()} == set(CASES)
    return folder


@pytest.fixture
def enter(unpacked, tmp_path, monkeypatch):
    def enter(name):
        shutil.copytree(unpacked / name, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)
        Path("ledger").touch()
        return json.loads(Path("case.json").read_text())

    return enter


def resume(*overrides):
    study = read_study(RELEASE / "study.toml", overrides)
    return hpcmmc.Result(run_job(study, Path("out.h5"), resume=True))


def new_calls():
    return np.fromfile("ledger", "<f8").reshape(-1, 3)


def rows(x):
    return set(map(tuple, x))


def exact(result):
    return np.diff(stats.norm.cdf(2 * np.arcsinh(result.edges / 2)))


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_resumes_and_neither_loses_nor_repeats_a_run(enter, name):
    case = enter(name)
    assert (hpcmmc.load("out.h5").status == "stopped") == (name != "finished")
    finished = case["last"][:-1] if name == "killed" else case["last"]  # one was in flight
    result, (status, within, runs) = resume(*case["overrides"]), CASES[name]
    assert_right(result, exact(result), status=status, within=within, runs=runs)
    assert result.true_evaluations == case["calls"] - (name == "killed") + len(new_calls())
    assert not rows(finished) & rows(new_calls())
    assert not name.startswith(("gp", "killed", "finished")) or (
        rows(result.record.evaluations.x) == rows(finished) | rows(new_calls())
    )


def test_a_log_alone_gives_back_its_runs(enter):
    finished = rows(enter("killed")["last"][:-1])
    Path("out.h5").unlink()
    assert rows(resume().record.evaluations.x) >= finished
    assert not finished & rows(new_calls())


def test_a_finished_result_goes_on_to_a_tighter_precision(enter):
    made = rows(enter("finished")["last"])
    result = resume("run.precision=0.03")
    assert_right(result, exact(result), within=0.03, runs=80)
    assert rows(result.record.evaluations.x) >= made and not made & rows(new_calls())


def assert_holds(now, then, path=""):
    """Later releases may add keys."""
    if isinstance(then, dict | list):
        assert isinstance(then, dict) or len(now) == len(then), path
        for key in then if isinstance(then, dict) else range(len(then)):
            assert_holds(now[key], then[key], f"{path}/{key}")
    elif not isinstance(then, float):
        assert now == then, path
    else:
        rough = path.endswith("resolution_error")
        assert now == pytest.approx(then, rel=0.5 if rough else 1e-3), path


def test_a_finished_result_gives_the_report_that_it_gave_then(enter, capsys):
    enter("finished")
    questions = "--at 2.2 --isf 1e-3 --ppf 0.01 --cvar 0.01 --causes 3"
    assert main(f"report out.h5 --json {questions}".split()) == 0
    assert_holds(json.loads(capsys.readouterr().out), json.loads(Path("report.json").read_text()))


def test_a_users_script_still_runs(tmp_path):
    done = launch(None, RELEASE / "user_script.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_the_fit_is_kept_only_for_the_code_that_made_it(enter, monkeypatch):
    enter("killed")
    record = resume().record
    assert checkpoint.from_record(record).learning.surrogate.is_fitted
    monkeypatch.setattr(fit, "code_digest", lambda: "of another release")
    state = checkpoint.from_record(record)
    assert not state.learning.surrogate.is_fitted and len(state.runs) == record.true_evaluations


@pytest.mark.parametrize(
    ("change", "message"), [({"version": checkpoint.VERSION + 1}, "newer hpcmmc"), ({}, "damaged")]
)
def test_a_newer_or_damaged_checkpoint_is_refused(enter, change, message):
    enter("finished")
    record = resume().record
    outline = json.loads(record.checkpoint[checkpoint.OUTLINE].tobytes()) | change
    outline.pop("stage")
    stored = {checkpoint.OUTLINE: np.frombuffer(json.dumps(outline).encode(), np.uint8)}
    with pytest.raises(hpcmmc.InputError, match=message):
        checkpoint.from_record(dataclasses.replace(record, checkpoint=record.checkpoint | stored))


def groups(group=schema.STATE):
    yield group
    for entry in group.entries.values():
        if not isinstance(entry, str):
            yield from groups(entry)


def test_the_schema_stores_every_field_and_the_manual_has_every_name():
    elsewhere = {
        "State": {
            "history",
            "diagnostics",
            "distribution",
            "input_samples",
            "seconds",
            "idle",
        },  # in the result itself
        "Learning": {"surrogate", "residuals", "surrogate_error", "cheap"},  # in the fit
        "Chains": {"first"},  # 0, since a checkpoint holds all chains
        "Iteration": {"own_counts", "own_snapshots"},  # empty, once the ranks have pooled them
    }
    page = (ROOT / "docs" / "file-format.md").read_text(encoding="utf-8")
    section = page.split("## The checkpoint")[1].split("\n## ")[0]
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", section))))
    for group in groups():
        stored = {e if isinstance(e, str) else name for name, e in group.entries.items()}
        fields = {field.name for field in dataclasses.fields(group.kind)}
        assert fields - stored == elsewhere.get(group.kind.__name__, set())
        assert set(group.entries) <= documented
