"""Whether the interval holds on small models that mislead a surrogate. Prints Markdown.

python drivers/benchmarks/bench_cases.py [--only NAME ...] [--seeds FIRST COUNT]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from benchmarking import print_table, whole
from scoring import GROSS, score
from simulators.cases import CASES
from threadpoolctl import threadpool_limits

import hpcmmc


def one_study(name, seed):
    """Its runs, whether it converged, and its Scores."""
    case = CASES[name]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        result = whole(hpcmmc.run(case.model, case.laws, seed=seed, progress=False, **case.keys))
    found = result.with_error.sf(case.at)
    scores = score(found.value, *found.interval, case.exact, 1e-12)
    return result.true_evaluations, result.status == "converged", *scores


def row(pool, name, seeds):
    studies = list(pool.map(partial(one_study, name), seeds))
    runs, converged, errors, misses, scores = np.transpose(studies)
    counts = (f"{np.sum(each):.0f} of {len(seeds)}" for each in (converged, misses <= 1))
    cells = [name, f"{np.median(runs):.0f}", *counts, str(np.sum(misses > GROSS))]
    return [*cells, f"{np.median(errors):.1%}", f"{np.median(scores):.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--seeds", nargs=2, type=int, default=(1001, 20))
    arguments = parser.parse_args()
    heads = ["Case", "Runs", "Converged", "Held", "Gross misses", "Error", "Interval score"]
    seeds = range(arguments.seeds[0], sum(arguments.seeds))
    with ProcessPoolExecutor() as pool:
        print_table(heads, (row(pool, name, seeds) for name in arguments.only))


if __name__ == "__main__":
    main()
