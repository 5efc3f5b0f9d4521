"""A Distribution ready for questions: any statistic with its errors, and how far the run saw."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.estimator.interval import Rule, of_number
from hpcmmc.record import Distribution
from hpcmmc.report.curve import Curve
from hpcmmc.report.estimate import Estimate
from hpcmmc.surrogate.rounding import Rounding

SIDES = ("below", "above")
RESOLVED = 0.4  # the relative sampling error of about six independent draws
DISCRETE = 0.99  # with this share of y on single values, they are its whole law
NEIGHBOURS = 3.5  # steps to each side, whose mass an atom of a rounded y must outweigh


def check_side(side: str) -> None:
    if side not in SIDES:
        raise InputError(f'side is {side!r}; it must be "above" or "below"')


class OutputLaw:
    """The estimate and its replicates. With `errors=False` statistics skip the replicates."""

    def __init__(
        self,
        distribution: Distribution,
        on_failure: str,
        rounding: Rounding | None = None,
        bounds: tuple[float, float] = (-np.inf, np.inf),
        errors: bool = True,
    ):
        self.bounds = bounds  # that y cannot pass
        self.rounding = rounding
        self.distribution = distribution
        self.on_failure = on_failure
        self.errors = errors
        self.grid = distribution.grid
        self.curve = Curve(self.grid, distribution.mass)

    @cached_property
    def _replicates(self) -> list[list[Curve]]:
        sources = (self.distribution.sampling, self.distribution.surrogate)
        return [[Curve(self.grid, row) for row in rows] if self.errors else [] for rows in sources]

    def estimate(
        self, statistic: Callable[[Curve], Any], resolution: Any = 0.0, rule: Rule = of_number
    ) -> Estimate:
        """The statistic of the estimate, with its root mean square change over the replicates."""
        value = np.asarray(statistic(self.curve), dtype=float)
        sampled, drawn = (
            np.reshape([statistic(curve) for curve in curves], (len(curves), *value.shape))
            for curves in self._replicates
        )
        sampling, surrogate = (
            np.hypot.reduce(rows - value, initial=0) / max(len(rows), 1) ** 0.5
            for rows in (sampled, drawn)
        )
        resolution = resolution + np.zeros_like(value)
        low, high = np.array(rule(value, drawn, sampling, resolution))
        return Estimate(value[()], sampling, surrogate, resolution, (low, high))

    def failed(self, curve: Curve, side: str) -> float:
        """The failed runs' mass that counts as lying beyond every y on this side."""
        return curve.failed if self.on_failure == side else 0.0

    @cached_property
    def is_atom(self) -> np.ndarray:
        """The cells of one float, but for those that are only steps of a y with few digits."""
        curve = self.curve
        if self.rounding is None or curve.mass[curve.is_point].sum() >= DISCRETE * curve.total:
            return curve.is_point
        starts, ends = self.grid[:-1], self.grid[1:]
        reach = NEIGHBOURS * self.rounding.step_at(starts)
        beside = np.maximum(
            curve.between(starts - reach, starts), curve.between(ends, ends + reach)
        )
        # By two errors: a step at a bound holds the surrogate's overshoot, which is all error, and
        # one that few samples met may stand out by chance.
        sources = self.distribution.sampling, self.distribution.surrogate
        changes = [(rows[:, 1:-2] - curve.mass) / max(len(rows), 1) ** 0.5 for rows in sources]
        error = np.hypot.reduce(np.vstack(changes), axis=0, initial=0)
        return curve.is_point & ((curve.mass - 2 * error > beside) | (curve.mass == 0))

    @cached_property
    def unseen(self) -> np.ndarray:
        """For each column of y: if empty, the most that its empty stretch may hold; else 0."""
        empty = self.distribution.mass[:-1] == 0
        stretch = np.cumsum(~empty)
        most = np.zeros(stretch[-1] + 1)
        np.maximum.at(most, stretch[empty], self.distribution.unseen[:-1][empty])
        low, high = self.bounds
        possible = (np.append(self.grid, np.inf) > low) & (np.append(-np.inf, self.grid) <= high)
        return np.where(empty & possible, most[stretch], 0.0)

    @cached_property
    def is_held(self) -> np.ndarray:
        """The cells to which the estimate or any replicate gives mass."""
        found = self.distribution
        rows = np.vstack([found.mass, found.sampling, found.surrogate])
        return np.abs(rows[:, 1:-2]).max(axis=0) > 0

    def outer(self, side: str) -> float:
        """The most that may lie beyond the last y seen on this side, failed runs aside."""
        column = 0 if side == "below" else -2
        mass = self.distribution.mass[column]
        sources = (self.distribution.sampling, self.distribution.surrogate)
        variance = sum(np.mean((rows[:, column] - mass) ** 2) for rows in sources if len(rows))
        unseen = self.unseen[0 if side == "below" else -1]
        return float(min(max(mass + 2 * np.sqrt(variance), unseen), 1.0))

    @cached_property
    def floor(self) -> dict[str, float]:
        """For each side, the probability down to which the run has followed that tail.

        Chains often get far beyond `outer`, which must also allow for a mode that none has found.
        """
        floors = {}
        for side, columns in zip(SIDES, (slice(0, -1), slice(-2, None, -1)), strict=True):
            tails = np.cumsum(self.distribution.mass[columns])
            changes = np.cumsum(self.distribution.sampling[:, columns], axis=1) - tails
            error = np.hypot.reduce(changes, axis=0) / max(len(changes), 1) ** 0.5
            resolved = tails[(tails > 0) & (error <= RESOLVED * tails)]
            floors[side] = float(resolved.min(initial=self.outer(side)))
        return floors

    def end(self, side: str) -> float:
        """The last y seen on this side, to the nearest edge of the grid."""
        seen = np.flatnonzero(self.distribution.mass[:-1])
        if len(seen) == 0:
            return float(self.grid[0 if side == "below" else -1])
        edge = seen[0] - 1 if side == "below" else seen[-1]
        return float(self.grid[np.clip(edge, 0, len(self.grid) - 1)])
