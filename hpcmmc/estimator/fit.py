"""A study's emulator with all that judges it: what further questions are put to.

It holds no code of the user's, so it can be sent to another rank.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from hpcmmc.estimator.draws import Draws, draw
from hpcmmc.estimator.emulator import Emulator
from hpcmmc.estimator.likelihood import Likelihood
from hpcmmc.runs.table import RunTable
from hpcmmc.sampling.weighted_sample import EmpiricalCdf
from hpcmmc.surrogate.move import Move
from hpcmmc.tuning import TUNING


@dataclass(frozen=True)
class Fit:
    emulator: Emulator
    runs: RunTable  # that it has learned, with their z under the study's own law
    calibration: tuple[np.ndarray, np.ndarray]  # values of y, and the factor on a deviation there
    likelihood: Likelihood | None = None

    def under(self, move: Move) -> Fit:
        """For points z of another law."""
        space = replace(self.emulator.space, move=move)
        residuals = self.emulator.residuals
        if space.designs and move.held.keys() >= {*space.designs}:
            designs = ndtr([move.held[column] for column in space.designs])
            residuals = tuple((law and law.at(designs), rest) for law, rest in residuals)
        emulator = replace(self.emulator, space=space, residuals=residuals)
        likelihood = self.likelihood and self.likelihood.with_emulator(emulator)
        return replace(self, emulator=emulator, likelihood=likelihood)

    def factor(self, y: np.ndarray) -> np.ndarray:
        return np.interp(np.nan_to_num(y), *self.calibration)

    def draws(
        self, points: np.ndarray, y: np.ndarray, cdf: EmpiricalCdf, rng: np.random.Generator
    ) -> Draws:
        """At points where the emulator gives y, whose law is `cdf`."""
        found = draw(self.emulator, points, self.factor(y), self.runs.y, cdf, rng)
        unknown = self.unknown(points[:, : self.runs.z.shape[1]].copy())
        bends = np.outer(rng.standard_normal(len(found.change)), unknown).astype(np.float32)
        _, law, _ = self.emulator.parts[-1]
        if law and self.emulator.space.move:  # its residual was measured under another law
            bias = TUNING.moved_bias * rng.standard_normal(len(bends))
            bends += np.outer(bias, law.scale(found.s))
        return replace(found, change=found.change + bends, std=np.hypot(found.std, unknown))

    def unknown(self, z: np.ndarray) -> np.ndarray:
        """A further deviation of t, from what the model may do beyond all the runs.

        A fit that has been exact so far would otherwise be sure of itself at any distance.
        """
        return TUNING.unknown_bend * self.beyond(z) ** 2

    def beyond(self, z: np.ndarray) -> np.ndarray:
        """By how many standard deviations each point lies outside the runs' box, or their ball.

        That is in scores or in values, whichever is less: the end of a bounded input is not far.
        """
        gaps = []
        for physical, (low, high, _) in self._reach.items():
            u = self.emulator.space.coordinates(z, physical)
            gaps.append((np.maximum(np.maximum(low - u, u - high), 0), np.linalg.norm(u, axis=1)))
        box = np.linalg.norm(np.min([outside for outside, _ in gaps], axis=0), axis=1)
        radii = [radius for *_, radius in self._reach.values()]
        ball = np.min([own - most for (_, own), most in zip(gaps, radii, strict=True)], axis=0)
        return np.maximum(box, ball)

    @cached_property
    def _reach(self) -> dict[bool, tuple[np.ndarray, np.ndarray, float]]:
        space = replace(self.emulator.space, move=None)
        kinds = (False, True) if len(space.table) else (False,)
        runs = {physical: space.coordinates(self.runs.z, physical) for physical in kinds}
        return {
            physical: (u.min(axis=0), u.max(axis=0), float(np.linalg.norm(u, axis=1).max()))
            for physical, u in runs.items()
        }
