"""Laws from data, copulas and posteriors, against the truth. Prints Markdown.

python drivers/benchmarks/bench_measurements.py {cases,population,pde,pyvbmc} ...
                                                [--only CASE ...] [--seeds FIRST COUNT]
                                                [--draws FIRST COUNT]

Develop on draws below 1000. `pde` needs PETSc, and `pyvbmc` the package of that name.
"""

import argparse
from functools import partial

import numpy as np
from bench_questions import are_held, run
from benchmarking import STUDIES, print_chosen, print_table
from scipy import optimize, stats
from scoring import GROSS
from simulators.measured import CASES, STOREY_MEANS, STOREYS, two_storeys
from simulators.population import draw
from threadpoolctl import threadpool_limits

from hpcmmc.job import run_job
from hpcmmc.report import Result
from hpcmmc.study import read_study

SOLVES = 30_000  # about the posterior's mode, and as many about its tail's
FRESH = 8, 500_000  # batches of a simulator's runs, for its true posterior
TAIL = 1e-3  # of that


def of_case(name, seed):
    case = CASES[name]
    result = run(
        case.model, case.inputs, thresholds=[y for _, y in case.exact], seed=seed, **case.keys
    )
    found = [getattr(result.with_error, quantity)(y) for quantity, y in case.exact]
    return result, found + [result.log_evidence] * (case.log_evidence is not None)


def figures_of_case(name, seed):
    result, found = of_case(name, seed)
    return result.true_evaluations, [[each.value, *each.interval] for each in found]


def cases(pool, options):
    rows, all_held = [], []
    for name in options.only:
        case = CASES[name]
        runs, found = zip(*pool.map(partial(figures_of_case, name), options.seeds), strict=True)
        answers = {f"{quantity}({y:g})": exact for (quantity, y), exact in case.exact.items()}
        answers |= {} if case.log_evidence is None else {"ln Z": case.log_evidence}
        for (label, exact), own in zip(
            answers.items(), np.transpose(found, (1, 2, 0)), strict=True
        ):
            misses, form = np.abs(own[0] - exact), ".3f"
            if label != "ln Z":
                misses, form = misses / exact, ".1%"
            all_held += [*(held := are_held(own, exact, 0))]
            errors = (format(each, form) for each in (np.median(misses), misses.max()))
            rows.append(
                [name, f"{np.median(runs):.0f}", label, *errors, f"{held.sum()} of {len(held)}"]
            )
    rows.append(["all", "", "", "", "", f"{np.mean(all_held):.1%}"])
    print_table(["Case", "Runs", "Answer", "Median error", "Worst", "Held"], rows)


