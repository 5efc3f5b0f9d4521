"""A joint law of the inputs that is known only as an unnormalised log-density."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.laws import population
from hpcmmc.laws.inputs import Inputs, JointLaw, Variable
from hpcmmc.laws.marginal import Marginal
from hpcmmc.laws.shear import bend, fit_shears, robust_std, straighten
from hpcmmc.laws.variable import columns, read_variables
from hpcmmc.reading import fingerprint, limits
from hpcmmc.reading.excerpt import excerpt, if_short
from hpcmmc.reading.importing import import_object, read_python
from hpcmmc.reading.keys import Table, as_number, fold, is_list, is_number, listed, shown
from hpcmmc.reading.schema import keys_of

KEYS = keys_of("log_density")


@dataclass(frozen=True)
class LogDensity:
    """The joint law of all inputs, as the logarithm of their density up to a constant.

    Give `names`, `start` or both.

    Args:
        function: Takes the array that the model takes, and returns a float. It must be cheap.
        names: The inputs' names.
        start: A point of high density. The default is zeros, or a point within the bounds.
        low: The inputs' lower bound: one number, or one for each.
        high: Their upper bound, likewise.
        vectorized: The function maps an (n, inputs) array to n values.
    """

    function: Callable[..., Any]
    names: Sequence[str] | None = None
    start: Sequence[float] | None = None
    low: Sequence[float] | float | None = None
    high: Sequence[float] | float | None = None
    vectorized: bool = False


def as_tables(law: LogDensity) -> tuple[list[tuple[str, Any]], dict[str, Any]]:
    """The `inputs` and `log_density` tables that say the same."""
    sized: Any = law.names if law.names is not None else law.start
    if not is_list(sized):
        raise InputError("LogDensity needs a list of names or a start, to know how many inputs")
    names = [f"x{i}" for i in range(len(sized))] if law.names is None else law.names
    entries: list[dict[str, Any]] = [{} for _ in names]
    for key in ("start", "low", "high"):
        given = getattr(law, key)
        if is_list(given) and len(given) != len(names):
            raise InputError(f"LogDensity has {len(names)} inputs but {len(given)} values of {key}")
        for i, entry in enumerate(entries):
            entry[key] = given[i] if is_list(given) else given
    table = {"python": law.function, "vectorized": law.vectorized}
    return list(zip(names, entries, strict=True)), table


def read_coordinates(name: str, entry: Any) -> list[Variable]:
    """One entry of `[inputs]` under a joint law. Its marginal comes later, from `join`."""
    keys = {fold(str(key)) for key in entry} if isinstance(entry, Mapping) else set()
    if is_number(entry) or "value" in keys:
        return read_variables(name, entry)
    hints = {"distribution": "With [log_density], an input takes only start, low, high and size."}
    table = Table(f"inputs.{name}", entry, keys_of("coordinate"), hints)
    low, high = (
        as_number(table.entries.get(key, default), table.path(key), infinite=True)
        for key, default in (("low", -np.inf), ("high", np.inf))
    )
    if not low < high:
        raise InputError(f"{table.path('low')} is {low:g}; it must be below high, {high:g}")
    inside = 0.0 if low < 0 < high else low + 1 if low > -np.inf else high - 1
    start = table.number("start", (low + high) / 2 if high - low < np.inf else inside)
    if not low <= start <= high:
        raise table.wrong("start", f"from low to high, {low:g} to {high:g}")
    bounds = {key: end for key, end in (("low", low), ("high", high)) if np.isfinite(end)}
    description = {"distribution": "joint", "start": start} | bounds
    return [Variable(column, description) for column in columns(name, table)]


def join(variables: tuple[Variable, ...], table: Table, folder: Path) -> Inputs:
    """Explore the density, and standardise each input by the centre and scale that are found."""
    table.one_of("python")
    target = read_python(table)
    free = np.array([np.isnan(variable.constant) for variable in variables])
    if free.sum() > limits.JOINT_INPUTS:
        raise InputError(
            f"a log-density of {free.sum()} inputs is past the limit of {limits.JOINT_INPUTS}"
        )
    function = (
        import_object(target, folder, "log_density.python") if isinstance(target, str) else target
    )
    density = _Density(function, table.flag("vectorized"), variables, free)
    if density(density.start[None])[0] == -np.inf:
        raise InputError(
            f"the log-density is not finite at the start, {density.place(density.start)}; "
            "give each input a start where the density is high"
        )
    names = [variable.name for variable, is_free in zip(variables, free, strict=True) if is_free]
    pool = population.explore(density, density.start, density.low, density.high, names)
    centre, scale = np.median(pool, axis=0), robust_std(pool)
    pool = (pool - centre) / scale
    shears = fit_shears(pool)
    maps = dict(zip(names, zip(centre, scale, strict=True), strict=True))
    description = {
        "python": fingerprint.plain(target),
        "fingerprint": fingerprint.of_python(target, folder, "log_density.python"),
    }
    law = JointLaw(
        lambda z: density(centre + scale * bend(shears, z)),
        shears,
        straighten(shears, pool),
        description,
        target,
    )
    joined = tuple(_standardised(v, *maps[v.name]) if v.name in maps else v for v in variables)
    return Inputs(joined, joint=law)


def _standardised(variable: Variable, centre: float, scale: float) -> Variable:
    affine = Marginal(lambda z: centre + scale * z, lambda x: (x - centre) / scale, -np.inf, np.inf)
    return Variable(variable.name, variable.description, affine)


class _Density:
    """The user's function on the random inputs: (n, d) -> (n,), and -inf outside the support."""

    def __init__(
        self,
        function: Callable[..., Any],
        vectorized: bool,
        variables: tuple[Variable, ...],
        free: np.ndarray,
    ) -> None:
        self.function, self.vectorized, self.free = function, vectorized, free
        self.names = np.array([variable.name for variable in variables])[free]
        self.constants = np.array([variable.constant for variable in variables])
        self.start, self.low, self.high = (
            np.array([variable.description.get(key, default) for variable in variables])[free]
            for key, default in (("start", 0.0), ("low", -np.inf), ("high", np.inf))
        )

    def place(self, point: np.ndarray) -> str:
        return listed([f"{name} = {x:.6g}" for name, x in zip(self.names, point, strict=True)])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        log_p = np.full(len(points), -np.inf)
        inside = ((self.low <= points) & (points <= self.high)).all(axis=1)
        if inside.any():
            x = np.tile(self.constants, (inside.sum(), 1))
            x[:, self.free] = points[inside]
            with np.errstate(all="ignore"):
                log_p[inside] = np.fmax(self._evaluate(x), -np.inf)  # NaN is zero density
        for point in points[log_p == np.inf][:1]:
            raise InputError(f"the log-density is +inf at {self.place(point)}; it must be finite")
        return log_p

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        row, values = x[0], []
        try:
            if self.vectorized:
                values = self.function(x)
            else:
                for row in x:
                    values.append(self.function(row))
        except Exception as error:
            where = (
                "on an array of points" if self.vectorized else f"at {self.place(row[self.free])}"
            )
            raise InputError(
                f"the log-density raised {type(error).__name__}: {excerpt(str(error))} {where}. "
                "Outside the support it must return -inf, unless low and high bound the inputs"
            ) from if_short(error)
        try:
            array = np.asarray(values)
            if array.dtype.kind in "fiu":
                return array.astype(float).reshape(len(x))
        except ValueError:
            pass
        found, wanted = (values, "for each row") if self.vectorized else (values[0], "for a point")
        raise InputError(
            f"the log-density returned {shown(found)}; it must give one number {wanted}"
        )
