"""The law of the inputs, made again from what a result says of it. No code of the user's is run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.laws.correlation import correlate
from hpcmmc.laws.inputs import Inputs, Variable
from hpcmmc.laws.marginal import Marginal
from hpcmmc.laws.quantile_table import LARGEST_SCORE
from hpcmmc.laws.variable import as_entry, read_variables
from hpcmmc.record import Record
from hpcmmc.report.estimate import OutOfRange

_CHECKED = 64  # samples, which a law must give again from their scores
_SAME = 1e-4  # of the range of those


def stored_law(record: Record) -> tuple[Inputs, set[str]]:
    """The law, and the inputs that have a stand-in. OutOfRange if it cannot be had."""
    laws, pairs = record.study.get("inputs"), record.study.get("correlation") or []
    if record.samples is None:
        raise OutOfRange("this result holds no input samples yet")
    if record.study.get("log_density"):
        raise OutOfRange("the inputs' law is a log-density, whose code a result does not hold")
    if not isinstance(laws, dict) or tuple(laws) != record.names:
        raise OutOfRange("this result does not hold the inputs' laws")
    made = {name: _variable(record, name, law) for name, law in laws.items()}
    variables = (
        found or replace(_stand_in(record, name), description=laws[name])
        for name, found in made.items()
    )
    unknown = {name for name, found in made.items() if found is None}
    inputs = correlate(tuple(variables), pairs)
    if inputs.random_names != record.random_names:
        raise OutOfRange("this result does not hold the inputs' laws")
    return inputs, unknown


def law_to_fit_by(record: Record) -> tuple[Inputs, set[str]]:
    """`stored_law`; or for a log-density, normal laws that only give the inputs their scales."""
    samples = record.samples
    if samples is None or not record.study.get("log_density"):
        return stored_law(record)
    mean = samples.weight @ samples.x
    std = np.sqrt(samples.weight @ (samples.x - mean) ** 2)
    entries = (
        {"distribution": "normal", "mean": m, "std": s} if name in record.random_names else x
        for name, m, s, x in zip(record.names, mean, std, samples.x[0], strict=True)
    )
    variables = (read_variables(*each)[0] for each in zip(record.names, entries, strict=True))
    return Inputs(tuple(variables)), set(record.random_names)


def _stand_in(record: Record, name: str) -> Variable:
    """For a law of the user's own: the values of the samples, by their scores."""
    samples = record.samples
    if samples is None or name not in record.random_names:
        raise OutOfRange("this result does not hold the inputs' laws")
    column = samples.x[:, record.names.index(name)]
    x, rows, place = np.unique(column, return_index=True, return_inverse=True)
    w = samples.z[:, record.random_names.index(name)]
    if len(x) < len(np.unique(w)) / 2:
        listed = {"values": x.tolist(), "weights": np.bincount(place, samples.weight).tolist()}
        return read_variables(name, {"distribution": "choice", **listed})[0]
    w = np.sort(w[rows])
    # Past the samples it runs on with the slope of their last standard deviation.
    slopes = np.abs(x[[0, -1]] - np.interp(w[[0, -1]] + [1, -1], w, x))
    x = np.r_[
        x[0] - slopes[0] * (LARGEST_SCORE + w[0]), x, x[-1] + slopes[1] * (LARGEST_SCORE - w[-1])
    ]
    w = np.r_[-LARGEST_SCORE, w, LARGEST_SCORE]
    marginal = Marginal(lambda at: np.interp(at, w, x), lambda at: np.interp(at, x, w), x[0], x[-1])
    return Variable(name, {}, marginal)


def _variable(record: Record, name: str, description: Any) -> Variable | None:
    assert record.samples is not None
    try:
        (variable,) = read_variables(name, as_entry(description))
    except (InputError, ValueError):
        return None
    if variable.marginal is None or name not in record.random_names:
        return variable
    rows = np.argsort(record.samples.weight)[-_CHECKED:]  # a what-if's others may have no score
    x = record.samples.x[rows, record.names.index(name)]
    again = variable.marginal.value(record.samples.z[rows, record.random_names.index(name)])
    return variable if np.all(np.abs(again - x) <= _SAME * np.ptp(x) + 1e-12 * np.abs(x)) else None
