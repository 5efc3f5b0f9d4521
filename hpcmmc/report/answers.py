"""The questions that a result answers, each with its error. Arguments are checked here."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from hpcmmc.errors import InputError
from hpcmmc.report import expectations, probabilities
from hpcmmc.report.estimate import Estimate, OutOfRange
from hpcmmc.report.output_law import OutputLaw, check_side

MOST_ORDER = 20


class Answers:
    """`Result.with_error`: the methods of Result, each giving an Estimate."""

    def __init__(self, law: OutputLaw):
        self._law = law

    def pdf(self, y: ArrayLike) -> Estimate:
        return probabilities.density(self._law, _numbers(y))

    def cdf(self, y: ArrayLike) -> Estimate:
        return probabilities.tail(self._law, _numbers(y), "below")

    def sf(self, y: ArrayLike) -> Estimate:
        return probabilities.tail(self._law, _numbers(y), "above")

    def ppf(self, q: ArrayLike) -> Estimate:
        return probabilities.quantile(self._law, _shares(q), "below")

    def isf(self, q: ArrayLike) -> Estimate:
        return probabilities.quantile(self._law, _shares(q), "above")

    def mean(self) -> Estimate:
        return self.moment(1)

    def var(self) -> Estimate:
        return self.moment(2, central=True)

    def std(self) -> Estimate:
        return expectations.standard_deviation(self._law)

    def moment(self, order: int, central: bool = False) -> Estimate:
        if not isinstance(order, Integral) or not 1 <= order <= MOST_ORDER:
            raise InputError(
                f"a moment's order is a whole number, 1 to {MOST_ORDER}, not {order!r}"
            )
        return expectations.moment(self._law, int(order), central)

    def cvar(self, tail: ArrayLike, side: str = "above") -> Estimate:
        check_side(side)
        shares = _numbers(tail)
        wrong = ~((shares > 0) & (shares <= 0.5))
        if wrong.any():
            raise InputError(
                "cvar takes the probability of the tail, above 0 and at most 0.5, not "
                f"{shares[wrong][0]:g}; for the 99% level give 0.01"
            )
        each = [expectations.conditional_value_at_risk(self._law, s, side) for s in shares.flat]
        rows = np.transpose([estimate.rows for estimate in each])
        return Estimate.of_rows(rows.reshape(Estimate.ROWS, *shares.shape))

    def reliability_index(self, threshold: ArrayLike, side: str = "above") -> Estimate:
        check_side(side)
        y = _numbers(threshold)
        try:
            event = probabilities.tail(self._law, y, side)
        except OutOfRange as refusal:
            bounds = -ndtri([refusal.at_most, refusal.at_least])
            raise OutOfRange(str(refusal), *bounds) from None
        # Near 1 the probability has lost its digits, and the other side has kept them.
        curve = self._law.curve
        rest = curve.split(curve.after(y))[0 if side == "above" else 1]
        rest = rest + (curve.failed - self._law.failed(curve, side))
        index = np.where(event.value < 0.5, -ndtri(event.value), ndtri(rest))[()]
        unknown = np.isinf(index) | (y < curve.grid[0]) | (y > curve.grid[-1])
        if np.any(unknown):
            raise self._index_bound(y[unknown][0], side, np.asarray(event.value)[unknown][0])
        slope = np.sqrt(2 * np.pi) * np.exp(np.minimum(index**2 / 2, 700))
        other = probabilities.tail(self._law, y, _opposite(side), bound=True)
        ends = np.array(other.interval) + (rest - other.value)
        low, high = np.where(
            event.value < 0.5, -ndtri(event.interval[::-1]), ndtri(ends.clip(0, 1))
        )
        return event.carried(index, slope, (low, high))

    def _index_bound(self, y: float, side: str, probability: float) -> OutOfRange:
        unreached = f"no sample got as far as y = {y:g}, so its reliability index"
        if probability < 0.5:
            least = -ndtri(min(probability + self._law.outer(side), 1.0))
            return OutOfRange(f"{unreached} is only known to be at least {least:.3g}", least)
        most = ndtri(min(1 - probability + self._law.outer(_opposite(side)), 1.0))
        return OutOfRange(f"{unreached} is only known to be at most {most:.3g}", at_most=most)


def _opposite(side: str) -> str:
    return "below" if side == "above" else "above"


def _numbers(values: ArrayLike) -> np.ndarray:
    try:
        if values is not None:
            return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"expected a number or an array of numbers, not {values!r}")


def _shares(values: ArrayLike) -> np.ndarray:
    shares = _numbers(values)
    wrong = (shares < 0) | (shares > 1)
    if wrong.any():
        raise InputError(f"a probability lies between 0 and 1, not {shares[wrong][0]:g}")
    return shares
