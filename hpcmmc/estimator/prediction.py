"""The law of y at given inputs: the emulator's, scaled by how sure the fit is at each."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from hpcmmc.estimator.draws import tuning_luck
from hpcmmc.estimator.fit import Fit
from hpcmmc.estimator.interval import ENDS, Z95
from hpcmmc.estimator.residual import ResidualLaw
from hpcmmc.surrogate.model import Branch


def predicted(fit: Fit, z: np.ndarray) -> np.ndarray:
    """(3, n): y, and the ends of its 95% interval. y is NaN where a run would likely fail.

    Near a jump y is that of the likelier side, and the interval spans both.
    """
    emulator = fit.emulator
    # A run's own inputs would be predicted without it.
    u = np.nextafter(emulator.space.coordinates(z, emulator.surrogate.physical), np.inf)
    unknown = fit.unknown(z)
    left = np.ones(len(z))
    shares, laws = [], []
    for branch, law, boundary in emulator.parts:
        share = left
        if branch.classifier and boundary:
            score, std = branch.classifier.held_out(u)
            share = left * ndtr((score + boundary.shift[0]) / np.maximum(boundary.scale[0], std))
        left = left - share
        shares.append(share)
        t = _quantiles(fit, branch, law, u, unknown)
        laws.append(emulator.finished(branch, u, t, rounded=True))
    values, lows, highs = np.transpose(laws, (1, 0, 2))
    value = values[np.argmax(shares, axis=0), np.arange(len(z))]
    possible = np.array(shares) > ENDS[0]
    ends = np.where(np.tile(possible, (2, 1)), np.vstack([lows, highs]), np.nan)
    ends = np.vstack([ends, value])
    found = np.array([value, np.fmin.reduce(ends), np.fmax.reduce(ends)])
    return found.clip(*np.clip(emulator.surrogate.limits, *emulator.bounds))


def _quantiles(
    fit: Fit, branch: Branch, law: ResidualLaw | None, u: np.ndarray, unknown: np.ndarray
) -> np.ndarray:
    """(3, n): t's median, and the ends of its interval."""
    if law is None:
        return np.tile(branch.regressor.mean(u), (3, 1))
    s, std = branch.regressor.held_out(u)
    ratio = std / np.interp(s, law.knots, law.spread)
    middle, low, high = (law(s, np.full(len(s), score)) for score in (0.0, -Z95, Z95))
    centre = s + np.minimum(ratio, 1) * (middle - s)
    luck = tuning_luck(branch.regressor, u.shape[1], len(fit.runs))
    down, up = np.hypot(luck * ratio * np.array([middle - low, high - middle]), Z95 * unknown)
    return np.array([centre, centre - down, centre + up])
