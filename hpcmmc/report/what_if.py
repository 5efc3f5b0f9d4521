"""A result under another law of the inputs, with no model run; or the job that would give it."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from hpcmmc.errors import InputError
from hpcmmc.laws.correlation import correlate
from hpcmmc.laws.inputs import Inputs, Variable
from hpcmmc.laws.marginal import Marginal
from hpcmmc.laws.scores import log_between
from hpcmmc.laws.variable import as_entry, read_variables
from hpcmmc.record import Record
from hpcmmc.report.changes import Change, as_toml, changed_entry, design_given, read_changes
from hpcmmc.report.estimate import OutOfRange
from hpcmmc.report.source import Source
from hpcmmc.study.file import set_key

NEGLIGIBLE = 1e-3  # of the rarest cell's probability may lie where the old law has none
_PROBES = 40_001  # values of a new law, each of which the old one must be able to take


def changes_of(record: Record, given: Iterable[Any]) -> list[Change]:
    names = [*dict.fromkeys([*record.names, *map(_whole, record.names)])]
    if not (changes := list(read_changes(given, names))):
        raise InputError("a what-if needs a change, such as inputs.load.std=300")
    return changes


def changes_for(record: Record, given: Sequence[str], what_ifs: Sequence[str]) -> list[Change]:
    """Of the options --given and --what-if."""
    changes = design_given(record, given) if given else []
    return changes + (changes_of(record, what_ifs) if what_ifs else [])


def names_in(record: Record) -> list[str | None]:
    return [each.name for each in (record, *record.further)]


def what_if(source: Source, changes: Sequence[Change], names: Sequence[str | None]) -> Record:
    """Of the outputs with these `names`. OutOfRange, with the way on, if it cannot be known."""
    settings, new = changes, None
    try:
        new = law_under(source, changes)
        settings = _as_settings(source.law[0], new, changes)
        _check_support(source.whole, source.law[0], new)
        from hpcmmc.report.resampled import resampled  # numba is slow to import

        found = resampled(source, names, new)
    except OutOfRange as refusal:
        advice = _way_on(source, settings, _has_usable_runs(source.whole, changes, new))
        raise OutOfRange(f"this what-if is not known: {refusal}. {advice}") from None
    advice = _way_on(source, settings, _has_usable_runs(source.whole, changes, new))
    if not changes:  # which is asked of a study's runs without its observations
        keys = ["observation="]
        again = source.command(
            source.path or Path("RESULT.h5"), keys, "no observations", resume=True
        )
        advice = (
            f"For a narrower interval, go on from the same runs in a copy of the result {again}"
        )
    elif all(change.keys[1:2] and change.keys[1] in source.law[0].designs for change in changes):
        advice = source.more_runs
    return found.with_all(
        what_if={"changes": [*map(str, changes)] or ["no observations"], "advice": advice}
    )


def _whole(name: str) -> str:
    """c for c[0]."""
    return name.rpartition("[")[0] or name


def law_under(source: Source, changes: Sequence[Change]) -> Inputs:
    """Each input whose law stays is the very same Variable."""
    record = source.whole
    old, unknown = source.law
    if record.study.get("log_density"):
        raise OutOfRange("the inputs' law is a log-density, whose code a result does not hold")
    if not changes:
        return old
    table, entries = {"correlation": copy.deepcopy(list(old.correlations))}, dict[str, Any]()
    for change in changes:
        if change.keys[0] == "correlation":
            set_key(table, change.keys, change.value, "--what-if")
            continue
        if _whole(change.keys[1]) in (record.study.get("fields") or ()):
            raise OutOfRange(f"{change.keys[1]} is a field, whose law is a part of the model")
        for variable in old.variables:
            if change.keys[1] in (name := variable.name, _whole(name)):
                if name in unknown:
                    raise OutOfRange(f"the law of {name} was your own code")
                entries[name] = changed_entry(entries.get(name) or _given(source, variable), change)
    made = {name: read_variables(name, entry)[0] for name, entry in entries.items()}
    variables = (
        made[v.name] if made.get(v.name, v).description != v.description else v
        for v in old.variables
    )
    held = {name for name, variable in made.items() if variable.marginal is None}
    pairs = table.get("correlation", [])
    if isinstance(pairs, list):  # an input that is held has no correlation
        pairs = [
            pair for pair in pairs if not (pair in old.correlations and held & {*pair["between"]})
        ]
    return correlate(tuple(variables), pairs)


def _given(source: Source, variable: Variable) -> dict[str, Any]:
    """Its entry as the study had it: where that gave `cov`, the std follows the mean."""
    entry: dict[str, Any] = as_entry(variable.description)
    if variable.name in source.origin("by_cov") and entry.get("mean") and "std" in entry:
        entry["cov"] = entry.pop("std") / abs(entry["mean"])
    return entry


def _check_support(record: Record, old: Inputs, new: Inputs) -> None:
    if record.distribution is None:
        raise OutOfRange("the run has no estimate yet")
    if not new.dimension:
        raise InputError("that leaves no input random: `predict` gives y at one point")
    mass = record.distribution.mass
    reach = min(-ndtri(NEGLIGIBLE * mass[mass > 0].min()), 30.0)
    for before, after in zip(old.variables, new.variables, strict=True):
        if before is after:
            continue
        if before.marginal is None:
            raise OutOfRange(f"{before.name} is a constant, and no run had another value")
        if after.marginal is None:
            outside = np.isnan(before.marginal.score(np.array([after.constant]))).any()
        else:
            outside = _leaves_support(before.marginal, after.marginal, reach)
        if outside or old.texts.get(before.name) != new.texts.get(before.name):
            raise OutOfRange(f"{before.name} takes values that its old law never did")
        if _is_untried(record, before, after):
            raise OutOfRange(
                f"a value of {before.name} gets likelier that no run or sample has had"
            )


def _leaves_support(old: Marginal, new: Marginal, reach: float) -> bool:
    """Whether `new`, within so many standard deviations, takes a value that `old` cannot."""
    x = new.value(np.linspace(-reach, reach, _PROBES))
    if old.steps or new.steps:
        return not (old.steps and new.steps) or bool(np.isnan(old.score(x)).any())
    # In an empty bin of a histogram, no probability lies between two values.
    w = old.cumulative_score(inner := np.unique(x[(old.low < x) & (x < old.high)]))
    empty = (w[1:] == w[:-1]) & (np.diff(inner) > np.ptp(x) / _PROBES / 1e3) & np.isfinite(w[1:])
    return bool(x[0] < old.low or x[-1] > old.high or empty.any())


def _is_untried(record: Record, before: Variable, after: Variable) -> bool:
    """No surrogate can guess at a text that it has not met, or at a count that has never moved."""
    if not (before.steps and after.steps and record.samples):
        return False
    column = record.names.index(before.name)
    met = np.union1d(record.evaluations.x[:, column], record.samples.x[:, column])
    if len(met) > 1 and not before.steps.texts:
        return False
    unmet = []
    for steps in (before.steps, after.steps):
        ends = (steps.cumulative_score(each) for each in (np.nextafter(met, -np.inf), met))
        unmet.append(1 - np.exp(log_between(*ends)).sum())
    return bool(unmet[1] > 2 * unmet[0] + 1e-14)


def _as_settings(old: Inputs, new: Inputs, changes: Sequence[Change]) -> list[Change]:
    """Whole entries, which hold however the study's file gives its laws."""
    settings = []
    for name in dict.fromkeys(each.keys[1] for each in changes if each.keys[0] == "inputs"):
        parts = [v for v in new.variables if name in (v.name, _whole(v.name))]
        size = {} if parts[0].name == name else {"size": len(parts)}
        settings.append(Change(["inputs", name], as_entry(parts[0].description) | size))
    if new.correlations != old.correlations:
        settings.append(Change(["correlation"], new.correlations))
    return settings


