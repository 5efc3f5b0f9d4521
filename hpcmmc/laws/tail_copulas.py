"""Copulas under which extremes come together: Student's t, Gumbel's and Clayton's.

Each maps independent standard normal z to the inputs' normal scores w, one input given those before
it (Rosenblatt, Ann. Math. Stat. 23, 1952). Libraries work on probabilities, in which the upper tail
has lost its digits at a score of 8. Here all is done in logarithms, so both tails keep theirs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr, ndtri_exp

from hpcmmc.laws.marginal import Marginal, ScipyLaw, make_marginal
from hpcmmc.laws.quantile_table import LARGEST_SCORE

_TINY = -36.0  # the logarithm of an x for which log1p(x) and expm1(x) are x
_LARGEST_T = 1e150  # so that its square is finite
_NEWTON_STEPS = 8  # from the bound that they start at, these leave only rounding


@dataclass(frozen=True, eq=False)
class TailCopula(ABC):
    columns: list[int]  # of z and w that it joins. Its methods take (n, so many).

    @abstractmethod
    def scores(self, z: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def normal(self, w: np.ndarray) -> np.ndarray:
        """The inverse of `scores`."""

    @abstractmethod
    def log_density(self, w: np.ndarray) -> np.ndarray:
        """The copula's, but for a constant."""


