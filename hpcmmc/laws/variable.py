"""One entry of `[inputs]`: a constant, a design, a named law, or a scipy.stats law."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from hpcmmc.errors import InputError
from hpcmmc.laws import measured, named
from hpcmmc.laws.inputs import Variable
from hpcmmc.laws.listed import READERS
from hpcmmc.laws.marginal import WHOLE_LINE, Marginal, ScipyLaw, make_marginal
from hpcmmc.laws.tabulating import RandomVariable
from hpcmmc.reading import limits
from hpcmmc.reading.fingerprint import plain
from hpcmmc.reading.keys import Table, as_number, fold, is_number, listed, nearest, shown
from hpcmmc.tuning import Pair

_OTHER_NAMES = {
    "gaussian": "normal",
    "log_normal": "lognormal",
    "truncnormal": "truncated_normal",
    "truncatednormal": "truncated_normal",
    "truncnorm": "truncated_normal",
    "binomial": "binom",
}
_OTHER_KEYS = {
    "std": ("sd", "sigma", "stddev", "std_dev", "stdev", "variance", "var"),
    "mean": ("mu", "average"),
    "low": ("min", "lower", "minimum"),
    "high": ("max", "upper", "maximum"),
}
_HINTS = {
    other: f"Did you mean {key!r}?" for key, others in _OTHER_KEYS.items() for other in others
}
_HINTS |= dict.fromkeys(("variance", "var"), "Give 'std', the square root of the variance.")
_OF_NO_DESIGN = {"size": "Give each design input an entry of its own."}
_BOUNDS = ("low", "high", "bounds", *_OTHER_KEYS["low"], *_OTHER_KEYS["high"])
_FAMILY = stats.rv_continuous | stats.rv_discrete
_COMMON = ("distribution", "size", "truncate")
_SHIFTED = ("lognormal", "weibull", "gamma")  # on which `low` could be a shift or a cut
_LIST_SHAPES = {("poisson_binom", "p")}  # the shape parameters that are lists of numbers


@dataclass(frozen=True)
class _Form:
    """One set of keys that fixes a law."""

    required: tuple[str, ...]
    optional: tuple[str, ...]
    make: Callable[..., ScipyLaw]

    def __str__(self) -> str:
        return listed(self.required) + (
            f" (optional: {listed(self.optional)})" * bool(self.optional)
        )


def read_variables(name: str, entry: Any, folder: Path | None = None) -> list[Variable]:
    """The columns of x that one entry makes. A file of its data is sought from `folder`."""
    key = f"inputs.{name}"
    if is_number(entry):
        entry = {"distribution": "constant", "value": entry}
    elif hasattr(entry, "support"):
        entry = {"distribution": entry}
    elif not isinstance(entry, Mapping):
        raise InputError(
            f"{key} is {shown(entry)}; it must be a number, a scipy.stats law or a table such as "
            '{ distribution = "normal", mean = 0, std = 1 }'
        )
    if "design" in map(fold, map(str, entry)):
        return [_design(name, Table(key, entry, ("design", "distribution"), _OF_NO_DESIGN))]
    kind = next((v for k, v in entry.items() if fold(str(k)) == "distribution"), None)
    if kind is None and "value" not in map(fold, map(str, entry)):
        raise InputError(
            f"{key} has {listed(list(map(str, entry))) or 'no keys'} but no 'distribution'; "
            'add one, such as distribution = "normal"'
        )
    if kind is None or (isinstance(kind, str) and fold(kind) == "constant"):
        table = Table(key, entry, ("distribution", "size", "value"))
        value = table.number(table.one_of("value"))
        description = {"distribution": "constant", "value": value}
        integer = isinstance(table.entries["value"], int | np.integer)
        names = columns(name, table)
        return [Variable(each, description, constant=value, integer=integer) for each in names]
    if "data" in map(fold, map(str, entry)):
        table = Table(key, entry, ("distribution", "truncate", *measured.KEYS), measured.HINTS)
        table.one_of("data")
        name_of_law = _law_name(kind) if isinstance(kind, str) else getattr(kind, "name", kind)
        description, make = measured.read_measured(table, name_of_law, folder or Path.cwd())
    elif isinstance(kind, str) and fold(kind) in READERS:
        keys, read = READERS[fold(kind)]
        table = Table(key, entry, (*_COMMON, *keys), {"probabilities": "Did you mean 'weights'?"})
        lists, make = read(table)
        description = {"distribution": fold(kind)} | lists
    elif isinstance(kind, str):
        forms = _forms(kind, key)
        description = {"distribution": _OTHER_NAMES.get(fold(kind), fold(kind))}
        table = _table(key, entry, forms)
        description |= _parameters(table, _law_name(kind))
        make = partial(_named_marginal, forms, description)
    elif hasattr(family := getattr(kind, "dist", kind), "xk"):  # of rv_discrete(values=...)
        values = family.xk + (kind.support()[0] - family.support()[0]).astype(family.xk.dtype)
        lists = {"distribution": "choice", "values": values, "weights": family.pk}
        return read_variables(name, {**Table(key, entry, _COMMON).entries, **lists})
    else:
        table = Table(key, entry, _COMMON)
        law, description = _object_law(kind, key)
        make = partial(_scipy_marginal, law)
    if (ends := _ends(table)) != WHOLE_LINE:
        description = description | {"truncate": list(ends)}
    marginal = _marginal(key, description, partial(make, ends))
    if not (isinstance(kind, str) or "data" in table or description["distribution"] in _families()):
        # Only its values can tell a law of the user's own from another.
        quantiles = marginal.value(np.arange(-4.0, 5.0))
        description["quantiles"] = [float(f"{x:.7g}") for x in quantiles]
    return [
        Variable(column, plain(description), marginal, by_cov="cov" in table)
        for column in columns(name, table)
    ]


def _design(name: str, table: Table) -> Variable:
    if table.entries.get("distribution", "design") != "design":  # as it is stored
        table.refuse(["distribution"], "makes it random, and a design is yours to choose")
    span = table.numbers("design", limits.LISTED).tolist()
    if len(span) != 2 or not span[0] < span[1]:
        raise table.wrong("design", "[low, high] with low below high, such as [150, 350]")
    (even,) = read_variables(name, {"distribution": "uniform", "low": span[0], "high": span[1]})
    return Variable(name, {"distribution": "design", "design": span}, even.marginal)


def scipy_law(description: dict[str, Any]) -> ScipyLaw:
    """The law that a variable's description names, before any cut. Not for a listed one."""
    return _checked(_named_law(_forms(description["distribution"], "inputs"), description))


