"""Probabilities, densities and quantiles of a Law."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from hpcmmc.estimator.interval import Z95, of_mass, of_probability
from hpcmmc.report.curve import Curve
from hpcmmc.report.estimate import Estimate, OutOfRange, bound_text
from hpcmmc.report.output_law import SIDES, OutputLaw
from hpcmmc.support.floats import LARGEST

# Beyond the grid a probability is still given if what lies out there is at most this share of it.
NEGLIGIBLE = 1e-3


def binned(law: OutputLaw, edges: np.ndarray) -> Estimate:
    """The mass below the edges, in each bin, above the edges, and of failed runs.

    Bins are [a, b), and the last is closed. The edges must be among the grid's.
    """
    cuts = np.append(edges[:-1], np.nextafter(edges[-1], np.inf))
    column = np.searchsorted(cuts, np.append(-np.inf, law.grid), side="right")

    def masses(curve: Curve) -> np.ndarray:
        sums = np.bincount(column, curve.row[:-1], len(cuts) + 1)
        sums[0] += law.failed(curve, "below")
        sums[-1] += law.failed(curve, "above")
        return np.append(sums, curve.failed)

    unseen = np.zeros(len(cuts) + 2)
    np.maximum.at(unseen, column, law.unseen)
    if law.on_failure != "stop":
        unseen[-1] = law.distribution.unseen[-1]
    return law.estimate(masses, np.where(masses(law.curve) == 0, unseen, 0.0), of_probability)


def tail(law: OutputLaw, y: np.ndarray, side: str, bound: bool = False) -> Estimate:
    """P(Y > y) for "above", P(Y <= y) for "below".

    With `bound`, a y beyond the grid is not refused: all that lies out there goes into the error.
    """
    certain = np.isinf(y) | (y < law.bounds[0]) | (y >= law.bounds[1])
    cut = law.curve.after(y)
    index = SIDES.index(side)

    def probability(curve: Curve) -> np.ndarray:
        inside = curve.split(cut)[index]
        limit = np.where((y >= law.bounds[1]) == (side == "below"), curve.total, 0.0)
        return np.clip(np.where(certain, limit, inside) + law.failed(curve, side), None, 1.0)

    curve = law.curve
    cell, place = curve.locate(cut)
    shift = np.sqrt(place * (1 - place)) * curve.roughness[cell]
    earlier, later = (curve.shares(cell, np.clip(place + s, 0, 1))[0] for s in (-shift, shift))
    resolution = curve.mass[cell] * (later - earlier) / 2
    value = probability(curve)
    beyond = {"below": y < law.grid[0], "above": y > law.grid[-1]}
    for end, mass in zip(SIDES, curve.split(cut), strict=True):
        outer = law.outer(end)
        # A tail that rests on a few draws may be far larger than their scatter suggests.
        unresolved = np.maximum(law.floor[end] - mass, 0.0) / 2
        resolution = np.hypot(resolution, np.where(beyond[end] | (mass == 0), outer, unresolved))
        refused = beyond[end] & ~certain & (outer > NEGLIGIBLE * value)
        if refused.any() and not bound:
            failed = law.failed(curve, side)
            least, most = (0.0, outer) if end == side else (curve.total - outer, curve.total)
            least, most = max(least, 0.0) + failed, min(most + failed, 1.0)
            raise OutOfRange(
                f"{_not_covered(law, y[refused][0])}: P(y {'>' if index else '<='} that) lies "
                f"between {least:.3g} and {most:.3g}. Run again with a wider output.range.",
                least,
                most,
            )
    return law.estimate(probability, np.where(certain, 0.0, resolution), of_probability)


def _not_covered(law: OutputLaw, y: float) -> str:
    return f"y = {y:g} is beyond the range covered, {law.grid[0]:g} to {law.grid[-1]:g}"


@np.errstate(over="ignore", invalid="ignore")
def density(law: OutputLaw, y: np.ndarray) -> Estimate:
    """The density of y apart from its atoms, from the masses in two windows a few cells wide.

    Where y underflows it may be beyond every float. Then it is infinite, and so are its errors.
    """
    outside = np.isfinite(y) & ((y < law.grid[0]) | (y > law.grid[-1]))
    if outside.any():
        raise OutOfRange(
            f"{_not_covered(law, y[outside][0])}, so its density is not known. "
            "Run again with a wider output.range.",
            at_least=0.0,
        )
    curve = law.curve
    cell, _ = curve.locate(y)
    # A rounded y cuts cells into slivers, so its windows are as wide as the cells further off.
    rounded = (curve.is_point & ~law.is_atom).any()
    reach = maximum_filter1d(curve.width, 41 if rounded else 5)[cell]
    no_atoms = np.pad(~law.is_atom, (1, 2), constant_values=True)
    seen = np.flatnonzero(curve.mass * ~law.is_atom)
    first, last = (seen[0], seen[-1]) if len(seen) else (0, len(curve.mass) - 1)
    centre = np.clip(y, law.grid[first], law.grid[last + 1])

    def averages(curve: Curve) -> list[np.ndarray]:
        smooth = Curve(law.grid, curve.row * no_atoms)
        means = []
        for half in (reach, 2 * reach):
            low = np.maximum(centre - half, law.grid[first])
            high = np.minimum(centre + half, law.grid[last + 1])
            means.append(np.where(centre == y, smooth.between(low, high) / (high - low), 0 * cell))
        return means

    def extrapolated(curve: Curve) -> np.ndarray:
        # The log of a window's mean is off by a multiple of its width squared, which cancels here.
        narrow, wide = averages(curve)
        ratio = np.divide(narrow, wide, out=np.ones_like(narrow), where=(narrow > 0) & (wide > 0))
        return np.where(np.isnan(y), np.nan, narrow * np.cbrt(ratio))

    narrow, wide = averages(curve)
    # Near the median the log-odds may have no bend, yet a third-order term of the cell's mass.
    rough = maximum_filter1d((curve.roughness + curve.mass) * curve.width, 3)[cell] / reach
    resolution = np.hypot(narrow - wide, narrow * rough**2) / 2
    unseen = np.where(np.isfinite(y), law.unseen[cell + 1] / (2 * reach), 0.0)
    resolution = np.where(narrow == 0, np.hypot(resolution, unseen), resolution)
    found = law.estimate(extrapolated, resolution, of_mass)
    return Estimate.of_rows(np.where(np.maximum(narrow, wide) > LARGEST, np.inf, found.rows))


def quantile(law: OutputLaw, share: np.ndarray, side: str) -> Estimate:
    """The y that leaves the probability `share` on the given side of it."""

    def targets(curve: Curve) -> list[np.ndarray]:
        """The successful runs' mass below and above the quantile."""
        near = share - law.failed(curve, side)
        far = (1 - share) - (curve.failed - law.failed(curve, side))
        return [near, far] if side == "below" else [far, near]

    curve = law.curve
    for end, mass in zip(SIDES, targets(curve), strict=True):
        refused = mass <= law.floor[end]
        if not refused.any():
            continue
        asked = f"the y with probability {share[refused][0]:.10g} {side} it"
        if curve.failed > 0 and mass[refused][0] <= 0:
            raise OutOfRange(
                f"{asked} is not known: runs fail with probability {curve.failed:.3g}, "
                f'and with on_failure = "{law.on_failure}" it falls among them'
            )
        raise _beyond_the_end(law, asked, end)

    def position(curve: Curve) -> np.ndarray:
        return np.where(np.isnan(share), np.nan, curve.quantile(*targets(curve)))

    cell, place = curve.locate(position(curve))
    rough = curve.roughness[cell]
    blur = curve.width[cell] * rough * np.maximum(np.sqrt(place * (1 - place)), rough / 2)
    found = law.estimate(position, blur)
    # Replicates end where the estimate does, so near that end they cannot move a quantile out.
    # Where they leave its tail's probability unknown, it may be off as far as it could move in.
    below, above = targets(curve)
    lower = below <= above
    cut = np.where(lower, curve.after(found.value), found.value)
    error = law.estimate(lambda curve: np.where(lower, *curve.split(cut))).surrogate_error
    shift = np.where(error > np.minimum(below, above), np.minimum(error, 0.5), 0.0)
    shift = np.where(lower, shift, -shift)
    inward = np.abs(curve.quantile(below + shift, above - shift) - found.value)
    low = np.fmin(found.interval[0], found.value - Z95 * inward * lower)
    high = np.fmax(found.interval[1], found.value + Z95 * inward * ~lower)
    error = np.fmax(found.surrogate_error, inward)
    return replace(found, surrogate_error=error, interval=tuple(np.clip([low, high], *law.bounds)))


def _beyond_the_end(law: OutputLaw, asked: str, end: str) -> OutOfRange:
    outer = law.floor[end]
    near = np.array(min(outer, law.curve.total / 2))
    masses = (near, law.curve.total - near)
    last = float(law.curve.quantile(*(masses if end == "below" else masses[::-1])))
    message = f"{asked} is beyond the range covered, which ends at a probability of {outer:.2g}"
    advice = "Run again with a smaller output.tail or a wider output.range."
    if outer > law.curve.total / 2:
        return OutOfRange(f"{message}. {advice}")
    bound = f"{bound_text(last, up=end == 'below')}. {advice}"
    if end == "below":
        return OutOfRange(f"{message}: it is at most {bound}", at_most=last)
    return OutOfRange(f"{message}: it is at least {bound}", at_least=last)
