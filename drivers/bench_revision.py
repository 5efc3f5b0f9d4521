"""hpcmmc's own CPU time on the rough models, against another revision's. Prints Markdown.

python drivers/bench_revision.py REVISION [--only NAME ...] [--budget RUNS] [--seed SEED]

It needs the git clone. The two take turns on each model, on one core.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarking import print_table
from rough_models import MODELS

DRIVERS = Path(__file__).resolve().parent
# The short study comes first, so that compiling is not timed.
STUDY = """
import json, sys
from bench_rough import ours
from threadpoolctl import threadpool_limits
name, budget, seed = sys.argv[1], *map(int, sys.argv[2:])
with threadpool_limits(1):
    ours("portal", min(budget, 40), seed)
    print(json.dumps(ours(name, budget, seed)))
"""


def timed(tree, *study):
    """The runs and the CPU seconds of the hpcmmc in `tree`."""
    command = [sys.executable, "-c", STUDY, *map(str, study)]
    environment = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{DRIVERS}"}
    found = json.loads(subprocess.check_output(command, cwd=tree, env=environment))
    return found["runs"], found["seconds"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--only", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--budget", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1001)
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as other:
        archive = ["git", "archive", arguments.revision, "hpcmmc"]
        files = subprocess.check_output(archive, cwd=DRIVERS.parent)
        subprocess.run(["tar", "-x"], input=files, cwd=other, check=True)
        for name in arguments.only:
            study = name, arguments.budget, arguments.seed
            ours, theirs = (timed(tree, *study) for tree in (DRIVERS.parent, other))
            cells = [f"{figure:.0f}" for figure in (*ours, *theirs)]
            rows.append([name, *cells, f"{ours[1] / theirs[1]:.2f}"])
    heads = ["Model", "Runs", "CPU s", f"Runs of {arguments.revision}", "Its CPU s", "Ratio"]
    print_table(heads, rows)


if __name__ == "__main__":
    main()