def with_shift(stored: Any) -> Any:
    """A stored description, or a table of them. Some say `low` for the `shift` of a law."""
    if not isinstance(stored, dict):
        return stored
    if _law_name(str(stored.get("distribution"))) in _SHIFTED:
        return {"shift" if key == "low" else key: value for key, value in stored.items()}
    return {key: with_shift(value) for key, value in stored.items()}


def as_entry(stored: Any) -> Any:
    """A description as a study gives it. JSON holds its infinite numbers as texts."""
    if isinstance(stored, dict):
        entry = with_shift(stored)
        return {key: each if key == "values" else as_entry(each) for key, each in entry.items()}
    if isinstance(stored, list):
        return [as_entry(each) for each in stored]
    return float(stored) if stored in ("inf", "-inf") else stored


def _law_name(kind: str) -> str:
    name = fold(kind).removeprefix("scipy.").removeprefix("stats.")
    return _OTHER_NAMES.get(name, name)


def _table(key: str, entry: Mapping[str, Any], forms: list[_Form]) -> Table:
    known = [k for form in forms for k in form.required + form.optional]
    known += ["cov"] * ("std" in known) + ["low"] * ("shift" in known)
    hints = {other: hint for other, hint in _HINTS.items() if hint.split("'")[1] in known}
    if "high" not in known:
        bounds = [word + end for word in _BOUNDS for end in ("", "_bound", "_bounds")]
        hints |= dict.fromkeys(bounds, "To cut the law off, give truncate = [low, high].")
    return Table(key, entry, dict.fromkeys([*_COMMON, *known]), hints)


