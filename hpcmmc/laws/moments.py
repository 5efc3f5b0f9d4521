"""A law by its mean and standard deviation, and how it moves with each while the other stays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.laws.inputs import Variable
from hpcmmc.laws.listed import READERS
from hpcmmc.laws.marginal import make_marginal
from hpcmmc.laws.variable import as_entry, read_variables, scipy_law, shape_names
from hpcmmc.reading.keys import listed

MOMENTS = ("mean", "std")
# These keep their ends and change their shape. Any other law is moved and stretched.
_RESHAPED = {"lognorm": "lognormal", "weibull_min": "weibull", "gamma": "gamma", "beta": "beta"}
_STEP = 0.01  # of the standard deviation: central differences then err by 1e-4


def by_moments(description: dict[str, Any]) -> dict[str, Any]:
    """An entry of `[inputs]` with `mean` and `std`, for the same law. They hold before any cut."""
    kind = description["distribution"]
    if {*MOMENTS} <= description.keys():
        return dict(description)
    if "data" in description:
        raise InputError("its law comes from its data: change those, or give it a whole law")
    if kind in (*READERS, "constant") or hasattr((law := scipy_law(description)).family, "pmf"):
        own = [key for key in description if key != "distribution"]
        raise InputError(f"a {kind} law is not given by a mean and a std; it has {listed(own)}")
    name, ends = law.family.name, law.loc + law.scale * np.array(law.family.support(*law.shapes))
    entry = {key: description[key] for key in description.keys() & {"truncate"}}
    centre, variance = (0.0, 1.0) if name == "truncnorm" else law.family.stats(*law.shapes)
    # Where the integrals diverge, some of scipy's formulas still give numbers.
    if not (0 < variance < np.inf and np.isfinite(make_marginal(law).moments[1])):
        raise InputError(f"a {kind} law has no finite variance")
    if name in ("beta", "truncnorm"):
        entry |= {"low": float(ends[0]), "high": float(ends[1])}
    elif name in _RESHAPED:
        entry |= {"shift": law.loc} if law.loc else {}
    else:
        entry |= zip(shape_names(law.family), law.shapes, strict=True)
    moments = {
        "mean": float(law.loc + law.scale * centre),
        "std": law.scale * float(variance) ** 0.5,
    }
    return {"distribution": _RESHAPED.get(name, name), **moments, **entry}


def motion(variable: Variable) -> tuple[float, float, Callable[[np.ndarray], np.ndarray]]:
    """Its mean and std, and the derivatives (2, n) by those of its values at any scores."""
    marginal, kind = variable.marginal, variable.description["distribution"]
    assert marginal is not None
    if kind == "histogram" and ("truncate" in (law := variable.description) or 0 in law["weights"]):
        raise InputError("a histogram with a cut or a gap has bounds that no sample stands for")
    has_shape = kind == "histogram" or "data" in variable.description  # which it keeps
    if has_shape and ("truncate" in variable.description or np.isinf(marginal.moments[1])):
        raise InputError("it has a cut, or no finite variance")
    entry = {} if has_shape else by_moments(as_entry(variable.description))
    mean, std = (entry["mean"], entry["std"]) if entry else marginal.moments
    fixed_ends = entry.get("distribution") in _RESHAPED.values()
    if not (fixed_ends or entry.keys() & {"truncate", "low", "high"}):
        return mean, std, lambda w: np.array([np.ones(len(w)), (marginal.value(w) - mean) / std])
    room = min(mean - marginal.low, marginal.high - mean) if fixed_ends else std
    step = _STEP * (min(std, room) if room > 0 else std)
    moved = [
        read_variables(variable.name, entry | {key: entry[key] + side * step})[0].marginal
        for key in MOMENTS
        for side in (-1, 1)
    ]

    def speeds(w: np.ndarray) -> np.ndarray:
        values = np.reshape([each.value(w) for each in moved if each], (2, 2, -1))
        return (values[:, 1] - values[:, 0]) / (2 * step)

    return mean, std, speeds
