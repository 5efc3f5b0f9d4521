"""Stations: the designs at which a study works out its thresholds' probabilities.

Each is the study's fit, sampled again with the design inputs held. They start at the corners of the
span, and further ones go between neighbours whose reliability indices are far apart.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from hpcmmc.estimator.interval import of_probability, reliability_index
from hpcmmc.planner.again import Question
from hpcmmc.record import Distribution
from hpcmmc.state.learner import Errors
from hpcmmc.support.tasks import each
from hpcmmc.surrogate.move import Move
from hpcmmc.tuning import TUNING, Pair

_END = 1e-15  # of the span: the normal score of an end itself is infinite
_TOGETHER = 2  # new stations at a time: each round learns from the last
_LEAST_SHARE = 0.08  # of a gap, from its end, so that a bent curve still narrows it


@dataclass(frozen=True)
class Station:
    place: np.ndarray  # (designs,) from 0 to 1 along each span
    figures: np.ndarray  # (5, thresholds): P, its sampling and surrogate errors, and its interval
    errors: Errors  # its sample is in the study's own z

    @property
    def probability(self) -> np.ndarray:
        return self.figures[0]


@dataclass(frozen=True)
class Survey:
    question: Question  # of each station, but for its move
    columns: tuple[int, ...]  # of the design inputs in z
    above: np.ndarray  # for each threshold, whether its upper side is meant
    on_failure: str
    target: float | None

    def placed(self, known: list[Station], fine: bool, rng: np.random.Generator) -> list[Station]:
        """The `known` stations, and as many more as it takes to find the curve or to draw it."""
        k = len(self.columns)
        if not known:
            known = self._at([*np.array([*product((0.0, 1.0), repeat=k)]), rng.random(k)], rng)
        most = 2**k + k * TUNING.stations[fine]
        while len(known) < most and (places := self._between(known, fine, rng)):
            known = known + self._at(places[: min(_TOGETHER, most - len(known))], rng)
        return known

    def sampled(
        self, known: list[Station], precision: float, rng: np.random.Generator
    ) -> list[Station]:
        """Each anew, with a small sampling error where its probability is asked for."""
        tasks = []
        for station in known:
            near = self._distance(station) < TUNING.station_logs
            asked = np.any(near & (station.probability < TUNING.nearly_sure))
            goal = min(precision, TUNING.station_precision[0])
            goal = goal if asked else TUNING.station_precision[1]
            tasks.append(partial(self._station, station.place, goal, int(rng.integers(2**62))))
        return each(tasks)

    def need(self, station: Station, precision: float) -> np.ndarray:
        """For each threshold, the surrogate's error over what is allowed there.

        Away from what is asked for, an interval need only stay clear of that.
        """
        count = len(self.above)
        relative = station.errors.relative[np.arange(count) + count * self.above]
        distance = self._distance(station)
        outside = np.log1p(relative) / np.maximum(distance / TUNING.station_clearance, precision)
        return np.where(distance > 0, outside, relative / precision)

    def band(self, threshold: int) -> Pair:
        """The probabilities that are asked for."""
        if self.target and threshold == 0:
            return self.target, self.target
        return (np.inf, np.inf) if self.target else (TUNING.curve_depth, 1.0)

    def _distance(self, station: Station) -> np.ndarray:
        """From each threshold's band, in log P. Beside a target, that within its reach is 0."""
        low, high = np.log([self.band(k) for k in range(len(self.above))]).T
        own = np.log(station.probability + 1e-300)
        near = TUNING.station_logs / 2 * bool(self.target)
        return np.maximum(np.maximum(low - own, own - high) - near, 0)

    def _between(
        self, known: list[Station], fine: bool, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """A place in each gap that is too wide, the widest first."""
        places = np.array([station.place for station in known])
        indices = reliability_index(np.array([station.probability for station in known]))
        squares = cdist(places, places, "sqeuclidean")
        found = []
        for i, j in combinations(range(len(known)), 2):
            if np.any(squares[i] + squares[j] < squares[i, j] * (1 - 1e-9)):
                continue  # they are no neighbours: another lies between them
            gaps = [
                (np.sqrt(squares[i, j]) * TUNING.even_stations[fine], rng.uniform(1 / 3, 2 / 3))
            ]
            for k, low, high, step in self._stretches(fine):
                first, last = np.clip(indices[[i, j], k], low, high)
                aim = first + rng.uniform(0.4, 0.6) * (last - first)
                share = (aim - indices[i, k]) / ((indices[j, k] - indices[i, k]) or 1)
                gaps.append((abs(last - first) / step, share))
            gap, share = max(gaps)
            share = np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE)
            if gap > 1 and squares[i, j] > _END:
                found.append((gap, places[i] + share * (places[j] - places[i])))
        return [place for _, place in sorted(found, key=lambda pair: -pair[0])]

    def _stretches(self, fine: bool) -> list[tuple[int, float, float, float]]:
        """A threshold, two reliability indices, and the most that neighbours differ within them."""
        found = []
        if self.target:
            index, reach = -ndtri(self.target), TUNING.target_reach[fine]
            found.append((0, index - reach, index + reach, 1.99 * reach))
        if fine or not self.target:
            low, high = -ndtri([TUNING.nearly_sure, min(TUNING.curve_depth, self.target or 1)])
            found += [(k, low, high, TUNING.index_steps[fine]) for k in range(len(self.above))]
        return found

    def _at(self, places: list[np.ndarray], rng: np.random.Generator) -> list[Station]:
        return each([partial(self._station, at, None, int(rng.integers(2**62))) for at in places])

    def _station(self, place: np.ndarray, precision: float | None, seed: int) -> Station:
        move = Move(dict(zip(self.columns, ndtri(place.clip(_END, 1 - _END)), strict=True)))
        state, errors, *_ = replace(self.question, move=move, precision=precision, seed=seed)()
        assert state.outcome.distribution
        figures = self._figures(state.outcome.distribution, state.events.thresholds)
        sample = replace(errors.sample, z=move(errors.sample.z))
        light = replace(errors.draws, change=errors.draws.change[:0])
        return Station(place, figures, errors._replace(sample=sample, draws=light, doubt=None))

    def _figures(self, law: Distribution, thresholds: np.ndarray) -> np.ndarray:
        inside = (np.append(-np.inf, law.grid)[:, None] > thresholds) == self.above
        failed = np.where(self.above, "above", "below") == self.on_failure
        cells = np.vstack([inside, failed])
        value = law.mass @ cells
        drawn = law.surrogate @ cells
        sampling, surrogate = (
            np.sqrt(np.mean((rows - value) ** 2, axis=0)) for rows in (law.sampling @ cells, drawn)
        )
        unseen = np.max(law.unseen[:-1, None] * inside, axis=0) * (value == 0)
        return np.array(
            [value, sampling, surrogate, *of_probability(value, drawn, sampling, unseen)]
        )
