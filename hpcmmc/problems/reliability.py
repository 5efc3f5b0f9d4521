"""Reliability problems, each hard for a surrogate in its own way.

Those named RP come from the TNO black-box reliability challenge. Every model takes x as (n, d) or
(d,). Beside each stands the law of its output, P(y <= t) and P(y > t), in closed form or by
quadrature.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr

from hpcmmc.problems.problem import Problem, Tails, normal, variable
from hpcmmc.problems.quadrature import integral, normal_rule, product_rule, uniform_rule

ROOT_2 = math.sqrt(2)
FAR = 12.0  # standard deviations; the normal mass beyond is 2e-33
PLANE = {"a": normal(), "b": normal()}


def _moments(entry: dict[str, Any]) -> tuple[float, float]:
    return entry["mean"], entry["std"]


def _lognormal(entry: dict[str, Any]) -> Any:
    mean, std = _moments(entry)
    variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def _from_log_cdf(log_cdf: np.ndarray) -> Tails:
    return np.exp(log_cdf), -np.expm1(log_cdf)


def four_branch(x: np.ndarray) -> np.ndarray:
    """Four modes."""
    a, b = x.T
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / ROOT_2, 7 / ROOT_2 - abs(a - b))


def four_branch_tails(t: np.ndarray) -> Tails:
    """With v = |a - b| / √2, y > t bounds v and, given v, |a + b|."""
    first = np.sqrt(np.maximum(t - 3, 0) / 0.2)
    last = np.maximum(3.5 - t / ROOT_2, first)
    between = integral(lambda v: 4 * stats.norm.pdf(v) * ndtr(t - 3 - 0.2 * v**2), first, last)
    below = (2 * ndtr(first) - 1) + between + 2 * ndtr(-last)
    return below, 1 - below


def rp25(x: np.ndarray) -> np.ndarray:
    """A narrow corner."""
    a, b = x.T
    return np.maximum(a**2 - 8 * b + 16, -16 * a + b + 32)


def rp25_tails(t: np.ndarray) -> Tails:
    """y <= t puts b between a parabola and a line, which cross at a = corner."""
    corner = 64 - np.sqrt(np.maximum(3824 + 9 * t, 0))
    below = integral(
        lambda a: stats.norm.pdf(a) * (ndtr((t - 16 - a**2) / 8) - ndtr(32 - t - 16 * a)),
        np.maximum(corner, -FAR),
        FAR,
    )
    return below, 1 - below


RP28_INPUTS = {"a": normal(78064, 11710), "b": normal(0.0104, 0.00156)}


def rp28(x: np.ndarray) -> np.ndarray:
    """Two modes, and inputs of unlike scales."""
    return x.prod(axis=-1)


def rp28_tails(t: np.ndarray) -> Tails:
    """Given a, y is normal. The integral over a is cut at 0, where its integrand is not smooth."""
    law = stats.norm(*_moments(RP28_INPUTS["a"]))
    mean, std = _moments(RP28_INPUTS["b"])

    def tail(sign: int) -> np.ndarray:
        def integrand(a: np.ndarray) -> np.ndarray:
            return law.pdf(a) * ndtr(sign * (t - a * mean) / (abs(a) * std))

        reach = law.mean() + FAR * law.std()
        return integral(integrand, -reach, 0) + integral(integrand, 0, reach)

    return tail(1), tail(-1)


RP14_INPUTS = {
    "a": variable("uniform", low=70, high=80),
    "b": normal(39, 0.1),
    "c": variable("gumbel", mean=1500, std=350),
    "d": normal(400, 0.1),
    "e": normal(250000, 35000),
}


def rp14(x: np.ndarray) -> np.ndarray:
    """Mixed laws: a shaft's strength less its stress."""
    a, b, c, d, e = x.T
    return a - 32 / (np.pi * b**3) * np.hypot(c * d / 4, e)


def rp14_tails(t: np.ndarray) -> Tails:
    """Given the other four, y > t bounds |e|."""
    laws = RP14_INPUTS
    (a, b, score, d), weights = product_rule(
        uniform_rule(12, laws["a"]["low"], laws["a"]["high"]),
        normal_rule(6, *_moments(laws["b"])),
        normal_rule(128),
        normal_rule(2, *_moments(laws["d"])),
    )
    mean, std = _moments(laws["c"])
    c = mean - std * math.sqrt(6) / np.pi * (np.euler_gamma + np.log(-log_ndtr(score)))
    moment = np.maximum(a - t, 0) * np.pi * b**3 / 32
    bound = np.sqrt(np.maximum(moment**2 - (c * d / 4) ** 2, 0))
    e = stats.norm(*_moments(laws["e"]))
    return weights @ (e.sf(bound) + e.cdf(-bound)), weights @ (e.cdf(bound) - e.cdf(-bound))