def _has_usable_runs(record: Record, changes: Sequence[Change], new: Inputs | None) -> bool:
    """Whether a study of the new law, which may not be known here, could learn from any."""
    changed = {change.keys[1] for change in changes if change.keys[0] == "inputs"}
    if {*map(_whole, changed)} & {*(record.study.get("fields") or ())}:
        return False  # the same coefficients would then stand for another field
    if not str((record.study.get("run") or {}).get("method")).startswith("gp"):
        return False
    x = record.evaluations.x[~np.isnan(record.evaluations.y)]
    if new is None:
        constants = {*record.names} - {*record.random_names}
        return len(x) > 0 and not changed & constants
    for name in {*record.texts, *new.texts}:
        place = {text: at for at, text in enumerate(new.texts.get(name, ()))}
        x[:, new.names.index(name)] = [place.get(text, np.nan) for text in record.column(name, x)]
    x = x[np.isfinite(x).all(axis=1)]
    return bool(len(x) and np.isfinite(new.to_normal(x)).all(axis=1).any())


def _way_on(source: Source, settings: Sequence[Change], reusable: bool) -> str:
    path = source.path
    start = "To go on from the same runs" if reusable else "To run a study of that law"
    start += ", once this result is saved" * (reusable and path is None)
    in_python = "the new inputs" + ", and earlier=[this result]" * reusable
    name, keys = path or Path("RESULT.h5"), []
    for change in settings:
        if isinstance(change.value, dict) and "quantiles" in change.value:  # the user's own code
            return f"{start}, call hpcmmc.run with {in_python}."
        part = "".join(change.keys[1:2])
        if _whole(part) != part:  # `--set` cannot reach one input of several with a size
            start += f", give {part} an entry of its own in the study, with the new law. Then"
        else:
            keys.append(str(change))
    keys += [f"run.earlier={as_toml([str(name)])}"] * reusable
    outputs = (name.with_stem(f"{name.stem}-what-if{n if n > 1 else ''}") for n in count(1))
    output = next(each for each in outputs if not os.path.lexists(each))
    return f"{start} {source.command(output, keys, in_python)}"
