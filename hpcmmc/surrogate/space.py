"""The coordinates of the inputs in which a model is fitted."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import ndtr

from hpcmmc.laws.copula import Copula
from hpcmmc.laws.steps import Steps
from hpcmmc.sampling.lookup import interpolate
from hpcmmc.surrogate.kriging import predict
from hpcmmc.surrogate.move import Move
from hpcmmc.tuning import TUNING

Map = Callable[[np.ndarray], np.ndarray]
_REACH = 28.0  # scores that the table covers: a tail of 1e-100 starts at 21.3
_FURTHEST = 1e5  # standardised values: the fourth power of one still leaves a kernel its digits
_HALVINGS = 36  # of a step of the table: it then nears the last digits of a score
_EVEN = 1 / (ndtr(1) - 1 / 2)  # a design input's coordinate, over its share of the span
_NONE = np.zeros((0, 0))


@dataclass(frozen=True)
class Space:
    """Two kinds of coordinates: each input's own normal score, or its standardised value.

    A model is often simple in one and not in the other: a product of lognormals in the first, a sum
    in the second. The values come from a table, since a law's quantiles are too slow for a step.
    """

    copula: Copula
    table: np.ndarray  # empty where the two kinds are the same, or the values are too wild to use
    stairs: Mapping[int, Steps] = field(default_factory=dict)  # by column, of the discrete inputs
    # Scores and values, by column, of those whose values jump or turn within a step of the table.
    sharp: Mapping[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    designs: tuple[int, ...] = ()  # the columns of design inputs, whose scores mean nothing
    move: Move | None = None  # if the points that it is given are of another law

    @staticmethod
    def of(
        dimension: int,
        copula: Copula | None,
        marginals: Map,
        stairs: Mapping[int, Steps] | None = None,
        designs: tuple[int, ...] = (),
    ) -> Space:
        scores = np.linspace(-_REACH, _REACH, 11_201)
        table = marginals(np.repeat(scores[:, None], dimension, axis=1)).T
        low, middle, high, far_low, far_high = table[
            :, np.searchsorted(scores, [-1, 0, 1, -5, 5])
        ].T
        for column in np.flatnonzero(low == high):  # a discrete input that seldom leaves its median
            gaps = np.abs(table[column] - middle[column])
            high[column] += gaps[gaps > 0].min()
        unit = (high - low) / 2
        table = (table - middle[:, None]) / unit[:, None]
        wild = (far_high - far_low) / (high - low) > TUNING.wild_input
        table[wild] = scores
        same = np.allclose(np.diff(table), np.diff(table)[:, :1], rtol=1e-4)
        table = _NONE if same else np.ascontiguousarray(np.clip(table, -_FURTHEST, _FURTHEST))

        def column_at(column: int, at: np.ndarray) -> np.ndarray:
            found = marginals(np.repeat(at[:, None], dimension, axis=1))[:, column]
            return (found - middle[column]) / unit[column]

        continuous = [column for column in range(len(table)) if column not in (stairs or {})]
        finer = {k: _refined(scores, table[k], partial(column_at, k)) for k in continuous}
        sharp = {column: found for column, found in finer.items() if len(found[0]) > len(scores)}
        return Space(copula or Copula(), table, stairs or {}, sharp, designs)

    def coordinates(self, z: np.ndarray, physical: bool) -> np.ndarray:
        u = self._of_own_law(self.move(z) if self.move else z, physical)
        if self.designs and not physical:
            u = u.copy()
            u[:, self.designs] = _EVEN * (ndtr(u[:, self.designs]) - 1 / 2)
        return u

    def _of_own_law(self, z: np.ndarray, physical: bool) -> np.ndarray:
        z = self.copula.by_others(z)
        mixing = _NONE if self.copula.mixing is None else self.copula.mixing
        if not physical and len(mixing) == 0 and not self.stairs:
            return z
        if not (self.stairs or self.sharp):
            return predict.coordinates(z, mixing, self.table if physical else _NONE, _REACH)
        w = predict.coordinates(z, mixing, _NONE, _REACH)
        for column, steps in self.stairs.items():  # one point stands for all the scores of a value
            w[:, column] = steps.snapped(w[:, column])
        if not physical:
            return w
        u = predict.coordinates(w, _NONE, self.table, _REACH)
        for column, (scores, values) in self.sharp.items():
            u[:, column] = interpolate(w[:, column].copy(), scores, values)
        return u

    def slopes(self, z: np.ndarray, physical: bool) -> np.ndarray | float:
        """Of each coordinate, by its input's own score."""
        if not (physical or self.designs):
            return 1.0
        w = self._of_own_law(z, False)
        step = 2 * _REACH / (self.table.shape[1] - 1)
        low, high = (predict.coordinates(w + s, _NONE, self.table, _REACH) for s in (-step, step))
        slopes = (high - low) / (2 * step)
        slopes[:, list(self.stairs)] = 1
        if not physical:
            slopes[:, ~np.isin(range(w.shape[1]), self.designs)] = 1
        return slopes


def _refined(scores: np.ndarray, values: np.ndarray, exact: Map) -> tuple[np.ndarray, np.ndarray]:
    """With steps halved for as long as the slope changes much from one to the next.

    Between two modes of an input's law, a line would put values where the law has none.
    """
    for _ in range(_HALVINGS):
        slopes = np.diff(values) / np.diff(scores)
        widths = np.minimum(np.diff(scores)[1:], np.diff(scores)[:-1])
        turns = np.abs(np.diff(slopes)) > np.minimum(slopes[1:], slopes[:-1]) / 4 + 1e-4 / widths
        turns &= (np.abs(values[2:]) < _FURTHEST) & (np.abs(values[:-2]) < _FURTHEST)
        steps = np.flatnonzero(np.append(turns, False) | np.append(False, turns))
        if len(steps) == 0:
            break
        middles = (scores[steps] + scores[steps + 1]) / 2
        scores = np.insert(scores, steps + 1, middles)
        values = np.insert(values, steps + 1, exact(middles))
    return scores, values
