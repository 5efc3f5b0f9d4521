"""An entry of `[inputs]` that has `data`: a family, and measurements in place of its parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from hpcmmc.errors import InputError
from hpcmmc.laws import predictive
from hpcmmc.laws.listed import Reading
from hpcmmc.laws.marginal import WHOLE_LINE, Marginal, truncated
from hpcmmc.reading.keys import Table, fold, listed, shown
from hpcmmc.reading.schema import keys_of
from hpcmmc.support.floats import is_round_off
from hpcmmc.tables.measurements import read_measurements
from hpcmmc.tuning import Pair

KEYS = keys_of("data")
HINTS = dict.fromkeys(
    ("mean", "std", "cov", "mu", "sigma", "loc", "scale", "shape", "rate", "c"),
    "The data give the law's parameters: remove this key, or the data.",
)
HINTS["size"] = (
    "Inputs from the same data would share its doubt, so they are not independent. Give one input, "
    "or the law's parameters."
)


class Family(NamedTuple):
    law: Any  # of scipy.stats
    predictive: Callable[[np.ndarray], Marginal]
    positive: bool = False  # whether it starts at 0
    fewest: int = 3  # values: the predictive law of two has no mean

    def fit(self, x: np.ndarray) -> dict[str, float]:
        """scipy's parameters, by maximum likelihood. A normal law's variance is unbiased."""
        if self.law is stats.norm:
            return {"loc": float(x.mean()), "scale": float(x.std(ddof=1))}
        if self.law is stats.lognorm:
            return {"s": float(np.log(x).std(ddof=1)), "loc": 0.0, "scale": float(stats.gmean(x))}
        centre, unit = (0.0, x.mean()) if self.positive else (x.mean(), x.std())
        v = (x - centre) / unit
        if self.law is stats.genextreme:  # from its own start it often ends far from the best
            loc, scale = stats.gumbel_r.fit(v)
            *shapes, loc, scale = self.law.fit(v, 0.0, loc=loc, scale=scale)
        else:
            *shapes, loc, scale = self.law.fit(v, **({"floc": 0} if self.positive else {}))
        numbers = *shapes, centre + unit * loc, unit * scale
        names = *(self.law.shapes or "").split(), "loc", "scale"
        return dict(zip(names, map(float, numbers), strict=True))


FAMILIES = {
    "normal": Family(stats.norm, predictive.normal),
    "lognormal": Family(stats.lognorm, predictive.lognormal, positive=True),
    "gumbel": Family(stats.gumbel_r, predictive.gumbel),
    "weibull": Family(stats.weibull_min, predictive.weibull, positive=True),
    "gamma": Family(stats.gamma, predictive.gamma, positive=True),
    "exponential": Family(stats.expon, predictive.exponential, positive=True),
    "gev": Family(stats.genextreme, predictive.extreme_value, fewest=10),  # fewer show no shape
}
_NAMES = {name: name for name in FAMILIES} | {each.law.name: k for k, each in FAMILIES.items()}
_NAMES |= {f"generali{s}ed_extreme_value": "gev" for s in "sz"}


def read_measured(table: Table, kind: Any, folder: Path) -> Reading:
    """Its description holds the values themselves, so a result needs no file."""
    if (name := _NAMES.get(fold(kind)) if isinstance(kind, str) else None) is None:
        raise InputError(
            f"{table.path('distribution')} is {shown(kind)}; with data it must be one of "
            f"{listed(FAMILIES)}"
        )
    family, key = FAMILIES[name], table.path("data")
    x = read_measurements(table, "data", table.name.partition(".")[2], folder)
    if len(x) < family.fewest:
        raise InputError(
            f"{key} has {len(x)} value(s); a {name} law needs at least {family.fewest}"
        )
    if family.positive and x.min() <= 0:
        raise InputError(f"{key} has the value {x.min():g}; a {name} law takes only values above 0")
    if is_round_off(x.min(), x.max()):
        raise InputError(f"all values of {key} are {x[0]:g}, so they show no scatter")

    def make(ends: Pair) -> Marginal:
        for outside in x[(x < ends[0]) | (x > ends[1])][:1]:
            raise ValueError(f"its data have the value {outside:g}, which truncate cuts off")
        whole = _predictive(name, tuple(np.sort(x).tolist()))
        return whole if ends == WHOLE_LINE else truncated(whole, *ends)

    return {"distribution": name, "data": x.tolist()}, make


@lru_cache(maxsize=64)
def _predictive(name: str, values: tuple[float, ...]) -> Marginal:
    return FAMILIES[name].predictive(np.array(values))


def measured_laws(laws: Any) -> dict[str, dict[str, Any]]:
    """Those among a study's described `laws` that have data."""
    each = laws.items() if isinstance(laws, dict) else ()
    return {name: law for name, law in each if isinstance(law, dict) and "data" in law}


def as_exact(description: dict[str, Any]) -> dict[str, Any]:
    """An entry of `[inputs]` for the fitted law, as if its parameters were known."""
    family = FAMILIES[description["distribution"]]
    cut = {key: description[key] for key in description.keys() & {"truncate"}}
    return {"distribution": family.law.name, **family.fit(np.array(description["data"])), **cut}
