"""The two promises, for every release: its files open and resume, and its programs run."""

import dataclasses
import json
import re
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from harness import assert_right
from launch import launch
from scipy import stats

import hpcmmc
from hpcmmc.cli import main
from hpcmmc.job import run_job
from hpcmmc.reading.importing import import_object
from hpcmmc.store import checkpoint
from hpcmmc.store.checkpoint import fit, schema
from hpcmmc.study import read_study

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
# For each case: the status that it ends with, its largest relative error, and its most runs.
LEARNED = "converged", 0.05, 75
SAMPLED = "converged", 0.05, 1_500_000
CASES = {
    **{
        f"94507ce/gp-mmc.{stage}": LEARNED
        for stage in ("start", "wave", "audit", "learning", "burn-in", "sampling")
    },
    "94507ce/killed": LEARNED,
    "94507ce/finished": LEARNED,
    "94507ce/mmc.burn-in": SAMPLED,
    "94507ce/mmc.sampling": SAMPLED,
    "94507ce/mc.sampling": ("schedule", 0.06, 8000),
    "94507ce/gp-mmc-2016.wave": ("schedule", 0.5, 400),
    "94507ce/gp-mmc-2016.sampling": ("schedule", 0.5, 400),
    **{f"08294d4/gp-mmc.{stage}": LEARNED for stage in ("wave", "learning", "sampling")},
    **{f"08294d4/{kind}.killed": LEARNED for kind in ("plain", "responses", "guided")},
    **{f"08294d4/{kind}.finished": LEARNED for kind in ("responses", "field")},
    "08294d4/mmc.sampling": ("converged", 0.2, 1_500_000),
}
OTHER_CASES = ("08294d4/program.finished", "08294d4/script", "08294d4/told")
# What CHANGELOG.md tells the writer of each release's script to do.
UPGRADE_STEPS = {
    "94507ce": {'"keep_runs": False,': '"keep_runs": False, "unused": ["c[0]"],'},
    "08294d4": {},
}
INPUTS = {"a": stats.norm(0, 0.6), "b": stats.norm(10, 0.8), "offset": 10}
KEYS = {"output": "out.h5", "range": (-3, 5), "bins": 8, "precision": 0.05, "progress": False}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for path in DATA.glob("*/files.tar.xz"):
        with tarfile.open(path) as archive:
            archive.extractall(folder / path.parent.name, filter="data")
    assert {str(path.relative_to(folder)) for path in folder.glob("*/*")} == {*CASES, *OTHER_CASES}
    return folder


@pytest.fixture
def enter(unpacked, tmp_path, monkeypatch):
    def enter(name):
        for folder in ((DATA / name).parent, unpacked / name):
            shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)
        Path("ledger").touch()
        return json.loads(Path("case.json").read_text())

    return enter


def resume(*overrides):
    return hpcmmc.Result(run_job(read_study("study.toml", overrides), Path("out.h5"), resume=True))


def new_calls():
    return np.fromfile("ledger", "<f8").reshape(-1, 3)


def rows(x):
    return set(map(tuple, x))


def exact(result):
    return np.diff(stats.norm.cdf(2 * np.arcsinh(result.edges / 2)))


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_resumes_and_neither_loses_nor_repeats_a_run(enter, name):
    case, killed = enter(name), name.endswith("killed")
    assert (hpcmmc.load("out.h5").status == "stopped") == (not name.endswith("finished"))
    finished = case["last"][:-1] if killed else case["last"]  # one was in flight
    result, (status, within, runs) = resume(*case["overrides"]), CASES[name]
    assert_right(result, exact(result), status=status, within=within, runs=runs)
    assert result.true_evaluations == case["calls"] - killed + len(new_calls())
    assert not rows(finished) & rows(new_calls())
    assert result.setting("run", "method") in ("mc", "mmc") or (
        rows(result.record.evaluations.x) == rows(finished) | rows(new_calls())
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["94507ce/killed", "08294d4/responses.killed", "08294d4/guided.killed"]
)
def test_a_log_alone_gives_back_its_runs(enter, name):
    case = enter(name)
    finished = rows(case["last"][:-1])
    Path("out.h5").unlink()
    assert rows(resume(*case["overrides"], "run.budget=20").record.evaluations.x) >= finished
    assert not finished & rows(new_calls())


def test_a_finished_result_goes_on_to_a_tighter_precision(enter):
    made = rows(enter("94507ce/finished")["last"])
    result = resume("run.precision=0.03")
    assert_right(result, exact(result), within=0.03, runs=80)
    assert rows(result.record.evaluations.x) >= made and not made & rows(new_calls())


