"""The matrix of -h² div(a grad) on a PETSc DMDA of the unit square or cube."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np


class Stencil:
    """This rank's rows. Lists go by the axes x, y and z, and arrays have them in reverse.

    Boundary nodes stay in the mesh, so that it can be halved, but are coupled to nothing, so that
    the matrix is symmetric and positive definite.
    """

    def __init__(self, petsc: Any, comm: Any, cells: int, dimension: int) -> None:
        sizes = (cells + 1,) * dimension
        self.mesh = petsc.DMDA().create(
            sizes=sizes, stencil_type="star", stencil_width=1, comm=comm
        )
        self.matrix, self._ghosted = self.mesh.createMat(), self.mesh.createLocalVec()
        self.nodes = [np.arange(*span) for span in self.mesh.getRanges()]
        # For each axis, the axes of the grid of points that lie midway between nodes along it.
        self.faces = [
            [
                (np.r_[n[0], n + 1] - 0.5 if k == axis else n) / cells
                for k, n in enumerate(self.nodes)
            ]
            for axis in range(dimension)
        ]
        self._shapes = [[*map(len, axes[::-1])] for axes in self.faces]
        self.face_count = sum(map(math.prod, self._shapes))

        def interior(offset: np.ndarray) -> np.ndarray:
            moved = (nodes + step for nodes, step in zip(self.nodes, offset, strict=True))
            return reduce(np.logical_and.outer, [(n > 0) & (n < cells) for n in moved][::-1])

        # A row's entries, in the order of their columns: down each axis, the node, and up each.
        units = np.eye(dimension, dtype=int)
        offsets = np.vstack([-units[::-1], 0 * units[0], units])
        self.interior = interior(offsets[dimension])
        used = np.stack([interior(offset) & self.interior for offset in offsets], -1)
        used[..., dimension] = True
        corner, widths = self.mesh.getGhostCorners()
        strides = np.cumprod([1, *widths[:-1]])
        places = [(n - first) * s for n, first, s in zip(self.nodes, corner, strides, strict=True)]
        self._local, self._steps = reduce(np.add.outer, places[::-1]), offsets @ strides
        neighbours = (self._local[..., None] + self._steps)[used].astype(petsc.IntType)
        # Work space, since fresh arrays of this size cost more in page faults than in arithmetic.
        self._entries = np.empty((len(offsets), *self._local.shape))
        self._used = np.moveaxis(np.arange(used.size).reshape(self._entries.shape), 0, -1)[used]
        self._values = np.empty(len(self._used))
        self._indices = self.mesh.getLGMap().apply(neighbours)
        self._starts: np.ndarray = np.append(0, used.sum(axis=-1).cumsum()).astype(petsc.IntType)

    def vector(self) -> Any:
        return self.mesh.createGlobalVec()

    def _beside(self, a: np.ndarray) -> dict[int, np.ndarray]:
        """Views of the values on the faces: for each entry of a row, those between its nodes."""
        views, middle = {}, len(self.nodes)
        parts = np.split(a, np.cumsum([*map(math.prod, self._shapes)])[:-1])
        for axis, (part, shape) in enumerate(zip(parts, self._shapes, strict=True)):
            faces = part.reshape(shape).swapaxes(0, -1 - axis)
            for side, some in ((-1, faces[:-1]), (1, faces[1:])):
                views[middle + side * (1 + axis)] = some.swapaxes(0, -1 - axis)
        return views

    def assemble(self, a: np.ndarray) -> None:
        """For these coefficients on the grids of `faces`, one after another."""
        diagonal = self._entries[len(self.nodes)]
        diagonal[:] = 0
        for entry, between in self._beside(a).items():
            np.negative(between, out=self._entries[entry])
            diagonal += between
        self._entries.take(self._used, out=self._values, mode="clip")
        self.matrix.setValuesCSR(self._starts, self._indices, self._values)
        self.matrix.assemble()

    def by_faces(self, left: Any, right: Any) -> np.ndarray:
        """Derivatives by those, of this rank's part of left · A right; both are 0 on the edge."""
        self.mesh.globalToLocal(right, self._ghosted)
        ghosted, found = self._ghosted.array_r, np.zeros(self.face_count)
        weight, own = left.array_r.reshape(self._local.shape) * self.interior, ghosted[self._local]
        for entry, between in self._beside(found).items():
            between += weight * (own - ghosted.take(self._local + self._steps[entry], mode="clip"))
        return found

    def close(self) -> None:
        for item in (self._ghosted, self.matrix, self.mesh):
            item.destroy()
