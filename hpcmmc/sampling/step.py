"""The compiled Metropolis step: propose, screen, and, once y is known, accept and count.

A chain's random numbers are a hash of (key, chain, step), so they depend neither on the rank that
holds the chain nor on where a job was stopped.

The preconditioned Crank-Nicolson move is that of Cotter, Roberts, Stuart and White, Statist. Sci.
28 (2013). The flows take the acceptance probability of Barker, Aust. J. Phys. 18 (1965).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpcmmc.support.compiled import inner, jit

PCN, STRETCH, SHIFT, WALK, FRESH = range(5)
FLOW_UNIT = 2**20  # flows are summed as integers, which no order of summation can change
HOPELESS = -14.0  # a proposal whose log acceptance cannot exceed this is not worth a y

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BASE = 3.6541528853610088  # where the tail starts in a ziggurat of 256 layers


def _ziggurat() -> np.ndarray:
    """The widths of 256 layers of equal area that cover exp(-x^2 / 2), then 0."""
    height = math.exp(-0.5 * _BASE**2)
    area = _BASE * height + math.sqrt(math.pi / 2) * math.erfc(_BASE / math.sqrt(2))
    widths = [area / height, _BASE]
    for _ in range(254):
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()


@inner
def _scramble(x: Any) -> Any:
    """SplitMix64's output function."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inner
def _unit(bits: Any) -> float:
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def _uniform(state: Any) -> tuple[float, Any]:
    state += _GOLDEN
    return _unit(_scramble(state)), state


@inner
def _try_normal(state: Any) -> tuple[float, Any, Any]:
    state += _GOLDEN
    bits = _scramble(state)
    layer = np.int64(bits & np.uint64(255))
    return (2 * _unit(bits) - 1) * _WIDTHS[layer], layer, state


@inner
def _normal(state: Any) -> tuple[float, Any]:
    """Marsaglia and Tsang's ziggurat. The rare case is apart, so that this is inlined."""
    x, layer, state = _try_normal(state)
    if abs(x) < _WIDTHS[layer + 1]:
        return x, state
    return _rare_normal(x, layer, state)


@inner
def _rare_normal(x: float, layer: int, state: Any) -> tuple[float, Any]:
    while abs(x) >= _WIDTHS[layer + 1]:
        while layer == 0:
            first, state = _uniform(state)
            second, state = _uniform(state)
            excess = -math.log(first) / _BASE
            if -2 * math.log(second) > excess * excess:
                return math.copysign(_BASE + excess, x), state
        low = math.exp(-0.5 * _WIDTHS[layer] ** 2)
        high = math.exp(-0.5 * _WIDTHS[layer + 1] ** 2)
        share, state = _uniform(state)
        if low + share * (high - low) < math.exp(-0.5 * x * x):
            break
        x, layer, state = _try_normal(state)
    return x, state


@jit
def propose(
    kind: int,
    z: np.ndarray,
    first: int,
    key: int,
    step: int,
    smallest: float,
    directions: np.ndarray,
    proposal: np.ndarray,
    log_ratio: np.ndarray,
    dice: np.ndarray,
) -> None:
    """Fill `proposal` (n, d) for chains `first`, `first` + 1, ... and `dice` (n, 2) with uniforms.

    `log_ratio` gets the log Metropolis-Hastings ratio under the standard normal law. PCN is
    preconditioned Crank-Nicolson and WALK a random walk, with sizes log-uniform from `smallest`.
    STRETCH scales z and SHIFT slides it along one of `directions`: in a tail the change in density
    cancels the change in Θ, so these two cross many decades of probability at once.
    """
    count, dimension = z.shape
    stream = _scramble(_scramble(np.uint64(key)) + np.uint64(step) * _GOLDEN)
    log_smallest = math.log(smallest)
    for i in range(count):
        state = _scramble(stream + np.uint64(first + i) * _GOLDEN)
        dice[i, 0], state = _uniform(state)
        dice[i, 1], state = _uniform(state)
        pick, state = _uniform(state)
        ratio = 0.0
        if kind == STRETCH:
            noise, state = _normal(state)
            log_scale = noise * (0.3 + pick) / math.sqrt(dimension + 3.0)
            scale = math.exp(log_scale)
            ratio = dimension * log_scale
            for k in range(dimension):
                proposal[i, k] = scale * z[i, k]
        elif kind == SHIFT:
            noise, state = _normal(state)
            row = int(pick * len(directions))
            for k in range(dimension):
                proposal[i, k] = z[i, k] + 2.5 * noise * directions[row, k]
        else:
            size = 1.0 if kind == FRESH else math.exp(pick * log_smallest)
            keep = math.sqrt(1 - size * size)
            if kind == WALK:
                size, keep = size * 4 / math.sqrt(dimension), 1.0
            for k in range(dimension):
                noise, state = _normal(state)
                proposal[i, k] = keep * z[i, k] + size * noise
        if kind != PCN and kind != FRESH:
            for k in range(dimension):
                ratio += 0.5 * (z[i, k] ** 2 - proposal[i, k] ** 2)
        log_ratio[i] = ratio


