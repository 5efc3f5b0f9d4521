"""The inputs that y does not follow: often a sign that they never reach the simulator."""

from __future__ import annotations

import numpy as np

from hpcmmc.sampling.cloud import Scale
from hpcmmc.study import Inputs
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.view import Space

_UNNOTICED = 0.03  # logits of F(y), root mean square: about 1% of a normal y's standard deviation


def idle_inputs(
    surrogate: Surrogate, space: Space, inputs: Inputs, z: np.ndarray, scale: Scale
) -> tuple[str, ...]:
    """Those whose values can be swapped among the rows of z, with no change in y or in failing."""

    def level(scores: np.ndarray) -> np.ndarray:
        y = surrogate.mean(space, inputs.from_scores(scores))
        return scale.logit(np.clip(y, *surrogate.limits))

    scores = inputs.scores(z)
    before, idle = level(scores), []
    for column, name in enumerate(inputs.random_names):
        swapped = scores.copy()
        swapped[:, column] = np.roll(scores[:, column], 1)
        after = level(swapped)
        same_failures = np.array_equal(np.isnan(before), np.isnan(after))
        if same_failures and np.mean(np.nan_to_num(after - before) ** 2) < _UNNOTICED**2:
            idle.append(name)
    return tuple(idle)
