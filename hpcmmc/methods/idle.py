"""The inputs that y does not follow: often a sign that they never reach the simulator."""

from __future__ import annotations

import numpy as np

from hpcmmc.sampling.cloud import Scale
from hpcmmc.study import Inputs
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.view import Space

_UNNOTICED = 0.03  # logits of F(y), root mean square: about 1% of a normal y's standard deviation
_STRAY_FLIPS = 0.2  # of the most that any input makes runs fail: a learned boundary leans on all


def idle_inputs(
    surrogate: Surrogate, space: Space, inputs: Inputs, z: np.ndarray, scale: Scale
) -> tuple[str, ...]:
    """Those whose values can be swapped among the rows of z, with no change in y or in failing."""

    def level(scores: np.ndarray) -> np.ndarray:
        y = surrogate.mean(space, inputs.from_scores(scores))
        return scale.logit(np.clip(y, *surrogate.limits))

    scores = inputs.scores(z)
    before, moves, flips = level(scores), [], []
    for column in range(inputs.dimension):
        swapped = scores.copy()
        swapped[:, column] = np.roll(scores[:, column], 1)
        after = level(swapped)
        moves.append(np.sqrt(np.mean(np.nan_to_num(after - before) ** 2)))
        flips.append(np.sum(np.isnan(before) != np.isnan(after)))
    idle = (np.array(moves) < _UNNOTICED) & (np.array(flips) <= _STRAY_FLIPS * max(flips))
    return tuple(np.array(inputs.random_names, object)[idle])
