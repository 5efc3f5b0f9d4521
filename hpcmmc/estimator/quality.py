"""What a report says of a surrogate: how much of y it explains, and whether y has noise."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from hpcmmc.estimator.emulator import Emulator
from hpcmmc.sampling.weighted_sample import WeightedSample
from hpcmmc.tuning import TUNING


def fit_quality(
    emulator: Emulator, sample: WeightedSample, rng: np.random.Generator
) -> dict[str, float]:
    """The diagnostics "explained" and, if there is any, "noise"."""
    noise = _noise(emulator, sample)
    return {"explained": _explained(emulator, sample, rng)} | ({"noise": noise} if noise else {})


def _explained(emulator: Emulator, sample: WeightedSample, rng: np.random.Generator) -> float:
    """The share of the variance of F(y) that does not come from ε. No outlier can sway a rank."""
    again = sample.z.copy()
    again[:, -emulator.columns :] = rng.standard_normal((len(again), emulator.columns))
    ranks = expit(sample.cdf.logit(np.array([sample.y, emulator(again, rounded=True)])))
    both = ~np.isnan(ranks).any(axis=0)
    if not both.any():
        return 0.0
    weight = sample.weight[both] / sample.weight[both].sum()
    first, second = ranks[:, both] - ranks[0, both] @ weight
    return float(
        np.clip(1 - (first - second) ** 2 @ weight / (2 * first**2 @ weight + 1e-300), 0, 1)
    )


def _noise(emulator: Emulator, sample: WeightedSample) -> float:
    """The residual's scale at the median of y, if most of it is white and more than a rounding."""
    surrogate = emulator.surrogate
    law = emulator.residuals[-1][0]
    if law is None:
        return 0.0
    with np.errstate(invalid="ignore", divide="ignore"):
        s = np.nan_to_num(surrogate.warp.forward(sample.cdf.value(np.zeros(1))))
    s = s.clip(*law.knots[[0, -1]])
    white = surrogate.regressor.white_share(np.interp(s[0], law.knots, law.spread) ** 2)
    low, high = surrogate.warp.backward(s + np.outer([-1, 1], law.scale(s)))
    noise = (np.sqrt(white) * np.abs(high - low) / 2).item()
    step = surrogate.rounding.step_at(high).item() if surrogate.rounding else 0
    slight = TUNING.slight_noise * np.ptp(sample.cdf.value(np.array([-1, 1])))
    return noise if white > TUNING.white_share and noise > max(step / 2, slight) else 0.0
