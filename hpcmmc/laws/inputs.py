"""The law of the model's inputs, as a map from the space that the chains move in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from hpcmmc.fields.field import Field
from hpcmmc.laws import population
from hpcmmc.laws.copula import Copula
from hpcmmc.laws.marginal import Marginal
from hpcmmc.laws.quantile_table import LARGEST_SCORE
from hpcmmc.laws.shear import Shear, bend, straighten
from hpcmmc.laws.steps import Steps
from hpcmmc.reading.keys import listed

_MOST_LISTED = 5  # values of a list that the name of a law shows
_LARGEST_VALUE = 1e300
_STEP = 1e-4  # in a score, for central differences: it errs by 1e-9, and so does rounding
_SHORT_REACH = 9.0  # in a score: 1 - cdf is 0 from 8.3 on


@dataclass(frozen=True, eq=False)
class Variable:
    """One column of x: random with a `marginal`, or else a `constant`."""

    name: str
    description: dict[str, Any]
    marginal: Marginal | None = None
    constant: float = np.nan
    by_cov: bool = False  # whether its std was given as a share of its mean
    integer: bool = False  # whether it is a constant that was written as one: 3, and not 3.0

    @property
    def steps(self) -> Steps | None:
        return self.marginal.steps if self.marginal else None

    def written(self, x: float) -> str | int | float:
        """A value as a program or a table gets it."""
        return self.steps.written(x) if self.steps else x

    @property
    def span(self) -> list[float] | None:
        """Of a design input, which the chains take to be uniform over it."""
        return self.description.get("design")

    @property
    def law(self) -> str:
        if self.span:
            return "design from {:.8g} to {:.8g}".format(*self.span)
        if data := self.description.get("data"):
            return f"{self.description['distribution']}, predicted from {len(data):,} values"
        parts = [
            f"{key} = {_brief(value)}"
            for key, value in self.description.items()
            if isinstance(value, float | list) and key not in ("quantiles", "length")
        ]
        return self.description["distribution"] + f"({', '.join(parts)})" * bool(parts)


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return f"[{listed([_brief(item) for item in value], _MOST_LISTED)}]"
    return value if isinstance(value, str) else f"{value:.8g}"


@dataclass(frozen=True, eq=False)
class JointLaw:
    """The law in standardised, straightened coordinates z, with a pool of draws from it."""

    log_density: Callable[[np.ndarray], np.ndarray]
    shears: tuple[Shear, ...]
    pool: np.ndarray
    description: dict[str, Any]
    python: str | Callable[..., Any]  # the user's function, as the study gives it

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return population.draw(self.log_density, self.pool, rng, n)


@dataclass(frozen=True, eq=False)
class FieldInput:
    field: Field
    description: dict[str, Any]
    lost: float  # the share of its Gaussian part's variance that its modes leave out

    def __str__(self) -> str:
        own, law = self.field, Variable("", self.description).law
        lengths = " x ".join(f"{length:g}" for length in self.description["length"])
        return (
            f"{own.name} is a field: {law} at {len(own.points):,} points, with "
            f"{self.description['covariance']} covariance of length {lengths}. Its {own.modes} "
            f"modes lose {self.lost:.2%} of the variance."
        )


@dataclass(frozen=True, eq=False)
class Inputs:
    """x is what the model gets. z has a column for each random input and is standard normal.

    The `copula` makes w of it, which holds each input's own normal score. With a `joint` law, z is
    x shifted, scaled and straightened, and follows `log_density`.
    """

    variables: tuple[Variable, ...]
    copula: Copula = field(default_factory=Copula)
    correlations: tuple[dict[str, Any], ...] = ()
    joint: JointLaw | None = None
    field_inputs: tuple[FieldInput, ...] = ()

    @property
    def fields(self) -> tuple[Field, ...]:
        return tuple(each.field for each in self.field_inputs)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(v.name for v in self.variables)

    @cached_property
    def random_names(self) -> tuple[str, ...]:
        return tuple(v.name for v in self.variables if v.marginal)

    @cached_property
    def constants(self) -> dict[str, float]:
        return {v.name: v.constant for v in self.variables if not v.marginal}

    @cached_property
    def designs(self) -> dict[str, list[float]]:
        return {v.name: v.span for v in self.variables if v.span}

    @cached_property
    def discrete(self) -> dict[str, Steps]:
        return {v.name: v.steps for v in self.variables if v.steps}

    @cached_property
    def stairs(self) -> dict[int, Steps]:
        """The same, by their columns of z."""
        return {self.random_names.index(name): steps for name, steps in self.discrete.items()}

    @property
    def texts(self) -> dict[str, tuple[str, ...]]:
        return {name: steps.texts for name, steps in self.discrete.items() if steps.texts}

    def written(self, x: np.ndarray) -> list[str | int | float]:
        """One row of x as a program or a table gets it."""
        return [v.written(value) for v, value in zip(self.variables, x.tolist(), strict=True)]

    @property
    def dimension(self) -> int:
        return len(self.random_names)

    @property
    def log_density(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """For a joint law, the unnormalised log-density of z: (n, dimension) -> (n,)."""
        return self.joint.log_density if self.joint else None

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(
            f"The {side} tail of {v.name} ends at a probability of {ndtr(-abs(reach)):.0e}, where "
            f"its cdf is lost to rounding. For events as rare as that, give the law its {remedy}."
            for v in self.variables
            if v.marginal
            for side, remedy, end, reach in (
                ("lower", "_pdf", v.marginal.low, v.marginal.reach[0]),
                ("upper", "_sf", v.marginal.high, v.marginal.reach[1]),
            )
            if np.isinf(end) and abs(reach) < _SHORT_REACH
        )

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """n draws of z; for a joint law, approximate ones."""
        return self.joint.draw(rng, n) if self.joint else rng.standard_normal((n, self.dimension))

    def marginals(self, w: np.ndarray) -> np.ndarray:
        """Each random input's value from its own score: (n, dimension) -> (n, dimension)."""
        w = np.asarray(w, dtype=float) if self.joint else _within(w, LARGEST_SCORE)
        values = np.empty_like(w)
        with np.errstate(over="ignore", under="ignore"):
            for marginal, columns in self._groups:
                values[..., columns] = marginal.value(w[..., columns])
        return _within(values, _LARGEST_VALUE)

    def scores(self, z: np.ndarray) -> np.ndarray:
        """w, whose every column belongs to one input. A row never depends on the other rows."""
        return bend(self.joint.shears, z) if self.joint else self.copula.scores(z)

    def from_scores(self, w: np.ndarray) -> np.ndarray:
        """The inverse of `scores`."""
        return straighten(self.joint.shears, w) if self.joint else self.copula.normal(w)

    def to_physical(self, z: np.ndarray) -> np.ndarray:
        """(n, dimension) -> (n, len(names))."""
        values = self.marginals(self.scores(z))
        if not self.constants:
            return values
        x = np.empty((*values.shape[:-1], len(self.names)))
        x[..., self._is_random] = values
        x[..., ~self._is_random] = list(self.constants.values())
        return x

    def by_scores(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Rows of dy/dx as dy/dw, at these z. Under a joint law, as dy/dz."""
        gradient, steps = gradient[:, self._is_random], _STEP * np.eye(self.dimension)
        if self.joint:
            moves = (self.to_physical(z + step) - self.to_physical(z - step) for step in steps)
            sums = [np.sum(gradient * move[:, self._is_random], axis=1) for move in moves]
            return np.column_stack(sums) / (2 * _STEP)
        w = self.scores(z)
        found = gradient * (self.marginals(w + _STEP) - self.marginals(w - _STEP)) / (2 * _STEP)
        found[:, list(self.stairs)] = 0
        return found

    def to_normal(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `to_physical`. Rows that this law cannot give are NaN."""
        x = _rows(x)
        values = x[:, self._is_random]
        z = np.empty_like(values)
        for marginal, columns in self._groups:
            z[:, columns] = (
                marginal.raw_score(values[:, columns])
                if self.joint
                else marginal.score(values[:, columns])
            )
        same = np.isclose(x[:, ~self._is_random], list(self.constants.values()), rtol=1e-12, atol=0)
        possible = same.all(axis=1) & np.isfinite(z).all(axis=1)
        z[possible] = self.from_scores(z[possible])
        if self.joint:
            possible[possible] = self.joint.log_density(z[possible]) > -np.inf
        z[~possible] = np.nan
        return z

    def describe(self) -> dict[str, Any]:
        fields = {each.field.name: dict(each.description) for each in self.field_inputs}
        return {
            "inputs": {v.name: dict(v.description) for v in self.variables},
            **({"fields": fields} if fields else {}),
            "correlation": [dict(pair) for pair in self.correlations],
            "log_density": dict(self.joint.description) if self.joint else None,
        }

    def table(self) -> str:
        """The inputs as understood, for a person to check."""
        rows = [["input", "law", "mean", "std", "0.1%", "median", "99.9%"]]
        for _, columns in _runs(
            [(v.marginal, v.description, v.name.split("[")[0]) for v in self.variables]
        ):
            first, last = self.variables[columns.start], self.variables[columns.stop - 1]
            name = first.name if first is last else f"{first.name}..{last.name}"
            rows.append([name, first.law, *(f"{x:.6g}" for x in self._figures(first))])
            if first.name in self.texts:
                rows[-1][2:] = ["-"] * 5
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                c.ljust(n) if i < 2 else c.rjust(n)
                for i, (c, n) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        ]
        lines += map(self._dependence, self.correlations[:40])
        if len(self.correlations) > 40:
            lines.append(f"and {len(self.correlations) - 40} more correlated pairs")
        if self.joint:
            lines.append(
                f"The joint law is the log-density {self.joint.description['python']}; "
                f"its figures are estimates from {len(self.joint.pool)} draws."
            )
        return "\n".join([*lines, *map(str, self.field_inputs)])

    def _dependence(self, pair: dict[str, Any]) -> str:
        measure = next(key for key in ("pearson", "spearman", "kendall") if key in pair)
        line = f"{' and '.join(pair['between'])}: {measure.title()} correlation {pair[measure]:g}"
        if "copula" in pair or (mixing := self.copula.mixing) is None:
            freedom = f" with df = {pair['df']:g}" if "df" in pair else ""
            return f"{line}, by a {pair['copula']} copula{freedom}"
        i, j = (self.random_names.index(name) for name in pair["between"])
        return f"{line} ({mixing[i] @ mixing[j]:.6g} between their normal scores)"

    def _figures(self, variable: Variable) -> list[float]:
        marginal = variable.marginal
        if marginal is None:
            return [variable.constant, 0.0, *[variable.constant] * 3]
        if self.joint:
            x = self._pool[:, self.names.index(variable.name)]
            return [x.mean(), x.std(), *np.quantile(x, [0.001, 0.5, 0.999])]
        mean, std = marginal.moments
        quantiles = marginal.value(np.array([-3.090232306168, 0.0, 3.090232306168]))
        noise = 1e-8 * np.ptp(quantiles) if marginal.low < 0 < marginal.high else 0.0
        return [0.0 if abs(x) < noise else x for x in (mean, std, *quantiles)]

    @cached_property
    def _pool(self) -> np.ndarray:
        return self.to_physical(self.joint.pool) if self.joint else np.zeros((0, len(self.names)))

    @cached_property
    def _is_random(self) -> np.ndarray:
        return np.array([v.marginal is not None for v in self.variables])

    @cached_property
    def _groups(self) -> list[tuple[Marginal, slice]]:
        return _runs([v.marginal for v in self.variables if v.marginal])


def _runs(items: list[Any]) -> list[tuple[Any, slice]]:
    """Each stretch of equal neighbours, with its place."""
    starts = [i for i, item in enumerate(items) if i == 0 or item != items[i - 1]]
    return [(items[a], slice(a, b)) for a, b in zip(starts, [*starts[1:], len(items)], strict=True)]


def _rows(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=float)


def _within(array: np.ndarray, size: float) -> np.ndarray:
    return np.minimum(np.maximum(array, -size), size)
