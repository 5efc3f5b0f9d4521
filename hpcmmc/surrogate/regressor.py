"""What every kind of surrogate is to the rest of the package.

A regressor is a fitted function t(u), where u (n, d) and t (n,) are the inputs and y in the
coordinates of a `Surrogate`. A kind must have `mean`, `held_out` and `sampler`. All else has a
default. It is a frozen dataclass, and its fields are its stored form.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, Protocol

import numpy as np

from hpcmmc.surrogate.batches import evenly, in_parts
from hpcmmc.surrogate.kriging.kernel import Kernel
from hpcmmc.surrogate.stored import stored

Moments = tuple[np.ndarray, np.ndarray]  # a mean and a standard deviation at each point
Sampler = Callable[[np.ndarray, np.random.Generator], np.ndarray]  # points to their `draws`


@stored
@dataclass(frozen=True)
class Observations:
    """What is known of a function: at u it is t, or at least t (side 1), or at most t (side -1)."""

    u: np.ndarray
    t: np.ndarray
    side: np.ndarray

    def take(self, rows: np.ndarray) -> Observations:
        return Observations(self.u[rows], self.t[rows], self.side[rows])

    @property
    def exact(self) -> tuple[np.ndarray, np.ndarray]:
        return self.u[self.side == 0], self.t[self.side == 0]

    def thinned(self, most: int) -> Observations:
        """At most `most` runs, evenly spaced in their order."""
        if len(self.t) <= most:
            return self
        return self.take(evenly(len(self.t), most))


class Posterior(Protocol):
    """What is known of a function after some runs. A classifier is no more than this."""

    @abstractmethod
    def mean(self, u: np.ndarray) -> np.ndarray:
        """Each point's value is the same to the last bit, whatever batch it comes in."""

    @abstractmethod
    def held_out(self, u: np.ndarray) -> Moments:
        """Of a new run at each point, as if any run that was made there had been left out."""

    @abstractmethod
    def sampler(self, u: np.ndarray, rng: np.random.Generator, pairs: int) -> Sampler:
        """Posterior draws of the whole function, to be evaluated on any part of these points."""


def draws(function: Posterior, u: np.ndarray, rng: np.random.Generator, pairs: int) -> np.ndarray:
    """(2 `pairs`, n). The two of a pair share their smooth part and have opposite white noise."""
    return np.hstack(in_parts(function.sampler(u, rng, pairs), u, rng=rng))


class Basis(Enum):
    """What a regressor is fitted to."""

    NOTHING = auto()  # so it has no residual
    VALUES = auto()  # of y
    RESPONSES = auto()
    GRADIENTS = auto()
    CHEAP_MODEL = auto()


class Regressor(Posterior):
    basis: ClassVar[Basis] = Basis.VALUES
    is_smooth: ClassVar[bool] = True  # or else it was chosen for its kinks or jumps
    bias_std: ClassVar[float] = 0.0  # of a bias that no run shows, in scales of its residual

    def __init_subclass__(cls) -> None:
        stored(cls)

    # Learning

    def update(self, runs: Observations, rng: np.random.Generator) -> Regressor | None:
        """The same structure, having learned the runs that were added at the end of `runs`.

        None if their values of y are not enough for that.
        """
        return None

    def on_all(self, runs: Observations, rng: np.random.Generator) -> Regressor:
        """The structure that was chosen on some of the runs, fitted to all of them."""
        return self

    def improved(self, runs: Observations, rng: np.random.Generator) -> Regressor:
        """With more effort spent on the same runs, since it is the best for them or nearly so."""
        return self

    def localised(self, runs: Observations) -> Regressor | None:
        """With other length scales in each part of the space, if there are runs enough for that."""
        return None

    @property
    def refit(self) -> Callable[[Observations], Regressor] | None:
        """What fits this structure to the same runs in another view, if that may pay."""
        return None

    # What the choice among kinds goes by

    @property
    def score(self) -> float:
        """The log evidence for it, less a penalty: what its own search goes by."""
        return 0.0

    @property
    def further_numbers(self) -> float:
        """How many it has tuned to the runs beyond those of one smooth process, in effect."""
        return 0.0

    @property
    def is_exact(self) -> bool:
        """Whether polynomials explain every run, so that no search can do better."""
        return False

    @property
    def is_guided(self) -> bool:
        return self.basis in (Basis.GRADIENTS, Basis.CHEAP_MODEL)

    @property
    def single_kernel(self) -> Kernel | None:
        """That of one process of all its runs, if it has one for a search to go on from."""
        return None

    # What its residuals are measured by

    @property
    def pieces(self) -> tuple[tuple[Regressor, Posterior | None], ...]:
        """Each has a residual of its own, and holds where its classifier is positive first."""
        return ((self, None),)

    @property
    def piece_of_runs(self) -> np.ndarray | int:
        """The place among `pieces` of each run that it has learned."""
        return 0

    @property
    def cheap_slope(self) -> float:
        """The change in t for a unit change in the cheap model's value."""
        return 0.0

    def held_out_parts(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`held_out`, with the deviation in two parts: that from cheap runs, and the rest."""
        mean, std = self.held_out(u)
        return mean, np.zeros(len(u)), std

    def held_out_far(self, u: np.ndarray) -> Moments:
        """What runs far from all others are judged against, to see whether they show a new mode."""
        return self.held_out(u)

    def white_share(self, variance: float) -> float:
        """The share that is noise, of this `variance` at a run that it does not know."""
        return 0.0
