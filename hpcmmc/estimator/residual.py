"""The law of a function's true value t, given its fit s:

    t + η(t) = s + e,    e a mixture of normal laws whose means and deviations depend on s.

η is a transformation of the response (Hothorn, Kneib and Bühlmann, J. R. Stat. Soc. B 76, 2014).
Where it changes slowly it mends a bias of the fit. Where it rises or falls fast it makes a pile-up
or a gap, which stays at its value of t whatever the fit foretold. `posterior.py` infers all this.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmmc.sampling.lookup import interpolate
from hpcmmc.support.compiled import inner, jit
from hpcmmc.support.tasks import each
from hpcmmc.surrogate.kriging import predict
from hpcmmc.surrogate.stored import stored

SCORES = np.linspace(-8, 8, 65)  # the values of ε in a table; it runs on straight past them
_TASKS = 4  # among which the laws are shared: each then takes some milliseconds
_PER_SCORE = 256  # entries of the table below, which is then good to 3e-4 of any tail
_NORMAL_TAIL = ndtr(-np.arange(12 * _PER_SCORE) / _PER_SCORE)  # down to 1e-33


@stored
@dataclass(frozen=True)
class ResidualLaw:
    """All is linear between the K knots and constant beyond them.

    Of 1 + R laws, the first is the one that the chains follow, and the rest are posterior draws.
    """

    knots: np.ndarray  # (K,) increasing values of s, and of t
    spread: np.ndarray  # (K,) the standard deviation of t that the fit itself typically expects
    shift: np.ndarray  # (1 + R, K) η
    share: np.ndarray  # (1 + R, C) of each normal law
    mean: np.ndarray  # (1 + R, C, K)
    std: np.ndarray  # (1 + R, C, K)
    added: float = 0.0  # the typical scale of a residual that `plus` has added, over its own
    slopes: np.ndarray | None = None  # (1 + R, J) of the log of e's scale, along each design's span
    usual: np.ndarray | None = None  # (J, K) the mean designs at each s, at which e is as above

    def at(self, designs: np.ndarray) -> ResidualLaw:
        """With the design inputs held at these shares of their spans."""
        if self.slopes is None or self.usual is None:
            return self
        factor = np.exp(self.slopes @ (designs[:, None] - self.usual))[:, None]
        return replace(self, mean=factor * self.mean, std=factor * self.std, slopes=None)

    def __call__(self, s: np.ndarray, epsilon: np.ndarray) -> np.ndarray:
        """t, as an increasing function of a standard normal ε."""
        latent = s + predict.look_up(s, epsilon, self.knots, SCORES, self._quantiles)
        return latent - interpolate(latent, self.knots + self.shift[0], self.shift[0])

    def scale(self, s: np.ndarray) -> np.ndarray:
        """Half the width of the central 68% of t."""
        return (self(s, np.ones(len(s))) - self(s, -np.ones(len(s)))) / 2

    def widenings(self, s: np.ndarray, outliers: bool = False) -> np.ndarray:
        """(1 + R, n): each law's deviation, with or without its `outliers`, over the first's."""
        share = self.share if outliers else self.share[:, :2]
        squares = np.einsum("rc,rck->rk", share, (self.std**2 + self.mean**2)[:, : share.shape[1]])
        return np.sqrt(squares / squares[0]) @ interpolation(s, self.knots).T

    @cached_property
    def _quantiles(self) -> np.ndarray:
        """(K, SCORES): those of e, from its distribution function at those of its parts."""
        mean = self.mean[0].T[..., None]
        std = self.std[0].T[..., None]
        e = np.sort((mean + std * SCORES).reshape(len(self.knots), -1))
        parts = (e[:, None] - mean) / std
        below, above = (self.share[0] @ ndtr(side * parts) for side in (1, -1))
        scores = np.sign(above - below) * ndtri(np.minimum(below, above))
        return np.array([np.interp(SCORES, *pair) for pair in zip(scores, e, strict=True)])

    def repeated(self, count: int) -> ResidualLaw:
        """So many times its first law, in place of all."""
        rows = np.zeros(count, int)
        parts = {name: getattr(self, name)[rows] for name in ("shift", "share", "mean", "std")}
        return replace(self, **parts)

    def plus(self, other: ResidualLaw) -> ResidualLaw:
        """The law with a further, independent residual, which has the same knots."""
        draws = len(self.share)
        shape = draws, -1, len(self.knots)
        then = [
            np.interp(self.knots + first, self.knots, second)
            for first, second in zip(other.shift, self.shift, strict=True)
        ]
        own, further = (np.median(law.scale(self.knots)) for law in (self, other))
        return ResidualLaw(
            self.knots,
            np.hypot(self.spread, other.spread),
            other.shift + np.array(then),
            (self.share[:, :, None] * other.share[:, None]).reshape(draws, -1),
            (self.mean[:, :, None] + other.mean[:, None]).reshape(shape),
            np.hypot(self.std[:, :, None], other.std[:, None]).reshape(shape),
            float(further / max(own, 1e-6 * further)),
        )

    def masses(
        self, cuts: np.ndarray, s: np.ndarray, width: np.ndarray, mass: np.ndarray, bias: np.ndarray
    ) -> np.ndarray:
        """(1 + R, cuts + 1): the mass of t below, between and above the `cuts`, under each law.

        The fit's values come in G normal heaps, each about s with the deviation `width`. Under each
        law these have the `mass` (1 + R, G), and the true function is higher by `bias` (1 + R, G).
        """
        at_heaps = interpolation(s, self.knots).T
        latent = cuts + self.shift @ interpolation(cuts, self.knots).T
        centre = (s + bias)[:, None] + self.mean @ at_heaps
        std = np.hypot(self.std @ at_heaps, width)
        weight = self.share[..., None] * mass[:, None]
        centre, std, weight = (rows.reshape(len(latent), -1) for rows in (centre, std, weight))
        parts = (np.array_split(rows, _TASKS) for rows in (latent, centre, std, weight))
        return np.vstack(each([partial(_masses, *part) for part in zip(*parts, strict=True)]))


def interpolation(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(len(x), len(knots)): the matrix of linear interpolation."""
    place = np.interp(x, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(knots))), 0)


