"""A random field as the model gets it: from x to its values at some points, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcmmc.errors import InputError
from hpcmmc.fields.expansion import Expansion
from hpcmmc.fields.lattice import Lattice, sample_of
from hpcmmc.fields.mesh import Mesh, as_points

MOST_ENTRIES = 250_000_000  # of the modes at all points: 2 GB
SAMPLED = 2000  # points over which the variance is averaged: to about 2% of what is lost

VALUES_SUFFIX = ".txt"


@dataclass(frozen=True, eq=False)
class Field:
    """A random field, as a Python model gets it.

    It is shift + scale g, or shift + scale exp(sigma g), for a Gaussian field g of unit variance.
    The coefficients of g's modes are among the inputs x.
    """

    name: str
    first: int  # the column of x at which its coefficients start
    mesh: Mesh
    expansion: Expansion
    lattice: Lattice | None  # from which the modes are interpolated, on a large mesh
    shift: float
    scale: float
    sigma: float | None

    @property
    def points(self) -> np.ndarray:
        """Its points, as (n, dimensions)."""
        return self.mesh.points

    @property
    def ids(self) -> np.ndarray | None:
        """The id of each point's node or element in the mesh file; None if it gives none."""
        return self.mesh.ids

    def files(self, x: np.ndarray) -> dict[str, str]:
        """For a program's run at x, by name: its values, a line a point, and any ids likewise."""
        columns = {self.name + VALUES_SUFFIX: self(x), f"{self.name}.ids": self.ids}
        return {
            name: "".join(f"{each}\n" for each in column.tolist())
            for name, column in columns.items()
            if column is not None
        }

    @property
    def modes(self) -> int:
        return len(self.expansion.eigenvalues)

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.modes)

    def at(self, points: ArrayLike) -> Field:
        """The same field at other points, such as this rank's. Make it once, and keep it."""
        found, dimension = as_points(points, f"{self.name}.at(points)"), self.points.shape[1]
        if found.shape[1] < dimension:
            raise InputError(f"{self.name}.at(points) needs {dimension} coordinates a point")
        if self.lattice is None and len(found) * self.modes > MOST_ENTRIES:
            raise InputError(
                f"{self.name}.at(points) has {len(found):,} points, far more than inputs."
                f"{self.name}.points: give the study the whole mesh"
            )
        return replace(self, mesh=Mesh(found[:, :dimension])).ready()

    def ready(self) -> Field:
        """Itself, with its modes worked out at its points: else the first run would do that."""
        _ = self._operator
        return self

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """Its values at the points, for the inputs x of one run or for rows of them."""
        gaussian = self._gaussian(x)
        unit = gaussian if self.sigma is None else np.exp(self.sigma * gaussian)
        return self.shift + self.scale * unit

    def pull_back(self, x: ArrayLike, derivatives: ArrayLike) -> np.ndarray:
        """dy/dx through this field, from y's `derivatives` by its values. Other inputs get 0.

        The parts that ranks get from their own points add up to the whole.
        """
        by_values, (modes, spread) = self.scale * np.asarray(derivatives, float), self._operator
        if by_values.shape[-1:] != (len(self.points),):
            raise ValueError(
                f"{self.name} has {len(self.points):,} points here, but the derivatives have the "
                f"shape {by_values.shape}"
            )
        if self.sigma is not None:
            by_values = by_values * self.sigma * np.exp(self.sigma * self._gaussian(x))
        found = np.zeros((*by_values.shape[:-1], np.shape(x)[-1]))
        found[..., self.columns] = (by_values if spread is None else by_values @ spread) @ modes
        return found

    def _gaussian(self, x: ArrayLike) -> np.ndarray:
        modes, spread = self._operator
        found = modes @ np.asarray(x, float)[..., self.columns].T
        return (found if spread is None else spread @ found).T

    @cached_property
    def _operator(self) -> tuple[np.ndarray, Any]:
        """The modes at the points; or at the lattice's nodes, with the map from those."""
        if self.lattice is None or len(self.points) == 0:
            return self.expansion.modes_at(self.points), None
        nodes, spread = self.lattice.interpolation(self.points)
        return self.expansion.modes_at(nodes), spread

    def variance_shares(self) -> np.ndarray:
        """Each mode's share of g's variance, as the model gets it, on average over the points."""
        modes, spread = self.at(sample_of(self.points, SAMPLED))._operator
        return np.mean((modes if spread is None else spread @ modes) ** 2, axis=0)


def with_values(fields: Sequence[Field], x: np.ndarray) -> np.ndarray:
    """x, with each field's values in the place of its modes."""
    parts, start = [], 0
    for field in fields:
        parts += [x[start : field.first], field(x)]
        start = field.columns.stop
    return np.concatenate([*parts, x[start:]])


def count_with_values(fields: Sequence[Field], inputs: int) -> int:
    return inputs + sum(len(field.points) - field.modes for field in fields)


def pulled_back(fields: Sequence[Field], x: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
    """(responses, len(x)), from rows of derivatives by `with_values`."""
    for field in fields:
        before, own, after = np.hsplit(derivatives, [field.first, field.first + len(field.points)])
        derivatives = np.hstack([before, field.pull_back(x, own)[:, field.columns], after])
    return derivatives
