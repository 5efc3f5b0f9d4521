"""The law of the next measurement, given n of them from a family with unknown parameters.

It is the family's law averaged over the parameters' posterior. With priors that are flat in a
location and in the logarithm of a scale, its quantiles are passed just as often as they say
(Severini, Mukerjee and Ghosh, Biometrika 89, 2002). One parameter is integrated out exactly,
and the others by the trapezoidal rule.
A gamma law's prior is flat in the logarithm of its shape.
"""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.interpolate import PchipInterpolator
from scipy.special import betainc, expit, gammaln, logsumexp

from hpcmmc.laws.marginal import Marginal, ScipyLaw, make_marginal
from hpcmmc.laws.quantile_table import END_SCORE, Map
from hpcmmc.laws.scores import score_of

SHAPE_STD = 0.3  # of the prior of ξ, about Gumbel's 0: winds, waves and floods lie within ±0.5
_MOST_SHAPE = 0.9  # of |ξ|: from 1 on the law has no mean, or its likelihood no maximum
_REACH = 11.0  # the score to which a law is worked out: that is 2e-28
_DROP = _REACH**2 / 2 + 15  # of the log posterior, past which no parameter adds to such a tail
_MOST_NODES = 2000  # on each side of a mode: only a handful of values would need more
_NODES = 441  # of the exact scores: a cubic between them errs by about 1e-5


def normal(x: np.ndarray) -> Marginal:
    """Student's t."""
    scale = x.std(ddof=1) * np.sqrt(1 + 1 / len(x))
    return make_marginal(ScipyLaw(stats.t, (len(x) - 1.0,), float(x.mean()), float(scale)))


def lognormal(x: np.ndarray) -> Marginal:
    return _exponentiated(normal(np.log(x)))


def exponential(x: np.ndarray) -> Marginal:
    return make_marginal(ScipyLaw(stats.lomax, (float(len(x)),), 0.0, float(x.sum())))


def gumbel(x: np.ndarray) -> Marginal:
    return _of_extremes(x, np.zeros(1))


def weibull(x: np.ndarray) -> Marginal:
    """Minus its logarithm has Gumbel's law."""
    law = gumbel(-np.log(x))
    logarithm = Marginal(lambda w: -law.value(-w), lambda x: -law.raw_score(-x), -np.inf, np.inf)
    return _exponentiated(logarithm)


def extreme_value(x: np.ndarray) -> Marginal:
    """The generalised one. n values fix its shape to about 0.7 / √n."""
    v = (x - x.mean()) / x.std()

    def log_posterior(shapes: np.ndarray) -> np.ndarray:
        return np.array([logsumexp(_scales(v, shape)[1]) for shape in shapes])

    step = min(0.5 / np.sqrt(len(x)), 0.05)
    return _of_extremes(x, _nodes(log_posterior, step, -_MOST_SHAPE, _MOST_SHAPE)[0])


def gamma(x: np.ndarray) -> Marginal:
    """Given the shape k, the next value's share of the sum with it has a beta law."""
    n = len(x)
    logs = np.log(x)
    total = logsumexp(logs)

    def log_posterior(log_shapes: np.ndarray) -> np.ndarray:
        k = np.exp(log_shapes)
        return gammaln(n * k) - n * gammaln(k) + k * np.sum(logs - total)

    log_shapes, log_weights = _nodes(log_posterior, 0.5 / np.sqrt(n), -60, 30)
    k, weights = np.exp(log_shapes)[:, None], np.exp(log_weights - logsumexp(log_weights))

    def score(at: np.ndarray) -> np.ndarray:
        below, above = betainc(k, n * k, expit(at - total)), betainc(n * k, k, expit(total - at))
        return score_of(np.log(weights @ below), np.log(weights @ above))

    return _exponentiated(_tabulated(score, logs.mean(), logs.std()))


