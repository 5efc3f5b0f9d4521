"""The likelihood of the observations, on an emulator of each quantity that was observed.

A point is that of y's emulator, then the values ε of the others, and last the v of `ladder.py`. The
residuals are in the point, so the likelihood is as much wider as the surrogates are unsure.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from hpcmmc.estimator.draws import draw
from hpcmmc.estimator.emulator import Emulator, Residuals
from hpcmmc.estimator.residual import interpolation
from hpcmmc.sampling import ladder
from hpcmmc.sampling.chains import FLOOR
from hpcmmc.sampling.weighted_sample import EmpiricalCdf, WeightedSample
from hpcmmc.study.observations import Observed
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.stored import stored
from hpcmmc.tuning import TUNING

_WALL = 1e4  # the misfit past a bound: no v makes up for it, and more of it shows the way back


@stored
@dataclass(frozen=True)
class ObservedFits:
    """What has been learned of the observed quantities other than y."""

    surrogates: tuple[Surrogate, ...]
    values: np.ndarray  # (those, runs) that they have learned
    residuals: tuple[Residuals, ...]
    mixing: np.ndarray  # the lower factor of the correlation among y's residual and theirs


@dataclass(frozen=True)
class Sensor:
    """One observed quantity."""

    observed: Observed
    emulator: Emulator
    runs: np.ndarray  # its values in the runs

    @cached_property
    def unit(self) -> float:
        """A change in it that matters."""
        return min(self.observed.std, float(np.nanstd(self.runs)) / 10 or 1.0)

    def misfit(self, values: np.ndarray) -> np.ndarray:
        """Minus the logarithm of the likelihood, over its peak."""
        seen = self.observed
        values = np.clip(values, *self.emulator.surrogate.limits)
        with np.errstate(over="ignore", invalid="ignore"):
            found = ((values - seen.mean) / seen.std) ** 2 / 2
            if seen.bounds:
                past = np.maximum(seen.above - values, values - seen.below) / self.unit
                found += np.where(
                    (values > seen.above) & (values <= seen.below), 0, _WALL * (1 + past)
                )
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf)

    def blurred(
        self, points: np.ndarray, change: np.ndarray | float, std: np.ndarray
    ) -> np.ndarray:
        """The log of its mean likelihood (k, n), if t moves by `change` with a normal error."""
        seen = self.observed
        points = points.copy()
        points[:, -self.emulator.columns] = 0
        change, std = np.broadcast_arrays(change, np.atleast_2d(std))
        with np.errstate(over="ignore", invalid="ignore"):
            found = self.emulator.changed(points, np.vstack([change - std, change, change + std]))
            low, centre, high = np.split(found.clip(*self.emulator.surrogate.limits), 3)
            width = np.abs(high - low) / 2 + 1e-300
            wider = 1 + (width / seen.std) ** 2
            found = -(((centre - seen.mean) / seen.std) ** 2 / wider + np.log(wider)) / 2
            found += log_ndtr(np.minimum(centre - seen.above, seen.below - centre) / width)
        return np.nan_to_num(found, nan=-_WALL).clip(-_WALL)

    def widths(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of t: the residual's scale at each point's level, and the fit's own deviation there."""
        _, law, _ = self.emulator.parts[-1]
        if law is None:
            return np.zeros(len(points)), np.zeros(len(points))
        s, std = self.emulator.surrogate.regressor.held_out(self.emulator.split(points)[0])
        return law.scale(s), std

    def factors(
        self, points: np.ndarray, weight: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(R, n) on these points' weights, under posterior draws of it and of its residual."""
        emulator = self.emulator
        cdf = EmpiricalCdf.of(emulator(points), weight)
        caution = np.full(len(points), TUNING.sensor_factor)
        draws = draw(emulator, points, caution, self.runs, cdf, rng)
        _, law, _ = emulator.parts[-1]
        change = np.vstack([np.zeros(len(points)), draws.change])
        scale = np.zeros(change.shape)
        if law:
            scale = law.scale(draws.s) * law.widenings(draws.s)[: len(change)]
            change -= law.shift[: len(change)] @ interpolation(draws.s, law.knots).T
            change -= change[0]
        logs = self.blurred(points, change, scale)
        most = TUNING.most_reweighting
        factors = np.exp(np.clip(logs[1:] - logs[0], -most, most))
        # The residual already holds the fit's doubt, so on average the draws must add none.
        return draws.weight * factors / factors.mean(axis=0)


@dataclass(frozen=True)
class Likelihood:
    emulator: Emulator  # of y
    own: Sensor | None  # if y itself was observed
    others: tuple[Sensor, ...]
    mixing: np.ndarray
    slack: float = 0.0  # a shortfall that is let pass, where no point meets the observations

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        return (*self.others, self.own) if self.own else self.others

    @property
    def columns(self) -> int:
        """How many a point has besides those of y's emulator."""
        return sum(sensor.emulator.columns for sensor in self.others) + 1

    def with_emulator(self, emulator: Emulator) -> Likelihood:
        """With the other emulators moved as this one of y is."""
        space = emulator.space
        others = (replace(s, emulator=replace(s.emulator, space=space)) for s in self.others)
        own = self.own and replace(self.own, emulator=emulator)
        return replace(self, emulator=emulator, own=own, others=tuple(others))

    def apart(self, points: np.ndarray) -> list[np.ndarray]:
        """The points as each of `sensors` takes them."""
        cut = points.shape[1] - self.columns
        d = cut - self.emulator.columns
        starts = cut + np.cumsum([0, *(sensor.emulator.columns for sensor in self.others)])
        mixed = np.einsum("nj,ij->ni", points[:, [d, *starts[:-1]]], self.mixing)
        found = [
            np.hstack([points[:, :d], mixed[:, [k]], points[:, starts[k - 1] + 1 : starts[k]]])
            for k in range(1, len(starts))
        ]
        return found + [points[:, :cut]] * bool(self.own)

    def misfit(self, points: np.ndarray, rounded: bool = False) -> np.ndarray:
        return self._misfit_of(self._values(points, rounded))

    def _values(self, points: np.ndarray, rounded: bool) -> list[np.ndarray]:
        each = zip(self.sensors, self.apart(points), strict=True)
        return [sensor.emulator(own, rounded) for sensor, own in each]

    def _misfit_of(self, values: list[np.ndarray]) -> np.ndarray:
        return np.sum([s.misfit(own) for s, own in zip(self.sensors, values, strict=True)], axis=0)

    def __call__(self, points: np.ndarray, rounded: bool = False) -> np.ndarray:
        """y at the points that are accepted, and the height of the others."""
        values = self._values(points, rounded)
        shortfall = self._misfit_of(values) + log_ndtr(points[:, -1]) - self.slack
        found = ladder.heights(shortfall)
        if (accepted := shortfall <= 0).any():
            if self.own:
                y = values[-1][accepted]
            else:
                y = self.emulator(points[accepted, : -self.columns], rounded)
            found[accepted] = np.maximum(y, FLOOR)
        return found

    def factors(self, posterior: WeightedSample, rng: np.random.Generator) -> np.ndarray | float:
        """Those of `Sensor` for all the others. That of y itself is in `assess`."""
        found: np.ndarray | float = 1.0
        for sensor, points in zip(self.others, self.apart(posterior.z), strict=False):
            found = found * sensor.factors(points, posterior.weight, rng)
        return found
