"""An entry of `[inputs]` that has a covariance: a random field, whose modes become inputs."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.fields.expansion import Covariance, Expansion
from hpcmmc.fields.field import Field
from hpcmmc.fields.lattice import Lattice, quadrature, scattered
from hpcmmc.fields.mesh import read_mesh
from hpcmmc.laws.inputs import FieldInput, Variable
from hpcmmc.laws.variable import read_variables
from hpcmmc.reading import limits
from hpcmmc.reading.keys import Table, fold
from hpcmmc.reading.schema import keys_of

KEYS = keys_of("field")
_LAW_KEYS = ("distribution", "mean", "std", "cov", "mu", "sigma", "shift", "low")
_SMOOTHNESS = {"exponential": 0.5, "matern": None, "squared_exponential": np.inf}

# These decide what a stored run's coefficients mean, so they must never change.
NODES = 3000  # of the eigenproblem: seconds, and three for each of the most modes
MOST_EXACT = 20_000  # points at which the modes are all held: 160 MB for the most modes
LATTICE_CELLS = 40_000  # from which they are otherwise interpolated: twice that memory
LEAST_MODE = 1e-10  # of the first eigenvalue: a smaller mode would be partly rounding


def is_field(entry: Any) -> bool:
    keys = {fold(str(key)) for key in entry} if isinstance(entry, Mapping) else set()
    return bool(keys & {"covariance", "points", "modes", "length"})


def read_field(
    name: str, entry: Mapping[str, Any], first: int, folder: Path
) -> tuple[FieldInput, list[Variable]]:
    """The field, and its modes' coefficients as the columns of x from `first` on."""
    hints = {"size": "A field's inputs are its modes: give 'modes'."}
    table = Table(f"inputs.{name}", entry, dict.fromkeys(_LAW_KEYS) | KEYS, hints)
    if not name.isidentifier():
        raise InputError(f"{table.name} is a field, which the model gets by name: use a plain word")
    law, (shift, scale, sigma) = _law(name, table)
    cut = table.one_of("modes", "variance") if "modes" in table else "variance"
    asked = table.integer("modes", limits.INPUTS, most=limits.INPUTS)
    share = table.setting("variance")
    mesh = read_mesh(table, folder)
    points = mesh.points
    covariance = _covariance(table, points.shape[1])
    if not np.ptp(points, axis=0).any():
        raise InputError(f"{table.path('points')} are all one point; give a plain input instead")

    nodes, weights = quadrature(points, covariance.lengths, NODES)
    sign = scattered(len(nodes))
    expansion = Expansion.of(covariance, nodes, weights, min(asked, len(nodes)), sign)
    usable = int(np.sum(expansion.eigenvalues > LEAST_MODE * expansion.eigenvalues[0]))
    if cut == "modes" and usable < asked:
        raise table.wrong("modes", f"at most {usable}: on these points no more have any variance")
    lattice = None
    if len(points) > MOST_EXACT:
        lattice = Lattice.over(points, covariance.lengths, min(LATTICE_CELLS, len(points)))
    field = Field(name, first, mesh, expansion.leading(usable), lattice, shift, scale, sigma)
    held = np.cumsum(field.variance_shares())
    if cut == "variance" and held[-1] < share:
        if "variance" not in table:
            raise InputError(
                f"{table.name} is too rough for its modes to hold {share:.1%} of its variance: the "
                f"most ({usable}) hold {held[-1]:.1%}. Give 'variance' or 'modes' to accept less."
            )
        raise table.wrong("variance", f"below {held[-1]:.4g}, which the most modes ({usable}) hold")
    modes = asked if cut == "modes" else int(np.searchsorted(held, share)) + 1

    description = law | {
        "covariance": fold(table.entries["covariance"]),
        "smoothness": table.number("smoothness"),
        "length": covariance.lengths.tolist(),
        "points": f"{len(points)} {hashlib.sha256(points.tobytes()).hexdigest()[:16]}",
        "modes": modes,
    }
    field = replace(field, expansion=expansion.leading(modes))
    standard = {"distribution": "normal", "mean": 0, "std": 1, "size": modes}
    lost = max(1 - float(held[modes - 1]), 0.0)
    return FieldInput(field, description, lost), read_variables(name, standard)


def _law(name: str, table: Table) -> tuple[dict[str, Any], tuple[float, float, float | None]]:
    """That of the field at any one point: its description, and the numbers of a Field."""
    kind = table.choice(table.one_of("distribution"), ("normal", "gaussian", "lognormal"))
    (variable,) = read_variables(name, {k: v for k, v in table.entries.items() if k in _LAW_KEYS})
    assert variable.marginal is not None
    median, above = variable.marginal.value(np.array([0.0, 1.0])).tolist()
    if kind != "lognormal":
        return variable.description, (median, variable.description["std"], None)
    low = variable.marginal.low
    return variable.description, (low, median - low, float(np.log((above - low) / (median - low))))


def _covariance(table: Table, dimension: int) -> Covariance:
    smoothness = _SMOOTHNESS[table.setting(table.one_of("covariance"))]
    if smoothness is None:
        smoothness = table.setting(table.one_of("smoothness"))
    else:
        table.refuse(["smoothness"], 'goes with covariance = "matern"')
    lengths = table.numbers(table.one_of("length"), 3)
    if len(lengths) not in (1, dimension) or np.any(lengths <= 0):
        raise table.wrong("length", f"above 0: one number, or one for each of the {dimension} axes")
    return Covariance(smoothness, lengths * np.ones(dimension))
