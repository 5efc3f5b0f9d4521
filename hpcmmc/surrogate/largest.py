"""The largest of many linear functions of a few components, without working most of them out.

Like responses are boxed together. A box bounds what its members can reach, so only the boxes that
could beat the best value so far are opened. The answer is exact, to single precision.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcmmc.compiled import jit

BOX = 32  # responses in a box: a whole number of vector registers
# BLAS sums the rows at the edge of its tiles in another order. So points go to it in blocks of one
# size, which every tile divides, and a point's result does not depend on its batch.
BLOCK = 96


@dataclass(frozen=True)
class Boxes:
    members: np.ndarray  # (boxes, BOX) rows of the loadings; the last box repeats some
    loadings: np.ndarray  # (boxes, components, BOX)
    reach: np.ndarray  # (2 components, boxes): the middle and the half width of each

    @staticmethod
    def of(loadings: np.ndarray) -> Boxes:
        """Of `loadings` (responses, components), for components of like size."""
        members, parts = [], [np.arange(len(loadings))]
        while parts:
            if len(rows := parts.pop()) <= BOX:
                members.append(np.resize(rows, BOX))
                continue
            some = loadings[rows]
            order = np.argsort(some[:, np.ptp(some, axis=0).argmax()], kind="stable")
            parts += np.split(rows[order], [BOX * -(-len(rows) // (2 * BOX))])
        boxed = np.ascontiguousarray(loadings[members].transpose(0, 2, 1), np.float32)
        low, high = boxed.min(axis=2).T, boxed.max(axis=2).T
        reach = np.ascontiguousarray(np.vstack([high + low, high - low]) / np.float32(2))
        return Boxes(np.array(members), boxed, reach)

    def largest(self, components: np.ndarray) -> np.ndarray:
        """For each row of `components`, the row of the loadings with the largest product."""
        return _largest(components, self.members, self.loadings, self.reach)


@jit
def _largest(
    components: np.ndarray, members: np.ndarray, loadings: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    count, size = components.shape
    found, values = np.zeros(count, np.int64), np.empty(BOX, np.float32)
    block, bounds = (
        np.zeros((BLOCK, 2 * size), np.float32),
        np.empty((BLOCK, len(members)), np.float32),
    )
    for start in range(0, count, BLOCK):
        rows = min(BLOCK, count - start)
        for i in range(rows):
            for k in range(size):
                block[i, k] = components[start + i, k]
                block[i, size + k] = abs(block[i, k])
        np.dot(block, reach, bounds)
        for i in range(rows):
            first = 0
            for box in range(len(members)):
                if bounds[i, box] > bounds[i, first]:
                    first = box
            best = np.float32(-np.inf)
            for turn in range(-1, len(members)):
                box = first if turn < 0 else turn
                if bounds[i, box] <= best or turn == first:
                    continue
                _open(block[i], loadings[box], values)
                for j in range(BOX):
                    if values[j] > best:
                        best, found[start + i] = values[j], members[box, j]
    return found


@jit
def _open(point: np.ndarray, loadings: np.ndarray, values: np.ndarray) -> None:
    """Four components at a time, so that the sums are stored less often."""
    size = len(loadings)
    values[:] = 0
    for k in range(size % 4):
        a, first = point[k], loadings[k]
        for j in range(len(values)):
            values[j] += a * first[j]
    for k in range(size % 4, size, 4):
        a, b, c, d = point[k], point[k + 1], point[k + 2], point[k + 3]
        first, second, third, fourth = (
            loadings[k],
            loadings[k + 1],
            loadings[k + 2],
            loadings[k + 3],
        )
        for j in range(len(values)):
            values[j] += (a * first[j] + b * second[j]) + (c * third[j] + d * fourth[j])


@jit
def products(components: np.ndarray, loadings: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of each row of `components` with its own row of `loadings`."""
    out = np.zeros(len(rows))
    for i in range(len(rows)):
        for k in range(components.shape[1]):
            out[i] += components[i, k] * loadings[rows[i], k]
    return out