def _ends(table: Table) -> Pair:
    if "truncate" not in table:
        return WHOLE_LINE
    key = table.path("truncate")
    ends = [as_number(end, f"an end of {key}", infinite=True) for end in table.items("truncate")]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise table.wrong("truncate", "[low, high] with low below high; an end may be -inf or inf")
    return ends[0], ends[1]


def columns(name: str, table: Table) -> list[str]:
    if "size" not in table:
        return [name]
    return [f"{name}[{i}]" for i in range(table.integer("size", most=limits.INPUTS))]


def _families() -> dict[str, Any]:
    return {name: f for name, f in vars(stats).items() if isinstance(f, _FAMILY)}


def shape_names(family: Any) -> tuple[str, ...]:
    return tuple((family.shapes or "").replace(",", " ").split())


def _forms(kind: str, key: str) -> list[_Form]:
    name, forms = _law_name(kind), []
    # Dakota's is 0, 1, ... (GeometricRandomVariable.hpp in Pecos); scipy.stats.geom is 1, 2, ...
    if name.startswith("geometric"):
        raise InputError(
            f"{key}.distribution is {kind!r}, which starts at 1 in scipy.stats and at 0 in Dakota. "
            'Write "geom" for the trials up to the first success (1, 2, ...), or "geom" with '
            "loc = -1 for the failures before it (0, 1, ...)"
        )
    for make in named.FORMS.get(name, ()):
        keys = inspect.signature(make).parameters
        required = tuple(k for k in keys if keys[k].default is inspect.Parameter.empty)
        forms.append(_Form(required, tuple(k for k in keys if k not in required), make))
    family = getattr(stats, name.replace("truncated_normal", "truncnorm"), None)
    if isinstance(family, _FAMILY):
        shapes = shape_names(family)

        def moved(loc: float = 0.0, scale: float = 1.0, **given: float) -> ScipyLaw:
            return ScipyLaw(family, tuple(given[shape] for shape in shapes), loc, scale)

        def matched(mean: float, std: float, **given: float) -> ScipyLaw:
            return named.by_moments(family, _checked(moved(**given)).shapes, mean, std)

        if isinstance(family, stats.rv_discrete):
            return [_Form(shapes, ("loc",), moved)]
        if forms:  # a name that both have must not fall back on scipy's defaults unasked
            return [
                *forms,
                _Form(shapes or ("loc", "scale"), ("loc", "scale") * bool(shapes), moved),
            ]
        return [
            _Form(shapes, ("loc", "scale"), moved),
            _Form((*shapes, "mean", "std"), (), matched),
        ]
    if not forms:
        hint = nearest(kind, [*named.FORMS, *READERS, "constant", *_families()])
        raise InputError(
            f"{key}.distribution is {kind!r}, neither a named law nor one of scipy.stats. {hint}"
        )
    return forms


def _parameters(table: Table, law: str) -> dict[str, Any]:
    """The law's numbers, with `cov` turned into `std`."""
    given = {key: _parameter(table, law, key) for key in table.entries if key not in _COMMON}
    if "low" in given and law in _SHIFTED:
        raise InputError(
            f"{table.path('low')} could mean two things on a {law} law. To move the whole law so "
            f"that it starts there, write shift = {given['low']!r}, as a stored result with low "
            f"means it. To cut off what lies below, write truncate = [{given['low']!r}, inf]"
        )
    if "shift" in given:
        table.one_of("shift", "low")
    if "cov" in given:
        table.one_of("std", "cov")
        if not given.get("mean"):
            raise InputError(f"{table.path('cov')} is std / |mean| and needs a mean that is not 0")
        given["std"] = given.pop("cov") * abs(given["mean"])
    return given


