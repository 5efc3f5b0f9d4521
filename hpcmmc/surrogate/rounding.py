"""Models whose y moves in steps: printed with few digits, or a multiple of a time step.

A process takes the steps for noise and smooths them away. Unless they are put back, bins that
hold different numbers of steps get the wrong shares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Rounding:
    """To the nearest `origin` + k `step`, if there is a step; then to `digits`, if given."""

    digits: int | None = None
    significant: bool = False  # or decimal places
    step: float = 0.0
    origin: float = 0.0

    def __call__(self, y: np.ndarray) -> np.ndarray:
        if self.step:
            y = self.origin + np.rint((y - self.origin) / self.step) * self.step
        if self.digits is None:
            return y
        places: np.ndarray | int = self.digits
        if self.significant:
            places = self.digits - 1 - np.floor(np.log10(np.abs(y) + 1e-200))
        # Dividing by a whole power of ten gives the very float that the printed number parses to.
        up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
        return np.rint(y * up / down) * down / up

    @staticmethod
    def of(y: np.ndarray) -> Rounding | None:
        """The coarsest rounding that all these values have, if it is coarse enough to matter."""
        values = np.unique(y)
        if len(values) < 4 or (len(values) < 8 and len(y) < 2 * len(values)):
            return None
        step, origin = _lattice(values)
        first = -int(np.floor(np.log10(np.ptp(values))))
        digits = [(k, False) for k in range(first, first + 6)] + [(k, True) for k in range(1, 7)]
        fits = [
            fit
            for fit in (Rounding(*choice) for choice in digits)
            if np.allclose(fit(values), values, 0 if step else 1e-13, 0)
        ]
        probes = np.linspace(values[0], values[-1], 1001)

        def coarseness(rounding: Rounding) -> float:
            return float(np.abs(rounding(probes) - probes).sum())

        best = max(fits, key=coarseness, default=None)
        if not step:
            return best
        stepped = replace(best or Rounding(), step=step, origin=origin)
        return stepped if best is None or coarseness(stepped) > 1.5 * coarseness(best) else best


def _lattice(values: np.ndarray) -> tuple[float, float]:
    """The largest step that divides every gap, and a value near zero on its lattice; else zeros."""
    gaps = np.sort(np.diff(values))
    gaps = gaps[gaps > 1e-9 * np.ptp(values)]
    # A chance fit has odds of 0.04 a gap, so only many gaps can vouch for a fine step.
    counts = np.arange(1.0, 2001 if len(gaps) >= 7 else 2)
    length = gaps[0]
    for gap in gaps[1:]:
        steps = gap * counts / length
        fits = np.abs(steps - np.rint(steps)) < 0.02
        counts, length = (counts + np.rint(steps))[fits], length + gap
    if len(counts) == 0 or counts[0] > 1e6:
        return 0.0, 0.0
    step = float(f"{length / counts[0]:.12g}")
    origin = values[0] - np.rint(values[0] / step) * step
    return step, 0.0 if abs(origin) < 1e-6 * step else float(origin)
