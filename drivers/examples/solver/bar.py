"""The stretch of a bar whose stiffness varies along it. Each rank holds a part of the mesh."""

import numpy as np


class Bar:
    def __init__(self, comm, cells, modes):  # once, on every rank of the group
        self.comm, self.cells = comm, cells
        centres = np.array_split((np.arange(cells) + 0.5) / cells, comm.size)[comm.rank]
        waves = np.arange(modes)
        self.shapes = 0.2 * np.cos(np.pi * np.outer(centres, waves)) / (1 + waves)

    def __call__(self, x):  # for each run, on every rank, with the same x
        stiffness = np.exp(self.shapes @ x)
        return self.comm.allreduce(np.sum(1 / stiffness)) / self.cells

    def close(self):  # optional: the place to destroy PETSc objects
        del self.shapes
