"""What the random runs show by counting alone, whatever the surrogate makes of them."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from hpcmmc.estimator.flows import CellMasses
from hpcmmc.estimator.interval import of_probability
from hpcmmc.runs.table import RunTable
from hpcmmc.sampling.step import locate
from hpcmmc.tuning import TUNING

_EXPECTED_HITS = float(-np.log(0.05))  # with which none at all has a chance of 5%


def guarantee(draws: float) -> float:
    """With 95% confidence, no set of inputs that so many `RunTable.draws` all missed is likelier.

    A run whose density is at least c times the input law's hits a set of probability P with a
    chance of at least c P. So all miss it with a chance of at most exp(-P Σc).
    """
    return _EXPECTED_HITS / max(draws, _EXPECTED_HITS)


def draws_for(goal: float) -> float:
    """The inverse of `guarantee`."""
    return _EXPECTED_HITS / goal if goal else np.inf


def refutes(runs: RunTable, cuts: np.ndarray, found: CellMasses, replicates: np.ndarray) -> bool:
    """Whether the weighted count of the random `runs` rules out the estimate's interval anywhere.

    Each stretch of y between two `cuts` is tested, and so are several together.
    """
    lows = np.concatenate([[-np.inf], found.grid, [np.nan]])
    for step in (1, TUNING.counted_together) if len(runs) and len(cuts) else ():
        some = cuts[step // 2 :: step].copy() if len(cuts) > step else cuts
        parts = np.arange(len(some) + 2)[:, None]
        cells = locate(some, lows) == parts
        mass = cells @ found.mass
        sampling = np.std(found.replicates @ cells.T, axis=0)
        low, high = of_probability(mass, replicates @ cells.T, sampling, 0 * mass)
        terms = (locate(some, runs.y.copy()) == parts) / runs.density
        if _refuted(terms, runs.least_density, low, high).any():
            return True
    return False


def _refuted(terms: np.ndarray, least: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether each row of `terms` (events, runs) cannot have a mean from `low` to `high`.

    Terms lie between 0 and 1 / `least` and may be very skewed, so the test is by betting: a stake
    on each term grows k-fold with a chance of at most 1 / k if the bets are fair (Waudby-Smith and
    Ramdas, J. R. Stat. Soc. B 86, 2024).
    """
    too_many = terms / np.maximum(high, 1e-100)[:, None] - 1
    too_few = (low.clip(0, 1)[:, None] - terms) * least
    stakes = np.array(TUNING.stakes)[:, None, None, None]
    wealth = np.log1p(stakes * np.array([too_many, too_few])).sum(axis=-1)
    return logsumexp(wealth, axis=0).max(axis=0) > np.log(len(stakes) * TUNING.refuting_odds)
