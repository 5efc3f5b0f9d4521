"""An answer with its error and its interval, and the refusal that stands in for one."""

from __future__ import annotations

import decimal
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.estimator.interval import Interval


@dataclass(frozen=True)
class Estimate:
    """An answer, as a number or an array, with its interval and its standard error.

    Go by the interval. It may be lopsided, and its ends are 1.96 errors from the value only if it
    is narrow. The three parts of the error add in quadrature.
    """

    value: Any  #: The posterior median.
    sampling_error: Any  #: From the scatter between chains. A smaller precision shrinks it.
    surrogate_error: Any  #: From what the runs leave unknown of the model. More runs shrink it.
    #: From between the grid's edges, beyond its ends, or where no sample got.
    resolution_error: Any
    interval: Interval  #: (low, high), which holds the truth with a probability of 95%.

    ROWS: ClassVar[int] = 6

    @staticmethod
    def of_rows(figures: Any) -> Estimate:
        """The inverse of `rows`."""
        value, sampling, surrogate, resolution, low, high = figures
        return Estimate(value, sampling, surrogate, resolution, (low, high))

    @staticmethod
    def unknown(size: int) -> Estimate:
        return Estimate.of_rows(np.full((Estimate.ROWS, size), np.nan))

    @property
    def rows(self) -> np.ndarray:
        """All its figures as one array, for what is done to each of them alike."""
        parts = self.sampling_error, self.surrogate_error, self.resolution_error
        return np.array([self.value, *parts, *self.interval])

    @property
    def error(self) -> Any:
        """The whole standard error."""
        return np.hypot(np.hypot(self.sampling_error, self.surrogate_error), self.resolution_error)

    def carried(self, value: Any, slope: Any, interval: Interval) -> Estimate:
        """A function of this estimate, with the errors carried over by the function's slope."""
        parts = (self.sampling_error, self.surrogate_error, self.resolution_error)
        sampling, surrogate, resolution = (part * slope for part in parts)
        return Estimate(value, sampling, surrogate, resolution, interval)

    def __str__(self) -> str:
        pairs = map(plus_minus, np.ravel(self.value), np.ravel(self.error))
        return ", ".join(pairs)


class OutOfRange(InputError):
    """The study does not cover the question.

    Attributes:
        at_least: A lower bound on the answer, or -inf.
        at_most: An upper bound on the answer, or inf.
    """

    def __init__(self, message: str, at_least: float = -math.inf, at_most: float = math.inf):
        super().__init__(message)
        self.at_least = float(at_least)
        self.at_most = float(at_most)


def significant(value: float, error: float) -> str:
    """`value`, down to about the second digit of its error."""
    if value == 0 or not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.10g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    digits = min(max(digits, 2), 15)
    if abs(value) < 1e-3:
        return f"{value:.{digits - 1}e}"
    return f"{value:#.{digits}g}".rstrip(".")


def bound_text(bound: float, up: bool, digits: int = 6) -> str:
    """A bound, rounded in the direction that keeps it true."""
    rounding = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return f"{float(rounding.create_decimal(f'{bound:.14g}')):g}"


def plus_minus(value: float, error: float) -> str:
    return f"{significant(value, error)} +- {error:.2g}"


def from_to(low: float, high: float) -> str:
    """An interval, with digits enough to tell its ends apart."""
    ends = (significant(end, min(high - low, abs(end))) for end in (low, high))
    return " to ".join(ends)
