"""Small models with exact answers, each of which has a trait that misleads a surrogate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

NORMAL = stats.norm()
tail = NORMAL.sf


class Case(NamedTuple):
    model: Callable
    laws: list
    keys: dict  # of `hpcmmc.run`
    at: float
    exact: float  # P(y > at)


def case(model, laws, at, exact, **keys):
    return Case(model, laws, {"precision": 0.05, "budget": 100} | keys, at, exact)


def damage_state(x):
    return float(np.searchsorted([2, 4], x[0] + x[1]))


def constant_but_for_round_off(x):
    return (192.53 + x[0]) - x[0]


def concentration(x):
    """Far from its source it spans hundreds of decades, and underflows now and then."""
    return np.exp(-((x[0] / x[1]) ** 2))


def steep(x):
    return (1 + 4 * x.sum()) ** -6.0


def corner(x):
    """Three inputs must be high at once, and nothing hints at it before."""
    return x[0] + 8 * (x[1:].min() > 1.8)


def with_accidents():
    """One load in 10,000 is of a second mode, far from the first."""
    modes = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=40, sigma=0.3)]
    return stats.Mixture(modes, weights=[1 - 1e-4, 1e-4])


IN_CORNER = tail(1.8) ** 3
CASES = {
    "three-states": case(
        damage_state, [NORMAL] * 2, 1.5, tail(4 / 2**0.5), range=(-0.5, 2.5), bins=3
    ),
    "round-off": case(constant_but_for_round_off, [stats.norm(300, 30)], 192.5, 1.0, tail=1e-6),
    "decades": case(
        concentration,
        [stats.lognorm(0.15, scale=12), stats.lognorm(0.2)],
        1e-50,
        NORMAL.cdf(np.log(np.sqrt(50 * np.log(10)) / 12) / 0.25),
        tail=1e-6,
        side="above",
        scale="log",
        budget=200,
    ),
    "steep": case(
        steep,
        [stats.uniform()] * 5,
        3.0**-6,
        0.5**5 / 120,
        range=(1.2e-8, 2e-3),
        scale="log",
        bins=20,
        precision=0.03,
        budget=400,
    ),
    "corner": case(
        corner,
        [NORMAL] * 4,
        4.5,
        IN_CORNER * tail(-3.5) + (1 - IN_CORNER) * tail(4.5),
        range=(-5, 5),
        bins=10,
        thresholds=[4.5],
        budget=150,
    ),
}
if hasattr(stats, "Mixture"):  # from SciPy 1.15
    LOADS = [with_accidents(), stats.norm(0, 0.4)]
    CASES["far-mode"] = case(np.sum, LOADS, 20, 1e-4, tail=1e-8, side="above")
