"""Learn from runs that only bound a function, by expectation propagation.

Such runs are those in an atom at an end of y, those where another mode ruled, and all runs for a
classifier. See Minka, Proc. 17th UAI (2001), and Rasmussen and Williams (2006), section 3.6.
"""

from __future__ import annotations

import math

import numpy as np

from hpcmmc.support.compiled import inner, jit


@inner
def _truncation(score: float) -> tuple[float, float, float]:
    """For N(0, 1) cut to x > -score: the log mass, the mean, and the share of variance lost."""
    if score < -25:
        inverse = 1 / (score * score)
        log_mass = -0.5 * score * score - math.log(-score * math.sqrt(2 * math.pi))
        return log_mass, -score * (1 + inverse), 1 - max(inverse, 1e-8)
    mass = 0.5 * math.erfc(-score / math.sqrt(2))
    mean = math.exp(-0.5 * score * score) / (math.sqrt(2 * math.pi) * mass)
    return math.log(mass), mean, mean * (mean + score)


@jit
def propagate(
    mean: np.ndarray, covariance: np.ndarray, side: np.ndarray, slack: np.ndarray, sweeps: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Gaussian observations that stand in for side * (f + noise of variance `slack`) >= 0.

    `mean` and `covariance` of f are overwritten. Returns each stand-in's precision and its
    precision times its value, and the log probability of all the bounds.
    """
    count = len(mean)
    precision, pull, column = np.zeros(count), np.zeros(count), np.zeros(count)
    evidence = 0.0
    for sweep in range(sweeps):
        for i in range(count):
            variance = covariance[i, i]
            if variance <= 0 or variance * precision[i] > 1 - 1e-9:
                if sweep == 0:
                    evidence += _truncation(side[i] * mean[i] / math.sqrt(slack[i]))[0]
                continue
            alone = 1 / (1 / variance - precision[i])
            centre = alone * (mean[i] / variance - pull[i])
            std = math.sqrt(alone + slack[i])
            log_mass, push, lost = _truncation(side[i] * centre / std)
            if sweep == 0:
                evidence += log_mass
            if lost < 1e-6 and precision[i] == 0:
                continue
            new_mean = centre + side[i] * push * alone / std
            new_variance = alone * (1 - lost * alone / std**2)
            precision[i] = max(1 / new_variance - 1 / alone, 0.0)
            pull[i] = new_mean / new_variance - centre / alone
            for a in range(count):
                column[a] = covariance[i, a] / variance
            shift, shrink = new_mean - mean[i], variance - new_variance
            for a in range(count):
                mean[a] += shift * column[a]
                factor = shrink * column[a]
                for b in range(count):
                    covariance[a, b] -= factor * column[b]
    return precision, pull, evidence


def reflect(normals: np.ndarray, walls: np.ndarray, room: np.ndarray) -> None:
    """Mirror each row of `normals` in the wall that it is furthest through, until it is inside.

    Inside is `normals` @ `walls` + `room` >= 0. The Gaussian stand-ins alone let a tenth of the
    draws break each bound, and then no number of runs would settle the matter.
    """
    lengths = np.linalg.norm(walls, axis=0) + 1e-300
    walls, room, rows = walls / lengths, room / lengths, np.arange(len(normals))
    for _ in range(40):
        depth = normals[rows] @ walls + room
        worst, through = depth.argmin(axis=1), depth.min(axis=1)
        rows, worst, through = rows[through < 0], worst[through < 0], through[through < 0]
        if len(rows) == 0:
            break
        normals[rows] -= 2 * through[:, None] * walls.T[worst]
