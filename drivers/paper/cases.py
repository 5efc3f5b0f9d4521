"""The runs of section 4 of Wu and Li (2016), each with the figures printed for it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from hpcmmc.problems import PROBLEMS

PAPER_METHOD, DEFAULT_METHOD = "gp-mmc-2016", "gp-mmc"
ITERATIONS = 10


class Score(NamedTuple):
    """True evaluations, and the mean and largest relative error over the bins."""

    calls: int | None = None
    mean: float | None = None
    largest: float | None = None


@dataclass(frozen=True)
class Case:
    name: str
    problem: str
    method: str
    label: str
    samples: int | None = None  # for each iteration, as in the paper
    printed: Score = field(default_factory=Score)
    keys: dict[str, Any] = field(default_factory=dict)
    reduced: int | None = None  # samples to take where the paper's number is too slow

    def table(self, seed: int) -> dict[str, Any]:
        """The study, as the table of a study file."""
        schedule = {"iterations": ITERATIONS, "samples": self.samples} if self.samples else {}
        return PROBLEMS[self.problem].table(method=self.method, seed=seed, **schedule | self.keys)

    def sized(self, size: str) -> Case:
        """This case at the size "full", "standard" or "quick"."""
        if size == "quick":
            small = {"iterations": 3, "samples": 96, "chains": 8}
            if self.method == PAPER_METHOD:
                small |= {"budget": 120, "design_size": 30}
            if self.method == DEFAULT_METHOD:
                small = {"iterations": 1, "samples": 2560, "budget": 12}
            return replace(self, keys=self.keys | small)
        if size == "standard" and self.reduced:
            return replace(self, keys=self.keys | {"samples": self.reduced})
        return self


def _mc(problem: str, total: int) -> Case:
    return Case(f"{problem}-mc", problem, "mc", "MC", total // ITERATIONS, Score(total))


def _mmc(problem: str, samples: int, *errors: float, tag: str = "", **more: Any) -> Case:
    printed = Score(ITERATIONS * samples, *errors)
    return Case(f"{problem}-mmc{tag}", problem, "mmc", "MMC", samples, printed, **more)


def _gp(
    problem: str,
    samples: int,
    beta: float,
    printed: tuple[Any, ...],
    tag: str = "",
    reduced: int | None = None,
    **keys: Any,
) -> Case:
    name, label = f"{problem}-2016-beta{beta}{tag}", f"GP-MMC, β_max = {beta}"
    keys |= {"beta_max": beta}
    return Case(name, problem, PAPER_METHOD, label, samples, Score(*printed), keys, reduced)


EXAMPLE_1 = [
    _gp("two_centres", 10**5, 0.92, (796, 0.0419, 0.1775)),
    _gp("two_centres", 10**5, 0.76, (810, 0.039, 0.148)),
    _gp("two_centres", 10**5, 0.32, (809, 0.0327, 0.1058)),
    _gp("two_centres", 10**5, 0.05, (926, 0.0333, 0.1321)),
    _gp("two_centres", 10**5, 0.003, (1089, 0.0345, 0.1217)),
    _mmc("two_centres", 10**5, 0.0225, 0.0921),
    _mc("two_centres", 10**7),
]
SIZES = [
    _gp("two_centres", 10**4, 0.075, (891, 0.087, 0.2593), "-1e4"),
    _gp("two_centres", 10**5, 0.075, (1855, 0.0328, 0.0906), "-1e5"),
    _gp("two_centres", 10**6, 0.075, (2033, 0.0147, 0.0576), "-1e6"),
    _mmc("two_centres", 10**4, 0.0791, 0.3097, tag="-1e4"),
    _mmc("two_centres", 10**5, 0.0387, 0.1858),  # the paper ran this case twice
    _mmc("two_centres", 10**6, 0.0120, 0.0466, tag="-1e6"),
]
DIMENSIONS = [
    _gp("two_centres_d2", 50_000, 0.075, (891, 0.0414, 0.1497)),
    _gp("two_centres_d8", 50_000, 0.075, (3226, 0.0422, 0.1521), reduced=10_000),
    _gp("two_centres_d16", 50_000, 0.075, (16886, 0.0665, 0.1692), reduced=2500),
    _mmc("two_centres_d2", 50_000, 0.0225, 0.1173),
    _mmc("two_centres_d8", 50_000, 0.0370, 0.1168),
    _mmc("two_centres_d16", 50_000, 0.0566, 0.1531),
]
EXAMPLE_2 = [
    _gp("beam", 10**5, 0.92, (894, 0.034, 0.116)),
    _gp("beam", 10**5, 0.76, (2523, 0.042, 0.143)),
    _gp("beam", 10**5, 0.32, (4775, 0.038, 0.102)),
    _gp("beam", 10**5, 0.05, (7456, 0.038, 0.099)),
    _gp("beam", 10**5, 0.003, (7589, 0.037, 0.089)),
    _mmc("beam", 10**5),
    _mc("beam", 10**9),
]
EXAMPLE_3 = [
    _gp("poisson", 20_000, 0.05, (4885,), kernel_power=2, design_size=400),
    _mmc("poisson", 20_000, reduced=5000),
]

_AS_IN_THE_PAPER = [*EXAMPLE_1, *SIZES, *DIMENSIONS, *EXAMPLE_2, *EXAMPLE_3]
DEFAULTS = {
    problem: Case(f"{problem}-default", problem, DEFAULT_METHOD, "default method")
    for problem in dict.fromkeys(case.problem for case in _AS_IN_THE_PAPER)
}
CASES = {case.name: case for case in [*_AS_IN_THE_PAPER, *DEFAULTS.values()]}

# For each example, the runs that the paper draws, with the five moments that it prints.
SHOWN: dict[str, dict[str, tuple[float, ...] | None]] = {
    "two_centres": {
        "two_centres-mc": (14.21, 43.58, 217.42, 7340.55, 108583.52),
        "two_centres-mmc": (14.43, 44.04, 241.11, 7505.02, 113171.57),
        "two_centres-2016-beta0.05": (14.28, 44.04, 230.10, 7456.33, 111877.63),
    },
    "beam": {
        "beam-mc": (0.6024, 8.99e-5, 6.28e-8, 2.43e-8, 4.96e-11),
        "beam-mmc": (0.6024, 8.97e-5, 3.04e-8, 2.43e-8, 3.32e-11),
        "beam-2016-beta0.32": (0.6025, 9.04e-5, 7.55e-8, 2.46e-8, 5.54e-11),
    },
    "poisson": {"poisson-mmc": None, "poisson-2016-beta0.05": None},
}
