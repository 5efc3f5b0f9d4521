"""From counts to probabilities, with replicates that carry the sampling error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from hpcmmc.sampling.chains import Counts, Levels, Target
from hpcmmc.sampling.step import FLOW_UNIT
from hpcmmc.tuning import TUNING

_ROUNDING = 1e-9  # in the log-mass of a level that holds all, and so has no scatter


@dataclass(frozen=True)
class CellMasses:
    """Masses of the columns of a Distribution."""

    grid: np.ndarray
    mass: np.ndarray
    replicates: np.ndarray
    visit: np.ndarray  # the mass that one visit to each cell stands for
    solved: bool = True  # False if the flows were not balanced, and the histogram stands alone
    drift: float = 0.0  # the `drift` of the last iteration from those before it
    accepted: np.ndarray | None = None  # the posterior's share of the prior, and its replicates


def transition_estimate(flow: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The log factors on each level's visits that put `flow` in detailed balance, and the Hessian.

    This is the reversible maximum-likelihood estimate. Unlike a histogram it holds while the chains
    are still spreading over the levels, and it leaves out the noise of accepting and rejecting.
    None if Newton's iteration does not converge. See Prinz et al., J. Chem. Phys. 134 (2011).
    """
    both = flow + flow.T
    np.fill_diagonal(both, 0)
    outflow = flow.sum(axis=1) - flow.diagonal()
    inflow = both.sum(axis=1) - outflow

    def loss(factors: np.ndarray) -> float:
        gaps = factors[:, None] - factors
        return float((flow * np.logaddexp(0, gaps)).sum() + TUNING.ridge * factors @ factors / 2)

    factors = np.zeros(len(flow))
    for _ in range(TUNING.newton_steps):
        share = expit(factors[:, None] - factors)
        gradient = (both * share).sum(axis=1) - inflow + TUNING.ridge * factors
        links = both * share * share.T
        hessian = np.diag(links.sum(axis=1) + TUNING.ridge) - links
        try:
            change = np.linalg.solve(hessian, -gradient)
        except np.linalg.LinAlgError:
            break
        size = np.abs(change).max()
        if size > 0.5:  # Newton's step is safe only where the Hessian changes little
            before = loss(factors)
            while loss(factors + change) > before and np.abs(change).max() > 0.1:
                change /= 2
        factors += change
        if size < 1e-4:
            return factors, hessian
    return None


def estimate(counts: Counts, target: Target, transitions: bool) -> CellMasses:
    """The masses from the histogram alone, or corrected by the flows between levels."""
    level = target.levels.cell_levels(target.grid)
    sizes = counts.visits.sum(axis=1)
    used = sizes > 0
    groups = int(used.sum())

    def deviations(counts: np.ndarray) -> np.ndarray:
        """Each group's departure from its share, scaled so that their mean square is a variance."""
        expected = np.outer(sizes[used] / sizes.sum(), counts.sum(axis=0))
        return (counts[used] - expected) * groups / np.sqrt(max(groups - 1, 1))

    log_weight = target.levels.log_theta
    changes = np.zeros((groups, len(counts.flow)))
    solution = transition_estimate(counts.flow / FLOW_UNIT) if transitions else None
    if solution is not None:
        factors, hessian = solution
        log_weight = log_weight + factors
        changes = np.linalg.solve(hessian, -deviations(counts.net).T / (2 * FLOW_UNIT)).T
    visits = counts.visits.sum(axis=0)
    weight = np.exp(log_weight - log_weight[level[visits > 0]].max())[level]
    weight /= weight @ visits
    replicates = np.maximum(visits + deviations(counts.visits), 0) * weight
    replicates *= np.exp(np.clip(changes, -5, 5))[:, level]
    replicates /= replicates.sum(axis=1, keepdims=True)
    solved = solution is not None or not transitions
    return CellMasses(target.grid, visits * weight, replicates, weight, solved)


def drift(early: Counts, late: Counts, target: Target) -> float:
    """The largest change in a level's log-mass that fails Geweke's test; 0 if none does.

    All groups share a start, so their scatter cannot show what is left of it.
    """
    if min(counts.visits.any(axis=1).sum() for counts in (early, late)) < TUNING.few_chains:
        return 0.0
    level = target.levels.cell_levels(target.grid)
    logs = []
    variance = np.full(level.max() + 1, _ROUNDING**2)
    for counts in (early, late):
        found = estimate(counts, target, transitions=True)
        rows = np.array([np.bincount(level, row) for row in (found.mass, *found.replicates)])
        with np.errstate(divide="ignore", invalid="ignore"):
            logs.append(np.log(rows[0]))
            variance += np.mean((rows[1:] / rows[0] - 1) ** 2, axis=0)
    known = np.sqrt(variance) < TUNING.drift_known
    gaps = np.abs(logs[1][known] - logs[0][known])
    return float(gaps[gaps > TUNING.drift_errors * np.sqrt(variance[known])].max(initial=0))


def level_masses(found: CellMasses, levels: Levels) -> np.ndarray:
    return np.bincount(levels.cell_levels(found.grid), found.mass, len(levels.log_theta))


def histogram_update(found: CellMasses, levels: Levels) -> Levels:
    """The paper's Θ ← H Θ, normalised. An empty level takes the Θ of the nearest visited one."""
    mass = level_masses(found, levels)
    visited = np.flatnonzero(mass[:-1])
    if len(visited) == 0:
        return levels
    nearest = visited[np.abs(np.arange(len(mass) - 1)[:, None] - visited).argmin(axis=1)]
    return Levels(levels.edges, np.log(np.append(mass[nearest], mass[-1] or mass[visited].min())))
