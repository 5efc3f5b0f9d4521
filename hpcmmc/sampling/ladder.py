"""Choose the levels of y that the chains are weighted by, and how deep into each tail they go.

Levels are evenly spaced in logit F(y), whatever the user's bins are: a bin many decades wide would
otherwise be a wall that no chain climbs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcmmc.sampling.chains import Ladder
from hpcmmc.sampling.cloud import Cloud, Scale
from hpcmmc.sampling.question import Question

SPACING = 0.8  # logits between levels
_LEAST_DEPTH = 7.0  # moments need both tails, asked for or not
_MARGIN = 1.5  # logits past the last edge
_FAILURE_SHARE = 0.12
_SLOWING = 0.6  # of y's travel over the 2.5 logits before; a normal tail keeps over 0.8


@dataclass(frozen=True)
class End:
    """How deep, in logits, the ladder goes on one side, and whether that is deep enough."""

    depth: float
    finished: bool


def find_ends(cloud: Cloud, question: Question) -> tuple[End, End]:
    """The low and the high end."""
    return (
        _upper_end(cloud.scale.mirrored(), question.mirrored()),
        _upper_end(cloud.scale, question),
    )


def _upper_end(scale: Scale, question: Question) -> End:
    mass_beyond = np.cumsum(scale.mass[::-1])[::-1]
    effective = mass_beyond**2 / np.cumsum(scale.square[::-1])[::-1]
    last = int(np.flatnonzero(effective >= 4).max(initial=0))
    known, top = float(scale.logits[last]), float(scale.values[last])

    # Edges that were found from `depths` need no more than that depth.
    goals = question.latent(question.marks[1]) if any(question.depths) else question.cuts
    goals = goals[np.isfinite(goals)]
    wanted = max(_LEAST_DEPTH, question.depths[1] + _MARGIN)
    if len(goals):
        passed = goals.max() <= top
        wanted = max(
            wanted, float(scale.logit(goals.max())) + _MARGIN if passed else question.floor
        )
    wanted = min(wanted, question.floor)
    if top > question.limits[1]:  # all beyond is one atom
        wanted = min(wanted, max(float(scale.logit(np.array(question.limits[1]))) + _MARGIN, 1.0))
    if last == len(scale.values) - 1:  # so is the largest value
        return End(min(wanted, known), True)
    for depth in np.arange(_LEAST_DEPTH, min(wanted, known), SPACING):
        if _has_stalled(scale, question, float(depth), top):
            return End(float(depth), True)
    return End(min(wanted, known), known >= wanted - 0.5)


def _has_stalled(scale: Scale, question: Question, depth: float, top: float) -> bool:
    """Whether y nears a bound at this depth, so that going on would reach no further edge."""
    early, middle, now = scale.value(depth - np.array([5.0, 2.5, 0.0]))
    travel, before = now - middle, middle - early
    thresholds = question.latent(question.thresholds)
    if travel < _SLOWING * before:
        left = max(travel * travel / (before - travel), top - now)
        sought = np.any((thresholds > early) & (thresholds < now + 3 * left))
        near = 0.01 * question.width_at(now) if depth > question.depths[1] else 1e-12 * abs(now)
        if left < near and not sought:
            return True
    ahead = question.cuts[question.cuts > middle]
    reach = max(top, now + 2 * travel / 2.5 * (question.floor - depth))
    return depth > max(16, question.depths[1] + _MARGIN) and bool(np.all(ahead > reach))


def build_ladder(cloud: Cloud, question: Question, ends: tuple[End, End]) -> Ladder:
    """Levels down to `ends`. Atoms, and bins that would starve in a valley, get their own."""
    scale = cloud.scale
    low, high = -ends[0].depth, ends[1].depth
    marks = np.linspace(min(low, high), high, max(round((high - low) / SPACING), 1) + 1)
    steps, atoms = scale.value(marks), cloud.atoms()
    atoms = atoms[(atoms >= steps[0]) & (atoms <= steps[-1])]
    cuts = question.edges[(question.edges > steps[0]) & (question.edges < steps[-1])]
    cut_masses = scale.between(cuts)
    widths = _logit_widths(cut_masses)
    fair = 0.3 * (marks[-1] - marks[0]) / max(len(cuts), 20)
    starved = np.argsort(widths, kind="stable")[: min(np.sum(widths < fair / 2), 100)]
    starved = starved[(starved > 0) & (starved < len(cuts))]
    parts = steps, atoms, np.nextafter(atoms, np.inf), cuts[starved - 1], cuts[starved]
    edges = np.unique(np.concatenate(parts))

    mass = scale.between(edges)
    share = np.minimum(_logit_widths(mass), 2 * SPACING)
    home = np.append(0, np.searchsorted(cuts, edges, side="right"))
    hungry = np.isin(home, starved) & (mass > 0)
    share[hungry] = fair * mass[hungry] / cut_masses[home[hungry]]
    seen = np.flatnonzero(mass)
    log_theta = np.log(mass[seen] / share[seen])
    after = np.minimum(np.searchsorted(seen, np.arange(len(mass))), len(seen) - 1)
    guess = np.minimum(log_theta[after], log_theta[np.maximum(after - 1, 0)]) - 3
    guess[[0, -1]] -= 4
    guess[seen] = log_theta
    failing = cloud.weight[np.isnan(cloud.y)].sum()
    failed = np.log(failing / (_FAILURE_SHARE * share.sum())) if failing else guess.min()
    return Ladder(edges, np.append(guess, failed))


def _logit_widths(mass: np.ndarray) -> np.ndarray:
    """How many logits each of these consecutive masses spans; infinite at the ends."""
    below = np.append(0, np.cumsum(mass)[:-1])
    above = np.append(np.cumsum(mass[::-1])[::-1][1:], 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(mass > 0, np.log1p(mass / below) + np.log1p(mass / above), 0.0)


def is_settled(used: Ladder, cloud: Cloud, ends: tuple[End, End]) -> bool:
    """Whether the ladder that gave `cloud` went as deep as it should, with no wall in between."""
    if not (ends[0].finished and ends[1].finished):
        return False
    atoms = cloud.atoms()
    mass = cloud.scale.between(used.edges)
    below, above = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[::-1][1:]
    with np.errstate(divide="ignore"):
        logits = np.clip(np.log(below) - np.log(above), -ends[0].depth, ends[1].depth)
    gaps = np.diff(np.concatenate([[-ends[0].depth], logits, [ends[1].depth]]))
    gaps[used.level(atoms)] = 0
    return bool(gaps.max() < 3)


def tail_directions(cloud: Cloud, ends: tuple[End, End]) -> np.ndarray:
    """The mean input in the outer part of each tail, and among failed runs: (k, d)."""
    logit = cloud.scale.logit(cloud.y)
    parts = [np.isnan(cloud.y)]
    for sign, end in zip((-1, 1), ends, strict=True):
        parts += [sign * logit > share * end.depth for share in (0.4, 0.9)]
    rows = [np.average(cloud.z[p], axis=0, weights=cloud.weight[p]) for p in parts if p.any()]
    return np.array(rows).reshape(-1, cloud.z.shape[1])
