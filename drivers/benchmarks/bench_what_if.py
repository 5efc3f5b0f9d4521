"""What-ifs: on the beam against fresh studies, and on rough models against plain Monte Carlo."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from benchmarking import SIMULATORS, STUDIES, print_table, whole
from simulators.rough import MODELS

import hpcmmc
from hpcmmc.report.stored_law import stored_law

DRAWS, LEAST_COUNT = 400_000, 20
CHANGES = {"mean + std": (1, 1), "mean - std": (-1, 1), "std x 1.2": (0, 1.2)}
HEADS = ["Mean bin error", "Claimed error", "RMS miss", "Worst miss", "Coverage"]


def changed(law, shift, factor):
    return {"mean": law.mean + shift * law.std, "std": factor * law.std}


def command(*words):
    words = [sys.executable, "-m", "hpcmmc", *map(str, words)]
    return subprocess.run(words, check=True, capture_output=True).stdout


def figures(cases):
    """Of rows of (estimate, its error, reference, its error)."""
    value, error, reference, other = np.hstack(cases)
    misses = np.abs(value - reference) / np.hypot(error, other)
    rms, claimed = np.sqrt(np.mean(misses**2)), np.median(error / reference)
    sizes = f"{np.mean(np.abs(value / reference - 1)):.1%}", f"{claimed:.1%}"
    return [*sizes, f"{rms:.2f}", f"{misses.max():.1f}", f"{np.mean(misses < 1.96):.1%}"]


def beam(seed, names, folder):
    study, first, fresh = STUDIES / "beam.toml", folder / "first.h5", folder / "fresh.h5"
    command("run", study, "-o", first, "--set", f"run.seed={seed}")
    laws = [law for law in hpcmmc.load(first).derivatives("sf", 0.65) if law.name in names]
    for label, change in CHANGES.items():
        cases, seconds = [], []
        for law in laws:
            keys = [f"inputs.{law.name}.{k}={v}" for k, v in changed(law, *change).items()]
            start = time.perf_counter()
            found = json.loads(
                command("report", first, "--json", *(f"--what-if={k}" for k in keys))
            )
            seconds.append(time.perf_counter() - start)
            keys.append(f"run.seed={seed + 1}")
            command("run", study, "-o", fresh, "--overwrite", *(f"--set={key}" for key in keys))
            other = whole(hpcmmc.load(fresh))
            own = found["probability"], found["standard_error"]
            cases.append([*own, other.probability, other.standard_error])
        yield [label, *figures(cases), f"{max(seconds):.1f}"]


def rough(seed, name, budget):
    (model, laws), rng, cases = MODELS[name], np.random.default_rng(seed), []
    edges = json.loads((SIMULATORS / "rough_references.json").read_text())[name]["edges"]
    keys = {"edges": edges, "budget": budget, "precision": 0.02, "seed": seed, "progress": False}
    result = whole(hpcmmc.run(model, laws, vectorized=True, **keys))
    for law in result.derivatives("isf", 0.01)[:2]:
        for change in CHANGES.values():
            found = result.what_if({law.name: changed(law, *change)})
            inputs = stored_law(found.record)[0]
            draws = (inputs.to_physical(inputs.draw(rng, DRAWS // 20)) for _ in range(20))
            counts = sum(np.histogram(model(x), edges)[0] for x in draws)
            case = [found.probability, found.standard_error, counts / DRAWS, counts**0.5 / DRAWS]
            cases.append(np.array(case)[:, counts >= LEAST_COUNT])
    return [name, *figures(cases)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1001)
    parser.add_argument("--inputs", nargs="*", default=["w", "t", "X", "Y", "E"], help="the beam's")
    parser.add_argument("--models", nargs="*", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--budget", type=int, default=500)
    given = parser.parse_args()
    if given.inputs:
        with tempfile.TemporaryDirectory() as folder:
            rows = beam(given.seed, given.inputs, Path(folder))
            print_table(["Change", *HEADS, "Longest, s"], rows)
    print_table(["Model", *HEADS], (rough(given.seed, name, given.budget) for name in given.models))


if __name__ == "__main__":
    main()
