"""What more runs would give a study that its budget has ended, as entries of its diagnostics."""

from __future__ import annotations

import numpy as np

from hpcmmc.design.sizes import audit_size
from hpcmmc.estimator import count
from hpcmmc.state.context import Context
from hpcmmc.state.state import State
from hpcmmc.tuning import TUNING

_COUNTING = 0.5  # the power of the runs as which the error of a count falls


def by_counting(runs: int, excess: float) -> dict[str, float]:
    """For an error that is `excess` times too large."""
    return {"narrowing": 2**-_COUNTING, "runs_needed": _roughly(runs * (excess**2 - 1))}


def by_learning(context: Context, state: State, noisy: bool) -> dict[str, float]:
    """The error is taken to go on falling as the power of the runs that it lately has.

    That power is too unsure to be followed further than to twice the runs. A `noisy` y's
    error falls fast only until the noise is all that is left, and then as that of a count.
    """
    runs, error = np.log(state.trust.trail[state.trust.trail[:, 1] > 0]).T
    recent = runs >= runs.max(initial=0) - np.log(TUNING.trail_span)
    power = _COUNTING
    if recent.sum() >= 3 and not noisy:
        slope = np.polyfit(runs[recent], error[recent], 1)[0]
        power = float(np.clip(-slope, _COUNTING, TUNING.smooth_power))
    allowed = np.log(TUNING.surrogate_share * context.settings.precision)
    growth = np.exp(np.max(error[-1:] - allowed, initial=0) / power) - 1
    if growth > 1:
        return {"narrowing": 2**-power}
    audit = sum(audit_size(context.study, state.trust.guided)) * (not state.trust.audited)
    search = max(count.draws_for(context.settings.guarantee or 1) - state.runs.draws, 0)
    return {"runs_needed": _roughly(len(state.runs) * growth + audit + search)}


def _roughly(runs: float) -> float:
    """To two digits, and within what is worth saying."""
    return float(f"{np.clip(np.nan_to_num(runs), 10, 1e12):.2g}")
