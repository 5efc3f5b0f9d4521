"""Which response governs a tail: the section that is worst, or the mechanism that comes first."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcmmc.estimator.interval import Interval, around
from hpcmmc.record import Record
from hpcmmc.report.causes import tail_in_blocks
from hpcmmc.report.estimate import Estimate, OutOfRange


@dataclass(frozen=True)
class Governing:
    """One response's part in a tail of the largest or smallest of several."""

    name: str  #: The response's name.
    index: int  #: Its index, from 0.
    share: float  #: The probability that it is y, given that y is in the tail.
    share_error: float  #: The standard error of that.
    probability: float  #: That y is in the tail, and is this response.
    error: float  #: The standard error of that.
    share_interval: Interval  #: The 95% interval of the share.
    interval: Interval  #: The 95% interval of the probability.


def rank_responses(record: Record, threshold: float, side: str, whole: Estimate) -> list[Governing]:
    """Those that govern some of the tail, whose probability is `whole`, the likeliest first."""
    tail, weights = tail_in_blocks(record, threshold, side, "the responses")
    if tail.governing is None:
        raise OutOfRange(
            'which response governs is known only for of = "max", "min" or "max_abs", with method '
            '"gp-mmc" and a y that varies'
        )
    weights = weights * ~np.isnan(tail.y)  # none governs a run that fails
    numbers, labels = np.unique(tail.governing, return_inverse=True)
    usual, *drawn = labels.reshape(tail.governing.shape).T
    share, *left_out = (np.bincount(usual, row, len(numbers)) for row in weights)
    changes = [np.bincount(each, weights[0], len(numbers)) - share for each in drawn]
    variance = (len(left_out) - 1) * np.var(left_out, axis=0)
    variance += np.sum(np.square(changes), axis=0) / max(len(drawn), 1)
    # A response that no sample met could still hold about the weight of one.
    error = np.sqrt(variance + (tail.weight @ tail.weight) ** 2)
    absolute = share * whole.value, np.hypot(share * whole.error, error * whole.value)
    figures = np.column_stack([share, error, *absolute]).tolist()
    rows = [[*row, around(*row[:2]), around(*row[2:])] for row in figures]
    return [
        Governing(record.response_names[numbers[at]], int(numbers[at]), *rows[at])
        for at in np.argsort(-share, kind="stable")[: np.count_nonzero(share)]
    ]
