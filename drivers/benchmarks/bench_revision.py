"""hpcmmc's own CPU time on the rough models, against another revision's. Prints Markdown.

python drivers/benchmarks/bench_revision.py REVISION [--only NAME ...] [--budget RUNS] [--seed SEED]
python drivers/benchmarks/bench_revision.py REVISION --first-run TIMES

It needs the git clone. The two take turns on each model, on one core. `--first-run` times
`hpcmmc run` of the beam instead, with no compiled code and then with it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from benchmarking import ROOT, WORKING_TREE, print_table, printed_in, tree_of
from simulators.rough import MODELS

BEAM = ROOT / "drivers" / "studies" / "beam.toml"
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


def first_and_second_run(tree, seed):
    """Their wall times, from the start of Python."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": folder}
        for output in ("first.h5", "second.h5"):
            command = [sys.executable, "-m", "hpcmmc", "run", BEAM, "--set", f"run.seed={seed}"]
            command += ["--output", output]
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
    return seconds


def print_first_runs(trees, revision, seeds):
    seconds = np.median([[first_and_second_run(t, seed) for t in trees] for seed in seeds], axis=0)
    rows = [
        [name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"]
        for name, (ours, theirs) in zip(("first", "second"), seconds.T, strict=True)
    ]
    print_table(["Run", "Seconds", f"Those of {revision}", "Ratio"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--only", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--budget", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1001)
    parser.add_argument("--first-run", type=int, metavar="TIMES")
    arguments = parser.parse_args()
    trees = [tree_of(WORKING_TREE), tree_of(arguments.revision)]
    if arguments.first_run:
        seeds = range(arguments.seed, arguments.seed + arguments.first_run)
        return print_first_runs(trees, arguments.revision, seeds)
    rows = []
    for name in arguments.only:
        study = name, arguments.budget, arguments.seed
        ours, theirs = (printed_in(tree, STUDY, *study) for tree in trees)
        cells = [f"{each[key]:.0f}" for each in (ours, theirs) for key in ("runs", "seconds")]
        rows.append([name, *cells, f"{ours['seconds'] / theirs['seconds']:.2f}"])
    heads = ["Model", "Runs", "CPU s", f"Runs of {arguments.revision}", "Its CPU s", "Ratio"]
    print_table(heads, rows)


if __name__ == "__main__":
    main()
