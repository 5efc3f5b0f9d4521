"""What one probability costs, when thresholds are all that a study asks for. Prints Markdown.

python drivers/benchmarks/bench_thresholds.py {problems,rough,population} ... [--only NAME ...]
                                              [--seeds FIRST COUNT] [--draws FIRST COUNT]
                                              [--beside REVISION]

Develop on draws below 1000. Pystra's columns are left empty if it is not installed. The
problems are also solved by any other revision, with their bins, since it may need those.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import bench_rough
import numpy as np
from benchmarking import print_table, printed_in, tree_of, whole
from scoring import GROSS, score
from simulators import population_references
from simulators.population import draw
from threadpoolctl import threadpool_limits

import hpcmmc
from hpcmmc.problems import PROBLEMS

EVENTS = ("RP28", "RP25", "RP14", "RP8", "RP107", "four-branch", "RP54")
EVENTS += ("late-mode", "series", "wide", "clipped")
ROUGH = ("portal", "absorber", "meshed", "outbreak", "crack")
POPULATION_PRECISION = 0.1
HEADS = ["Runs", "Error", "Held", "Gross misses", "Converged"]
WITH_BINS = """
import sys
from hpcmmc.job import run_job
from hpcmmc.problems import PROBLEMS
from threadpoolctl import threadpool_limits
problem, seed = PROBLEMS[sys.argv[1]], int(sys.argv[2])
with threadpool_limits(1):
    study = problem.study(seed=seed, precision=0.03, budget=300 + 60 * len(problem.inputs))
    print(len(run_job(study, None).evaluations.y))
"""


class Study(NamedTuple):
    runs: int
    converged: bool
    error: float
    miss: float  # as `scoring.Scores` has it


def study(model, inputs, threshold, side, exact, exact_error, **keys):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        keys |= {"thresholds": [threshold], "vectorized": True, "progress": False}
        result = whole(hpcmmc.run(model, inputs, **keys))
    (found,) = result.thresholds
    scores = score(found[side], *found[f"{side}_interval"], exact, exact_error)
    return Study(result.true_evaluations, result.status == "converged", scores.error, scores.miss)


def of_problem(name, seed):
    problem = PROBLEMS[name]
    event = problem.threshold, problem.side, problem.probability(), 0.0
    return study(problem.model, problem.inputs, *event, seed=seed)


def of_rough_model(name, seed):
    threshold, exact = bench_rough.upper_event(name)
    error = np.sqrt(exact / bench_rough.REFERENCES[name]["n"])
    keys = {"seed": seed, "budget": bench_rough.RIVAL_BUDGET}
    return study(*bench_rough.MODELS[name], threshold, "above", exact, error, **keys)


def of_draw(seed):
    simulator = draw(seed)
    known = population_references.reference(seed)
    exact = known["above"][0]
    event = known["thresholds"][0], "above", exact, exact * known["above_error"][0]
    return study(simulator, simulator.laws, *event, seed=seed, precision=POPULATION_PRECISION)


def by_pystra(name, seed):
    with threadpool_limits(1):
        found = bench_rough.pystra(name, bench_rough.RIVAL_BUDGET, seed)
    return found["runs"], found["event_error"]


def cells(studies):
    """Runs and errors are medians."""
    runs, converged, errors, misses = np.transpose(studies)
    held, ended = (f"{np.sum(each):.0f} of {len(runs)}" for each in (misses <= 1, converged))
    gross = str(np.sum(misses > GROSS))
    return [f"{np.median(runs):.0f}", f"{np.median(errors):.1%}", held, gross, ended]


def print_problems(pool, names, seeds, revision):
    studies = {name: list(pool.map(partial(of_problem, name), seeds)) for name in names}
    studies["all"] = [each for own in studies.values() for each in own]
    heads = ["Problem", *HEADS]
    rows = [[name, *cells(own)] for name, own in studies.items()]
    if revision:
        solve = partial(printed_in, tree_of(revision), WITH_BINS)
        runs = [list(pool.map(partial(solve, name), seeds)) for name in names]
        for row, own in zip(rows, [*runs, runs], strict=True):
            row.append(f"{np.median(own):.0f}")
        heads.append(f"Runs of {revision}, with bins, at 0.03")
    print_table(heads, rows)


def print_rough(pool, names, seeds):
    def row(name):
        rival = ["-", "-"]
        if find_spec("pystra"):
            runs, error = np.median(list(pool.map(partial(by_pystra, name), seeds)), axis=0)
            rival = [f"{runs:.0f}", f"{error:.1%}"]
        return [name, *cells(list(pool.map(partial(of_rough_model, name), seeds))), *rival]

    print_table(["Model", *HEADS, "Pystra's runs", "Its error"], map(row, names))


def print_population(pool, seeds):
    studies = list(pool.map(of_draw, seeds))
    by_kind = {}
    for seed, each in zip(seeds, studies, strict=True):
        by_kind.setdefault(draw(seed).kind, []).append(each)
    by_kind["all"] = studies
    print_table(["Kind", *HEADS], [[kind, *cells(own)] for kind, own in by_kind.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=("problems", "rough", "population"))
    parser.add_argument("--only", nargs="+", choices=[*EVENTS, *ROUGH], default=[*EVENTS, *ROUGH])
    parser.add_argument("--seeds", nargs=2, type=int, default=(1001, 10))
    parser.add_argument("--draws", nargs=2, type=int, default=(6000, 60), help="of the population")
    parser.add_argument("--beside", metavar="REVISION")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds[0], sum(arguments.seeds))
    with ProcessPoolExecutor() as pool:
        if "problems" in arguments.tables:
            names = [name for name in EVENTS if name in arguments.only]
            print_problems(pool, names, seeds, arguments.beside)
        if "rough" in arguments.tables:
            print_rough(pool, [name for name in ROUGH if name in arguments.only], seeds)
        if "population" in arguments.tables:
            print_population(pool, range(arguments.draws[0], sum(arguments.draws)))


if __name__ == "__main__":
    main()
