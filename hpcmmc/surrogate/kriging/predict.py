"""The compiled parts of fitting and prediction. Each point's result is independent of its batch."""

from __future__ import annotations

import math

import numpy as np

from hpcmmc.support.compiled import inner, jit

_LANES = 32  # terms are padded to a multiple of this, so that their sum folds evenly


@inner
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
) -> tuple[np.ndarray, np.ndarray]:
    """Partial sums of w * `dot`^2 and of w * p(r) exp(-r) over the triangle above the diagonal.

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
        for j in range(i + 1):
            square[i, j] = 0.0
    return crossed, local


@jit
def matern(squares: np.ndarray, shape: np.ndarray) -> None:
    """Replace each r^2 by p(r) exp(-r)."""
    c2, c3, c4 = shape[2], shape[3], shape[4]
    for j in range(len(squares)):
        r = math.sqrt(abs(squares[j]))
        squares[j] = (1 + r * (1 + r * (c2 + r * (c3 + r * c4)))) * _decay(r)


@jit
def matern_single(squares: np.ndarray, shape: np.ndarray) -> None:
    """`matern` in single precision, to 2e-6."""
    single = np.float32
    c2, c3, c4, one = shape[2], shape[3], shape[4], single(1)
    for j in range(len(squares)):
        r = np.sqrt(min(abs(squares[j]), single(576)))
        x = r * single(-1 / 16)
        square = x * x
        even = single(1 / 2) + square * (single(1 / 24) + square * single(1 / 720))
        odd = one + square * (single(1 / 6) + square * single(1 / 120))
        decay = one + (square * even + x * odd)
        for _ in range(4):
            decay *= decay
        squares[j] = (one + r * (one + r * (c2 + r * (c3 + r * c4)))) * decay


@inner
def _sum(terms: np.ndarray) -> float:
    """By folding `terms` in place: a fixed order that vectorises."""
    size = len(terms)
    while size % 2 == 0 and size > 16:
        size //= 2
        first, second = terms[:size], terms[size : 2 * size]
        for j in range(size):
            first[j] += second[j]
    total = 0.0
    for j in range(size):
        total += terms[j]
    return total


@jit
def isotropic(
    dot: np.ndarray, rows: np.ndarray, columns: np.ndarray, terms: np.ndarray, shape: np.ndarray
) -> None:
    """Turn the products of points, whose squares are `rows` and `columns`, into covariances.

    `terms` has the variances of the constant, linear and cross terms, and the squared rate.
    """
    offset, linear, cross, rate = terms
    a, b, c, d, e = shape
    for i in range(len(dot)):
        for j in range(dot.shape[1]):
            product = np.float64(dot[i, j])
            r = math.sqrt(max(rate * (rows[i] + columns[j] - 2 * product), 0.0))
            local = (a + r * (b + r * (c + r * (d + r * e)))) * _decay(r)
            dot[i, j] = offset + product * (linear + cross * product) + local


@jit
def carry(
    u: np.ndarray, v: np.ndarray, trend: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the trend at each row of `u`, plus c + g · (v - m); `sums` has c, g and m."""
    dimension = u.shape[1]
    terms = np.zeros(-(-dimension // _LANES) * _LANES)
    for i in range(len(u)):
        slopes, centre = sums[i, 1 : 1 + dimension], sums[i, 1 + dimension :]
        for k in range(dimension):
            own = (trend[1, k] + trend[2, k] * u[i, k]) * u[i, k]
            terms[k] = own + slopes[k] * (v[i, k] - centre[k])
        terms[dimension:] = 0.0
        out[i] = trend[0, 0] + sums[i, 0] + _sum(terms)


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


@jit
def look_up(
    x: np.ndarray, y: np.ndarray, knots: np.ndarray, marks: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """`table` (knots, marks), bilinear at the points (x, y).

    It is constant past its `knots`, and runs on straight past its evenly spaced `marks`.
    """
    out = np.empty(len(x))
    per_mark = 1 / (marks[1] - marks[0])
    for i in range(len(x)):
        left, span = 0, len(knots) - 1
        while span > 1:
            half = span // 2
            left += half * (knots[np.uint64(left + half)] <= x[i])
            span -= half
        right = min(left + 1, len(knots) - 1)
        along = min(max((x[i] - knots[left]) / (knots[right] - knots[left] + 1e-300), 0.0), 1.0)
        place = (y[i] - marks[0]) * per_mark
        j = int(min(max(place, 0.0), len(marks) - 2.0))
        first = table[left, j] + along * (table[right, j] - table[left, j])
        second = table[left, j + 1] + along * (table[right, j + 1] - table[left, j + 1])
        out[i] = first + (place - j) * (second - first)
    return out
