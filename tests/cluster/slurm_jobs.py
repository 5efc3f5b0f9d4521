"""Submit the job scripts to a real SLURM, and follow them."""

import os
import subprocess
import sys
import time
from pathlib import Path

from launch import LIMIT, environment

ROOT = Path(__file__).parents[2]


def slurm(*command, cwd=None, env=None):
    options = {"cwd": cwd, "env": environment(env), "timeout": LIMIT, "text": True}
    return subprocess.check_output(list(map(str, command)), **options).strip()


def submit(script, folder, *arguments, options=(), sleep=0.0, env=None):
    """`script` is the name of one in jobscripts/, or a whole path."""
    site = {"SLEEP": str(sleep), "HPCMMC_VENV": sys.prefix, **(env or {})}
    path = os.path.relpath(ROOT / "jobscripts" / script, folder)
    command = ("sbatch", "--parsable", "--ntasks=2", *options, path)
    return slurm(*command, *arguments, cwd=folder, env=site)


def until(condition):
    give_up = time.monotonic() + 2 * LIMIT
    while not condition():
        assert time.monotonic() < give_up, slurm("squeue")
        time.sleep(0.5)


def ended(job):
    """The final state of each of the job's tasks."""
    until(lambda: not slurm("squeue", "-h", "-j", job, "-o", "%i"))
    return slurm("squeue", "-h", "-r", "-j", job, "--states=all", "-o", "%T").split()


def said(folder):
    return "".join(path.read_text() for path in folder.glob("slurm-*.out"))
