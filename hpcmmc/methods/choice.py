"""The default method's choice of the next true runs, and of those that it learns from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from hpcmmc.methods.state import Runs
from hpcmmc.record import ROLES
from hpcmmc.sampling.chains import Ladder
from hpcmmc.sampling.cloud import Cloud
from hpcmmc.study import Inputs
from hpcmmc.surrogate import design
from hpcmmc.surrogate.gate import Constant
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.view import Space

_CANDIDATES = 600
MOST_EARLIER = 20_000  # runs of a head start that are fitted: the time and memory grow with them


def training_runs(runs: Runs) -> Runs:
    """All runs, but of a very long head start only those that spread evenly over y's tails."""
    earlier = np.flatnonzero(runs.role == ROLES.index("earlier"))
    if len(earlier) <= MOST_EARLIER:
        return runs
    order, failed = earlier[np.argsort(runs.y[earlier])], np.isnan(runs.y[earlier]).sum()
    rank = np.arange(1, len(order) - failed + 1)
    # The k-th run from an end is kept with the chance c / k, and failed runs rank as they come.
    rank = np.append(np.minimum(rank, rank[::-1]), np.arange(1, failed + 1))
    c = brentq(lambda c: np.minimum(c / rank, 1).sum() - MOST_EARLIER, 0, len(order))
    taken = np.diff(np.floor(np.cumsum(np.minimum(c / rank, 1))), prepend=0) > 0
    return runs[np.setdiff1d(np.arange(len(runs)), order[~taken])]


@dataclass(frozen=True)
class Chooser:
    """What is known when runs are chosen. Each method returns their z."""

    inputs: Inputs
    space: Space
    surrogate: Surrogate
    runs: Runs
    cloud: Cloud
    ladder: Ladder
    left: int  # of the budget
    rng: np.random.Generator

    def axes(self, radius: float) -> np.ndarray:
        z = self._usable(design.axis_points(self.runs.z, radius, self.rng), radius)
        return z[: max(1, 2 * self.left // 3)]

    def refinements(self, harm: np.ndarray, size: int, enough: float) -> np.ndarray:
        """At most `size` points of the cloud, whose y would take the most from the error.

        A quarter come from all levels alike, or kernel and calibration would fit one spot alone.
        `enough` is the share of the variance that may be left.
        """
        # Priority sampling: the most harmful points, and a fair sample of the many others.
        priority = harm / self.rng.random(len(harm))
        rows = np.argsort(-priority)[: min(max(_CANDIDATES, 2 * size), np.count_nonzero(harm))]
        if len(rows) == 0:
            return self.cloud.z[rows]
        weight = np.maximum(harm[rows], priority[rows[-1]])
        draws = self.surrogate.draws(self.space, self.cloud.z[rows], self.rng, max(400, 2 * size))
        values = np.where(np.isnan(draws), 40, self.cloud.scale.logit(draws))
        alike = (len(self.runs) + size) // 4 - len(self.runs) // 4
        chosen = rows[design.most_telling(values, weight, size - alike, enough)]
        if len(chosen) < size - alike:
            alike = len(chosen) // 3
        others = np.setdiff1d(self.cloud.spread(self.ladder, alike, self.rng), chosen)
        return self.cloud.z[np.append(chosen, others)]

    def audit(
        self, radius: float, first: bool, seek_failure: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Far points that hunt for unseen modes, and points from all levels alike."""
        d = self.inputs.dimension
        far, alike = min(8 + 2 * d, 40), min(10 + d // 2, 24)
        if isinstance(self.surrogate.node, Constant) or (seek_failure and first):
            far *= 3
        elif not first:
            far //= 3
        else:  # what an earlier study's audit found need not be sought twice
            earlier = self.runs[self.runs.role == ROLES.index("earlier")]
            remote = np.linalg.norm(earlier.z, axis=1) > max(0.85 * radius, np.sqrt(d) + 2.5)
            far = max(2, far - max(int(remote.sum()) - 2 * d, 0))
            alike = max(5, alike - int(np.sum(np.abs(self.cloud.scale.logit(earlier.y)) > 4)))
        far = min(far, max(self.left - alike, self.left // 2))
        outer = self._usable(design.far_points(self.runs.z, radius, far, self.rng), radius)
        return outer, self.cloud.z[np.unique(self.cloud.spread(self.ladder, alike, self.rng))]

    def _usable(self, z: np.ndarray, radius: float) -> np.ndarray:
        """Far points, less those where the input law is void or the model is known to fail."""
        if self.inputs.log_density is not None and len(z):
            typical = self.inputs.draw(self.rng, 256)
            z = design.within_law(z, self.inputs.log_density, typical, radius)
        return z[~np.isnan(self.surrogate.mean(self.space, z))]
