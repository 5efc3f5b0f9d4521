"""Predictions, Sobol' indices, designs and fragility curves, against the truth. Prints Markdown.

python drivers/benchmarks/bench_questions.py {population,speed,indices,column,fragility} ...
                                             [--seeds FIRST COUNT] [--draws FIRST COUNT]

Develop on draws below 1000. The population's studies are kept, by the content of the package.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from bench_population import digest_of
from benchmarking import ROOT, print_chosen, print_table, whole
from scipy import optimize
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import qmc
from simulators import questions
from simulators.population import OWN_NUMBERS, draw
from simulators.population_references import reference
from threadpoolctl import threadpool_limits

import hpcmmc
from hpcmmc.sampling.chains import Counts, Moves, Target, advance
from hpcmmc.sampling.levels import build_levels, find_ends
from hpcmmc.sampling.step import PCN

TIMED = 100_000  # predictions, and steps
KINDS = 12  # so many draws in a row have one of each
FRESH = 1_000_000  # draws of a simulator, of which a thousand lie in its tail
PAIRS = 1 << 16  # for its true indices, which are then good to about 0.002
STRIPES = 10, 30  # intensities, and runs at each
POINTS = 9  # of a fragility curve that are judged
TRUE_RUNS = 200_000  # at each of those


def run(model, inputs, **keys):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return whole(hpcmmc.run(model, inputs, vectorized=True, progress=False, **keys))


def true_indices(function, inputs, own_numbers=0):
    """(2, inputs) of a function of normal scores, and their errors."""
    width = inputs + own_numbers
    found = []
    for seed in range(8):
        a, b = np.hsplit(ndtri(qmc.Sobol(2 * width, seed=seed).random(PAIRS // 8) + 2.0**-31), 2)
        first, second = function(a), function(b)
        mixed = np.array([function(np.where(np.arange(width) == k, b, a)) for k in range(inputs)])
        parts = (second - first.mean()) * (mixed - first), (mixed - first) ** 2 / 2
        found.append(np.mean(parts, axis=2) / np.var([first, second]))
    return np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(len(found))


def indices_of(result):
    """(3, 2, inputs): the values, and the ends of their intervals."""
    found = result.sobol()
    return np.stack([[each.value, *each.interval] for each in (found.first, found.total)], axis=1)


def are_held(found, truth, error):
    """Each side of an interval is widened by the truth's own error, in squares."""
    value, low, high = found
    down, up = np.hypot([value - low, high - value], 1.96 * error)
    return (value - down <= truth) & (truth <= value + up)


def by_chaos(model, laws, runs, seed):
    import rivals

    z = ndtri(qmc.LatinHypercube(len(laws), seed=seed).random(runs))
    x = np.column_stack([law.ppf(ndtr(column)) for law, column in zip(laws, z.T, strict=True)])
    bounded = [np.isfinite(law.support()).all() for law in laws]
    with threadpool_limits(1):
        return rivals.chaos_indices(z, model(x), bounded)


def stored(options, seed):
    """The result of that draw of the population."""
    simulator, known = draw(seed), reference(seed)
    path = options.output / digest_of(ROOT) / f"{seed}.h5"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        keys = {key: known[key] for key in ("edges", "thresholds")}
        run(simulator, simulator.laws, budget=300, precision=0.02, seed=seed, **keys).save(path)
    return hpcmmc.load(path)


def of_draw(options, seed):
    simulator, known = draw(seed), reference(seed)
    result, rng = stored(options, seed), np.random.default_rng(seed)
    x = np.column_stack([law.rvs(FRESH, rng) for law in simulator.laws])
    y = simulator(x)
    tail = np.flatnonzero(y > known["thresholds"][0])
    held = []
    # A noisy simulator that is run again in the tail may well fall short of it.
    for rows, again in ((np.arange(2000), False), (tail, True), (tail, False)):
        low, high = result.predict(x[rows]).interval
        true = simulator(x[rows]) if again else y[rows]
        held.append(np.mean((low <= true) & (true <= high)))
    truth, error = true_indices(simulator.on_scores, len(simulator.laws), OWN_NUMBERS)
    found = indices_of(result)
    chaos = by_chaos(simulator, simulator.laws, result.true_evaluations, seed)
    worst = np.abs([found[0] - truth, chaos - truth]).max(axis=(1, 2))
    return simulator.kind, [*held, *are_held(found, truth, error).mean(axis=1), *worst]


def population(pool, options):
    by_kind = {}
    for kind, figures in pool.map(partial(of_draw, options), options.draws):
        by_kind.setdefault(kind, []).append(figures)
    by_kind["all"] = [figures for own in by_kind.values() for figures in own]
    rows = []
    for kind, own in by_kind.items():
        ours, chaos = np.median(own, axis=0)[5:]
        held = (f"{share:.1%}" for share in np.mean(own, axis=0)[:5])
        rows.append([kind, *held, f"{ours:.3f}", f"{chaos:.3f}"])
    heads = ["Kind", "Predictions held", "In the tail", "Not run again"]
    heads += ["First indices held", "Total ones"]
    print_table([*heads, "Worst index", "Of sparse chaos"], rows)


