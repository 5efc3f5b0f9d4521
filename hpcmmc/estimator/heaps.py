"""A function's law under the inputs' own, as narrow heaps of a weighted sample's values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from hpcmmc.sampling.weighted_sample import EmpiricalCdf
from hpcmmc.tuning import TUNING

_BULK = np.array([-5.0, 5.0])  # logits: the central 99% of a law
_EVEN_CUTS = 30  # of that, so that a valley of the law has narrow heaps too
# Times the deviation of its values is a heap's. Even heaps then overlap to within 0.3% of flat.
_OVERLAP = 2.0
_NEGLIGIBLE = -40.0  # the log of a weight that changes no mean: far smaller ones are slow


def cuts_of(cdf: EmpiricalCdf, logits: float) -> np.ndarray:
    """Values that are at most so many `logits` apart, and close together across the bulk."""
    marks = np.arange(cdf.logits[0], cdf.logits[-1] + logits, logits)
    low, high = cdf.value(_BULK)
    return np.union1d(cdf.value(marks), np.linspace(low, high, _EVEN_CUTS))


@dataclass(frozen=True)
class Heaps:
    s: np.ndarray  # (n,) the function's value at each point
    weight: np.ndarray

    @cached_property
    def cdf(self) -> EmpiricalCdf:
        return EmpiricalCdf.of(self.s, self.weight)

    @cached_property
    def _members(self) -> csr_array:
        """(G, n): each point's weight, in the row of its heap."""
        place = np.searchsorted(cuts_of(self.cdf, TUNING.heap_width), self.s, side="right")
        heap = np.unique(place, return_inverse=True)[1]
        return csr_array((self.weight, (heap, np.arange(len(heap)))))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(..., G): of the weights in each heap, times these `values` (..., n)."""
        return (self._members @ values.T).T

    @cached_property
    def mass(self) -> np.ndarray:
        return self.sums(np.ones(len(self.s)))

    @cached_property
    def centre(self) -> np.ndarray:
        return np.maximum.accumulate(self.sums(self.s) / self.mass)

    @cached_property
    def width(self) -> np.ndarray:
        own = self.centre @ self._members.sign()
        return _OVERLAP * np.sqrt(self.sums((self.s - own) ** 2) / self.mass)

    def local_means(self, values: np.ndarray) -> np.ndarray:
        """(..., G): of `values` (..., n), over the points at about the level of each heap."""
        return values @ self._near.T

    @cached_property
    def _near(self) -> np.ndarray:
        """Weights count beside those of their own level, or the inner side would outweigh all."""
        level = self.cdf.logit(self.s)
        unit = np.sqrt(2) * TUNING.heap_width
        centres = self.cdf.logit(self.centre) / unit
        # In place and in single precision, since it is the largest array of a wave.
        near = np.subtract.outer(centres, level / unit, dtype=np.float32)
        own = np.log(self.weight / expit(-np.abs(level))).astype(np.float32)
        np.subtract(own, np.square(near, out=near), out=near)
        near -= near.max(axis=1, keepdims=True)
        np.exp(near.clip(min=_NEGLIGIBLE, out=near), out=near)
        near /= near.sum(axis=1, keepdims=True)
        return near