@jit
def screen(
    proposal: np.ndarray,
    log_ratio: np.ndarray,
    cell: np.ndarray,
    headroom: np.ndarray,
    asked: np.ndarray,
) -> int:
    """Move the proposals that need a y to the top of `proposal`, and return how many they are.

    `headroom` is, for each cell, the most that Θ can add to the log acceptance of a move from it.
    `asked` gets each remaining proposal's chain.
    """
    count = 0
    for i in range(len(cell)):
        if log_ratio[i] + headroom[cell[i]] > HOPELESS:
            if count < i:
                for k in range(proposal.shape[1]):
                    proposal[count, k] = proposal[i, k]
            asked[count] = i
            count += 1
    return count


@jit
def locate(grid: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each y's column in a Distribution: 0 below the grid, and the last one for NaN."""
    cell = np.zeros(len(y), np.int64)
    span = len(grid)
    while span > 1:  # all searches halve together, so that no branch depends on the data
        half = span // 2
        for i in range(len(y)):
            cell[i] += half * (grid[np.uint64(cell[i] + half)] <= y[i])
        span -= half
    for i in range(len(y)):
        last = span > 0 and grid[cell[i]] <= y[i]
        cell[i] = len(grid) + 1 if np.isnan(y[i]) else cell[i] + last
    return cell


@jit
def accept(
    z: np.ndarray,
    y: np.ndarray,
    cell: np.ndarray,
    group: np.ndarray,
    asked: np.ndarray,
    proposal: np.ndarray,
    proposed_y: np.ndarray,
    log_ratio: np.ndarray,
    dice: np.ndarray,
    grid: np.ndarray,
    level: np.ndarray,
    log_theta: np.ndarray,
    flow: np.ndarray,
    net: np.ndarray,
    local: np.ndarray,
) -> None:
    """Decide the proposals of the chains `asked`, moving `z`, `y` and `cell` in place.

    Accepted or not, a proposal adds Barker's acceptance probability to `flow[from, to]`, and to its
    group's `net` outflow. `local[level]` counts proposals and acceptances.
    """
    proposed_cell = locate(grid, proposed_y)
    for j in range(len(proposed_y)):
        i = asked[j]
        here, there = level[cell[i]], level[proposed_cell[j]]
        odds = math.exp(min(log_ratio[i] + log_theta[here] - log_theta[there], 40.0))
        amount = np.int64(FLOW_UNIT * odds / (1 + odds) + 0.5)
        flow[here, there] += amount
        net[group[i], here] += amount
        net[group[i], there] -= amount
        local[here, 0] += 1
        if dice[i, 0] < odds:
            local[here, 1] += 1
            y[i], cell[i] = proposed_y[j], proposed_cell[j]
            for k in range(z.shape[1]):
                z[i, k] = proposal[j, k]


@jit
def count_visits(
    cell: np.ndarray,
    group: np.ndarray,
    zone: np.ndarray,
    last_end: np.ndarray,
    visits: np.ndarray,
    trips: np.ndarray,
) -> None:
    """Count where the chains are, and each return to the bulk from an end of the levels.

    `zone` gives each cell 0 for the bulk, 1 or 2 for an end, and -1 for the rest.
    """
    for i in range(len(cell)):
        visits[group[i], cell[i]] += 1
        now = zone[cell[i]]
        if now == 0:
            trips[last_end[i]] += 1
        if now >= 0:
            last_end[i] = now