def seconds_of_steps(result, chains):
    """That `TIMED` steps take on its emulator, if so many chains go together."""
    learner, state = result.source.restored(None)
    sample, rng = state.sample, np.random.default_rng(0)
    levels = build_levels(sample, state.events, find_ends(sample, state.events))
    target = Target(levels, levels.edges, Moves.along((PCN,), 0.1, sample.z[:1]))
    given = sample.chains(levels, chains, rng), target, learner.emulator(state), None, 0
    counts = Counts.empty(levels, levels.edges)
    advance(*given, range(2), chains, counts)
    start = time.perf_counter()
    advance(*given, range(TIMED // chains), chains, counts)
    return time.perf_counter() - start


def speed(pool, options):
    rows = []
    for seed in options.draws[:KINDS]:
        simulator, result = draw(seed), stored(options, seed)
        x = np.column_stack([law.rvs(TIMED, seed) for law in simulator.laws])
        result.predict(x[:2])
        start = time.perf_counter()
        result.predict(x)
        seconds = time.perf_counter() - start
        with threadpool_limits(1):
            ratios = [f"{seconds / seconds_of_steps(result, n):.2f}" for n in (1, 1000)]
        rows.append([simulator.kind, result.true_evaluations, f"{seconds:.2f}", *ratios])
    heads = ["Kind", "Runs", "Predictions, s", "Over one chain's steps", "Over 1,000 chains'"]
    print_table(heads, rows)


def of_indexed(name, seed):
    model, laws, runs = questions.INDEXED[name]

    def on_scores(z):
        return model(np.column_stack([law.ppf(p) for law, p in zip(laws, ndtr(z).T, strict=True)]))

    truth, error = true_indices(on_scores, len(laws))
    result = run(model, laws, tail=1e-3, budget=runs, seed=seed)
    found = indices_of(result)
    chaos = by_chaos(model, laws, result.true_evaluations, seed)
    worst = np.abs([found[0] - truth, chaos - truth]).max(axis=(1, 2))
    return result.true_evaluations, *worst, are_held(found, truth, error).mean()


def indices(pool, options):
    rows = []
    for name in questions.INDEXED:
        found = np.array(list(pool.map(partial(of_indexed, name), options.seeds)))
        runs, ours, chaos, _ = np.median(found, axis=0)
        rows.append(
            [name, f"{runs:.0f}", f"{ours:.4f}", f"{chaos:.4f}", f"{found[:, 3].mean():.0%}"]
        )
    print_table(["Function", "Runs", "Worst index", "Of sparse chaos", "Held"], rows)


def of_column(target, seed):
    keys = {"thresholds": [questions.LOAD], "target": target, "budget": 80 if target else 150}
    result = run(questions.column, questions.COLUMN, seed=seed, **keys)
    if target:
        exact = optimize.brentq(lambda width: questions.buckling(width) - target, 150, 350)
        value, (low, high) = result.design.value, result.design.interval
    else:
        (curve,) = result.curves
        exact = questions.buckling(curve["at"]["width"])
        rows = (exact < 0.6) & (exact > 1e-10)
        exact, value, (low, high) = (
            exact[rows],
            curve["probability"][rows],
            curve["interval"][rows].T,
        )
    held = np.mean((low <= exact) & (exact <= high))
    return result.true_evaluations, np.abs(value / exact - 1).max(), held


def column(pool, options):
    rows = []
    for label, target in (("The width for 1e-6", 1e-6), ("The curve's worst point", None)):
        found = np.array(list(pool.map(partial(of_column, target), options.seeds)))
        runs, error, _ = np.median(found, axis=0)
        rows.append([label, f"{runs:.0f}", f"{error:.3%}", f"{found[:, 2].mean():.0%}"])
    print_table(["Of the column", "Runs", "Error", "Held"], rows)


def damaged(intensity, runs, rng):
    x = np.column_stack([rng.standard_normal((runs, 20)), np.full(runs, intensity)])
    return np.mean(questions.shaken(x) > questions.DRIFT)


def by_stripes(at, rng):
    """A lognormal curve, by the maximum likelihood of Baker, Earthq. Spectra 31 (2015)."""
    stripes = np.linspace(*questions.INTENSITIES, STRIPES[0])
    shares = np.array([damaged(each, STRIPES[1], rng) for each in stripes])

    def misfit(line):
        scores = line[0] + line[1] * np.log(stripes)
        return -shares @ log_ndtr(scores) - (1 - shares) @ log_ndtr(-scores)

    line = optimize.minimize(misfit, [0, 1]).x
    return ndtr(line[0] + line[1] * np.log(at))


def of_fragility(at, truth, seed):
    keys = {"thresholds": [questions.DRIFT], "side": "above", "budget": np.prod(STRIPES)}
    result = run(questions.shaken, questions.SHAKEN, seed=seed, **keys)
    points = [result.given(intensity=each).thresholds[0] for each in at]
    found = np.transpose([[point["above"], *point["above_interval"]] for point in points])
    held = are_held(found, truth, np.sqrt(truth * (1 - truth) / TRUE_RUNS)).mean()
    curves = np.array([found[0], by_stripes(at, np.random.default_rng(seed))])
    logs = np.abs(np.log(curves.clip(1e-30) / truth)).mean(axis=1)
    return held, *np.abs(curves - truth).mean(axis=1), *logs


def fragility(pool, options):
    at = np.linspace(*questions.INTENSITIES, POINTS)
    truth = np.array([damaged(each, TRUE_RUNS, np.random.default_rng(0)) for each in at])
    found = np.array(list(pool.map(partial(of_fragility, at, truth), options.seeds)))
    errors = [f"{each:.3f}" for each in np.median(found[:, 1:], axis=0)]
    heads = ["True curve", "Held", "Mean error", "Of ten stripes", "In ln P", "Of ten stripes"]
    print_table(
        heads, [[f"{truth[0]:.2g} to {truth[-1]:.2g}", f"{found[:, 0].mean():.0%}", *errors]]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/questions"))
    print_chosen((population, speed, indices, column, fragility), parser, draws=(5036, 36))


if __name__ == "__main__":
    main()
