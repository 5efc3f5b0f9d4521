"""How hpcmmc uses many ranks, as Markdown tables.

    python drivers/bench_ranks.py [--quick] [speed-up] [waves] [projection]

It starts its own MPI jobs, so run it with no launcher, on an idle machine.
"""

from __future__ import annotations

import argparse
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from hpcmmc.job import open_job, run_job
from hpcmmc.parallel import World
from hpcmmc.problems import PROBLEMS
from hpcmmc.record import Record
from hpcmmc.study import build_study
from hpcmmc.tuning import TUNING

RANKS = 1024  # of the projection
BANDWIDTH = 1e9  # bytes a second into one rank: assumed
LATENCY = 1e-3  # seconds for a small collective over RANKS, polling included: assumed
SIZES: list[int] = []  # bytes of each collective, where `messages` has asked for them


def on(ranks: int, measure: str, *arguments: float) -> dict:
    """What one of the functions below finds in a job of `ranks` ranks."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    job = [sys.executable, __file__, "--measure", json.dumps([measure, *arguments])]
    command = [shutil.which("mpiexec", path=path) or "mpiexec", "-n", str(ranks), *job]
    return json.loads(subprocess.check_output(command, stdin=subprocess.DEVNULL, timeout=900))


def beam(folder: Path, quick: bool, **keys: float) -> tuple[Record, float]:
    """A whole job and its wall time. A small one goes first, to load the compiled code."""
    small = {"precision": 0.2, "budget": 12}
    if not quick:
        run_job(PROBLEMS["beam"].study(**small), None)
        SIZES.clear()
    study = PROBLEMS["beam"].study(**keys, **(small if quick else {}))
    start = time.perf_counter()
    record = run_job(study, folder / "out.h5")
    if record.status == "stopped":
        sys.exit("Stopped in the middle of a run.")
    return record, time.perf_counter() - start


def sampling(folder: Path, quick: bool) -> dict:
    """The beam on a fixed schedule: the whole job, fitting and saving included."""
    samples = 10_000 if quick else 50_000_000
    record, wall = beam(
        folder, quick, chains=512 if quick else 2048, wave=8, iterations=4, samples=samples
    )
    return {"wall": wall, "steps": record.steps, **record.seconds}


def sleep_for(x: np.ndarray) -> float:
    time.sleep(x[0])
    return x[0]


def sleeping(folder: Path, seconds: float) -> dict:
    """The share of a wave that the ranks spend in the model, with logging and hand-out."""
    inputs = {"t": {"distribution": "uniform", "low": 0, "high": 9}}
    table = {"model": {"python": sleep_for}, "inputs": inputs, "output": {"range": [0, 9]}}
    rng, rows = np.random.default_rng(1), []
    with open_job(build_study(table), folder / "out.h5") as job:
        ranks = job.world.size
        for spread, width in ((1e-9, 1), (1e-9, 4), (0.5, 1), (0.5, 4), (0.5, 8)):
            x = seconds * rng.uniform(
                1 - spread, 1 + spread, (max(4 // width, 1), width * ranks, 1)
            )
            job.world.meet()
            start = time.perf_counter()
            for wave in x:
                job.pool.wave(wave)
            dealt = x.reshape(len(x), width, ranks).sum(axis=1).max(axis=1).sum()
            shares = x.sum() / ranks / np.array([time.perf_counter() - start, dealt])
            rows.append(["3-fold" if spread > 0.1 else "equal", width * ranks, *shares])
    return {"rows": rows}


def messages(folder: Path, quick: bool, chains: int, wave: int) -> dict:
    """The beam with a large job's chains and waves, and the size of every collective's result."""

    def measured(collective):
        def call(*arguments):
            result = collective(*arguments)
            SIZES.append(len(pickle.dumps(result, pickle.HIGHEST_PROTOCOL)))
            return result

        return call

    for name in ("sum", "gather", "broadcast"):
        setattr(World, name, measured(getattr(World, name)))
    record, _ = beam(folder, quick, chains=chains, wave=wave)
    counts = {"runs": record.true_evaluations, "waves": record.waves, "steps": record.steps}
    return {
        "count": len(SIZES),
        "bytes": sum(SIZES),
        "largest": max(SIZES),
        **counts,
        **record.seconds,
    }


def table(title: str, header: str, rows: list[tuple]) -> None:
    print(f"### {title}\n\n| {header} |\n{'|---' * len(rows[0])}|")
    print("".join(f"| {' | '.join(map(str, row))} |\n" for row in rows), flush=True)


def speed_up(quick: bool) -> None:
    found = {ranks: on(ranks, "sampling", quick) for ranks in (1, 2)}
    rows = [
        (
            ranks,
            f"{job['steps']:,}",
            *(f"{job[part]:.1f}" for part in ("wall", "sampling")),
            f"{found[1]['wall'] / job['wall']:.2f}",
        )
        for ranks, job in found.items()
    ]
    table("Sampling the beam", "Ranks | Steps | Wall time, s | Sampling, s | Speed-up", rows)


def waves(quick: bool) -> None:
    ranks, seconds = (2, 0.01) if quick else (16, 0.5)
    found = on(ranks, "sleeping", seconds)["rows"]
    rows = [(times, wave, f"{share:.0%}", f"{dealt:.0%}") for times, wave, share, dealt in found]
    header = "Run times | Runs in a wave | Time in the model | At best, if dealt out in turn"
    table(f"A model that sleeps {seconds} s on average, on {ranks} ranks", header, rows)


def projection(quick: bool) -> None:
    ranks, wave = (4 if quick else RANKS), 64
    job = on(1, "messages", quick, TUNING.chains_per_rank * ranks, wave)
    talk = job["count"] * LATENCY + job["bytes"] / BANDWIDTH
    overhead = job["fitting"] + job["sampling"] / ranks + talk
    sizes = f"{job['bytes'] / 1e6:.0f} MB in all, the largest {job['largest'] / 1e6:.1f} MB"
    rows = [
        ("True runs, in waves", f"{job['runs']} in {job['waves']}", f"{job['waves']} run times"),
        ("Fitting, on rank 0", f"{job['fitting']:.1f} s", f"{job['fitting']:.1f} s"),
        (
            "Sampling",
            f"{job['steps']:,} steps, {job['sampling']:.1f} s",
            f"{job['sampling'] / ranks:.2f} s",
        ),
        ("Collectives", f"{job['count']:,}: {sizes}", f"{talk:.1f} s"),
    ]
    for name, seconds in (("a minute", 60), ("an hour", 3600)):
        share = overhead / (overhead + job["waves"] * seconds)
        rows.append((f"Share outside waves, if a run takes {name}", "", f"{share:.1%}"))
    title = f"A projection: the beam on {ranks:,} ranks, in {wave} groups"
    table(title, f"Part | Measured on 1 rank | Projected on {ranks:,}", rows)


def main() -> None:
    parts = {"speed-up": speed_up, "waves": waves, "projection": projection}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; default: all")
    parser.add_argument("--quick", action="store_true", help="toy sizes, to see that it runs")
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    if options.measure is None:
        for name in options.parts or parts:
            parts[name](options.quick)
        return
    name, *arguments = options.measure
    measure = {"sampling": sampling, "sleeping": sleeping, "messages": messages}[name]
    world = World()
    with tempfile.TemporaryDirectory() as folder:
        found = measure(Path(world.broadcast(folder)), *arguments)
    if world.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
