"""A weighted sample of the input law that is spread evenly over the decades of y's tails.

Its weights belong to the inputs, so it stays valid when the surrogate changes: it is the map from
which the next ladder is drawn, chains are respread and the surrogate's error is judged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from hpcmmc.atoms import repeats
from hpcmmc.sampling.chains import Chains, Function, Ladder
from hpcmmc.sampling.tables import interpolate


@dataclass(frozen=True)
class Cloud:
    z: np.ndarray  # (n, d)
    y: np.ndarray
    weight: np.ndarray
    group: np.ndarray

    @staticmethod
    def even(z: np.ndarray, y: np.ndarray, group: np.ndarray) -> Cloud:
        return Cloud(z, y, np.ones(len(y)) / max(len(y), 1), group)

    @staticmethod
    def join(parts: list[Cloud]) -> Cloud:
        columns = zip(*((p.z, p.y, p.weight, p.group) for p in parts), strict=True)
        return Cloud(*map(np.concatenate, columns))

    def take(self, rows: np.ndarray) -> Cloud:
        return Cloud(self.z[rows], self.y[rows], self.weight[rows], self.group[rows])

    def weighted(self, ladder: Ladder, masses: np.ndarray) -> Cloud:
        """These visits of chains, with each level's mass shared among its points."""
        level = ladder.level(self.y)
        weight = masses[level] / np.bincount(level)[level]
        return replace(self, weight=weight / weight.sum()).take(weight > 0)

    @cached_property
    def scale(self) -> Scale:
        return Scale.of(self.y, self.weight)

    def atoms(self) -> np.ndarray:
        """The values of y that several inputs share and that hold much of their own tail.

        The many slight ones of a y with few digits are as good as continuous.
        """
        scale = self.scale
        tail = np.minimum(np.cumsum(scale.mass), np.cumsum(scale.mass[::-1])[::-1])
        heavy = scale.mass > np.minimum(0.2 * tail, 0.02)
        return scale.values[heavy & (repeats(self.z, self.y)[1] >= 3)]

    def spread(self, ladder: Ladder, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` rows drawn systematically from the multicanonical law of `ladder`."""
        level = ladder.level(self.y)
        order = np.argsort(level, kind="stable")
        total = np.cumsum((self.weight / np.exp(ladder.log_theta[level]))[order])
        marks = (np.arange(count) + rng.random()) / max(count, 1) * total[-1]
        return rng.permutation(order[np.searchsorted(total, marks)])

    def chains(self, ladder: Ladder, count: int, rng: np.random.Generator) -> Chains:
        rows = self.spread(ladder, count, rng)
        return Chains.at(self.z[rows], self.y[rows])


@dataclass(frozen=True)
class Scale:
    """The distribution function of the finite y of a cloud, as logits."""

    values: np.ndarray  # distinct, increasing
    mass: np.ndarray
    square: np.ndarray  # each value's sum of squared weights

    @staticmethod
    def of(y: np.ndarray, weight: np.ndarray) -> Scale:
        finite = np.isfinite(y)
        values, index = np.unique(y[finite], return_inverse=True)
        weight = weight[finite]
        return Scale(values, np.bincount(index, weight), np.bincount(index, weight**2))

    def mirrored(self) -> Scale:
        return Scale(-self.values[::-1], self.mass[::-1], self.square[::-1])

    @cached_property
    def logits(self) -> np.ndarray:
        """At the middle of each value's mass."""
        below, above = np.cumsum(self.mass), np.cumsum(self.mass[::-1])[::-1]
        return np.log(below - self.mass / 2) - np.log(above - self.mass / 2)

    @cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Knots half a logit apart: between single points the slope would be all noise."""
        marks = np.searchsorted(self.logits, np.arange(self.logits[0], self.logits[-1], 0.5))
        jumps = np.flatnonzero(np.diff(self.logits) > 0.25)
        rows = np.unique(np.concatenate([marks, jumps, jumps + 1, [len(self.values) - 1]]))
        return self.values[rows], self.logits[rows]

    def logit(self, y: np.ndarray) -> np.ndarray:
        return interpolate(np.ravel(y), *self._knots).reshape(np.shape(y))

    def value(self, logit: np.ndarray | float) -> np.ndarray:
        """The quantile: always one of the values."""
        tops = np.cumsum(self.mass)[:-1] / np.cumsum(self.mass[::-1])[::-1][1:]
        return self.values[np.searchsorted(np.log(tops), logit)]

    def between(self, edges: np.ndarray) -> np.ndarray:
        """The masses below, between and above `edges`."""
        index = np.searchsorted(edges, self.values, side="right")
        return np.bincount(index, self.mass, len(edges) + 1)


def widen(
    cloud: Cloud | None,
    ladder: Ladder,
    model: Function,
    log_density: Function | None,
    anchors: np.ndarray,
    count: int,
    floor: float,
    rng: np.random.Generator,
) -> Cloud:
    """Add draws from widened normal laws, and from unit normals about `anchors` (k, d).

    They reach where no chain has been. The weights are the balance heuristic's of multiple
    importance sampling, so the result is a sample of the same input law. Points far rarer than
    `floor` logits are dropped, before the squares of their weights underflow.
    """
    dimension = anchors.shape[1]
    spreads = np.sqrt(1 + np.array([0.0, 3, 5, 7, 10]) ** 2 / dimension)
    centres = np.vstack([np.zeros((len(spreads), dimension)), anchors])
    shares = np.append(np.full(len(spreads), 0.2), np.full(len(anchors), 1 / max(len(anchors), 1)))
    shares /= shares.sum()
    spreads = np.append(spreads, np.ones(len(anchors)))
    part = rng.choice(len(shares), count, p=shares)
    z = centres[part] + spreads[part, None] * rng.standard_normal((count, dimension))
    wide = Cloud.even(z, model(z), np.full(count, -1))
    both = wide if cloud is None else Cloud.join([wide, cloud])

    terms = -0.5 * cdist(both.z, centres, "sqeuclidean") / spreads**2
    log_wide = logsumexp(terms + np.log(shares) - dimension * np.log(spreads), axis=1)
    if log_density is None:
        log_law = -0.5 * (both.z**2).sum(axis=1)
    else:
        log_law = log_density(both.z)
        log_law = log_law - logsumexp((log_law - log_wide)[:count]) + np.log(count)
    density = count * np.exp(np.minimum(log_wide - log_law, 400))
    if cloud is not None:
        per_level = np.zeros(len(ladder.log_theta))
        per_level[ladder.level(cloud.y)] = 1 / cloud.weight
        density += per_level[ladder.level(both.y)]
    weight = 1 / density
    return replace(both, weight=weight / weight.sum()).take(
        weight > np.exp(-2 * floor).clip(1e-150)
    )
