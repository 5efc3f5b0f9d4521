"""Example 3 of the paper, and the pattern for a parallel solver with an adjoint as a model."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.fields.field import Field
from hpcmmc.fields.mesh import grid
from hpcmmc.problems import petsc
from hpcmmc.problems.karhunen_loeve import KarhunenLoeve, OnGrids
from hpcmmc.problems.linear_solver import LinearSolver, parse_options
from hpcmmc.problems.stencil import Stencil
from hpcmmc.reading.keys import is_list

LARGEST_COEFFICIENT = 1e130  # beyond it, or its reciprocal, a product of two is no longer finite
MOST_CELLS = {2: 16384, 3: 512}  # a side, for PETSc's 32-bit indices


class Poisson:
    """u(probe), where div(a grad u) = source on the unit square or cube, and u = 0 around it.

    The defaults are Example 3 of the paper. The scheme is central differences on a DMDA, with a
    taken midway between nodes, and is of second order. Every method is collective over `comm`.

    Args:
        comm: The ranks that share each solve.
        cells: Cells a side: from 2, and at least the ranks, to 16,384. In a cube, to 512.
        modes: Without `a`, log a is the Karhunen-Loève series of the covariance
            `exp(-|p - q|² / correlation_length)` on the square. The model's inputs are then its
            first `modes` coefficients, at most 1,000.
        correlation_length: From 1e-4 to 1e6. As in the paper, it divides the squared distance.
        source: A constant. If it is positive, u is negative.
        probe: The point at which u is interpolated; by default the centre. A list of points gives
            a response at each.
        options: For PETSc's linear solver, such as "-pc_type gamg -ksp_rtol 1e-8". They may also
            come from `PETSC_OPTIONS`, but these win. PETSc ignores a misspelt name.
        a: A random field of the study. Its points say whether this is the square or the cube.
        gradient: Also solve the adjoint, once for each probe.

    Up to 64 cells a side, or 16 in a cube, each rank solves by Cholesky's method. A larger mesh
    gets conjugate gradients to a relative residual of 1e-10. Its preconditioner is geometric
    multigrid if halving reaches that size, and otherwise algebraic, which takes twice as long. A
    run fails if PETSc reports divergence, if the true relative residual exceeds 1e-3, or if the
    field overflows or is not positive.
    """

    def __init__(
        self,
        comm: Any,
        cells: int = 64,
        modes: int = 10,
        correlation_length: float = 0.6,
        source: float = 1.0,
        probe: Sequence[float] | Sequence[Sequence[float]] | None = None,
        options: str = "",
        a: Field | None = None,
        gradient: bool = False,
    ) -> None:
        if not (a is None or (isinstance(a, Field) and a.points.shape[1] in MOST_CELLS)):
            raise InputError("a must be a field among the inputs, on the unit square or cube")
        dimension = 2 if a is None else a.points.shape[1]
        probe = [0.5] * dimension if probe is None else probe
        _check(comm.size, dimension, cells, modes, correlation_length, source, probe, options)
        solver_options = parse_options(options)
        library = petsc.start(comm)
        self.comm, self.cells, self._wants_gradient = comm, cells, gradient
        self._stencil = stencil = Stencil(library, comm, cells, dimension)

        # This rank's part of the field: at the faces of its own nodes.
        self._a: Field | OnGrids
        if a is None:
            self.expansion = KarhunenLoeve(modes, correlation_length)
            grids = [[*map(self.expansion.line_modes, axes)] for axes in stencil.faces]
            self._a = OnGrids(self.expansion, grids)
        else:
            self._a = a.at(np.vstack([grid(axes) for axes in stencil.faces]))

        self._load, self._u, self._dual_load, self._dual = (stencil.vector() for _ in range(4))
        self._load.array[:] = -source / cells**2 * stencil.interior.ravel()
        self._probes = np.array(probe, float).reshape(-1, dimension)
        self._several = np.ndim(probe) > 1
        stencil.assemble(np.ones(stencil.face_count))
        try:
            self.solver = LinearSolver(library, stencil.mesh, stencil.matrix, solver_options)
        except InputError:
            self._destroy()
            raise

    def __call__(self, x: np.ndarray) -> Any:
        """u(probe) at x, and with `gradient` its dy/dx too. A failure raises on every rank."""
        x = np.asarray(x, dtype=float)
        with np.errstate(over="ignore", invalid="ignore"):
            a = self._a(x)
        sound = 1 / LARGEST_COEFFICIENT < a.min() <= a.max() < LARGEST_COEFFICIENT
        if self.comm.allreduce(not sound):
            raise ArithmeticError("the coefficient field overflows, or is not positive")
        self._stencil.assemble(a)
        self.solver.solve(self._load, self._u)
        u = self._u.array_r
        y = self.comm.allreduce(np.array([self._hat(probe) @ u for probe in self._probes]))
        if not self._wants_gradient:
            return y if self._several else float(y[0])
        gradient = self.comm.allreduce(np.array([self._adjoint(x, p) for p in self._probes]))
        return (y, gradient) if self._several else (float(y[0]), gradient[0])

    def _hat(self, probe: np.ndarray) -> np.ndarray:
        """The weights of this rank's nodes in the multilinear interpolation of u."""
        pairs = zip(self._stencil.nodes[::-1], probe[::-1], strict=True)
        hats = [np.maximum(1 - abs(nodes - self.cells * at), 0) for nodes, at in pairs]
        return (reduce(np.multiply.outer, hats) * self._stencil.interior).ravel()

    def _adjoint(self, x: np.ndarray, probe: np.ndarray) -> np.ndarray:
        """This rank's part of dy/dx. With A u = f and y = h · u, dy = -λ · dA u, where A λ = h."""
        self._dual_load.array[:] = self._hat(probe)
        self.solver.solve(self._dual_load, self._dual)
        return self._a.pull_back(x, -self._stencil.by_faces(self._dual, self._u))

    def solution(self) -> np.ndarray:
        """u of the last call at all nodes, on every rank: u[j, i] is at (i, j) / cells."""
        nodes = self._stencil.nodes[::-1]
        own = self._u.array_r.reshape(self._stencil.interior.shape)
        u = np.empty([self.cells + 1] * len(nodes))
        for axes, values in self.comm.allgather((nodes, own.copy())):
            u[np.ix_(*axes)] = values
        return u

    def close(self) -> None:
        self.solver.close()
        self._destroy()

    def _destroy(self) -> None:
        for vector in (self._u, self._load, self._dual, self._dual_load):
            vector.destroy()
        self._stencil.close()


