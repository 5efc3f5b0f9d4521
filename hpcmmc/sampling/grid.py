"""The fine grid that visits are counted on, and the Distribution made from it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcmmc.record import Distribution
from hpcmmc.sampling.chains import Ladder
from hpcmmc.sampling.cloud import Cloud
from hpcmmc.sampling.estimate import Estimate
from hpcmmc.sampling.question import Question

_UNSEEN_VISITS = 30  # an empty cell may hold three independent visits, of some ten steps each
_SLIVER = 0.01  # of a bin's width


def build_grid(cloud: Cloud, ladder: Ladder, question: Question) -> np.ndarray:
    """Every edge that an answer or a level needs, subdivided, and run on far past both ends."""
    limits = np.array([limit for limit in question.limits if np.isfinite(limit)])
    atoms = np.concatenate([cloud.atoms(), limits])
    needed = np.concatenate([*question.marks, question.edges, ladder.edges, atoms])
    needed = np.concatenate([needed, np.nextafter(atoms, np.inf)])
    seen = cloud.scale.value(np.arange(-5, 5.1, 0.5)) if len(cloud.scale.values) else needed
    coarse = np.unique(np.concatenate([ladder.edges, seen]))
    width = float(coarse[-1] - coarse[0]) or max(abs(float(coarse[0])), 1.0)
    parts = [
        needed,
        _subdivided(coarse, 5),
        _subdivided(question.edges, 240 // len(question.edges)),
    ]
    for sign, end, inner in ((-1, coarse[0], coarse[:4][-1]), (1, coarse[-1], coarse[-4:][0])):
        first = max(abs(end - inner) / 15, 1e-9 * width)
        growth = np.append(np.full(60, 1.04), np.full(80, 1.3))
        parts.append(end + sign * first * np.cumsum(np.cumprod(growth)))
    if len(question.edges) < 500:  # to tell a bin that y enters from one that it only grazes
        graze = _SLIVER * np.diff(question.edges)
        parts += [question.edges[:-1] + graze, question.edges[1:] - graze]
    grid = np.unique(np.concatenate(parts))
    return grid[np.isfinite(grid)]


def _subdivided(edges: np.ndarray, parts: int) -> np.ndarray:
    shares = np.arange(max(parts, 1)) / max(parts, 1)
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * shares, edges[-1])


def found_edges(cloud: Cloud, question: Question, bins: int, logarithmic: bool) -> np.ndarray:
    """Round edges that reach a little past the tail asked for, and 1e-3 on a side not asked for."""
    logits = np.maximum(np.array(question.depths) - 2.3, 7.0) * [-1, 1]
    low, high = np.clip(cloud.scale.value(logits), *question.limits)
    if logarithmic and 0 < low < high:
        return np.geomspace(low, high, bins + 1)
    width = high - low
    if width <= 1e-12 * abs(high):
        width = max(abs(high), 1.0) / 10
    digits = 2 - int(np.floor(np.log10(width / bins)))
    unit = 10.0**-digits
    first = np.floor(low / unit)
    step = np.ceil((low + width - first * unit) / bins / unit)
    return np.array([round(float((first + k * step) * unit), digits) for k in range(bins + 1)])


def grazed_limits(cloud: Cloud, question: Question, true_y: np.ndarray) -> tuple[float, float]:
    """The edges that the surrogate's y passes by a sliver and no true run has passed, if any.

    Where y is bounded at a bin edge, the least error of a surrogate puts mass in the bin beyond.
    """
    found = [-np.inf, np.inf]
    low, high = cloud.scale.values[[0, -1]]
    for edge in question.edges:
        sliver = _SLIVER * question.width_at(edge)
        asked = question.thresholds[np.abs(question.thresholds - edge) < sliver]
        known = np.append(true_y, asked[asked != edge])  # a threshold in the sliver is a question
        if edge - sliver < low < edge and not np.any(known < edge):
            found[0] = float(edge)
        if edge <= high < edge + sliver and not np.any(known >= edge):
            found[1] = float(np.nextafter(edge, -np.inf))
    return found[0], found[1]


def distribution(
    found: Estimate,
    question: Question,
    surrogate: np.ndarray | None = None,
    atoms: tuple[float, float] = (-np.inf, np.inf),
    unseen: float = 0.0,
) -> Distribution:
    """The law of the model's y, with the mass past the question's limits folded back.

    It goes into an atom where the limit is one of `atoms`, and otherwise into the last cell inside.
    `unseen` is the least that an empty stretch is allowed to hide.
    """
    grid = found.grid
    rows = np.vstack([found.mass, found.replicates, *([] if surrogate is None else [surrogate])])
    bound = np.maximum(_UNSEEN_VISITS * found.visit, unseen)
    for side, (limit, atom) in enumerate(zip(question.limits, atoms, strict=True)):
        if not np.isfinite(limit):
            continue
        cell = int(np.searchsorted(grid, limit, side="right"))
        if limit != atom:
            cell = int(
                np.searchsorted(grid, limit + (1 - 2 * side) * 1e-6 * question.width_at(limit))
            )
        beyond = slice(cell + 1, -1) if side else slice(0, cell)
        bound[beyond] = max(unseen, rows[0, beyond].sum() * (limit != atom))
        rows[:, cell] += rows[:, beyond].sum(axis=1)
        rows[:, beyond] = 0

    # Cells that are empty and outside everything asked for are dropped.
    held = np.flatnonzero(rows[0, :-1])
    asked = np.searchsorted(grid, np.concatenate([*question.marks, question.edges]))
    first = max(min(held.min(initial=len(grid)) - 1, asked.min()), 0)
    last = min(max(held.max(initial=0), asked.max()), len(grid) - 1)
    columns = np.r_[first : last + 2, -1]
    rows, groups = rows[:, columns], len(found.replicates)
    return Distribution(
        grid[first : last + 1], rows[0], rows[1 : groups + 1], rows[groups + 1 :], bound[columns]
    )


def held_to_bounds(found: Distribution, bounds: tuple[float, float]) -> Distribution:
    """`found` with the mass beyond `bounds` moved into the last cell within them.

    The surrogate's replicates stay as they are, so the move shows in the error of every answer.
    """
    rows = np.vstack([found.mass, found.sampling])
    ends = np.concatenate([[-np.inf], found.grid, [np.inf]])
    within = (ends[:-1] >= bounds[0]) & (ends[1:] <= np.nextafter(bounds[1], np.inf))
    kept = np.flatnonzero(within & (found.mass[:-1] > 0))
    if len(kept) == 0:
        return found
    for cell, beyond in ((kept[0], slice(0, kept[0])), (kept[-1], slice(kept[-1] + 1, -1))):
        rows[:, cell] += rows[:, beyond].sum(axis=1)
        rows[:, beyond] = 0
    return replace(found, mass=rows[0], sampling=rows[1:])
