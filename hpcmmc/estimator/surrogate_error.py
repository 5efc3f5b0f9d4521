"""The posterior of y's law, as changes of the emulator's.

P(y ∈ B) = ∫ P(y ∈ B | s) dF(s) is worked out on the weighted sample: once for the emulator, and
once for each posterior draw of the functions, the regions and the residual's law. The sample is
too small for the probabilities themselves, but its noise cancels in their changes. So those are
applied to the chains' much finer estimate. Nothing here knows of the user's bins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcmmc.estimator.draws import Draws
from hpcmmc.estimator.emulator import Emulator
from hpcmmc.estimator.flows import CellMasses
from hpcmmc.estimator.heaps import Heaps, cuts_of
from hpcmmc.estimator.interval import ENDS
from hpcmmc.estimator.likelihood import Sensor
from hpcmmc.estimator.residual import ResidualLaw
from hpcmmc.sampling.step import locate
from hpcmmc.sampling.weighted_sample import WeightedSample
from hpcmmc.surrogate.model import Branch
from hpcmmc.surrogate.stored import stored
from hpcmmc.tuning import TUNING

_LEAST_SHARE = 0.3  # of a stretch's mass: a sample with less has missed it by more than its noise
_LEAST_FACTOR = 1e-12  # on a mass: what the chains have met keeps a place in the estimate


@stored
@dataclass(frozen=True)
class SurrogateError:
    nodes: np.ndarray  # (T,) increasing values of y
    # (1 + R, T + 2): the mass below, between and above them, and that of failing. The first row is
    # the emulator's, and the rest are posterior draws.
    masses: np.ndarray

    def _on_grid(self, found: CellMasses) -> tuple[np.ndarray, np.ndarray]:
        """The stretch of each of its cells, and `masses` with none that no cell starts in."""
        lows = np.concatenate([[-np.inf], found.grid, [np.nan]])
        firsts, stretch = np.unique(locate(self.nodes, lows), return_inverse=True)
        return stretch, np.add.reduceat(self.masses, firsts, axis=1)

    def applied(self, found: CellMasses) -> tuple[CellMasses, np.ndarray]:
        """The chains' estimate moved to the posterior's median, and its masses under each draw."""
        stretch, masses = self._on_grid(found)
        counted = np.bincount(stretch, found.mass)
        own, change = masses[0], masses[1:] - masses[0]
        # Where the sample has far less than the chains found, a gain is no multiple of that.
        whole = np.where(change > 0, np.maximum(own, _LEAST_SHARE * counted), own)
        factors = np.maximum(1 + change / (whole + 1e-300), _LEAST_FACTOR)
        median = np.median(factors, axis=0)

        def times(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
            rows = rows * factors[..., stretch]
            return rows / rows.sum(axis=-1, keepdims=True)

        mass, sampled = times(found.mass, median), times(found.replicates, median)
        return replace(found, mass=mass, replicates=sampled), times(found.mass, factors)

    def stray(self, found: CellMasses) -> np.ndarray:
        """For each cell: the most that the posterior adds to the empty range that it lies in."""
        stretch, masses = self._on_grid(found)
        empty = np.bincount(stretch, found.mass) == 0
        ranges = np.cumsum(~empty)
        same = (ranges[:, None] == ranges) & empty & empty[:, None]
        return np.quantile((masses[1:] - masses[0]) @ same, ENDS[1], axis=0).clip(0)[stretch]


def assess(
    emulator: Emulator,
    sample: WeightedSample,
    draws: Draws,
    rng: np.random.Generator,
    sensor: Sensor | None = None,
) -> SurrogateError:
    """Each draw of the functions is taken twice, once with the opposite sign.

    With a `sensor` of y itself, the sample is under its likelihood. Each heap is then freed of
    that, spread by each residual law, and weighed by it again.
    """
    nodes = np.union1d(_nodes(emulator, sample), sensor.observed.bounds if sensor else [])
    count = len(draws.change)
    factors = np.broadcast_to(draws.weight, (count, len(sample)))
    twice = np.r_[0, 1 : count + 1, 1 : count + 1]
    masses = np.zeros((len(twice), len(nodes) + 2))
    fixed = np.ones(len(sample), bool)
    for (branch, law, _), rows in zip(emulator.parts, draws.members, strict=True):
        if law and len(rows):
            heaps = Heaps(draws.s[rows], sample.weight[rows])
            mass = np.vstack([heaps.mass, heaps.sums(factors[:, rows])])[twice]
            bias = heaps.local_means(draws.change[:, rows]) + _unseen_bias(branch, law, heaps, rng)
            bias = np.vstack([np.zeros(bias.shape[1]), bias, -bias])
            between = partial(_between, nodes, emulator, branch, heaps)
            likely: np.ndarray | float = 1.0
            if sensor:
                likely = _likelihoods(sensor, nodes)
                each = np.eye(len(heaps.mass))
                mean = between(law.repeated(len(each)), each, 0 * each) @ likely
                mass = np.divide(mass, mean, out=np.zeros_like(mass), where=mean > 1e-200)
            masses += likely * between(law, mass, bias)
            fixed[rows] = False
    stretch = locate(nodes, sample.y[fixed])
    weights = sample.weight[fixed] * np.vstack([np.ones(len(stretch)), factors[:, fixed]])
    masses += np.array([np.bincount(stretch, row, len(nodes) + 2) for row in weights])[twice]
    return SurrogateError(nodes, masses)


def _nodes(emulator: Emulator, sample: WeightedSample) -> np.ndarray:
    """Close enough for the changes to be even between them. An atom has a stretch to itself."""
    surrogate = emulator.surrogate
    parts = [cuts_of(sample.cdf, TUNING.heap_width / 2)]
    parts += [branch.warp.backward(law.knots) for branch, law, _ in emulator.parts if law]
    nodes = np.concatenate(parts)
    if surrogate.rounding:  # each stretch then holds whole steps, rounded or not
        nodes = surrogate.rounding(nodes) + surrogate.rounding.step_at(nodes) / 2
    atoms = np.append(sample.atoms(), surrogate.partition.values)
    nodes = np.concatenate([nodes, surrogate.limits, atoms, np.nextafter(atoms, np.inf)])
    return np.unique(nodes[np.isfinite(nodes)])


def _likelihoods(sensor: Sensor, nodes: np.ndarray) -> np.ndarray:
    """In each stretch. A run that fails gives no reading."""
    ends = np.r_[2 * nodes[0] - nodes[-1], nodes, 2 * nodes[-1] - nodes[0]]
    misfit = sensor.misfit(ends[:-1] / 2 + ends[1:] / 2)
    return np.append(np.exp(misfit.min() - misfit), 0)


def _unseen_bias(
    branch: Branch, law: ResidualLaw, heaps: Heaps, rng: np.random.Generator
) -> np.ndarray:
    """(R, G): draws of what `Regressor.bias_std` allows, as a line in the level."""
    line = np.array([np.ones(len(heaps.centre)), heaps.cdf.logit(heaps.centre).clip(-6, 6) / 2])
    normals = rng.standard_normal((TUNING.posterior_draws, 2))
    return branch.regressor.bias_std * law.scale(heaps.centre) * (normals @ line)


def _between(
    nodes: np.ndarray,
    emulator: Emulator,
    branch: Branch,
    heaps: Heaps,
    law: ResidualLaw,
    mass: np.ndarray,
    bias: np.ndarray,
) -> np.ndarray:
    """One branch's part of the masses. What passes a bound of y comes back, as in the emulator."""
    bounds = np.array([bound for bound in emulator.bounds if np.isfinite(bound)])
    mirrored = (2 * bounds[:, None] - nodes).ravel()
    cuts = np.unique(np.concatenate([nodes, bounds, mirrored]))
    cuts = cuts[branch.warp.inside(cuts)]
    with np.errstate(over="ignore"):
        found = law.masses(branch.warp.forward(cuts), heaps.centre, heaps.width, mass, bias)
    inner = cuts[:-1] / 2 + cuts[1:] / 2
    inner = np.where(inner < cuts[1:], inner, cuts[:-1])
    within = np.concatenate([np.nextafter(cuts[:1], -np.inf), inner, cuts[-1:]])
    if len(cuts) == 0:
        within = branch.warp.backward(np.zeros(1))
    stretch = locate(nodes, emulator.reflected(within))
    return found @ (stretch[:, None] == np.arange(len(nodes) + 2))
