"""The largest or smallest of several smooth modes, each a process with its own metric.

This is what kinks in engineering models mostly are: the worst of several stresses, the first of
several ways to fail. A run gives one mode's value and bounds all the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import log_ndtr

from hpcmmc.surrogate.kernel import Kernel, refine, tune
from hpcmmc.surrogate.patches import MOST_RUNS, Patches, condition
from hpcmmc.surrogate.process import Known, Process, Spread

_MODE_TOLL = 8.0  # log evidence that a further mode must earn: any outlier could be one


@dataclass(frozen=True)
class Envelope:
    sign: int  # 1 for the largest; the modes model sign * t
    modes: tuple[Process | Patches, ...]
    owner: np.ndarray  # the mode that ruled at each run
    shared: Kernel  # of the modes with too few runs for their own

    @property
    def score(self) -> float:
        kernels = {mode.kernel.flat().tobytes(): mode.kernel for mode in self.modes}.values()
        evidence = sum(mode.score + mode.kernel.penalty()[0] for mode in self.modes)
        tolls = sum(kernel.penalty()[0] for kernel in kernels) + _MODE_TOLL * (len(self.modes) - 1)
        return evidence - tolls

    def mean(self, u: np.ndarray) -> np.ndarray:
        return self.sign * reduce(np.maximum, (mode.mean(u) for mode in self.modes))

    def draws(
        self, u: np.ndarray, rng: np.random.Generator, pairs: int, scale: Spread
    ) -> np.ndarray:
        return self.sign * reduce(np.maximum, (m.draws(u, rng, pairs, scale) for m in self.modes))

    def owners(self, runs: Known) -> np.ndarray:
        """`owner`, run on over runs that came later: each goes to the mode that it fits best."""
        new = runs.take(np.arange(len(self.owner), len(runs.t)))
        if any(isinstance(mode, Patches) for mode in self.modes) or len(new.t) > MOST_RUNS:
            return np.append(self.owner, np.argmax([m.mean(new.u) for m in self.modes], axis=0))
        moments = [mode.moments(new.u) for mode in self.modes if isinstance(mode, Process)]
        return np.append(self.owner, _claims(np.array(moments), self.sign * new.t).argmax(axis=0))


def _claims(moments: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The log odds that each mode is at t rather than below it. `moments` is (modes, 2, n)."""
    score = (t - moments[:, 0]) / moments[:, 1]
    return -0.5 * score**2 - np.log(moments[:, 1]) - log_ndtr(score)


def _as_seen(runs: Known, sign: int, mine: np.ndarray) -> Known:
    """The runs as one mode sees them."""
    side = sign * runs.side
    seen = Known(runs.u, sign * runs.t, np.where(mine, side, -1))
    return seen.take(mine | (side <= 0))


def _reassign(kernel: Kernel, runs: Known, sign: int, owner: np.ndarray) -> np.ndarray:
    """Give each run to the mode that would have predicted it best without it."""
    moments, exact = [], runs.side == 0
    for number in range(owner.max() + 1):
        mine = (owner == number) & exact
        mode = Process.fit(kernel, _as_seen(runs, sign, mine), sweeps=1)
        both = np.array(Process.fit(kernel, _own(runs, sign, mine)).moments(runs.u))
        if mine.any():
            both[:, mine] = np.array(mode.left_out())[:, : mine.sum()]
        moments.append(both)
    chosen = _claims(np.array(moments), sign * runs.t).argmax(axis=0)
    return np.unique(chosen, return_inverse=True)[1]


def _own(runs: Known, sign: int, mine: np.ndarray) -> Known:
    return Known(runs.u, sign * runs.t, runs.side).take(mine)


def _data(runs: Known, sign: int, owner: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    return [_own(runs, sign, owner == k).thinned(400).exact for k in range(owner.max() + 1)]


def assemble(
    runs: Known, sign: int, owner: np.ndarray, shared: Kernel, kernels: list[Kernel] | None = None
) -> Envelope:
    kernels = kernels or [shared] * (owner.max() + 1)
    modes = [
        condition(kernel, _as_seen(runs, sign, owner == k)) for k, kernel in enumerate(kernels)
    ]
    return Envelope(sign, tuple(modes), owner, shared)


def fit_envelope(
    runs: Known, sign: int, owner: np.ndarray, kernel: Kernel, rival: float = -np.inf
) -> Envelope:
    """Improve a guess of the owners, with one kernel for all modes, unless far behind `rival`."""
    owner = np.unique(owner, return_inverse=True)[1]
    found: list[Envelope] = []
    for _ in range(5):
        kernel = tune(kernel, _data(runs, sign, owner), 25)[0]
        found.append(assemble(runs, sign, owner, kernel))
        if len(runs.t) > MOST_RUNS or (len(found) > 1 and found[-1].score < found[-2].score + 0.5):
            break
        if found[-1].score < rival - 10 - 0.5 * len(owner):
            break
        owner, before = _reassign(kernel, runs, sign, owner), owner
        if np.array_equal(owner, before):
            break
    return max(found, key=lambda envelope: envelope.score)


def polish(envelope: Envelope, runs: Known) -> Envelope:
    """Refine the shared kernel, and give a mode its own where that predicts better."""
    sign, owner = envelope.sign, envelope.owner
    data = _data(runs, sign, owner)
    shared = refine(envelope.shared, data, 30)[0]
    enough = 3 * runs.u.shape[1] + 8
    own = [refine(shared, [part], 30)[0] if len(part[1]) >= enough else shared for part in data]
    trials = [
        envelope,
        assemble(runs, sign, owner, shared),
        assemble(runs, sign, owner, shared, own),
    ]
    return max(trials, key=lambda trial: trial.score)


def with_new_mode(runs: Known, sign: int, owner: np.ndarray, kernel: Kernel) -> list[np.ndarray]:
    """Guesses of the owners in which the runs that stand highest above their mode start another."""
    surprise = np.zeros(len(owner))
    for number in np.unique(owner):
        mine = (owner == number) & (runs.side == 0)
        if 1 < mine.sum() <= MOST_RUNS:
            mean, spread = Process.fit(kernel, _own(runs, sign, mine)).left_out()
            surprise[mine] = (sign * runs.t[mine] - mean) / spread
    order = np.argsort(-surprise)
    sizes = sorted({min(int(np.sum(surprise > 2.5)), most) for most in (1, 4)} - {0})
    return [
        np.where(np.isin(np.arange(len(owner)), order[:k]), owner.max() + 1, owner) for k in sizes
    ]


def with_fewer_modes(envelope: Envelope, runs: Known) -> list[np.ndarray]:
    """A guess of the owners without the mode that the others come nearest to standing in for."""
    if len(envelope.modes) < 3:
        return []
    values = np.array([mode.mean(runs.u) for mode in envelope.modes])
    values[envelope.owner, np.arange(len(runs.t))] = -np.inf
    gaps = np.abs(envelope.sign * runs.t - values.max(axis=0))
    typical = [np.median(gaps[envelope.owner == k]) for k in np.unique(envelope.owner)]
    spare = np.unique(envelope.owner)[np.argmin(typical)]
    return [np.where(envelope.owner == spare, values.argmax(axis=0), envelope.owner)]