def of_draw(seed):
    """The reading is of a fresh run, with an error of a third of y's interquartile range."""
    simulator, rng = draw(seed), np.random.default_rng(seed)
    batches = (
        np.column_stack([law.rvs(FRESH[1], rng) for law in simulator.laws]) for _ in range(FRESH[0])
    )
    y = np.concatenate(list(map(simulator, batches)))
    std = (np.ptp(np.quantile(y, [0.25, 0.75])) or y.std()) / 3
    reading = y[0] + std * rng.standard_normal()
    y = np.sort(y)
    likelihood = np.exp(-(((y - reading) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))
    weight = likelihood / likelihood.sum()
    below = y < y[np.searchsorted(np.cumsum(weight), 1 - TAIL)]
    threshold = (y[below].max() + y[~below].min()) / 2
    truth, error = weight[~below].sum(), np.linalg.norm(weight[~below])

    keys = {"observations": [{"values": [reading], "std": std}], "thresholds": [threshold]}
    result = run(simulator, simulator.laws, budget=300, seed=seed, **keys)
    tail, evidence = result.with_error.sf(threshold), result.log_evidence
    value, (low, high) = tail.value, tail.interval
    reach = np.hypot(high - value if truth > value else value - low, 1.96 * error)
    log_evidence = np.log(likelihood.mean())
    has_evidence = are_held([evidence.value, *evidence.interval], log_evidence, 0)
    errors = value / truth - 1, tail.error / truth, evidence.value - log_evidence
    return (
        simulator.kind,
        result.true_evaluations,
        *errors,
        abs(value - truth) / reach,
        has_evidence,
    )


def population(pool, options):
    found = list(pool.map(of_draw, options.draws))
    rows = [
        [kind, runs, f"{off:+.1%}", f"{claimed:.1%}", f"{miss:.2f}", f"{of_evidence:+.3f}"]
        for kind, runs, off, claimed, of_evidence, miss, _ in found
    ]
    print_table(["Kind", "Runs", "Tail's error", "Claimed", "In half-widths", "ln Z's error"], rows)
    misses, evidences = np.transpose([each[-2:] for each in found])
    print(
        f"Of {len(found)} tails, {np.sum(misses <= 1)} are held and {np.sum(misses > GROSS)} miss "
        f"grossly. {evidences.sum():.0f} evidences are held."
    )


def by_importance_sampling(study):
    """The sensor example's tail and ln Z on the true solver, each with its standard error."""
    from mpi4py import MPI

    from hpcmmc.problems.poisson import Poisson

    make = partial(Poisson, MPI.COMM_SELF, a=study.inputs.fields[0], **study.model.parameters)
    solver, with_adjoint, d = make(), make(gradient=True), study.inputs.dimension
    (threshold,) = study.output.thresholds
    readings, stds = np.array([[each.mean, each.std] for each in study.observed]).T

    def laplace(aims, errors):
        """About the likeliest inputs at which the last responses are as aimed at."""

        def misses(x):
            return np.append(x, (solver(x)[-len(aims) :] - aims) / errors)

        def slopes(x):
            return np.vstack([np.eye(d), with_adjoint(x)[1][-len(aims) :] / errors[:, None]])

        found = optimize.least_squares(misses, np.zeros(d), slopes)
        rows = np.vstack([np.eye(d), found.jac[-len(stds) :]])
        return stats.multivariate_normal(found.x, 1.15 * np.linalg.inv(rows.T @ rows))

    laws = laplace(readings, stds), laplace(np.r_[threshold, readings], np.r_[stds[0] / 3, stds])
    x = np.vstack([law.rvs(SOLVES, seed) for seed, law in enumerate(laws)])
    y = np.array(list(map(solver, x)))
    logs = stats.norm.logpdf(x).sum(axis=1) + stats.norm.logpdf(y[:, 1:], readings, stds).sum(
        axis=1
    )
    weight = np.exp(logs) / np.mean([law.pdf(x) for law in laws], axis=0)
    tail = weight * (y[:, 0] <= threshold) / weight.mean()
    return tail.mean(), stats.sem(tail), np.log(weight.mean()), stats.sem(weight) / weight.mean()


def pde(pool, options):
    study = read_study(STUDIES / "poisson_sensors.toml")
    result = Result(run_job(study, None))
    tail, evidence = result.with_error.cdf(study.output.thresholds[0]), result.log_evidence
    ours = tail.value, tail.error, evidence.value, evidence.error
    rows = [
        [label, f"{runs:,}", "{:.3e} ± {:.1e}".format(*found), "{:.3f} ± {:.3f}".format(*found[2:])]
        for label, runs, found in (
            ("hpcmmc", result.true_evaluations, ours),
            ("Importance sampling", 2 * SOLVES, by_importance_sampling(study)),
        )
    ]
    print_table(["The sensors' example", "Solves", "Its tail", "ln Z"], rows)


def bulk_errors(x, weight, log_evidence):
    case = CASES["two storeys"]
    lower = weight @ (x[:, 0] < 1) - case.exact["cdf", 1]
    return np.abs(
        [lower, np.abs(weight @ x - STOREY_MEANS).max(), log_evidence - case.log_evidence]
    )


def by_pyvbmc(seed, runs):
    """In the inputs' normal scores, where its plausible box is the prior's central 68%."""
    from pyvbmc import VBMC

    def physical(z):
        return np.column_stack(
            [law.median() * np.exp(law.args[0] * w) for law, w in zip(STOREYS, z.T, strict=True)]
        )

    def log_joint(z):
        z = np.atleast_2d(z)
        return (
            stats.norm.logpdf(two_storeys(physical(z))[0, 1:], 1, 1 / 16).sum()
            + stats.norm.logpdf(z).sum()
        )

    np.random.seed(seed)  # noqa: NPY002 (it has no generator of its own)
    ones = np.ones((1, 2))
    settings = {"display": "off"} | ({"max_fun_evals": runs} if runs else {})
    with threadpool_limits(1):
        posterior, found = VBMC(
            log_joint, 0 * ones, -np.inf * ones, np.inf * ones, -ones, ones, settings
        ).optimize()
    x = physical(posterior.sample(100_000)[0])
    return found["func_count"], *bulk_errors(x, np.full(len(x), 1 / len(x)), found["elbo"])


def beside_pyvbmc(seed):
    result, _ = of_case("two storeys", seed)
    samples, runs = result.posterior_samples(), result.true_evaluations
    ours = runs, *bulk_errors(samples.x, samples.weight, result.log_evidence.value)
    return ours, by_pyvbmc(seed, runs), by_pyvbmc(seed, None)


def pyvbmc(pool, options):
    found = np.median(list(pool.map(beside_pyvbmc, options.seeds)), axis=0)
    labels = "hpcmmc", "PyVBMC, with as many runs", "PyVBMC, until it stops"
    rows = [
        [label, f"{runs:.0f}", *(f"{error:.3f}" for error in errors)]
        for label, (runs, *errors) in zip(labels, found, strict=True)
    ]
    print_table(["Error of", "Runs", "P(θ₁ < 1)", "The worse mean", "ln Z"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    print_chosen((cases, population, pde, pyvbmc), parser, draws=(5000, 12))


if __name__ == "__main__":
    main()
