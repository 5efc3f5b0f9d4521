"""The paper's tables in Markdown: its figures, and ours."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import cases
import numpy as np
from cases import CASES, SHOWN, Case, Score

from hpcmmc import Result
from hpcmmc.problems import PROBLEMS

Results = Mapping[str, Result]
MISSING = "not run"


@cache
def exact(problem: str) -> np.ndarray:
    return PROBLEMS[problem].exact()[0]


def bin_errors(problem: str, result: Result) -> np.ndarray:
    """|estimate / exact - 1| for each bin; 1 for a bin that was not reached."""
    return np.abs(result.probability / exact(problem) - 1)


def moments(edges: np.ndarray, probability: np.ndarray) -> list[float]:
    """The mean and the central moments 2 to 5, from the bins' centres as in the paper."""
    centres, weights = (edges[:-1] + edges[1:]) / 2, probability / probability.sum()
    mean = weights @ centres
    return [mean, *(weights @ (centres - mean) ** order for order in range(2, 6))]


def all_tables(results: Results) -> dict[str, str]:
    def dimension(case: Case) -> str:
        return f"{case.label.split(',')[0]}, d = {case.problem.rpartition('_d')[2]}"

    def size(case: Case) -> str:
        return f"{case.label.split(',')[0]}, {case.samples:,} samples"

    return {
        "two_centres": _scores(cases.EXAMPLE_1, results),
        "two_centres-moments": _moments("two_centres", results),
        "sizes": _scores(cases.SIZES, results, size),
        "dimensions": _scores(cases.DIMENSIONS, results, dimension),
        "beam": _scores(cases.EXAMPLE_2, results),
        "beam-moments": _moments("beam", results),
        "poisson": _scores(cases.EXAMPLE_3, results),
    }


def _scores(
    rows: Sequence[Case],
    results: Results,
    label: Callable[[Case], str] = lambda case: case.label,
) -> str:
    lines = [["Case", "Paper", "Ours"]]
    lines += [[label(case), _cell(case.printed), _measured(case, results)] for case in rows]
    return _markdown(lines)


def _measured(case: Case, results: Results) -> str:
    if (result := results.get(case.name)) is None:
        return MISSING
    errors = bin_errors(case.problem, result)
    cell = _cell(Score(result.true_evaluations, errors.mean(), errors.max()))
    iterations, samples = (result.setting("run", key) for key in ("iterations", "samples"))
    if samples != case.samples:
        cell += f" (smaller: {iterations} × {samples:,})"
    return cell + (" (budget spent)" if result.status == "budget" else "")


def _cell(score: Score) -> str:
    errors = "" if score.mean is None else f"; {score.mean:.1%}, {score.largest:.1%}"
    return f"{score.calls:,}{errors}"


def _moments(problem: str, results: Results) -> str:
    edges = PROBLEMS[problem].edges
    rows: dict[str, Sequence[float] | None] = {"Exact": moments(edges, exact(problem))}
    for name, printed in SHOWN[problem].items():
        label = CASES[name].label.split(",")[0]
        rows[f"{label}, paper"] = printed
        ours = moments(edges, results[name].probability) if name in results else None
        rows[f"{label}, ours"] = ours
    lines = [["", "Mean", "Variance", "Third", "Fourth", "Fifth"]]
    for label, values in rows.items():
        lines.append([label, *([f"{value:.4g}" for value in values] if values else [MISSING] * 5)])
    return _markdown(lines)


def _markdown(lines: list[list[str]]) -> str:
    header, *body = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([header, "|---" * len(lines[0]) + "|", *body])
