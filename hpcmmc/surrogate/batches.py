"""Ways to cut many points into batches that do not depend on the number of ranks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from hpcmmc.support.tasks import each, spawn
from hpcmmc.tuning import TUNING

T = TypeVar("T")

# BLAS sums the rows at the edge of its tiles in another order. So points go to it in blocks of one
# size, which every tile divides, and a point's result does not depend on its batch.
BLOCK = 96
# In single precision that holds on all processors only for so many points, lying side by side.
LANES = 16


def in_blocks(rows: np.ndarray, kind: type = np.float64) -> np.ndarray:
    """(blocks, BLOCK, columns), filled up with zeros."""
    blocks: np.ndarray = np.zeros((-(-len(rows) // BLOCK), BLOCK, rows.shape[1]), kind)
    blocks.reshape(-1, rows.shape[1])[: len(rows)] = rows
    return blocks


def times(block: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`block` @ `matrix`, alike for all its rows even in single precision."""
    if matrix.dtype == np.float64:
        return block @ matrix
    lanes = block.reshape(-1, LANES, block.shape[1]).transpose(0, 2, 1).astype(matrix.dtype, "C")
    return (matrix.T @ lanes).transpose(0, 2, 1).copy().reshape(len(block), -1)


def in_parts(
    function: Callable[..., T], *columns: np.ndarray, rng: np.random.Generator | None = None
) -> list[T]:
    """`function` of some rows of each array at a time, as tasks; with `rng`, of a generator too."""
    count = max(1, -(-len(columns[0]) // TUNING.task_points))
    parts = [np.array_split(column, count) for column in columns]
    generators = [] if rng is None else [spawn(rng, count)]
    return each([partial(function, *given) for given in zip(*parts, *generators, strict=True)])


def evenly(count: int, most: int) -> np.ndarray:
    """At most so many of `count` rows, spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)
