"""The compiled parts of fitting and prediction. Each point's result is independent of its batch."""

from __future__ import annotations

import math

import numpy as np

from hpcmmc.compiled import jit

LANES = 8  # centres are padded to a multiple of this, so no loop has a scalar remainder
AXES = 6  # and the metric's axes to a multiple of this
_BLOCK = 4  # points taken through each stage together, so that no stage waits for the last


@jit
def _decay(r: float) -> float:
    """exp(-r) to 3e-14 for r >= 0, with no library call, so that loops over it vectorise."""
    x = -min(r, 40.0) / 256
    square = x * x
    even = 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720 + square * (1 / 40320))))
    odd = 1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * (1 / 362880))))
    value = even + x * odd
    for _ in range(8):
        value *= value
    return value


@jit
def add_covariance(
    total: np.ndarray, dot: np.ndarray, cross: float, square: np.ndarray, shape: np.ndarray
) -> None:
    """Add `cross` * `dot`^2 and p(r) exp(-r) to `total`; r^2 is `square`, and p's terms `shape`."""
    a, b, c, d, e = shape
    for i in range(len(total)):
        for j in range(total.shape[1]):
            r = math.sqrt(max(square[i, j], 0.0))
            local = (a + r * (b + r * (c + r * (d + r * e)))) * _decay(r)
            total[i, j] += local + cross * dot[i, j] * dot[i, j]


@jit
def weigh_covariance(
    w: np.ndarray, dot: np.ndarray, square: np.ndarray, shape: np.ndarray, slope: np.ndarray
) -> tuple[float, float]:
    """The sums of w * `dot`^2 and of w * p(r) exp(-r) over the triangle above the diagonal.

    That triangle of `square` is replaced by w times the same function with the terms `slope`.
    """
    a, b, c, d, e = shape
    f, g, h, k, _ = slope
    crossed, local = np.zeros(len(w)), np.zeros(len(w))
    for i in range(len(w)):
        weights, dots, squares = w[i, i + 1 :], dot[i, i + 1 :], square[i, i + 1 :]
        for j in range(len(weights)):
            crossed[j] += weights[j] * dots[j] * dots[j]
        for j in range(len(weights)):
            r = math.sqrt(max(squares[j], 0.0))
            decayed = weights[j] * _decay(r)
            local[j] += (a + r * (b + r * (c + r * (d + r * e)))) * decayed
            squares[j] = (f + r * (g + r * (h + r * k))) * decayed
        square[i, : i + 1] = 0.0
    return crossed.sum(), local.sum()


@jit
def posterior_mean(
    u: np.ndarray,
    patch: np.ndarray,
    trend: np.ndarray,
    quadratic: np.ndarray,
    lengths: np.ndarray,
    stretch: np.ndarray,
    shape: np.ndarray,
    centres: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The mean at each row of `u` (n, d) of the Gaussian process numbered in `patch` (n,).

    All other arrays have a leading axis over the processes. `trend` (3, d) holds the constant and
    the linear and square terms' coefficients, `quadratic` (d, d) or (0, 0) the cross terms'.
    `lengths` (d,) and `stretch` (k, d) map u to the space of `centres` (axes, m).
    """
    count, dimension = u.shape
    axes, size = centres.shape[1:]
    out = np.empty(count)
    for i in range(count):
        p = np.uint64(patch[i])
        total = trend[p, 0, 0]
        for k in range(dimension):
            total += u[i, k] * (trend[p, 1, k] + trend[p, 2, k] * u[i, k])
        for k in range(1, quadratic.shape[1]):
            row = 0.0
            for m in range(k):
                row += quadratic[p, k, m] * u[i, m]
            total += row * u[i, k]
        out[i] = total
    if size == 0:
        return out

    # r^2 = |c|^2 + |v|^2 - 2 c.v is one product an axis, since `centres` holds |c|^2 and -2 c.
    mapped, work = np.zeros(axes), np.empty((_BLOCK, size))
    mapped[0] = 1.0
    for start in range(0, count, _BLOCK):
        block = min(_BLOCK, count - start)
        for b in range(block):
            i = start + b
            p, length = np.uint64(patch[i]), 0.0
            for k in range(dimension):
                mapped[1 + k] = u[i, k] * lengths[p, k]
            for m in range(stretch.shape[1]):
                row = 0.0
                for k in range(dimension):
                    row += stretch[p, m, k] * u[i, k]
                mapped[1 + dimension + m] = row
            for k in range(1, axes):
                length += mapped[k] * mapped[k]
            for j in range(size):
                work[b, j] = length
            for group in range(axes // AXES):
                k = group * AXES
                v0, v1, v2 = mapped[k], mapped[k + 1], mapped[k + 2]
                v3, v4, v5 = mapped[k + 3], mapped[k + 4], mapped[k + 5]
                for j in range(size):
                    first = v0 * centres[p, k, j] + v1 * centres[p, k + 1, j]
                    second = v2 * centres[p, k + 2, j] + v3 * centres[p, k + 3, j]
                    third = work[b, j] + v4 * centres[p, k + 4, j] + v5 * centres[p, k + 5, j]
                    work[b, j] = first + second + third
        for b in range(block):
            p = np.uint64(patch[start + b])
            c2, c3, c4 = shape[p, 2], shape[p, 3], shape[p, 4]
            for j in range(size):
                r = math.sqrt(abs(work[b, j]))
                bump = (1 + r * (1 + r * (c2 + r * (c3 + r * c4)))) * _decay(r)
                work[b, j] = weights[p, j] * bump
        for b in range(block):
            s0 = s1 = s2 = s3 = 0.0
            for group in range(size // 4):
                j = 4 * group
                s0, s1 = s0 + work[b, j], s1 + work[b, j + 1]
                s2, s3 = s2 + work[b, j + 2], s3 + work[b, j + 3]
            out[start + b] += (s0 + s1) + (s2 + s3)
    return out


@jit
def route(u: np.ndarray, axis: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """The leaf of each row of `u` in a complete binary tree stored as a heap."""
    leaf = np.zeros(len(u), np.int64)
    for i in range(len(u)):
        node = 0
        while node < len(axis):
            node = 2 * node + 1 + (u[i, axis[node]] > cut[node])
        leaf[i] = node - len(axis)
    return leaf


@jit
def coordinates(z: np.ndarray, mixing: np.ndarray, table: np.ndarray, reach: float) -> np.ndarray:
    """z mixed by a lower triangle, then looked up in `table` (d, m), which spans ±`reach`.

    An empty `mixing` or `table` is skipped. Past its ends the table goes on as a straight line.
    """
    u = z.copy()
    nodes = table.shape[1]
    for i in range(len(z)):
        for k in range(len(mixing)):
            total = 0.0
            for m in range(k + 1):
                total += mixing[k, m] * z[i, m]
            u[i, k] = total
        for k in range(len(table)):
            place = (u[i, k] + reach) * ((nodes - 1) / (2 * reach))
            node = int(min(max(place, 0.0), nodes - 2.0))
            u[i, k] = table[k, node] + (place - node) * (table[k, node + 1] - table[k, node])
    return u
