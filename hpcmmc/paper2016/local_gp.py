"""The local Gaussian process of Wu and Li (2016), fitted afresh at every point that it predicts.

On the n nearest evaluations, y is a quadratic trend by least squares, plus a process of covariance
a exp(-sum_i |z_i - z'_i|^p / l_i). The lengths l are fitted once, and the amplitude a by maximum
likelihood on each neighbourhood. As in the paper, the variance takes the trend as known.
"""

from __future__ import annotations

import math

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address
from scipy import linalg, optimize, special

from hpcmmc.support.compiled import inner, jit
from hpcmmc.support.floats import binary_exponent

POINTS_PER_TERM = 1.4  # the paper's n has this many in two dimensions, and more above
NUGGET = 1e-8  # of the amplitude: lets points coincide
RIDGE = 1e-12  # for each point, on terms of order 1: lets points lie in a plane
UNDETERMINED = 1e7  # a leverage that only the ridge keeps finite
EXACT = 1e-9  # a residual this small beside the range of y is rounding
LENGTH_RANGE = (0.1, 100.0)  # of l^(1/p), in standard deviations of the design
MOST_LENGTH_POINTS = 500
EIGHTFOLD = 3 << 52  # added to a float's bits
BLOCK = 1024  # evaluations: they stay in the cache while every point is set against them


def default_neighbours(dimension: int) -> int:
    """The paper's n, raised in one dimension, where it would leave no residual."""
    terms = (dimension + 1) * (dimension + 2) // 2
    return math.ceil(max(math.sqrt(dimension), POINTS_PER_TERM) * terms)


