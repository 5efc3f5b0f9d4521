"""Wrote files.tar.xz, with release 94507ce on the path: `python write.py`. Never replace that file.

It holds a folder a case, with `out.h5`, its log, and `case.json`: the study's overrides, the number
of model calls made by then, and the inputs of the last ones. `finished` has the release's report.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from hpcmmc import cli, engine, job
from hpcmmc.methods import adaptive, learner, method
from hpcmmc.methods.checkpoint import from_record
from hpcmmc.study import read_study

HERE = Path(__file__).resolve().parent
HPCMMC = [sys.executable, HERE / "write.py"]
RUN = [*HPCMMC, "run", "study.toml", "-o", "out.h5", "-q"]
OVERRIDES = {
    "gp-mmc": [],
    "mmc": ["run.method=mmc"],
    "mc": ["run.method=mc", "run.iterations=2", "run.samples=4000", "output.range=[-2, 2]"],
    "gp-mmc-2016": ["run.method=gp-mmc-2016", "run.iterations=4", "run.samples=6400"],
}
STAGES = {
    "gp-mmc": ("start", "wave", "audit", "learning", "burn-in", "sampling"),
    "mmc": ("burn-in", "sampling"),
    "mc": ("sampling",),
    "gp-mmc-2016": ("wave", "sampling"),
}

# Fewer samples and posterior draws than usual keep the files small. Their layout is the same.
adaptive.CLOUD = learner.CLOUD = method.Method.final_cloud = 1024
learner._DRAWS = 12


def calls():
    return np.fromfile("ledger", "<f8").reshape(-1, 3)


def enter():
    os.chdir(tempfile.mkdtemp())
    for name in ("model.py", "study.toml"):
        shutil.copy(HERE / name, name)
    Path("ledger").touch()


def keep(case, overrides=()):
    case.mkdir()
    shutil.copy("out.h5", case)
    for log in Path().glob("out.h5.log/*.runs"):
        (case / log.parent).mkdir(exist_ok=True)
        shutil.copy(log, case / log)
    made = {"overrides": overrides, "calls": len(calls()), "last": calls()[-200:].tolist()}
    (case / "case.json").write_text(json.dumps(made))


def stage_of(state):
    if len(state.pending):
        return "audit" if 3 in state.pending.role else "wave"
    under_way = state.sweep and state.sweep.tally.samples > 100 and state.step < state.sweep.stop
    return state.stage if under_way or state.stage == "start" else None


def checkpoints(cases, name):
    """Save at every turn of the loop, and keep the first checkpoint of each stage."""
    enter()
    save = job.Job.save

    def saving(self, record):
        save(self, record)
        stage = stage_of(from_record(record))
        if stage in STAGES[name] and not (cases / f"{name}.{stage}").exists():
            keep(cases / f"{name}.{stage}", OVERRIDES[name])

    job.Job.save, engine.SAVE_SECONDS, engine.TURN_SECONDS = saving, 0.0, 0.02
    job.run_job(read_study("study.toml", OVERRIDES[name]), Path("out.h5"))
    job.Job.save = save


def finished(case):
    enter()
    subprocess.run(RUN, check=True)
    keep(case)
    questions = ["--at", "2.2", "--isf", "1e-3", "--ppf", "0.01", "--cvar", "0.01", "--causes", "3"]
    with open(case / "report.json", "w") as report:
        subprocess.run([*HPCMMC, "report", "out.h5", "--json", *questions], stdout=report)


def killed(case):
    """SIGKILL during the ninth run, which is the third of the second wave."""
    enter()
    with subprocess.Popen(RUN, env=os.environ | {"SLEEP": "0.5"}) as process:
        while len(calls()) < 9:
            time.sleep(0.02)
        process.kill()
    keep(case)


def main():
    cases = Path(tempfile.mkdtemp())
    for name in STAGES:
        checkpoints(cases, name)
    finished(cases / "finished")
    killed(cases / "killed")
    with tarfile.open(HERE / "files.tar.xz", "w:xz", preset=9) as archive:
        for case in sorted(cases.iterdir()):
            archive.add(case, case.name)


if __name__ == "__main__":
    sys.exit(cli.main() if sys.argv[1:] else main())
