"""For `hpcmmc check`: how well each family fits an input's data."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import stats

from hpcmmc.laws.measured import FAMILIES, Family
from hpcmmc.laws.variable import read_variables
from hpcmmc.report.cells import table, wrap

_RESAMPLES = 199  # of the fitted law: a p-value is then good to 0.015 near 0.05
_MOST_TESTED = 2000  # values: with more, every real set fails the test
_REJECTED = 0.05
_TAIL = 1e-3  # whose quantiles are shown
_AS_GOOD = 2.0  # in Akaike's criterion: the data hardly tell such families apart


def check_data(name: str, description: dict[str, Any]) -> str:
    x, own = np.array(description["data"]), description["distribution"]
    usable = [
        kind
        for kind, each in FAMILIES.items()
        if len(x) >= each.fewest and not (each.positive and x.min() <= 0)
    ]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        fits = {kind: FAMILIES[kind].fit(x) for kind in usable}
        criteria = {kind: _akaike(FAMILIES[kind], fit, x) for kind, fit in fits.items()}
        chance = _anderson_darling(FAMILIES[own], x[:: 1 + len(x) // _MOST_TESTED])
    best = min(criteria.values())
    rows = [
        [
            "family",
            "fitted, as scipy.stats has it",
            "AIC - best",
            f"{_TAIL:.1%}",
            f"{1 - _TAIL:.1%}",
        ]
    ]
    for kind in sorted(usable, key=criteria.__getitem__):
        (variable,) = read_variables(name, {"distribution": kind, "data": x})
        assert variable.marginal
        ends = variable.marginal.value(stats.norm.ppf([_TAIL, 1 - _TAIL]))
        fit = ", ".join(f"{key} = {value:.5g}" for key, value in fits[kind].items() if value)
        label = kind + " (yours)" * (kind == own)
        rows.append([label, fit, f"{criteria[kind] - best:.1f}", *(f"{end:.5g}" for end in ends)])
    verdict = "rejects it: choose another" if chance <= _REJECTED else "does not reject it"
    text = (
        f"{name}: {len(x):,} values from {x.min():.6g} to {x.max():.6g}. The Anderson-Darling test "
        f"of a {own} law gives p = {chance:.2g}, and {verdict}. Families within {_AS_GOOD:g} of "
        "the best AIC fit about as well. The quantiles are those of each one's predictive law."
    )
    return "\n".join([*wrap(text), *table(rows, left=[0, 1])])


def _akaike(family: Family, fit: dict[str, float], x: np.ndarray) -> float:
    return float(2 * (len(fit) - family.positive) - 2 * family.law.logpdf(x, **fit).sum())


def _anderson_darling(family: Family, x: np.ndarray) -> float:
    """Its p-value by the parametric bootstrap, since the parameters are fitted too."""

    def statistic(values: np.ndarray) -> float:
        law, values = family.law(**family.fit(values)), np.sort(values)
        logs = law.logcdf(values) + law.logsf(values)[::-1]
        return float(-np.mean((2 * np.arange(len(values)) + 1) * logs) - len(values))

    draw = family.law(**family.fit(x)).rvs
    rng = np.random.default_rng(0)
    found = stats.monte_carlo_test(
        x,
        lambda size: draw(size, rng),
        statistic,
        vectorized=False,
        n_resamples=_RESAMPLES,
        alternative="greater",
    )
    return float(found.pvalue)
