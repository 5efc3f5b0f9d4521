"""Independent Metropolis chains on the multicanonical law p(z) / Θ(y), and their counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from hpcmmc.sampling import step
from hpcmmc.tuning import TUNING

GROUPS = 64  # sets of chains whose differences give the sampling error
FLOOR = -1e305  # below every y: the levels under it are the rungs of `ladder.py`

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Chains:
    """The states of chains `first`, `first` + 1, ..."""

    z: np.ndarray  # (n, d)
    y: np.ndarray
    last_end: np.ndarray  # the levels' end last seen since the bulk: 1, 2, or 0 for none
    first: int = 0

    @staticmethod
    def at(z: np.ndarray, y: np.ndarray) -> Chains:
        return Chains(z, y, np.zeros(len(y), np.int64))

    def share(self, part: int, parts: int) -> Chains:
        """A copy of one of `parts` nearly equal runs of chains."""
        start, stop = (len(self.y) * k // parts for k in (part, part + 1))
        arrays = (self.z, self.y, self.last_end)
        z, y, last_end = (array[start:stop].copy() for array in arrays)
        return Chains(z, y, last_end, self.first + start)

    @staticmethod
    def join(parts: list[Chains]) -> Chains:
        columns = zip(*((part.z, part.y, part.last_end) for part in parts), strict=True)
        z, y, last_end = map(np.concatenate, columns)
        return Chains(z, y, last_end)


@dataclass(frozen=True)
class Levels:
    """Levels of y with their weights Θ. The last entry of `log_theta` is for failed runs."""

    edges: np.ndarray  # (L - 1,)
    log_theta: np.ndarray  # (L + 1,)

    def level(self, y: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self.edges, y, side="right")
        return np.where(np.isnan(y), len(self.edges) + 1, found)

    @property
    def of_y(self) -> Levels:
        """Without any rungs."""
        rungs = int(np.sum(self.edges <= FLOOR))
        return Levels(self.edges[rungs:], self.log_theta[rungs:])

    def cell_levels(self, grid: np.ndarray) -> np.ndarray:
        """The level of each column of a Distribution whose grid holds these edges."""
        return self.level(np.concatenate([[-np.inf], grid, [np.nan]]))


@dataclass(frozen=True)
class Moves:
    """The kinds of proposal, taken in turn, and their settings (see `step.propose`)."""

    cycle: tuple[int, ...]
    smallest: float
    directions: np.ndarray  # (k, d) unit vectors

    @staticmethod
    def along(cycle: tuple[int, ...], smallest: float, lines: np.ndarray) -> Moves:
        """With the directions of those `lines` that have one, and the diagonal."""
        lines = np.vstack([lines, np.ones(lines.shape[1])])
        lengths = np.linalg.norm(lines, axis=1)
        usable = np.isfinite(lengths) & (lengths > 1e-9)
        return Moves(cycle, smallest, lines[usable] / lengths[usable, None])


@dataclass(frozen=True)
class Counts:
    """Integer counts of some steps; those of different ranks or times add."""

    visits: np.ndarray  # (GROUPS, cells)
    flow: np.ndarray  # (levels, levels)
    net: np.ndarray  # (GROUPS, levels)
    local: np.ndarray  # (levels, 2): PCN or WALK proposals made and accepted
    trips: np.ndarray  # (3,): entries 1 and 2 count returns from the low and the high end

    @staticmethod
    def empty(levels: Levels, grid: np.ndarray) -> Counts:
        n = len(levels.log_theta)
        shapes = (GROUPS, len(grid) + 2), (n, n), (GROUPS, n), (n, 2), (3,)
        return Counts(*(np.zeros(shape, np.int64) for shape in shapes))

    def plus(self, other: Counts, reduce: Function = np.asarray) -> Counts:
        """These counts and `reduce` of each array of the other."""
        names = [field.name for field in fields(self)]
        return Counts(*(getattr(self, name) + reduce(getattr(other, name)) for name in names))

    @property
    def steps(self) -> int:
        return int(self.visits.sum())


@dataclass(frozen=True)
class Target:
    """The law that the chains sample, and the cells that they are counted in."""

    levels: Levels
    grid: np.ndarray
    moves: Moves


def groups_of(chains: np.ndarray, total: int, now: int) -> np.ndarray:
    """The group that each of these chains, out of `total`, counts for at step `now`."""
    return (chains + (total * (now // TUNING.stretch) if total < TUNING.few_chains else 0)) % GROUPS


def advance(
    chains: Chains,
    target: Target,
    model: Function,
    log_density: Function | None,
    key: int,
    steps: range,
    total: int,
    counts: Counts,
    last_active: int | None = None,
) -> None:
    """Take `steps` in place, counting into `counts`.

    `model` maps proposals (m, d) to y and is called once a step. `total` is the number of chains
    over all ranks; only the first `last_active` of them take the last step.
    """
    levels = target.levels
    grid = target.grid
    moves = target.moves
    z = chains.z
    y = chains.y
    last_end = chains.last_end
    level = levels.cell_levels(grid)
    headroom = (levels.log_theta - levels.log_theta.min())[level]
    zone = _zones(levels)[level]
    cell = step.locate(grid, y)
    numbers = chains.first + np.arange(len(y))
    proposal = np.empty_like(z)
    log_ratio = np.empty(len(y))
    dice = np.empty((len(y), 2))
    asked = np.empty(len(y), np.int64)
    unused = np.zeros_like(counts.local)
    for now in steps:
        if now == steps.start or now % TUNING.stretch == 0:
            group = groups_of(numbers, total, now)
        if now == steps[-1] and last_active is not None:
            cell = cell[: max(last_active - chains.first, 0)]
        kind = moves.cycle[now % len(moves.cycle)]
        settings = chains.first, key, now, moves.smallest, moves.directions
        step.propose(kind, z, *settings, proposal, log_ratio, dice)
        if log_density is not None and len(y):
            _weigh_by_density(log_density, kind, z, proposal, log_ratio, dice)
        count = step.screen(proposal, log_ratio, cell, headroom, asked)
        proposed = asked, proposal, model(proposal[:count]), log_ratio, dice
        flows = counts.flow, counts.net, counts.local if kind in (step.PCN, step.WALK) else unused
        step.accept(z, y, cell, group, *proposed, grid, level, levels.log_theta, *flows)
        step.count_visits(cell, group, zone, last_end, counts.visits, counts.trips)


def _weigh_by_density(
    log_density: Function,
    kind: int,
    z: np.ndarray,
    proposal: np.ndarray,
    log_ratio: np.ndarray,
    dice: np.ndarray,
) -> None:
    """Turn ratios under the normal law into ratios under `log_density`.

    A random walk must first pass a Metropolis stage on the density alone, which spares its y.
    """
    log_ratio += log_density(proposal) - log_density(z)
    log_ratio += 0.5 * ((proposal**2).sum(axis=1) - (z**2).sum(axis=1))
    if kind == step.WALK:
        log_ratio[:] = np.where(np.log(dice[:, 1]) < log_ratio, 0.0, -np.inf)


def _zones(levels: Levels) -> np.ndarray:
    """For each level: 0 in the bulk, 1 and 2 near the low and the high end, else -1."""
    log_theta = levels.log_theta[:-1]
    zone = np.full(len(levels.log_theta), -1)
    zone[:-1][log_theta > log_theta.max() - 2] = 0
    low = zone[-len(levels.of_y.log_theta) :][:3]
    low[low < 0] = 1
    zone[-4:-1][zone[-4:-1] < 0] = 2
    zone[-1] = -1
    return zone


def has_mixed(counts: Counts, levels: Levels, trips: int) -> bool:
    """Whether chains came back to the bulk `trips` times from each end that was visited."""
    tried = np.bincount(_zones(levels) + 1, counts.local[:, 0], minlength=4)[2:]
    matters = tried > TUNING.end_that_matters * counts.local[:, 0].sum()
    return bool(np.all(counts.trips[1:][matters] >= trips))


def least_acceptance(counts: Counts) -> float:
    """Of the local moves, in the hardest level; NaN if too few were made."""
    tried, accepted = counts.local.T
    often = tried >= 100
    return float((accepted[often] / tried[often]).min()) if often.any() else np.nan


def tuned_smallest(counts: Counts, smallest: float) -> float:
    """The least step size to use next, so that chains keep moving in the hardest level."""
    if np.isnan(worst := least_acceptance(counts)):
        return smallest
    poor, fair, good = TUNING.acceptance_marks
    factor = TUNING.step_factors[sum([worst >= poor, worst >= fair, worst > good])]
    return float(np.clip(smallest * factor, 1e-7, TUNING.smallest_step_at_most))
