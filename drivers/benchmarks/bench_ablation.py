"""What each mechanism is worth: the population with one of them switched off. Prints Markdown.

python drivers/benchmarks/bench_ablation.py [MECHANISM ...] [--seeds FIRST COUNT] [--budget RUNS]

Each figure is a ratio to the whole method's on the same simulators, with its standard error. Above
1, the mechanism helps. Finished studies are kept, as by bench_population.py.
"""

import numpy as np
from bench_population import Variant, measure, parser_for
from benchmarking import WORKING_TREE, print_table
from mechanisms import MECHANISMS
from scoring import GROSS, score_study
from simulators.population_references import reference

WHOLE = "none"
COSTS = ("runs", "seconds")


def ratio(own, whole):
    """The geometric mean of the studies' ratios."""
    logs = np.log(np.divide(own, whole))
    error = logs.std(ddof=1) / np.sqrt(len(logs)) if len(logs) > 1 else np.nan
    return f"{np.exp(logs.mean()):.2f} ± {error:.2f}"


def figures_of(studies):
    """For each study: the bins' error, each question's interval score, the runs and the seconds."""
    scores = [score_study(study, reference(seed)) for seed, study in studies.items()]
    figures = [
        [own[0].error.mean(), *(q.interval_score.mean() for q in own), *map(study.get, COSTS)]
        for own, study in zip(scores, studies.values(), strict=True)
    ]
    misses = [np.concatenate([each.miss for each in own]) for own in scores]
    held = np.mean(np.concatenate(misses) <= 1)
    return np.transpose(figures), held, sum(each.max() > GROSS for each in misses)


def main():
    parser = parser_for(__doc__)
    parser.add_argument("mechanisms", nargs="*", metavar="MECHANISM", help=", ".join(MECHANISMS))
    arguments = parser.parse_args()
    for name in set(arguments.mechanisms) - set(MECHANISMS):
        parser.error(f"there is no mechanism {name}; there are {', '.join(MECHANISMS)}")
    variants = {WHOLE: Variant(WORKING_TREE)}
    variants |= {name: Variant(WORKING_TREE, name) for name in arguments.mechanisms or MECHANISMS}
    found = {name: figures_of(studies) for name, studies in measure(arguments, variants).items()}
    heads = ["Switched off", "Bins: error", "score", "1e-3: score", "1e-6: score", "Runs", "CPU"]
    rows = [
        [name, *map(ratio, figures, found[WHOLE][0]), f"{held:.1%}", str(gross)]
        for name, (figures, held, gross) in found.items()
    ]
    print_table([*heads, "Held", "Gross misses"], rows)


if __name__ == "__main__":
    main()
