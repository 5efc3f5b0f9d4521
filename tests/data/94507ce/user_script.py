"""A user's program, written against release 94507ce. It must run unchanged on every later one.

It goes through the whole public surface, in an empty working folder. Never edit it to make it pass.
"""

import contextlib
import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import stats

import hpcmmc
from hpcmmc.cli import main  # the entry point of the `hpcmmc` program
from hpcmmc.problems import PROBLEMS, Problem

NORMAL = stats.norm()
QUICK = {"precision": 0.1, "progress": False}
COUNTED = {"range": (-2, 2), "bins": 4, "method": "mc", "progress": False}


def near(value, truth, slack):
    assert np.allclose(value, truth, rtol=0, atol=slack), (value, truth)


@contextlib.contextmanager
def raising(kind):
    try:
        yield
    except kind:
        return
    raise AssertionError(f"no {kind.__name__}")


def command(line, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(line.split()) == status, line
    return printed.getvalue()


def answers():
    result = hpcmmc.run(
        lambda x, weight: weight * (x[:, 0] + x[:, 1]),
        {"a": NORMAL, "b": {"distribution": "normal", "mean": 0, "std": 1}, "c": 2.0},
        range=(-4, 4),
        bins=8,
        scale="linear",
        thresholds=[3.0],
        correlation=[{"between": ["a", "b"], "pearson": 0.5}],
        vectorized=True,
        parameters={"weight": 3**-0.5},
        ranks=1,
        on_failure="stop",
        timeout=60,
        retries=0,
        output="first.h5",
        resume=False,
        overwrite=True,
        walltime=3600,
        comm=MPI.COMM_SELF,
        method="gp-mmc",
        seed=2,
        budget=80,
        wave=8,
        chains=256,
        **QUICK,
    )
    assert isinstance(result, hpcmmc.Result) and result.status == "converged"
    assert (result.names, result.warnings, result.atoms) == (("a", "b", "c"), [], [])
    near(result.probability / np.diff(NORMAL.cdf(result.edges)), 1, 0.3)
    assert np.all(
        result.standard_error >= np.maximum(result.sampling_error, result.surrogate_error)
    )
    near([result.below, result.above, result.below_error, result.above_error], 0, 1e-4)
    assert len(result.not_reached) == result.failure_probability == result.failure_error == 0
    assert result.failed_evaluations == result.earlier_evaluations == 0
    assert result.steps > result.true_evaluations > result.waves > 0
    assert {"model", "fitting", "sampling", "waiting"} <= set(result.seconds)
    assert {"value", "above", "below", "above_error", "below_error"} <= set(result.thresholds[0])
    assert (result.setting("run", "seed"), result.rarer_side(3.0)) == (2, "above")

    for name, arguments, keywords, truth in (
        ("pdf", [[0, 1]], {}, NORMAL.pdf([0, 1])),
        ("cdf", [], {"y": 1}, NORMAL.cdf(1)),
        ("sf", [1], {}, NORMAL.sf(1)),
        ("ppf", [], {"q": 0.01}, NORMAL.ppf(0.01)),
        ("isf", [1e-3], {}, NORMAL.isf(1e-3)),
        ("mean", [], {}, 0),
        ("var", [], {}, 1),
        ("std", [], {}, 1),
        ("moment", [], {"order": 2, "central": True}, 1),
        ("cvar", [], {"tail": 0.01, "side": "below"}, -2.665),
        ("reliability_index", [], {"threshold": 3, "side": "above"}, 3),
    ):
        near(getattr(result, name)(*arguments, **keywords), truth, 0.1)
        answer = getattr(result.with_error, name)(*arguments, **keywords)
        assert isinstance(answer, hpcmmc.Estimate) and "+-" in str(answer)
        parts = answer.sampling_error, answer.surrogate_error, answer.resolution_error
        near(answer.error, np.linalg.norm(parts, axis=0), 1e-12)
    try:
        result.isf(1e-200)
    except hpcmmc.OutOfRange as refusal:
        assert 3 < refusal.at_least < refusal.at_most
    else:
        raise AssertionError("no OutOfRange")

    tail = result.tail_samples(threshold=2, side="above")
    assert tail.x.shape == (len(tail.weight), 3) and tail.y.min() > 2
    cause = result.tail_causes(threshold=2, side="above")[0]
    assert cause.name in "ab" and cause.low < cause.median < cause.high
    assert cause.importance > cause.importance_error and cause.share_high > cause.share_low
    assert min(cause.displacement, cause.mean_score, cause.std_score) > 0

    record = result.record
    runs = record.evaluations
    assert len(runs.x) == len(runs.y) == len(runs.predicted) == len(runs.predicted_std)
    assert len(runs.role) == result.true_evaluations and record.history[-1].counts.sum() > 0
    near(record.distribution.mass.sum(), 1, 1e-9)
    result.plot(path="first.png", panels=["pdf", "exceedance"], causes=2, side="above")
    result.save(path="copy.h5")
    assert str(hpcmmc.load("copy.h5")) == str(result) and "converged" in repr(result)


def other_studies():
    class Solver:
        def __init__(self, comm, sign):
            self.sign = sign

        def __call__(self, x):
            return self.sign * x[0] if x[0] < 2 else np.nan

        def close(self):
            pass

    keys = {"parameters": {"sign": 1}, "on_failure": "exclude", "keep_evaluations": True}
    result = hpcmmc.run(Solver, [NORMAL], iterations=1, samples=4000, **keys, **COUNTED)
    assert result.status == "schedule" and len(result.record.evaluations.y) == 4000
    near(result.failure_probability, NORMAL.sf(2), 0.015)

    law = hpcmmc.LogDensity(lambda x: -(x[:, 0] ** 2) / 2, names=["a"], start=[0], vectorized=True)
    keys = {"edges": [-2, 0, 1, 3], "method": "mmc", "vectorized": True}
    near(hpcmmc.run(lambda x: x[:, 0], law, **keys, **QUICK).sf(1), NORMAL.sf(1), 0.05)

    Path("runs.csv").write_text("x0,y\n" + "".join(f"{k},{np.exp(k)}\n" for k in range(-2, 3)))
    keys = {"tail": 1e-4, "side": "above", "scale": "log", "earlier": ["runs.csv"]}
    result = hpcmmc.run(lambda x: np.exp(x[0]), [NORMAL], **keys, **QUICK)
    assert result.earlier_evaluations == 5
    near(np.log(result.isf(1e-4)), NORMAL.isf(1e-4), 0.1)

    paper = {"beta_max": 0.1, "gamma": 0.0, "kernel_power": 2, "neighbours": 8, "design": "latin"}
    keys = COUNTED | {"method": "gp-mmc-2016", "iterations": 2, "samples": 3200, "design_size": 12}
    near(hpcmmc.run("math:fsum", [NORMAL], **paper, **keys).cdf(0), 0.5, 0.1)

    Path("deck.in").write_text("{{w}} ${HOME} y = {w:.6e} {c[1]} {cells}\n")
    program = {
        "command": ["cp", "deck", "listing"],
        "templates": {"deck": "deck.in"},
        "output": "listing",
        "pattern": r"y = (\S+)",
        "parameters": {"cells": 8},
        "keep_runs": False,
    }
    inputs = {"w": NORMAL, "c": {"distribution": "uniform", "low": 0, "high": 1, "size": 2}}
    result = hpcmmc.run(program, inputs, budget=20, keep_evaluations=True, **COUNTED)
    near(result.record.evaluations.y, result.record.evaluations.x[:, 0], 1e-5)


def errors():
    with raising(hpcmmc.InputError):
        hpcmmc.run(sum, [NORMAL], range=(1, 0))
    with raising(hpcmmc.ModelError):
        hpcmmc.run(lambda x: np.nan, [NORMAL], **COUNTED)
    assert issubclass(hpcmmc.OutOfRange, hpcmmc.InputError)
    for kind, builtin in (("Input", ValueError), ("Model", RuntimeError), ("Storage", OSError)):
        error = getattr(hpcmmc, f"{kind}Error")
        assert issubclass(error, hpcmmc.HpcmmcError) and issubclass(error, builtin)


def problems():
    assert set(PROBLEMS) >= {
        *("beam", "beam_deep", "poisson", "two_centres", "two_centres_d2", "two_centres_d8"),
        *("two_centres_d16", "RP8", "RP14", "RP25", "RP28", "RP54", "RP107", "four-branch"),
        *("late-mode", "series", "wide", "clipped"),
    }
    problem = PROBLEMS["two_centres"]
    assert isinstance(problem, Problem) and len(problem.edges) == problem.bins + 1
    bins, below, above = problem.exact()
    near(bins.sum() + below + above, 1, 1e-6)
    tails = problem.tails(np.array([problem.threshold]))
    near(tails[problem.side == "above"], problem.probability(), 1e-12)
    table = problem.table(method="mc", budget=2000)
    keys = table["output"] | table["run"] | {"vectorized": True, "progress": False}
    result = hpcmmc.run(problem.model, problem.inputs, parameters=problem.parameters, **keys)
    near(result.probability, bins, 0.03)
    assert problem.study(seed=3).run.seed == 3 and problem.range[0] == problem.edges[0]


def command_line():
    command("init work")
    assert "gave y" in command("check work/study.toml --call --set run.seed=3")
    run = "run work/study.toml --set run.precision=0.1"
    command(f"{run} -o a.h5 --overwrite --walltime 1:30:00 -q")
    command(f"{run} --output a.h5", status=2)
    assert "Status: converged" in command(f"{run} --output a.h5 --resume --quiet")
    asked = "--at 9 --ppf 0.01 --isf 1e-4 --cvar 0.01 --causes 10 --side above"
    report = json.loads(command(f"report a.h5 --json {asked}"))
    assert set(report) >= {
        *("status", "warnings", "edges", "probability", "standard_error", "sampling_error"),
        *("surrogate_error", "not_reached", "below", "above", "below_error", "above_error"),
        *("thresholds", "atoms", "failure_probability", "failure_error", "true_evaluations"),
        *("failed_evaluations", "earlier_evaluations", "waves", "steps", "seconds", "moments"),
        *("answers", "causes", "method", "seed", "on_failure", "has_estimate", "versions"),
    }
    assert report["causes"][0]["inputs"][0]["name"] == "load"
    for options, columns in (
        ("--csv", {"low", "high", "probability", "standard_error"}),
        ("--csv --answers", {"quantity", "at", "side", "value", "error", "note"}),
        ("--samples 10", {"load", "y", "weight"}),
    ):
        assert set(next(csv.DictReader(io.StringIO(command(f"report a.h5 {options}"))))) >= columns
    panels = "pdf,exceedance,histograms,audit,causes,inputs"
    command(f"plot a.h5 first.h5 -o a.svg --panels {panels} --causes 10 --side above")
    assert Path("a.svg").stat().st_size > 10_000
    with raising(SystemExit):
        command("--version")


if __name__ == "__main__":
    for part in (answers, other_studies, errors, problems, command_line):
        part()
    print("hpcmmc", hpcmmc.__version__, "passed", file=sys.stderr)