def trend_terms(points: int, dimension: int) -> int:
    """How many of 1, the z_i, their squares and their products the points can bear."""
    sizes = (1, 1 + dimension, 1 + 2 * dimension, (dimension + 1) * (dimension + 2) // 2)
    return max(size for size in sizes if size == 1 or POINTS_PER_TERM * size <= points)


def fit_lengths(z: np.ndarray, y: np.ndarray, power: int) -> np.ndarray:
    """The l (d,) of greatest likelihood for the first design z (n, d), y (n,), less its trend."""
    z, y = (values[:MOST_LENGTH_POINTS] for values in _finished(z, y))
    count, dimension = z.shape
    if count < 3 or np.ptp(y) == 0 or not np.ptp(z, axis=0).all():
        return np.ones(dimension)
    scale = z.std(axis=0)
    basis = np.empty((trend_terms(count, dimension), count))
    _fill_basis(np.ascontiguousarray(((z - z.mean(axis=0)) / scale).T), basis)
    y = (y - y.mean()) / np.ptp(y)
    residual = y - basis.T @ np.linalg.lstsq(basis.T, y, rcond=None)[0]
    if residual.std() <= EXACT:
        return scale**power
    gaps = np.abs((z[:, None] - z) / scale) ** power

    def cost(log_lengths: np.ndarray) -> tuple[float, np.ndarray]:
        rates = np.exp(-log_lengths)
        kernel = np.exp(-gaps @ rates)
        factor = linalg.cho_factor(kernel + NUGGET * np.eye(count))
        weights = linalg.cho_solve(factor, residual)
        amplitude = residual @ weights / count
        slope = linalg.cho_solve(factor, np.eye(count)) - np.outer(weights, weights) / amplitude
        value = count * np.log(amplitude) + 2 * np.log(factor[0].diagonal()).sum()
        return value, np.tensordot(slope * kernel, gaps) * rates

    low, high = power * np.log(LENGTH_RANGE)
    starts = np.linspace(low, high, 7)[:, None] * np.ones(dimension)
    start = min(starts, key=lambda log_lengths: cost(log_lengths)[0])
    best = optimize.minimize(
        cost, start, jac=True, bounds=[(low, high)] * dimension, options={"maxiter": 60}
    )
    return np.exp(best.x) * scale**power


def predict(
    points: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    lengths: np.ndarray,
    power: int,
    neighbours: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation (m,) at `points` (m, d), from evaluations z (n, d), y (n,).

    Failed runs (NaN) are left out. With fewer than `neighbours` evaluations all are used, under a
    smaller trend if need be. Where they cannot determine the trend, the deviation is infinite.
    """
    z, y = _finished(z, y)
    count = min(neighbours, len(y))
    if count < 2:
        return np.full(len(points), y[0] if count else 0.0), np.full(len(points), np.inf)
    unit = 2.0 ** binary_exponent(y)
    mean, std = _predict(
        np.ascontiguousarray(points, dtype=float),
        np.ascontiguousarray(z, dtype=float),
        np.ascontiguousarray(y / unit, dtype=float),
        np.asarray(lengths, dtype=float) ** (-1 / power),
        power == 2,
        count,
        trend_terms(count, z.shape[1]),
    )
    return mean * unit, std * unit


def misassignment(mean: np.ndarray, std: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The paper's β: the chance that y is not in the bin of `mean`. The outer bins are open."""
    bounds = np.concatenate(([-np.inf], edges, [np.inf]))
    place = np.searchsorted(edges, mean, side="right")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        beta = special.ndtr((bounds[place] - mean) / std)
        beta += special.ndtr((mean - bounds[place + 1]) / std)
    return np.where(np.isfinite(mean + std), np.where(std > 0, beta, 0.0), 1.0)


def _finished(z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(y)
    return (z, y) if known.all() else (z[known], y[known])


def _routine(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """One of SciPy's BLAS or LAPACK routines, linked by name: an address could not be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"hpcmmc_{name}", address)
    return types.ExternalFunction(f"hpcmmc_{name}", types.void(*[types.voidptr] * arguments))


_dsyrk = _routine("blas", "dsyrk", 10)
_dtrsv = _routine("blas", "dtrsv", 8)
_dpotrf = _routine("lapack", "dpotrf", 5)

# Fortran takes its arguments by address, and sees the upper triangle of our arrays as the lower.
_L, _N, _T = (np.array([ord(letter)], dtype=np.uint8) for letter in "LNT")
_ZERO, _ONE, _STRIDE = np.zeros(1), np.ones(1), np.ones(1, dtype=np.int32)


@jit
def _predict(
    points: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    rates: np.ndarray,
    squared: bool,
    n: int,
    terms: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Column n of `local` and `basis` is the point being predicted."""
    dimension, neighbours = z.shape[1], _find_nearest(points, z, n)
    mean, std = np.empty(len(points)), np.empty(len(points))
    local, scaled = np.empty((dimension, n + 1)), np.empty((dimension, n + 1))
    basis, gram = np.empty((terms, n + 1)), np.empty((terms, terms))
    kernel, pairs = np.empty((n + 1, n + 1)), np.empty((2, (n + 1) * (n // 2 + 1)))
    residual, work = np.empty(n), np.empty((2, terms))
    sizes = np.array([n, n + 1, terms, 0], dtype=np.int32)
    size, stride, status = sizes[0:], sizes[1:], sizes[3:]
    for row in range(len(points)):
        nearest = neighbours[row]
        for axis in range(dimension):
            for j in range(n):
                local[axis, j] = z[nearest[j], axis] - points[row, axis]
            local[axis, n] = 0.0
        level, scale = y[nearest[0]], 0.0
        for j in range(n):
            residual[j] = y[nearest[j]] - level
            scale = max(scale, abs(residual[j]))
        for j in range(n if scale > 0 else 0):
            residual[j] /= scale

        _standardise(local, scaled)
        _fill_basis(scaled, basis)
        trend, leverage = _remove_trend(basis, residual, gram, work, sizes)
        shift, variance = 0.0, _dot(residual, residual) / n
        if variance > EXACT**2:  # else the trend is the model here, and the costly part is spared
            _fill_kernel(local, rates, squared, pairs, kernel)
            _dpotrf(_L.ctypes, stride.ctypes, kernel.ctypes, stride.ctypes, status.ctypes)
            _solve(kernel, _N, size, stride, residual)
            for j in range(n):
                shift += kernel[j, n] * residual[j]
            variance = _dot(residual, residual) / n * max(kernel[n, n] ** 2 - NUGGET, 0.0)
        mean[row] = level + scale * (trend + shift)
        std[row] = scale * math.sqrt(variance)
        if not (leverage < UNDETERMINED and math.isfinite(mean[row])) or status[0] != 0:
            mean[row], std[row] = level, np.inf
    return mean, std


@jit
def _find_nearest(points: np.ndarray, z: np.ndarray, n: int) -> np.ndarray:
    """The n nearest rows of z to each point, in order of index; the earlier wins a tie.

    Each point keeps the candidates within its bound, and tightens that whenever they grow many.
    """
    dimension, room = z.shape[1], min(len(z), 2 * n + BLOCK)
    keys = np.empty((len(points), room), dtype=np.int64)
    nearest, counts = np.empty_like(keys), np.zeros(len(points), dtype=np.int64)
    bounds = np.full(len(points), np.inf).view(np.int64)
    block, distances = np.empty((dimension, BLOCK)), np.empty(BLOCK)
    bits = distances.view(np.int64)
    for start in range(0, len(z), BLOCK):
        size = min(BLOCK, len(z) - start)
        for j in range(size):
            for axis in range(dimension):
                block[axis, j] = z[start + j, axis]
        for row in range(len(points)):
            _fill_distances(points[row], block, distances[:size])
            own, indices, count, bound = keys[row], nearest[row], counts[row], bounds[row]
            for j in range(size):
                if bits[j] < bound or count < n:
                    own[count], indices[count] = bits[j], start + j
                    count += 1
            if count > 2 * n or start + size == len(z):
                bounds[row], count = _keep_least(own[:count], indices, n), n
            counts[row] = count
    return nearest


@jit
def _fill_distances(point: np.ndarray, z: np.ndarray, distances: np.ndarray) -> None:
    """Squared, to the first columns of z."""
    odd = len(point) % 2
    along, centre = z[0], point[0]
    for j in range(len(distances)):
        distances[j] = odd * (along[j] - centre) ** 2
    for axis in range(odd, len(point), 2):  # two axes a pass: memory is the limit
        along, centre, across, other = z[axis], point[axis], z[axis + 1], point[axis + 1]
        for j in range(len(distances)):
            distances[j] += (along[j] - centre) ** 2 + (across[j] - other) ** 2


@jit
def _keep_least(keys: np.ndarray, nearest: np.ndarray, n: int) -> int:
    """Move the n least keys, and their indices, to the front in order. Returns a bound on them.

    The bound is found by bisection, since counting vectorises where a heap would branch. Floats
    of one sign sort as their bits do, so halving the bits is bisection on a log scale.
    """
    low, high, kept, within_low, within_high = -1, keys.max(), len(keys), 0, len(keys)
    while within_high > n and low + 1 < high:
        middle, within = max(low + (high - low) // 2, high - EIGHTFOLD), 0
        for j in range(kept):
            within += keys[j] <= middle
        if within < n:
            low, within_low = middle, within
            continue
        high, within_high = middle, within
        if 8 * within < kept:
            _keep(keys, nearest, kept, high)
            kept = within
    _keep(keys, nearest, kept, high)
    ties, kept = n - within_low, 0
    for j in range(within_high if within_high > n else 0):
        ties -= keys[j] == high
        keys[kept], nearest[kept] = keys[j], nearest[j]
        kept += keys[j] < high or ties >= 0
    return high


@jit
def _keep(keys: np.ndarray, indices: np.ndarray, count: int, limit: int) -> None:
    """Of the first `count` entries, move those with keys up to `limit` to the front."""
    kept = 0
    for j in range(count):
        if keys[j] <= limit:
            keys[kept], indices[kept] = keys[j], indices[j]
            kept += 1


@jit
def _standardise(local: np.ndarray, scaled: np.ndarray) -> None:
    """Centre on the neighbours and scale to order 1, which conditions the normal equations."""
    dimension, n = local.shape[0], local.shape[1] - 1
    total = 0.0
    for axis in range(dimension):
        centre = 0.0
        for j in range(n):
            centre += local[axis, j]
        centre /= n
        for j in range(n + 1):
            scaled[axis, j] = local[axis, j] - centre
        total += _dot(scaled[axis, :n], scaled[axis, :n])
    factor = math.sqrt(n * dimension / total) if total > 0 else 1.0
    for axis in range(dimension):
        for j in range(n + 1):
            scaled[axis, j] *= factor


@jit
def _fill_basis(z: np.ndarray, basis: np.ndarray) -> None:
    """The first len(basis) of 1, z_i, z_i z_i, z_i z_(i+1), ... at the columns of z."""
    dimension, count = z.shape
    for j in range(count):
        basis[0, j] = 1.0
    first, gap = 0, 0
    for term in range(1, len(basis)):
        if term <= dimension:
            for j in range(count):
                basis[term, j] = z[term - 1, j]
            continue
        for j in range(count):
            basis[term, j] = z[first, j] * z[first + gap, j]
        first += 1
        if first + gap == dimension:
            first, gap = 0, gap + 1


@jit
def _remove_trend(
    basis: np.ndarray, y: np.ndarray, gram: np.ndarray, work: np.ndarray, sizes: np.ndarray
) -> tuple[float, float]:
    """Take the least-squares fit from y. Returns its value at the point, and the leverage there."""
    n, count, stride, terms, status = len(y), sizes[0:], sizes[1:], sizes[2:], sizes[3:]
    coefficients, at_point = work[0], work[1]
    _dsyrk(
        *(_L.ctypes, _T.ctypes, terms.ctypes, count.ctypes, _ONE.ctypes),
        *(basis.ctypes, stride.ctypes, _ZERO.ctypes, gram.ctypes, terms.ctypes),
    )
    for term in range(len(gram)):
        gram[term, term] += RIDGE * n
        coefficients[term] = _dot(y, basis[term])
        at_point[term] = basis[term, n]
    _dpotrf(_L.ctypes, terms.ctypes, gram.ctypes, terms.ctypes, status.ctypes)
    if status[0] != 0:
        return 0.0, np.inf
    _solve(gram, _N, terms, terms, coefficients)
    _solve(gram, _N, terms, terms, at_point)
    trend = _dot(coefficients, at_point)
    _solve(gram, _T, terms, terms, coefficients)
    for term in range(len(gram)):
        values, coefficient = basis[term], coefficients[term]
        for j in range(n):
            y[j] -= coefficient * values[j]
    return trend, _dot(at_point, at_point)


@jit
def _fill_kernel(
    local: np.ndarray, rates: np.ndarray, squared: bool, pairs: np.ndarray, kernel: np.ndarray
) -> None:
    """The upper triangle of the correlations between the columns of `local`.

    Point i is paired with i + 1, ..., i + n/2 round a ring. That meets every pair in loops of one
    length, which vectorise where a triangle's short rows do not.
    """
    n = local.shape[1]
    half = n // 2
    exponents, ring = pairs[0, : half * n], pairs[1]
    for k in range(len(exponents)):
        exponents[k] = 0.0
    for axis in range(len(local)):
        for i in range(n):
            ring[i] = rates[axis] * local[axis, i]
        for i in range(half):
            ring[n + i] = ring[i]
        for step in range(half):
            sums, others = exponents[step * n :], ring[step + 1 :]
            for i in range(n):
                gap = abs(ring[i] - others[i])
                sums[i] += gap * gap if squared else gap
    for k in range(len(exponents)):
        exponents[k] = _decay(exponents[k])
    for i in range(n):
        kernel[i, i] = 1.0 + NUGGET
        after, before = kernel[i, i + 1 :], kernel[i, i + half + 1 :]
        for step in range(min(half, len(after))):
            after[step] = exponents[step * n + i]
        for k in range(len(before)):
            before[k] = exponents[(n - half - 2 - k) * n + i + half + 1 + k]


@inner
def _decay(t: float) -> float:
    """exp(-t) for t >= 0, to 2e-14 absolute, in arithmetic that vectorises."""
    s = min(t, 40.0) * (-1 / 64)
    value = 1 / 24 + s * (1 / 120 + s * (1 / 720 + s * (1 / 5040 + s * (1 / 40320))))
    value = 1 + s * (1 + s * (1 / 2 + s * (1 / 6 + s * value)))
    for _ in range(6):
        value *= value
    return value


@jit
def _solve(
    factor: np.ndarray, transpose: np.ndarray, size: np.ndarray, stride: np.ndarray, b: np.ndarray
) -> None:
    _dtrsv(
        *(_L.ctypes, transpose.ctypes, _N.ctypes, size.ctypes),
        *(factor.ctypes, stride.ctypes, b.ctypes, _STRIDE.ctypes),
    )


@jit
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total
