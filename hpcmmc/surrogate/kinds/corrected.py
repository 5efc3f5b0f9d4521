"""The model as a cheap model's surrogate, plus a correction learned from runs of both.

    t = offset + slope c(u) + scale δ(u)

c is the cheap model's transformed y. δ is fitted to pairs of runs, with the cheap run's own c, so
what the cheap surrogate misses does not enter it. That miss is a residual of its own, which the
many cheap runs measure. The few fine ones need only measure what δ misses.

This is the autoregressive model of Kennedy and O'Hagan, Biometrika 87 (2000).
Correcting it by a regression in one dimension follows Xian and Wang, arXiv:2310.00261.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcmmc.surrogate.cheap import Cheap
from hpcmmc.surrogate.kinds.gradient.common import in_view
from hpcmmc.surrogate.kinds.gradient.hermite import fit_hermite
from hpcmmc.surrogate.kinds.smooth import condition
from hpcmmc.surrogate.kriging.kernel import refine, tune_isotropic
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.partition import Partition
from hpcmmc.surrogate.regressor import Basis, Moments, Observations, Regressor, Sampler
from hpcmmc.surrogate.space import Space
from hpcmmc.surrogate.transforms import Warp, candidate_warps
from hpcmmc.tuning import TUNING


@dataclass(frozen=True)
class Corrected(Regressor):
    cheap: Regressor
    correction: Regressor
    offset: float
    slope: float
    scale: float

    basis = Basis.CHEAP_MODEL

    @property
    def cheap_slope(self) -> float:
        return self.slope

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self._sum(self.cheap.mean(u), self.correction.mean(u))

    def _sum(self, cheap: np.ndarray, correction: np.ndarray) -> np.ndarray:
        return self.offset + self.slope * cheap + self.scale * correction

    def held_out_parts(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cheap, first = self.cheap.held_out(u)
        correction, second = self.correction.held_out(u)
        return self._sum(cheap, correction), abs(self.slope) * first, self.scale * second

    def held_out(self, u: np.ndarray) -> Moments:
        mean, first, second = self.held_out_parts(u)
        return mean, np.hypot(first, second)

    def sampler(self, u: np.ndarray, rng: np.random.Generator, pairs: int) -> Sampler:
        cheap, correction = (
            regressor.sampler(u, rng, pairs) for regressor in (self.cheap, self.correction)
        )
        return partial(self._drawn, cheap, correction)

    def _drawn(
        self, cheap: Sampler, correction: Sampler, u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return self._sum(cheap(u, rng), correction(u, rng))


def fit_corrected(
    cheap: Cheap,
    space: Space,
    partition: Partition,
    z: np.ndarray,
    y: np.ndarray,
    gradient: np.ndarray | None,
) -> Surrogate | None:
    """Of the fine runs (z, y) that have a cheap one beside them; None if those are too few."""
    own = cheap.surrogate
    c = cheap.values(cheap.paired)
    rows = np.flatnonzero(~np.isnan(c))
    exact = rows[(y[rows] > partition.limits[0]) & (y[rows] < partition.limits[1])]
    if len(exact) < TUNING.least_scored or not (np.ptp(c[exact]) and np.ptp(y[exact])):
        return None

    def line(warp: Warp) -> tuple[float, Warp, float, float, float]:
        t = warp.forward(y[exact])
        slope, offset = np.polyfit(c[exact], t, 1)
        scale = max(float(np.std(t - offset - slope * c[exact])), 1e-12)
        evidence = warp.log_slope(y[exact]) - len(t) * np.log(scale)
        evidence += TUNING.choice_penalty * (warp.kind == own.warp.kind)
        return evidence, warp, offset, slope, scale

    warps = [own.warp.scaled_to(y)] if own.warp.covers(y) else []
    warps += candidate_warps(y, finely=True)
    _, warp, offset, slope, scale = max(map(line, warps), key=lambda found: found[0])
    view = Surrogate(own.physical, warp, own.regressor, partition)
    runs = view.runs(space, z, y)
    runs = replace(runs, t=(runs.t - offset - slope * c) / scale)
    corrections: list[Regressor] = [_process(runs.take(rows))]
    if gradient is not None and cheap.gradient is not None:
        fine = in_view(view, space, z[exact], y[exact], gradient[exact])
        coarse = in_view(own, space, z[exact], cheap.paired[exact], cheap.gradient[exact])
        found = fit_hermite(runs.u[exact], runs.t[exact], (fine - slope * coarse) / scale)
        corrections += [found] if found else []
    u = runs.u[exact]
    t = runs.t[exact]
    correction = min(corrections, key=lambda regressor: np.abs(regressor.held_out(u)[0] - t).mean())
    return replace(
        view, regressor=Corrected(own.regressor, correction, float(offset), float(slope), scale)
    )


def _process(runs: Observations) -> Regressor:
    """With a length an input only once the runs are too many for that to flatter it."""
    u, t = runs.thinned(TUNING.search_runs).exact
    kernel = tune_isotropic(u, t)
    if len(t) >= 3 * u.shape[1] + TUNING.own_kernel_runs:
        kernel = refine(kernel, [(u, t)], TUNING.tuning_steps)[0]
    return condition(kernel, runs)
