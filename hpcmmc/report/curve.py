"""One distribution function on the fine grid, and its values between the grid's edges.

What is interpolated is log(P(below) / P(above)): nearly straight in either tail, and so a parabola
within each cell. Every sum starts from the near end, so 1e-20 is as accurate as 0.5.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import expit


class Curve:
    """The law of the runs that succeed, from one row of masses of a Distribution."""

    def __init__(self, grid: np.ndarray, row: np.ndarray):
        self.grid = grid
        self.row = row
        self.mass = row[1:-2]
        self.failed = row[-1]
        self.below = np.cumsum(row[:-2])  # P(y < edge)
        self.above = np.cumsum(row[-2:0:-1])[::-1]  # P(y >= edge)
        self.total = self.below[0] + self.above[0]

    @cached_property
    def width(self) -> np.ndarray:
        return np.diff(self.grid)

    @cached_property
    def is_point(self) -> np.ndarray:
        """The cells that hold one float only: atoms, and the places of thresholds."""
        return self.grid[1:] == np.nextafter(self.grid[:-1], np.inf)

    @cached_property
    def rise(self) -> np.ndarray:
        """Each cell's gain in log-odds; 0 where it has none, as in the first and last cell seen."""
        with np.errstate(all="ignore"):
            rise = np.log1p(self.mass / self.below[:-1]) + np.log1p(self.mass / self.above[1:])
        usable = (self.below[:-1] > 0) & (self.above[1:] > 0) & (self.mass > 0) & (rise < 500)
        return np.where(usable, rise, 0.0)

    @cached_property
    def _kinks(self) -> np.ndarray:
        """The relative change in the log-odds' slope at each cell's two ends, from -1 to 1."""
        # A neighbour may be a sliver that no sample hit, so look as far as the cell is wide.
        starts, ends = self.grid[:-1], self.grid[1:]
        with np.errstate(all="ignore"):
            log_odds = np.log(self.below) - np.log(self.above)
            before = log_odds[:-1] - np.interp(starts - self.width, self.grid, log_odds)
            after = np.interp(ends + self.width, self.grid, log_odds) - log_odds[1:]
        before = np.where(starts - self.grid[0] < 0.99 * self.width, self.rise, before)
        after = np.where(self.grid[-1] - ends < 0.99 * self.width, self.rise, after)
        rises = np.array([before, self.rise, after])
        rises = np.where(np.isfinite(rises) & (rises > 0), rises, 0.0)
        total = rises[1:] + rises[:-1]
        return np.divide(np.diff(rises, axis=0), total, out=np.ones_like(total), where=total > 0)

    @cached_property
    def roughness(self) -> np.ndarray:
        """From 0 where the log-odds run straight through a cell, to 1 where nothing is known."""
        return np.where(self.is_point, 0.0, np.abs(self._kinks).max(axis=0))

    @cached_property
    def _bend(self) -> np.ndarray:
        """At the place t in a cell, the log-odds have made t + bend t (t - 1) of their rise."""
        first, second = self._kinks
        # The harmonic mean follows the smoother side, so a true kink bends no neighbour.
        smooth = first * second > 0
        return np.divide(2 * first * second, first + second, out=0 * first, where=smooth)

    def locate(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each y, and how far through it y lies. Beyond the grid, its nearest end."""
        y = np.clip(y, self.grid[0], self.grid[-1])
        cell = np.minimum(np.searchsorted(self.grid, y, side="right"), len(self.mass)) - 1
        return cell, (y - self.grid[cell]) / self.width[cell]

    def shares(self, cell: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares of a cell's mass that lie before and after a place in it."""
        rise, start = self.rise[cell], self.below[cell]
        made = place + self._bend[cell] * place * (place - 1)
        with np.errstate(all="ignore"):
            log_odds = np.log(start) - np.log(self.above[cell]) + rise * made
            before = start * np.expm1(rise * made) * expit(-log_odds)
            after = self.above[cell + 1] * np.expm1(rise * (1 - made)) * expit(log_odds)
        curved = (rise > 0) & (before + after > 0)
        before, after = np.where(curved, before, place), np.where(curved, after, 1 - place)
        return before / (before + after), after / (before + after)

    def split(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y >= y)."""
        cell, place = self.locate(y)
        before, after = self.shares(cell, place)
        mass = self.mass[cell]
        return self.below[cell] + before * mass, self.above[cell + 1] + after * mass

    def after(self, y: np.ndarray) -> np.ndarray:
        """Where to `split` for P(Y <= y) and P(Y > y): past the atom at y, if there may be one."""
        return np.where(self.is_point[self.locate(y)[0]], np.nextafter(y, np.inf), y)

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """P(low <= Y < high)."""
        (below_low, above_low), (below_high, above_high) = self.split(low), self.split(high)
        return np.where(below_high < above_low, below_high - below_low, above_low - above_high)

    def quantile(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """The least y with mass `below` at or under it and `above` over it. The lesser is used."""
        # A replicate's masses may dip under zero, so its sums need not be sorted.
        from_below = np.searchsorted(np.maximum.accumulate(self.below), below)
        from_above = np.searchsorted(np.maximum.accumulate(-self.above), -above)
        lower = below <= above
        cell = np.clip(np.where(lower, from_below, from_above), 1, len(self.mass)) - 1
        start, end, rise = self.below[cell], self.above[cell + 1], self.rise[cell]
        with np.errstate(all="ignore"):
            straight = (
                np.where(lower, below - start, end + self.mass[cell] - above) / self.mass[cell]
            )
            made = (np.log(below / start) - np.log(above / self.above[cell])) / rise
            bend = self._bend[cell]
            curved = 2 * made / (1 - bend + np.sqrt((1 - bend) ** 2 + 4 * bend * made))
        place = np.where((rise > 0) & np.isfinite(curved), curved, straight)
        place = np.where(self.is_point[cell], 0.0, np.clip(np.nan_to_num(place), 0, 1))
        return self.grid[cell] + place * self.width[cell]
