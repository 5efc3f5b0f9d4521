"""What the random fields look like, given that y lies in a tail."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.fields.field import Field
from hpcmmc.fields.stored import field_of
from hpcmmc.record import Record, Samples
from hpcmmc.report.paraview import write_vtk


@dataclass(frozen=True)
class TailField:
    """A field's values at its `points`. If several shapes lead to a tail, `typical` blends them."""

    field: Field
    mean_inputs: np.ndarray
    example_inputs: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """The points at which `typical` and `example` give its values."""
        return self.field.points

    @property
    def typical(self) -> np.ndarray:
        """At the mean of the modes' coefficients in the tail."""
        return self.field(self.mean_inputs)

    @property
    def example(self) -> np.ndarray:
        """One draw from the tail, with all its roughness."""
        return self.field(self.example_inputs)

    def write(self, path: str | Path) -> None:
        """Both, with the mesh, as a .vtu or .vtk file. One that exists is replaced."""
        name = self.field.name
        values = {name: self.typical, f"{name}_example": self.example}
        write_vtk(Path(path), self.field.mesh, values)


def tail_fields(record: Record, tail: Samples) -> dict[str, TailField]:
    names = list(record.lost_variance)
    if not names:
        raise InputError("the study has no random field among its inputs")
    order = np.argsort(tail.y)
    middle = order[np.searchsorted(np.cumsum(tail.weight[order]), 0.5)]
    found = {}
    for name in names:
        parts = ((*key.partition("/"), array) for key, array in record.fields.items())
        own = {key: array for owner, _, key, array in parts if owner == name}
        field = field_of(name, own, len(record.names))
        found[name] = TailField(field, tail.weight @ tail.x, tail.x[middle])
    return found