def test_a_study_of_a_program_resumes_after_the_changelogs_steps_and_loses_its_password(
    enter, capsys
):
    program, law = enter("08294d4/program.finished")["overrides"]
    before = hpcmmc.load("out.h5")
    assert main(["report", "out.h5", "--what-if", "inputs.b.sigma=0.82"]) == 0
    assert b"sesame" in Path("out.h5").read_bytes() and "sesame" not in capsys.readouterr().out
    steps = law.replace("low", "shift"), 'model.unused=["offset"]'
    with pytest.raises(hpcmmc.InputError, match=r"model\.command has changed"):
        resume(program.replace("sesame", "open"), *steps)
    result = resume(program, *steps, "run.precision=0.03")
    assert_right(result, exact(result), within=0.03, runs=80)
    assert rows(result.evaluations.x) >= rows(before.evaluations.x)
    assert b"sesame" not in Path("out.h5").read_bytes()


# The stored digest is of the bytecode of the Python that wrote it, as it was for that release too.
@pytest.mark.long
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the case was written by Python 3.11")
def test_a_scripts_live_model_resumes_unless_it_has_changed(enter):
    made = rows(enter("08294d4/script")["last"])
    stretch = import_object("model.py:Stretch", Path.cwd(), "model")
    with pytest.raises(hpcmmc.InputError, match="model's code has changed"):
        hpcmmc.run(stretch(2), INPUTS, resume=True, **KEYS)
    result = hpcmmc.run(stretch(1), INPUTS, resume=True, **KEYS)
    assert_right(result, exact(result), within=0.05, runs=75)
    assert rows(result.evaluations.x) >= made and not made & rows(new_calls())


@pytest.mark.long
def test_a_study_that_waits_for_runs_asks_for_just_those(enter):
    told = rows(enter("08294d4/told")["last"])
    model, study = (
        import_object("model.py:model", Path.cwd(), "model"),
        hpcmmc.AskTell(INPUTS, **KEYS),
    )
    ids, x = study.ask(8)
    assert len(ids) == 2
    while len(ids):
        study.tell(ids, [model(row) for row in x])
        ids, x = study.ask(8)
    assert_right(study.result(), exact(study.result()), within=0.05, runs=75)
    assert rows(study.result().evaluations.x) == told | rows(new_calls())
    assert not told & rows(new_calls())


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


@pytest.mark.parametrize("name", [name for name in (*CASES, *OTHER_CASES) if "finished" in name])
def test_a_finished_result_gives_the_report_that_it_gave_then(enter, capsys, name):
    enter(name)
    questions = "--at 2.2 --isf 1e-3 --ppf 0.01 --cvar 0.01 --causes 3"
    assert main(f"report out.h5 --json {questions}".split()) == 0
    assert_holds(json.loads(capsys.readouterr().out), json.loads(Path("report.json").read_text()))


@pytest.mark.long
@pytest.mark.parametrize("release", UPGRADE_STEPS)
def test_a_users_script_still_runs(tmp_path, release):
    script = (DATA / release / "user_script.py").read_text(encoding="utf-8")
    for old, new in UPGRADE_STEPS[release].items():
        assert old in script
        script = script.replace(old, new)
    (tmp_path / "script.py").write_text(script, encoding="utf-8")
    done = launch(None, "script.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.long
def test_the_fit_is_kept_only_for_the_code_that_made_it(enter, monkeypatch):
    enter("94507ce/killed")
    record = resume().record
    assert checkpoint.from_record(record).learning.surrogate.is_fitted
    monkeypatch.setattr(fit, "code_digest", lambda: "of another release")
    state = checkpoint.from_record(record)
    assert not state.learning.surrogate.is_fitted and len(state.runs) == record.true_evaluations


@pytest.mark.parametrize(
    ("change", "message"), [({"version": checkpoint.VERSION + 1}, "newer hpcmmc"), ({}, "damaged")]
)
def test_a_newer_or_damaged_checkpoint_is_refused(enter, change, message):
    enter("94507ce/finished")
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


def test_the_schema_stores_every_field_and_describes_every_name():
    elsewhere = {
        # These three are in the result itself.
        "Sampling": {"history"},
        "Cost": {"seconds"},
        "Outcome": {"distribution", "diagnostics", "input_samples", "idle", "curve"},
        "Learning": {"surrogate", "residuals", "surrogate_error", "cheap", "observed"},  # in `fit`
        "RunTable": {"evaluation"},  # among the result's evaluations, or in the cheap log
        "Chains": {"first"},  # 0, since a checkpoint holds all chains
        "Iteration": {"own_counts", "own_snapshots"},  # empty, once the ranks have pooled them
    }
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", schema.__doc__))))
    for group in groups():
        stored = {e if isinstance(e, str) else name for name, e in group.entries.items()}
        fields = {field.name for field in dataclasses.fields(group.kind)}
        assert fields - stored == elsewhere.get(group.kind.__name__, set())
        assert set(group.entries) <= documented