def _parameter(table: Table, law: str, key: str) -> Any:
    if (law, key) in _LIST_SHAPES:
        return table.numbers(key, limits.LISTED).tolist()
    if key in named.POSITIVE:
        return table.number(key, above=0)
    return as_number(table.entries[key], table.path(key), infinite=key in ("low", "high", "a", "b"))


def _named_law(forms: list[_Form], description: dict[str, Any]) -> ScipyLaw:
    given: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else float(value)
        for key, value in description.items()
        if key not in _COMMON
    }
    if "low" in given and "shift" in forms[0].optional:  # an exponential law, cut, is shifted
        given["shift"] = given.pop("low")
    for form in forms:
        if set(form.required) <= given.keys() <= {*form.required, *form.optional}:
            return form.make(**given)
    raise ValueError("it takes " + "; or ".join(str(form).strip() for form in forms))


def _named_marginal(forms: list[_Form], description: dict[str, Any], ends: Pair) -> Marginal:
    return _scipy_marginal(_named_law(forms, description), ends)


def _scipy_marginal(law: ScipyLaw, ends: Pair) -> Marginal:
    return make_marginal(_checked(law), ends)


def _object_law(law: Any, key: str) -> tuple[ScipyLaw, dict[str, Any]]:
    family = getattr(law, "dist", law)
    if hasattr(law, "icdf"):
        if np.ndim(law.support()[0]):
            raise InputError(f"{key} is an array of laws; give each input its own")
        return ScipyLaw(RandomVariable(law)), {"distribution": " ".join(str(law).split())}
    if not isinstance(family, _FAMILY):
        raise InputError(f"{key} is {shown(law)}; it must be a scipy.stats law")
    shapes = shape_names(family)
    keys = (*shapes, "loc", *["scale"] * isinstance(family, stats.rv_continuous))
    given = dict(zip(keys, getattr(law, "args", ()), strict=False))
    given = {"loc": 0.0, "scale": 1.0} | given | getattr(law, "kwds", {})
    if not given.keys() >= set(shapes):
        raise InputError(f"{key} lacks its parameters; write {family.name}({listed(shapes)})")
    given = {
        name: tuple(Table(key, given, given).numbers(name, limits.LISTED).tolist())
        if (family.name, name) in _LIST_SHAPES
        else as_number(given[name], f"{name} of {key}", infinite=name in shapes)
        for name in keys
    }
    # Freezing copies the family; the shared original lets equal laws share one table.
    name, shared = type(family).__name__, _families()
    original = shared.get(family.name)
    # A frozen levy_stable may have another parameterization than the original.
    variants = {getattr(each, "parameterization", None) for each in (original, family)}
    if original and type(original) is type(family) and len(variants) == 1:
        name, family = original.name, original
    moves = given["loc"], given.get("scale", 1.0)
    made = ScipyLaw(family, tuple(given[shape] for shape in shapes), *moves)
    return made, {"distribution": name} | given


def _checked(law: ScipyLaw) -> ScipyLaw:
    if not law.scale > 0 or np.isnan(law.family.support(*law.shapes)).any():
        raise ValueError("scipy.stats does not allow these parameters")
    if law.family is stats.vonmises:  # its density repeats for ever; one turn is the law
        return ScipyLaw(stats.vonmises_line, law.shapes, law.loc, law.scale)
    return law


def _marginal(key: str, description: dict[str, Any], make: Callable[[], Marginal]) -> Marginal:
    try:
        with np.errstate(all="ignore"):
            marginal = make()
            low, high = marginal.value(np.array([-3.0, 3.0]) * (1 if marginal.steps is None else 9))
        if not -np.inf < low < high < np.inf:
            raise ValueError("its values are not distinct finite numbers in double precision")
    except (ValueError, ArithmeticError) as error:
        cause = error if isinstance(error, ValueError) else "its numbers overflow"
        law = Variable(key, description).law
        raise InputError(f"{key}: cannot use {law}: {cause}") from None
    return marginal
