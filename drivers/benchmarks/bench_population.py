"""Whether the error bars hold on simulators that are drawn at random. Prints Markdown.

python drivers/benchmarks/bench_population.py [REVISION ...] [--seeds FIRST COUNT] [--budget RUNS]

A revision is one of git's, or "." for the working tree, which is the default. Finished studies are
kept in the output folder, by the content of the package that made them, so it can be restarted.

Develop on seeds below 1000. Seeds 8000 to 8119 are for final figures: once a change has been tuned
on them, they are no longer unseen.
"""

import argparse
import hashlib
import json
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from benchmarking import WORKING_TREE, print_table, printed_in, tree_of, whole
from scoring import GROSS, POOLED_HEADS, QUESTIONS, interval_of, pool, score_study
from simulators.population import KINDS, draw
from simulators.population_references import reference
from threadpoolctl import threadpool_limits

import hpcmmc

WARM_UP_RUNS = 20  # in a study that is not timed, since it loads the compiled code
STUDY = """
import json, sys
from bench_population import WARM_UP_RUNS, answers_of
seed, budget, precision = map(json.loads, sys.argv[1:4])
for name in sys.argv[4:]:
    from mechanisms import MECHANISMS
    MECHANISMS[name]()
answers_of(seed, min(budget, WARM_UP_RUNS), precision)
print(json.dumps(answers_of(seed, budget, precision)))
"""


def answers_of(seed, budget, precision, study_seed=None):
    """What hpcmmc makes of this simulator: a `value` and an `interval` for each bin and tail."""
    simulator = draw(seed)
    asked = {key: reference(seed)[key] for key in ("edges", "thresholds")}
    keys = asked | {"budget": budget, "precision": precision}
    keys["seed"] = seed if study_seed is None else study_seed
    start = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        result = hpcmmc.run(simulator, simulator.laws, vectorized=True, progress=False, **keys)
    seconds = time.process_time() - start - whole(result).seconds["model"]
    values, intervals = zip(*(tail_of(result, y) for y in asked["thresholds"]), strict=True)
    bins = interval_of(result, result.probability, result.standard_error)
    runs = np.column_stack([result.evaluations.x, result.evaluations.y])
    return {
        "value": [*result.probability.tolist(), *values],
        "interval": np.vstack([bins, *intervals]).tolist(),
        "converged": result.status == "converged",
        "runs": result.true_evaluations,
        "digest_of_runs": hashlib.sha256(runs.tobytes()).hexdigest(),
        "seconds": seconds,
    }


def tail_of(result, threshold):
    """A refusal that bounds the probability counts as the interval up to that bound."""
    try:
        found = result.with_error.sf(threshold)
    except hpcmmc.OutOfRange as refusal:
        return 0.0, (0.0, min(refusal.at_most, 1.0))
    return float(found.value), interval_of(found, found.value, found.error)


def digest_of(tree):
    """Of all that decides a study but its arguments."""
    files = sorted((tree / "hpcmmc").rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


class Variant(NamedTuple):
    revision: str
    without: str | None = None  # one of mechanisms.py


def measure(arguments, variants):
    """The answers of each of the named variants, by seed. They take turns, and share the noise."""
    seeds = range(arguments.seeds[0], sum(arguments.seeds))
    seeds = [seed for seed in seeds if KINDS[seed % len(KINDS)].__name__ in arguments.kinds]
    trees = {name: tree_of(variant.revision) for name, variant in variants.items()}
    folders = {name: arguments.output / digest_of(tree) for name, tree in trees.items()}

    def kept(name, seed):
        study = [seed, arguments.budget, arguments.precision, *filter(None, variants[name][1:])]
        path = folders[name] / f"{'-'.join(map(str, study))}.json"
        if not path.exists():
            answers = printed_in(trees[name], STUDY, *study)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(answers))
        return json.loads(path.read_text())

    def by_variant(seed):
        reference(seed)
        return {name: kept(name, seed) for name in variants}

    with ThreadPoolExecutor(arguments.jobs) as threads:
        found = dict(zip(seeds, threads.map(by_variant, seeds), strict=True))
    return {name: {seed: found[seed][name] for seed in seeds} for name in variants}


def print_pooled(scores):
    heads = ["Question", "Revision", *POOLED_HEADS]
    rows = [
        [question, revision, *pool([study[place] for study in studies.values()]).cells()]
        for place, question in enumerate(QUESTIONS)
        for revision, studies in scores.items()
    ]
    print_table(heads, rows)


def print_by_kind(scores):
    heads = ["Kind", "Revision", "Studies"]
    for question in ("Bins", "1e-3", "1e-6"):
        heads += [f"{question}: error", "held", "score", "gross"]
    rows = []
    for place, kind in enumerate(KINDS):
        for revision, studies in scores.items():
            if own := [study for seed, study in studies.items() if seed % len(KINDS) == place]:
                cells = [cell for each in zip(*own, strict=True) for cell in pool(each).cells()]
                rows.append([kind.__name__, revision, str(len(own)), *cells])
    print_table(heads, rows)


def print_costs(answers, scores):
    first = next(iter(answers))
    heads = ["Revision", "Converged", "Median runs", "CPU s", f"Bit for bit as {first}"]
    rows = []
    for revision, studies in answers.items():
        same = sum(is_same(study, answers[first][seed]) for seed, study in studies.items())
        gross = [
            f"{seed} ({draw(seed).kind})"
            for seed, study in scores[revision].items()
            if any(np.any(question.miss > GROSS) for question in study)
        ]
        row = [
            revision,
            f"{sum(study['converged'] for study in studies.values())} of {len(studies)}",
            f"{np.median([study['runs'] for study in studies.values()]):.0f}",
            f"{sum(study['seconds'] for study in studies.values()):.0f}",
            f"{same} of {len(studies)}",
            ", ".join(gross) or "none",
        ]
        rows.append(row)
    print_table([*heads, "Seeds with a gross miss"], rows)


def is_same(first, second):
    return all(first[key] == second[key] for key in ("value", "interval", "digest_of_runs"))


def parser_for(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 36), metavar=("FIRST", "COUNT"))
    kinds = [kind.__name__ for kind in KINDS]
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds, help="of those seeds")
    parser.add_argument("--budget", type=int, default=300)
    parser.add_argument("--precision", type=float, default=0.02)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="studies at a time")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/population"))
    return parser


def main():
    parser = parser_for(__doc__)
    parser.add_argument("revisions", nargs="*", default=[WORKING_TREE], metavar="REVISION")
    arguments = parser.parse_args()
    answers = measure(arguments, {revision: Variant(revision) for revision in arguments.revisions})
    scores = {
        revision: {seed: score_study(study, reference(seed)) for seed, study in studies.items()}
        for revision, studies in answers.items()
    }
    print_pooled(scores)
    print_by_kind(scores)
    print_costs(answers, scores)


if __name__ == "__main__":
    main()
