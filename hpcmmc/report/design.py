"""A probability against a design input, and the design at which it meets the target.

Between the study's stations the reliability index is interpolated, since it is nearly straight.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from hpcmmc.estimator.interval import Z95, reliability_index
from hpcmmc.reading.keys import listed
from hpcmmc.record import DesignCurve
from hpcmmc.report.estimate import Estimate, bound_text, significant

UNKNOWN = Estimate.of_rows(np.full(Estimate.ROWS, np.nan))
_BETWEEN = 200  # points in each gap between stations, among which a crossing is sought


class Design(NamedTuple):
    estimate: Estimate  # NaN unless the curve crosses the target just once
    crossings: list[float]
    note: str  # what is amiss, if anything


def interpolated(curve: DesignCurve, threshold: int, between: int) -> tuple[np.ndarray, np.ndarray]:
    """Designs, with so many in each gap; and (3, designs): the probability, and its interval."""
    stations = curve.at[:, 0]
    places = np.arange(between * (len(stations) - 1) + 1) / between
    at = np.interp(places, np.arange(len(stations)), stations)
    indices = reliability_index(
        np.array([curve.probability, curve.low, curve.high])[..., threshold]
    )
    return at, ndtr(-PchipInterpolator(stations, indices, axis=1)(at))


def design_for(curve: DesignCurve, target: float, name: str, event: str) -> Design:
    """`name` is the design input's, and `event` is the first threshold's as a label."""
    at, figures = interpolated(curve, 0, _BETWEEN)
    value, low, high = ndtri(figures.clip(max=1 - 1e-16)) - ndtri(target)
    crossings = _roots(at, value)
    # The target is within the interval on stretches, each of which ends where an end crosses it.
    ends = np.sort([at[0], *_roots(at, low), *_roots(at, high), at[-1]])
    stretch = np.searchsorted(ends, crossings).clip(1, len(ends) - 1)
    span = f"{name} from {at[0]:.6g} to {at[-1]:.6g}"
    if len(crossings) == 0:
        nearest = np.abs(value).argmin()
        side, there = "above" if value[0] > 0 else "below", curve.probability[:, 0]
        there = there.min() if value[0] > 0 else there.max()
        note = f"{event} stays {side} the target of {target:g} for all {name} in its span"
        if there > 0:
            note += f". It comes nearest at {at[nearest]:.6g}, with {there:.2g}"
        doubt = ", though its interval does not rule out a crossing" * (len(ends) > 2)
        return Design(UNKNOWN, [], f"{note}{doubt}. Widen the span of {span}.")
    found = [float(crossings[stretch == each].mean()) for each in np.unique(stretch)]
    if len(found) > 1:
        note = f"{event} crosses the target of {target:g} several times, at {name} = "
        note += listed([f"{each:.5g}" for each in found])
        return Design(UNKNOWN, found, f"{note}. Narrow its span to one of those.")
    first, last = ends[stretch[0] - 1 : stretch[0] + 1]
    note = ""
    if first == at[0] or last == at[-1]:
        end = bound_text(first if first == at[0] else last, up=first == at[0])
        note = (
            f"The interval of {name} = {significant(found[0], last - first)} is cut off at {end}, "
        )
        note += "where its span ends. Widen the span."
    nearest = np.abs(curve.at[:, 0] - found[0]).argmin()
    parts = np.array([curve.sampling_error[nearest, 0], curve.surrogate_error[nearest, 0]])
    sampling, surrogate = (last - first) / (2 * Z95) * parts / (np.hypot(*parts) or 1)
    return Design(Estimate(found[0], sampling, surrogate, 0.0, (first, last)), found, note)


def _roots(at: np.ndarray, values: np.ndarray) -> np.ndarray:
    before = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    share = values[before] / (values[before] - values[before + 1])
    return at[before] + share * (at[before + 1] - at[before])