RP8_FACTORS = (1, 2, 2, 1, -5, -5)
RP8_INPUTS = {name: variable("lognormal", mean=120, std=12) for name in "abcd"} | {
    "e": variable("lognormal", mean=50, std=10),
    "f": variable("lognormal", mean=40, std=8),
}


def rp8(x: np.ndarray) -> np.ndarray:
    """A sum of lognormals."""
    return (x * RP8_FACTORS).sum(axis=-1)


def rp8_tails(t: np.ndarray) -> Tails:
    """Convolve all terms but the first on the integers: the densities are smooth on that scale."""
    first, *others = map(_lognormal, RP8_INPUTS.values())
    term = np.arange(-2000.0, 2001.0)
    mass = np.ones(1)
    for factor, law in zip(RP8_FACTORS[1:], others, strict=True):
        mass = np.convolve(mass, law.pdf(term / factor) / abs(factor), mode="same")
    room = (t - term[:, None]) / RP8_FACTORS[0]
    return mass @ first.cdf(room), mass @ first.sf(room)


def rp107(x: np.ndarray) -> np.ndarray:
    """Exactly linear, so a fit has no residual."""
    return 5 * math.sqrt(10) - x.sum(axis=-1)


def rp107_tails(t: np.ndarray) -> Tails:
    score = t / math.sqrt(10) - 5
    return ndtr(score), ndtr(-score)


def rp54(x: np.ndarray) -> np.ndarray:
    """Twenty exponential inputs, all of which matter."""
    return x.sum(axis=-1) - 8.951


def rp54_tails(t: np.ndarray) -> Tails:
    law = stats.gamma(20, loc=-8.951)
    return law.cdf(t), law.sf(t)


def late_mode(x: np.ndarray) -> np.ndarray:
    """The mode that rules the tail cannot be seen from the bulk."""
    a, b = x.T
    return np.maximum(a, 3 * (b - 3))


def late_mode_tails(t: np.ndarray) -> Tails:
    return _from_log_cdf(log_ndtr(t) + log_ndtr(3 + t / 3))


SERIES_INPUTS = {
    name: variable("lognormal", mean=mean, std=0.3)
    for name, mean in zip("abcde", (1.0, 1.1, 1.2, 1.3, 1.4), strict=True)
}


def series(x: np.ndarray) -> np.ndarray:
    """Five modes, each in a direction of its own."""
    return x.max(axis=-1)


def series_tails(t: np.ndarray) -> Tails:
    laws = map(_lognormal, SERIES_INPUTS.values())
    return _from_log_cdf(np.sum([law.logcdf(t) for law in laws], axis=0))


def wide(x: np.ndarray) -> np.ndarray:
    """Fifty inputs, for which a full quadratic has 1,326 terms."""
    return x[..., 0] + 0.05 * (x[..., 1:] ** 2).sum(axis=-1)


def wide_tails(t: np.ndarray) -> Tails:
    """A standard normal plus a scaled chi-square."""
    rest = stats.chi2(49, scale=0.05)
    end = rest.isf(ndtr(-FAR))
    below = integral(lambda s: rest.pdf(s) * ndtr(t - s), 0, end)
    above = integral(lambda s: rest.pdf(s) * ndtr(s - t), 0, end)
    return below, above


def clipped(x: np.ndarray) -> np.ndarray:
    """An atom at each end."""
    return np.clip(x.sum(axis=-1), -1, 6)


def clipped_tails(t: np.ndarray) -> Tails:
    score = np.select([t < -1, t >= 6], [-np.inf, np.inf], t / ROOT_2)
    return ndtr(score), ndtr(-score)


RP54_INPUTS = {"x": variable("exponential", mean=1, size=20)}

PROBLEMS = {
    "four-branch": Problem(four_branch, PLANE, (-1, 3.25), 17, "below", 0, four_branch_tails),
    "RP25": Problem(rp25, PLANE, (-4, 80), 21, "below", 0, rp25_tails),
    "RP28": Problem(rp28, RP28_INPUTS, (100, 1500), 28, "below", 146.14, rp28_tails),
    "RP14": Problem(rp14, RP14_INPUTS, (-10, 45), 22, "below", 0, rp14_tails),
    "RP8": Problem(rp8, RP8_INPUTS, (-100, 500), 24, "below", 0, rp8_tails),
    "RP107": Problem(rp107, {"x": normal(size=10)}, (-1, 26), 27, "below", 0, rp107_tails),
    "RP54": Problem(rp54, RP54_INPUTS, (-2, 28), 30, "below", 0, rp54_tails),
    "late-mode": Problem(late_mode, PLANE, (-3, 7), 20, "above", 6, late_mode_tails),
    "series": Problem(series, SERIES_INPUTS, (1, 5.5), 18, "above", 5, series_tails),
    "wide": Problem(wide, {"x": normal(size=50)}, (-1, 8.5), 19, "above", 8, wide_tails),
    "clipped": Problem(clipped, PLANE, (-1, 6), 14, "above", 5.999, clipped_tails),
}