def _masses(
    cuts: np.ndarray, centre: np.ndarray, std: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """A compiled function itself would be sent whole, and compiled again."""
    return _normal_masses(cuts, centre, std, weight, _NORMAL_TAIL)


@jit
def _normal_masses(
    cuts: np.ndarray, centre: np.ndarray, std: np.ndarray, weight: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """For each row, the mass that a sum of normal laws has below, between and above its `cuts`.

    Each law's mass is taken as a difference of its nearer tail, so that a small one has its digits.
    """
    found = np.zeros((len(cuts), cuts.shape[1] + 1))
    last = len(table) - 2.0
    for row in range(len(cuts)):
        for heap in range(centre.shape[1]):
            per_unit = _PER_SCORE / std[row, heap]
            mean, mass, reach = centre[row, heap], weight[row, heap], last / per_unit
            k = _first_above(cuts[row], mean - reach)  # a narrow law spans few cuts
            last_side, last_tail = 0.0, 0.0  # P(below) is the first plus the second
            while k < cuts.shape[1]:
                distance = (cuts[row, k] - mean) * per_unit
                if not distance < last:
                    break
                place = min(abs(distance), last)
                entry = np.uint64(place)
                step = table[entry + np.uint64(1)] - table[entry]
                tail = table[entry] + (place - entry) * step
                side, tail = (1.0, -tail) if distance > 0 else (0.0, tail)
                found[row, k] += mass * ((side - last_side) + (tail - last_tail))
                last_side, last_tail = side, tail
                k += np.uint64(1)
            found[row, k] += mass * ((1 - last_side) - last_tail)
    return found


@inner
def _first_above(values: np.ndarray, value: float) -> np.uint64:
    """As `np.searchsorted`, which takes long to compile."""
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] <= value else (low, middle)
    return np.uint64(low)
