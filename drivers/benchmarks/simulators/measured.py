"""Studies with data, copulas or observations, whose answers are known."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

from simulators.rough import lognormal, normals

CORES = [31.2, 28.4, 33.9, 30.1, 29.5, 35.0, 27.8, 32.3, 30.8, 31.6, 29.0, 33.1]


class Case(NamedTuple):
    model: object
    inputs: object
    keys: dict
    exact: dict  # by ("sf" or "cdf", y)
    log_evidence: float | None = None


def first(x):
    return x[:, 0]


def both_beyond(x):
    return x.min(axis=1)


def both_short(x):
    return x.max(axis=1)


def joint_tail(exact, **copula):
    low = copula.get("copula") == "clayton"
    table = {"between": ["x0", "x1"], "kendall": 0.5} | copula
    asked = ("cdf", -4) if low else ("sf", 4)
    return Case(
        both_short if low else both_beyond, normals(2), {"correlation": [table]}, {asked: exact}
    )


def linear(x):
    return np.column_stack([x.sum(axis=1) / np.sqrt(20), x[:, :10].sum(axis=1) / np.sqrt(10)])


def sag(x):
    """Of a simply supported beam under an even load, in mm."""
    return 1000 * 5 * x[:, 1] * 5**4 / (32 * x[:, 0] * 0.15 * 0.3**3)


def two_storeys(x):
    """θ₁, and the squares of a shear frame's two frequencies over the measured ones."""
    lower, upper = 29.7e6 * x.T
    masses = 16531, 16131
    half = ((lower + upper) / masses[0] + upper / masses[1]) / 2
    gap = np.sqrt(half**2 - lower * upper / np.prod(masses))
    squares = np.column_stack([half - gap, half + gap]) / (2 * np.pi * np.array([3.13, 9.83])) ** 2
    return np.column_stack([x[:, 0], squares])


def storeys_by_quadrature():
    """Its three probabilities and ln Z, with Gauss's rule on each stretch of θ₁ between them."""
    upper = STOREYS[1].ppf(stats.norm.cdf(scores := np.linspace(-6, 4, 1001)))

    def density(lower):
        squares = two_storeys(
            np.column_stack([lower.repeat(len(upper)), np.tile(upper, len(lower))])
        )
        likelihood = stats.norm.pdf(squares[:, 1:], 1, 1 / 16).prod(axis=1).reshape(len(lower), -1)
        return STOREYS[0].pdf(lower) * integrate.trapezoid(
            likelihood * stats.norm.pdf(scores), scores
        )

    parts = [
        integrate.fixed_quad(density, *ends, n=80)[0] for ends in pairwise([0.1, 0.35, 1, 2.4, 4])
    ]
    lowest, low, _, highest = parts / np.sum(parts)
    return {("cdf", 1): lowest + low, ("sf", 2.4): highest, ("cdf", 0.35): lowest}, np.log(
        sum(parts)
    )


def proof_load(x):
    """A member's margin over next year's load, and its capacity."""
    capacity = x[:, 0] * x[:, 1] ** 2
    return np.column_stack([capacity - x[:, 2], capacity])


PROOF = 9.0
MEMBER = {"f": lognormal(12, 0.15), "h": lognormal(1, 0.05), "load": stats.gumbel_r(4, 0.5)}


def after_the_proof_load():
    """P(it fails), and ln Z. Its capacity is lognormal."""
    logs = np.log([MEMBER[name].ppf([0.5, stats.norm.cdf(1)]) for name in ("f", "h")]).T * [1, 2]
    capacity = stats.lognorm(np.linalg.norm(logs[1] - logs[0]), scale=np.exp(logs[0].sum()))
    both = integrate.quad(lambda r: capacity.pdf(r) * MEMBER["load"].sf(r), PROOF, 40, epsabs=0)[0]
    return {("cdf", 0): both / capacity.sf(PROOF)}, capacity.logsf(PROOF)


def readings(of, values, std):
    return {"of": of, "values": values, "std": std}


STOREYS = [
    stats.lognorm(0.49787, scale=np.exp(0.51024)),
    stats.lognorm(0.62667, scale=np.exp(0.16958)),
]
STOREY_MEANS = 1.1179, 0.5951  # under the posterior
CASES = {
    "twelve tests": Case(
        first, {"fc": {"distribution": "normal", "data": CORES}}, {}, {("cdf", 20): 2.985e-4}
    ),
    "gaussian": joint_tail(2.572e-6),
    "gumbel": joint_tail(1.855e-5, copula="gumbel"),
    "t": joint_tail(1.263e-5, copula="t", df=4),
    "clayton": joint_tail(2.239e-5, copula="clayton"),
    "linear": Case(
        linear,
        normals(20),
        {
            "responses": ["y", "m"],
            "of": "y",
            "observations": [readings("m", [2.5], 0.3)],
            "budget": 150,
        },
        {("sf", 5): 2.198e-6},
        -3.8290,
    ),
    "sag": Case(
        sag,
        {"E": lognormal(30e9, 0.15), "p": stats.norm(12000, 600)},
        {"observations": [readings(None, [12.84, 13.12, 12.13, 12.19, 12.67], 1.0)], "budget": 80},
        {("sf", 14): 1.59e-4, ("sf", 15): 2.2e-9},
        -7.7129,
    ),
    "two storeys": Case(
        two_storeys,
        STOREYS,
        {
            "responses": ["stiffness", "first", "second"],
            "of": "stiffness",
            "observations": [readings(of, [1], 1 / 16) for of in ("first", "second")],
            "budget": 150,
        },
        *storeys_by_quadrature(),
    ),
    "proof load": Case(
        proof_load,
        MEMBER,
        {
            "responses": ["margin", "capacity"],
            "of": "margin",
            "observations": [{"of": "capacity", "above": PROOF}],
        },
        *after_the_proof_load(),
    ),
}