def _of_extremes(x: np.ndarray, shapes: np.ndarray) -> Marginal:
    """With these values of ξ. The law is exp(-λ h(x)), and λ has a gamma posterior."""
    centre, unit = x.mean(), x.std()
    v = (x - centre) / unit
    parts = [(shape, *_scales(v, shape)) for shape in shapes]
    total = logsumexp(np.concatenate([log_weights for *_, log_weights in parts]))
    sums = [logsumexp(_log_rate(v, shape, scales, v), axis=1) for shape, scales, _ in parts]

    def score(at: np.ndarray) -> np.ndarray:
        sides = []
        for (shape, scales, log_weights), log_sums in zip(parts, sums, strict=True):
            rates = _log_rate(v, shape, scales, (at - centre) / unit) - log_sums[:, None]
            below = -len(v) * np.logaddexp(0, rates)
            both = np.array([below, np.log(-np.expm1(below))])
            sides.append(logsumexp(both + log_weights[:, None] - total, axis=1))
        return score_of(*logsumexp(sides, axis=0))

    return _tabulated(score, centre, unit)


def _log_rate(v: np.ndarray, shape: float, log_scales: np.ndarray, at: np.ndarray) -> np.ndarray:
    """log h (scales, at). It is 0 at the value of v that is nearest to the law's bound."""
    reduced = np.outer(np.exp(-log_scales), at - (v.min() if shape >= 0 else v.max()))
    return -np.log1p(np.maximum(shape * reduced, -1)) / shape if shape else -reduced


def _scales(v: np.ndarray, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of h's scale, and of their posterior weights."""
    n = len(v)

    def log_posterior(log_scales: np.ndarray) -> np.ndarray:
        rates = _log_rate(v, shape, log_scales, v)
        found = (1 + shape) * rates.sum(axis=1) - n * logsumexp(rates, axis=1)
        return found - (n - 1) * log_scales - (shape / SHAPE_STD) ** 2 / 2

    return _nodes(log_posterior, 0.5 / np.sqrt(n), -30, 60)


def _nodes(log_density: Map, step: float, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Even steps about the mode, for as far as the density counts; and its logarithm there."""
    ends = low, high
    while ends[1] - ends[0] > 8 * step:
        at = np.linspace(*ends, 9)
        best = int(np.argmax(log_density(at)))
        ends = at[max(best - 1, 0)], at[min(best + 1, 8)]
    at, found = np.zeros(0), np.zeros(0)
    for side in (-1, 1):
        for first in range(side < 0, _MOST_NODES, 16):
            more = np.mean(ends) + side * step * np.arange(first, first + 16)
            if len(more := more[(low <= more) & (more <= high)]) == 0:
                break
            at, found = np.append(at, more), np.append(found, log_density(more))
            if found[-1] < found.max() - _DROP:
                break
    kept = found > found.max() - _DROP
    return at[kept], found[kept]


def _tabulated(score: Map, centre: float, unit: float) -> Marginal:
    """Past `_REACH` it runs on as a power law does."""
    u, w = np.zeros(0), np.zeros(0)
    more = np.sinh(np.linspace(-5, 5, 101))
    for count in (101, 101, _NODES, 0):
        found = score(centre + unit * np.sinh(more))
        u, w = (np.append(u, more), np.append(w, found)) if count else (more, found)
        order = np.argsort(u)
        u, w = u[order], w[order].clip(-END_SCORE, END_SCORE)
        rising = np.append(True, w[1:] > np.maximum.accumulate(w)[:-1] + 1e-6)
        rising[:-1] |= (w[:-1] == -END_SCORE) & rising[1:]
        u, w = u[rising], w[rising]
        more = np.interp(np.linspace(-_REACH, _REACH, count), w, u)
    # Straight lines between many nodes are each other's inverse, to the last digits.
    scores = np.linspace(w[0], w[-1], 40 * _NODES)
    u = PchipInterpolator(w, u)(scores)
    slopes = (np.diff(u) / np.diff(scores**2))[[0, -1], None]
    far = np.linspace(scores[[0, -1]], [-END_SCORE - 1, END_SCORE + 1], _NODES).T[:, 1:]
    low, high = u[[0, -1], None] + slopes * (far**2 - scores[[0, -1], None] ** 2)
    u, scores = np.r_[low[::-1], u, high], np.r_[far[0, ::-1], scores, far[1]]
    return Marginal(
        lambda at: centre + unit * np.sinh(np.interp(at, scores, u)),
        lambda x: np.interp(np.arcsinh((x - centre) / unit), u, scores),
        -np.inf,
        np.inf,
    )


def _exponentiated(law: Marginal) -> Marginal:
    return Marginal(lambda w: np.exp(law.value(w)), lambda x: law.raw_score(np.log(x)), 0, np.inf)