@dataclass(frozen=True, eq=False)
class Student(TailCopula):
    """Given k inputs, the next is t with k more degrees of freedom, and wider as they are out."""

    mixing: np.ndarray  # the lower factor of its correlation matrix
    freedom: float

    def _law(self, given: int) -> Marginal:
        return make_marginal(ScipyLaw(stats.t, (self.freedom + given,)))

    def _scale(self, before: np.ndarray) -> np.ndarray:
        squares = np.einsum("ij,ij->i", before, before)
        return np.sqrt((self.freedom + squares) / (self.freedom + before.shape[1]))

    def _value(self, given: int, scores: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            found = self._law(given).value(scores.clip(-LARGEST_SCORE, LARGEST_SCORE))
        return found.clip(-_LARGEST_T, _LARGEST_T)

    def _score(self, given: int, t: np.ndarray) -> np.ndarray:
        return self._law(given).raw_score(t).clip(-LARGEST_SCORE, LARGEST_SCORE)

    def _unmixed(self, t: np.ndarray) -> np.ndarray:
        return solve_triangular(self.mixing, t.T, lower=True).T

    def scores(self, z: np.ndarray) -> np.ndarray:
        t = np.empty(z.shape)
        for k in range(z.shape[1]):
            t[:, k] = (self._value(k, z[:, k]) * self._scale(t[:, :k])).clip(
                -_LARGEST_T, _LARGEST_T
            )
        return self._score(0, np.einsum("nj,ij->ni", t, self.mixing))

    def normal(self, w: np.ndarray) -> np.ndarray:
        t = self._unmixed(self._value(0, w))
        columns = (self._score(k, t[:, k] / self._scale(t[:, :k])) for k in range(w.shape[1]))
        return np.column_stack(list(columns))

    def log_density(self, w: np.ndarray) -> np.ndarray:
        t, nu = self._value(0, w), self.freedom
        joint = (nu + w.shape[1]) * np.log1p(np.sum(self._unmixed(t) ** 2, axis=1) / nu)
        return ((nu + 1) * np.log1p(t**2 / nu).sum(axis=1) - joint) / 2


@dataclass(frozen=True, eq=False)
class Archimedean(TailCopula):
    """C(u) = ψ(Σ t), where u = ψ(t). Given m inputs whose t sum to s, the next has the law
    ψ⁽ᵐ⁾(s + t) / ψ⁽ᵐ⁾(s). A *hazard* is minus the logarithm of a probability.

    t, s and hazards are all held as their logarithms.
    """

    kendall: float

    @abstractmethod
    def _t(self, hazard: np.ndarray, given: int, s: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _hazard(self, t: np.ndarray, given: int, s: np.ndarray) -> np.ndarray:
        """The inverse of `_t`."""

    @abstractmethod
    def _log_derivative(self, order: int, s: np.ndarray) -> np.ndarray:
        """log |ψ⁽ᵐ⁾|, but for a constant."""

    def scores(self, z: np.ndarray) -> np.ndarray:
        w, s = z.copy(), self._own_t(z[:, 0])
        for k in range(1, z.shape[1]):
            t = self._t(_log_hazard(z[:, k]), k, s)
            w[:, k] = _score(self._hazard(t, 0, np.full(len(t), -np.inf)))
            s = np.logaddexp(s, t)
        return w

    def normal(self, w: np.ndarray) -> np.ndarray:
        z, t = w.copy(), self._own_t(w)
        sums = np.logaddexp.accumulate(t, axis=1)
        for k in range(1, w.shape[1]):
            z[:, k] = _score(self._hazard(t[:, k], k, sums[:, k - 1]))
        return z

    def log_density(self, w: np.ndarray) -> np.ndarray:
        t = self._own_t(w)
        joint = self._log_derivative(w.shape[1], np.logaddexp.reduce(t, axis=1))
        return joint - sum(self._log_derivative(1, column) for column in t.T)

    def _own_t(self, w: np.ndarray) -> np.ndarray:
        return self._t(_log_hazard(w), 0, np.full(w.shape, -np.inf))


class Clayton(Archimedean):
    """ψ(t) = (1 + t)^-a. Low values come together."""

    @property
    def _power(self) -> float:
        return (1 - self.kendall) / (2 * self.kendall)

    def _t(self, hazard: np.ndarray, given: int, s: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, s) + _of_expm1(hazard - np.log(self._power + given))

    def _hazard(self, t: np.ndarray, given: int, s: np.ndarray) -> np.ndarray:
        return np.log(self._power + given) + _of_log1p(t - np.logaddexp(0, s))

    def _log_derivative(self, order: int, s: np.ndarray) -> np.ndarray:
        return -(self._power + order) * np.logaddexp(0, s)


class Gumbel(Archimedean):
    """ψ(t) = exp(-t^a). High values come together.

    |ψ⁽ᵐ⁾| is ψ t^-m times a polynomial in t^a, whose terms have the shares p_j at s. So with
    r = log(1 + t / s), the hazard is a sum of positive terms:

        s^a (e^(ar) - 1) + m (1 - a) r - log Σ p_j e^(-(m - j) ar)
    """

    @property
    def _power(self) -> float:
        return 1 - self.kendall

    def _terms(self, order: int, s: np.ndarray) -> np.ndarray:
        """(order, n): the logarithms of that polynomial's terms."""
        powers = self._power * np.arange(1, order + 1)
        return _log_coefficients(self._power, order)[:, None] + np.outer(powers, s)

    def _log_derivative(self, order: int, s: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self._terms(order, s)) - order * s - np.exp(self._power * s)

    def _along(self, r: np.ndarray, given: int, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The hazard at r, and its slope. These three are no logarithms."""
        a = self._power
        first = np.exp(a * s + a * r)
        hazard, slope = given * (1 - a) * r - first * np.expm1(-a * r), a * first + given * (1 - a)
        if given > 1:
            terms = self._terms(given, s)
            shares = np.exp(terms - np.logaddexp.reduce(terms))
            rates = a * np.arange(given - 1, -1, -1)[:, None]
            left = shares * np.exp(-rates * r)
            lost, whole = np.sum(shares * np.expm1(-rates * r), axis=0), left.sum(axis=0) + 1e-300
            hazard -= np.where(lost > -0.5, np.log1p(lost.clip(-0.5)), np.log(whole))
            slope += np.sum(rates * left, axis=0) / whole
        return hazard, slope

    def _t(self, hazard: np.ndarray, given: int, s: np.ndarray) -> np.ndarray:
        a = self._power
        if not given:
            return hazard / a
        aim = np.exp(hazard.clip(2 * _TINY))  # below that, r is in proportion to it
        r = np.minimum(np.logaddexp(0, np.log(aim) - a * s) / a, aim / (given * (1 - a)))
        for _ in range(_NEWTON_STEPS * min(given, 2)):
            found, slope = self._along(r, given, s)
            r = np.maximum(r - (found - aim) / slope, r / 100)
        return s + _of_expm1(np.log(r) + hazard - np.log(aim))

    def _hazard(self, t: np.ndarray, given: int, s: np.ndarray) -> np.ndarray:
        if not given:
            return self._power * t
        log_r = _of_log1p(t - s)
        least = log_r.clip(2 * _TINY)
        return np.log(self._along(np.exp(least), given, s)[0]) + log_r - least


@cache
def _log_coefficients(a: float, order: int) -> np.ndarray:
    """Of t^a, t^2a, ... in |ψ⁽ᵐ⁾| t^m / ψ, by differentiating once more at a time."""
    found = np.log([a])
    for m in range(1, order):
        own = found + np.log(m - a * np.arange(1, m + 1))
        found = np.logaddexp(np.append(own, -np.inf), np.append(-np.inf, found + np.log(a)))
    return found


def _log_hazard(w: np.ndarray) -> np.ndarray:
    """log(-log Φ(w))"""
    far = w > 9  # then -log Φ(w) is Φ(-w)
    found = log_ndtr(np.where(far, -w, w))
    return np.where(far, found, np.log(-found))


def _score(log_hazard: np.ndarray) -> np.ndarray:
    far = log_hazard < _TINY
    return np.where(far, -1, 1) * ndtri_exp(np.where(far, log_hazard, -np.exp(log_hazard)))


def _of_expm1(log_x: np.ndarray) -> np.ndarray:
    x = np.exp(log_x.clip(_TINY))
    return np.where(log_x < _TINY, log_x, x + np.log(-np.expm1(-x)))


def _of_log1p(log_x: np.ndarray) -> np.ndarray:
    return np.where(log_x < _TINY, log_x, np.log(np.logaddexp(0, log_x.clip(_TINY))))