def _check(
    ranks: int,
    dimension: int,
    cells: Any,
    modes: Any,
    length: Any,
    source: Any,
    probe: Any,
    options: Any,
) -> None:
    def within(value: Any, low: float, high: float, kind: type = numbers.Real) -> bool:
        number: Any = value
        return isinstance(value, kind) and not isinstance(value, bool) and low <= number <= high

    def is_point(value: Any) -> bool:
        return is_list(value) and len(value) == dimension and all(within(at, 0, 1) for at in value)

    def require(name: str, value: Any, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"model.parameters.{name} is {value!r}, but must be {wanted}.")

    # A prime number of ranks cuts the mesh into strips, and each needs a node.
    fewest, most = max(2, ranks), MOST_CELLS[dimension]
    whole = numbers.Integral
    require("cells", cells, within(cells, fewest, most, whole), f"an integer, {fewest} to {most}")
    require("modes", modes, within(modes, 1, 1000, whole), "an integer, 1 to 1000")
    require("correlation_length", length, within(length, 1e-4, 1e6), "between 1e-4 and 1e6")
    finite = within(source, -math.inf, math.inf) and math.isfinite(source)
    require("source", source, finite, "a finite number")
    inside = is_point(probe) or (is_list(probe) and len(probe) > 0 and all(map(is_point, probe)))
    require("probe", probe, inside, f"a point of {dimension} numbers from 0 to 1, or several")
    require("options", options, isinstance(options, str), 'text such as "-ksp_rtol 1e-8"')
