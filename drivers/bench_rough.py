"""The default method on rough models, and plain Monte Carlo beside it. Prints Markdown.

python drivers/bench_rough.py [--only NAME ...] [--budgets RUNS ...] [--seeds FIRST COUNT]

Finished studies are kept in the output folder: it can be restarted, and copies can share the work.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
from rough_models import MODELS

import hpcmmc

REFERENCES = json.loads(Path(__file__).with_name("rough_references.json").read_text())
PRECISION = 0.02
RAREST = 1e-4  # of the bins that are judged: the reference is good to 3% there


def judged(name, probability, error=0.0):
    """Each judged bin's relative error, and its miss in standard errors, the reference's too."""
    counts, draws = np.array(REFERENCES[name]["counts"]), REFERENCES[name]["n"]
    kept, gap = counts >= RAREST * draws, probability - counts / draws
    scores = gap[kept] / np.hypot(error, np.sqrt(counts) / draws)[kept]
    return {"errors": np.abs(gap[kept] * draws / counts[kept]).tolist(), "scores": scores.tolist()}


def ours(name, budget, seed):
    keys = {"edges": REFERENCES[name]["edges"], "precision": PRECISION, "budget": budget}
    start = time.process_time()
    result = hpcmmc.run(*MODELS[name], vectorized=True, seed=seed, progress=False, **keys)
    if result.status == "stopped":
        sys.exit("Stopped in the middle of a study, which is not kept. Start again to go on.")
    return judged(name, result.probability, result.standard_error) | {
        "converged": result.status == "converged",
        "runs": result.true_evaluations,
        "seconds": time.process_time() - start - result.seconds["model"],
    }


def plain_monte_carlo(name, runs, seed):
    (model, laws), rng = MODELS[name], np.random.default_rng(seed)
    y = model(np.column_stack([law.rvs(runs, random_state=rng) for law in laws]))
    return np.mean(judged(name, np.histogram(y, REFERENCES[name]["edges"])[0] / runs)["errors"])


def print_table(budget, studies):
    """`studies[name][seed]` is what `ours` gave."""
    heads = [f"Model (budget {budget})", "Inputs", "Runs", "Mean bin error", "RMS miss", "Coverage"]
    heads += ["Converged", "CPU s", "Plain Monte Carlo"]
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    pooled = []
    for name, by_seed in studies.items():
        rows = list(by_seed.values())
        scores = np.concatenate([row["scores"] for row in rows])
        plain = [plain_monte_carlo(name, row["runs"], seed) for seed, row in by_seed.items()]
        cells = [
            name,
            str(len(MODELS[name][1])),
            f"{np.median([row['runs'] for row in rows]):.0f}",
            f"{np.median([np.mean(row['errors']) for row in rows]):.1%}",
            f"{np.sqrt(np.mean(scores**2)):.2f}",
            f"{np.mean(np.abs(scores) <= 1.96):.1%}",
            f"{sum(row['converged'] for row in rows)} of {len(rows)}",
            f"{np.median([row['seconds'] for row in rows]):.0f}",
            f"{np.median(plain):.0%}",
        ]
        print("| " + " | ".join(cells) + " |")
        pooled.extend(scores)
    print(f"\nPooled coverage: {np.mean(np.abs(pooled) <= 1.96):.1%}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--budgets", nargs="+", type=int, default=(500, 100))
    parser.add_argument("--seeds", nargs=2, type=int, default=(1001, 10))
    parser.add_argument("-o", "--output", type=Path, default=Path("results/rough"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for budget in arguments.budgets:
        studies = {name: {} for name in arguments.only}
        for seed in range(arguments.seeds[0], sum(arguments.seeds)):
            for name in arguments.only:
                path = arguments.output / f"{name}-{budget}-{seed}.json"
                if not path.exists():
                    path.write_text(json.dumps(ours(name, budget, seed)))
                studies[name][seed] = json.loads(path.read_text())
        print_table(budget, studies)


if __name__ == "__main__":
    main()
