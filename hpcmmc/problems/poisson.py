"""Example 3 of the paper, and the pattern for a parallel solver as a model."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.problems import petsc
from hpcmmc.problems.karhunen_loeve import KarhunenLoeve
from hpcmmc.problems.linear_solver import LinearSolver, parse_options
from hpcmmc.reading.keys import is_list

# (rows, columns) from a node to those of its stencil: south, west, itself, east, north.
STENCIL = np.array([(-1, 0), (0, -1), (0, 0), (0, 1), (1, 0)])
LARGEST_LOG_COEFFICIENT = 300.0  # beyond it a product of two coefficients overflows


class Poisson:
    """u(probe), where div(a grad u) = source on the unit square and u = 0 on its boundary.

    log a is the Karhunen-Loève series of the covariance exp(-|p - q|² / correlation_length), and
    the model's input is its `modes` coefficients. The scheme is five-point differences on
    `cells` x `cells` squares, with a taken midway between nodes. `options` go to PETSc.
    A list of points as `probe` gives a response at each. Every method is collective over `comm`.
    """

    def __init__(
        self,
        comm: Any,
        cells: int = 64,
        modes: int = 10,
        correlation_length: float = 0.6,
        source: float = 1.0,
        probe: Sequence[float] | Sequence[Sequence[float]] = (0.5, 0.5),
        options: str = "",
    ) -> None:
        _check(comm.size, cells, modes, correlation_length, source, probe, options)
        solver_options = parse_options(options)
        library = petsc.start(comm)
        self.comm, self.cells = comm, cells
        self.expansion = KarhunenLoeve(modes, correlation_length)
        self._mesh = library.DMDA().create(
            sizes=(cells + 1, cells + 1), stencil_type="star", stencil_width=1, comm=comm
        )
        axes = [np.arange(*span) for span in self._mesh.getRanges()]
        self._columns, self._rows = axes
        line_modes = self.expansion.line_modes
        self._at_nodes = [line_modes(axis / cells) for axis in axes]
        self._at_faces = [line_modes(np.r_[axis[0] - 0.5, axis + 0.5] / cells) for axis in axes]
        self._lay_out_matrix(library.IntType)
        self._matrix = self._mesh.createMat()
        self._load, self._u = (self._mesh.createGlobalVec() for _ in range(2))
        self._load.array[:] = -source / cells**2 * self._interior(self._rows, self._columns).ravel()
        points = np.array(probe, float)
        self._hats = [
            np.maximum(1 - abs(axis - cells * at[..., None]), 0)
            for axis, at in zip(axes, np.moveaxis(points, -1, 0), strict=True)
        ]
        self._assemble(np.zeros(modes))
        try:
            self.solver = LinearSolver(library, self._mesh, self._matrix, solver_options)
        except InputError:
            self._destroy()
            raise

    def __call__(self, c: np.ndarray) -> float | np.ndarray:
        """u(probe) for the coefficients `c`. A solve that fails raises on every rank."""
        self._assemble(np.asarray(c, dtype=float))
        self.solver.solve(self._load, self._u)
        u, (along_x, along_y) = self._u.array_r.reshape(len(self._rows), -1), self._hats
        found = self.comm.allreduce(np.sum(along_y @ u * along_x, axis=-1))
        return found if np.ndim(found) else float(found)

    def solution(self) -> np.ndarray:
        """u of the last call at all nodes, on every rank: u[j, i] is at (i, j) / cells."""
        u = np.empty((self.cells + 1, self.cells + 1))
        block = (self._rows, self._columns, self._u.array_r.copy())
        for rows, columns, values in self.comm.allgather(block):
            u[np.ix_(rows, columns)] = values.reshape(len(rows), len(columns))
        return u

    def close(self) -> None:
        self.solver.close()
        self._destroy()

    def _destroy(self) -> None:
        for item in (self._u, self._load, self._matrix, self._mesh):
            item.destroy()

    def _interior(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.outer(*((axis > 0) & (axis < self.cells) for axis in (rows, columns)))

    def _lay_out_matrix(self, integer: type) -> None:
        """This rank's rows in CSR form.

        Boundary nodes stay in the mesh, so that it can be halved, but are coupled to nothing, so
        that the matrix is symmetric.
        """
        (first_column, first_row), (width, _) = self._mesh.getGhostCorners()
        used = np.stack([self._interior(self._rows + j, self._columns + i) for j, i in STENCIL], -1)
        used &= used[..., 2:3]
        used[..., 2] = True
        local = (self._rows[:, None] - first_row) * width + self._columns - first_column
        neighbours = (local[..., None] + STENCIL @ (width, 1))[used]
        # Work space, since fresh arrays of this size cost more in page faults than in arithmetic.
        self._entries = np.empty((len(STENCIL), *local.shape))
        self._used = np.moveaxis(np.arange(used.size).reshape(self._entries.shape), 0, -1)[used]
        self._values = np.empty(len(self._used))
        self._indices = self._mesh.getLGMap().apply(neighbours.astype(integer))
        self._starts: np.ndarray = np.append(0, used.sum(axis=-1).cumsum()).astype(integer)

    def _assemble(self, c: np.ndarray) -> None:
        """Set the matrix to -h² div(a grad), which is positive definite."""
        modes = len(self.expansion.eigenvalues)
        if c.shape != (modes,):
            raise ValueError(f"the study has {c.size} inputs, but the parameter modes is {modes}")
        # |c| bounds |log a|. Every rank has all of c, so every rank decides alike.
        if not math.hypot(*c) < LARGEST_LOG_COEFFICIENT:
            raise ArithmeticError("the coefficient field overflows")
        along_x = np.exp(self.expansion.combine(c, self._at_faces[0], self._at_nodes[1]))
        along_y = np.exp(self.expansion.combine(c, self._at_nodes[0], self._at_faces[1]))
        south, west, diagonal, east, north = self._entries
        faces = (along_y[:-1], along_x[:, :-1], along_x[:, 1:], along_y[1:])
        diagonal[:] = 0
        for entry, a in zip((south, west, east, north), faces, strict=True):
            np.negative(a, out=entry)
            diagonal += a
        self._entries.take(self._used, out=self._values, mode="clip")
        self._matrix.setValuesCSR(self._starts, self._indices, self._values)
        self._matrix.assemble()


def _check(
    ranks: int, cells: Any, modes: Any, length: Any, source: Any, probe: Any, options: Any
) -> None:
    def within(value: Any, low: float, high: float, kind: type = numbers.Real) -> bool:
        number: Any = value
        return isinstance(value, kind) and not isinstance(value, bool) and low <= number <= high

    def is_point(value: Any) -> bool:
        return is_list(value) and len(value) == 2 and all(within(at, 0, 1) for at in value)

    def require(name: str, value: Any, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"model.parameters.{name} is {value!r}, but must be {wanted}.")

    # A prime number of ranks cuts the mesh into strips, and each needs a node.
    fewest = max(2, ranks)
    whole = numbers.Integral
    require("cells", cells, within(cells, fewest, 16384, whole), f"an integer, {fewest} to 16384")
    require("modes", modes, within(modes, 1, 1000, whole), "an integer, 1 to 1000")
    require("correlation_length", length, within(length, 1e-4, 1e6), "between 1e-4 and 1e6")
    finite = within(source, -math.inf, math.inf) and math.isfinite(source)
    require("source", source, finite, "a finite number")
    inside = is_point(probe) or (is_list(probe) and len(probe) > 0 and all(map(is_point, probe)))
    require("probe", probe, inside, "a point [x, y] of the unit square, or a list of such points")
    require("options", options, isinstance(options, str), 'text such as "-ksp_rtol 1e-8"')
