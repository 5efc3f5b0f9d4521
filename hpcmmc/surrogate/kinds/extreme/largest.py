"""The largest of many linear functions of a few components, without working most of them out.

Neighbouring responses of a field are nearly alike. So they are grouped about representatives, and
only the groups with the highest representatives are opened. Where responses are unlike each
other, the leading components of all of them make a cheap guess instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hpcmmc.support.compiled import jit
from hpcmmc.surrogate.batches import BLOCK, in_blocks, times
from hpcmmc.tuning import TUNING

BOX = 32  # a group is stored in boxes of so many responses: a whole number of vector registers
_SCAN = 4  # products cost about as much as finding the largest of the sums


@dataclass(frozen=True)
class Exhaustive:
    """Every response is worked out, in single precision."""

    columns: np.ndarray  # (components, responses)

    @staticmethod
    def of(loadings: np.ndarray) -> Exhaustive:
        return Exhaustive(np.ascontiguousarray(loadings.T, np.float32))

    @property
    def work(self) -> float:
        """For one point, in products."""
        return self.columns.size + _SCAN * self.columns.shape[1]

    def largest(self, components: np.ndarray) -> np.ndarray:
        """For each row of `components`, the response with the largest product."""
        if self.columns.shape[1] == 1 or len(components) == 0:
            return np.zeros(len(components), np.int64)
        found = [
            times(block, self.columns).argmax(axis=1) for block in in_blocks(components, np.float32)
        ]
        return np.concatenate(found)[: len(components)]


@dataclass(frozen=True)
class Grouped:
    """A group's guess is the largest of its representatives, by the leading components alone."""

    representatives: np.ndarray  # (leading components, ways * groups)
    starts: np.ndarray  # (groups + 1,) each one's first box
    members: np.ndarray  # (boxes, BOX) responses; a group's last box repeats some
    loadings: np.ndarray  # (boxes, components, BOX)
    opened: int  # how many groups are, from the top guess down

    @staticmethod
    def of(columns: np.ndarray, leading: int, chosen: np.ndarray, group: np.ndarray) -> Grouped:
        """With the representatives `chosen` (ways, groups), and each response in its `group`."""
        sizes = np.bincount(group)
        parts = np.split(np.argsort(group, kind="stable"), np.cumsum(sizes)[:-1])
        members = np.vstack([np.resize(part, (-(-len(part) // BOX), BOX)) for part in parts])
        return Grouped(
            np.ascontiguousarray(columns[:leading, chosen.ravel()]),
            np.append(0, np.cumsum(-(-sizes // BOX))),
            members,
            np.ascontiguousarray(columns[:, members].transpose(1, 0, 2)),
            min(TUNING.least_opened, len(sizes)),
        )

    @property
    def work(self) -> float:
        opened = self.loadings.size * self.opened / (len(self.starts) - 1)
        return Exhaustive(self.representatives).work + TUNING.opening_cost * opened

    def largest(self, components: np.ndarray) -> np.ndarray:
        blocks, groups = in_blocks(components, np.float32), len(self.starts) - 1
        found = np.zeros(blocks.shape[:2], np.int64)
        for block, out in zip(blocks, found, strict=True):
            values = times(block[:, : len(self.representatives)], self.representatives)
            guesses = values.reshape(BLOCK, -1, groups).max(axis=1)
            least = np.partition(guesses, -self.opened, axis=1)[:, -self.opened].copy()
            _search(block, guesses, least, self.starts, self.members, self.loadings, out)
        return found.ravel()[: len(components)]


def search_for(loadings: np.ndarray, seen: np.ndarray, allowed: float) -> Exhaustive | Grouped:
    """The cheapest search of `loadings` (responses, components), whose first component is 1.

    At components like those `seen`, it falls short of the largest by at most `allowed` on average.
    """
    (count, size), every = loadings.shape, Exhaustive.of(loadings)
    if count < 4 * (groups := int(TUNING.groups_factor * np.sqrt(count))):
        return every
    rng = np.random.default_rng(0)
    first, second = seen[rng.integers(len(seen), size=(2, TUNING.search_probes))]
    probes = np.column_stack([np.ones(len(first)), (first + second)[:, 1:] / np.sqrt(2)])

    def reached(search: Exhaustive | Grouped) -> float:
        return float(products(probes, loadings, search.largest(probes)).mean())

    in_turn = np.resize(np.arange(count), (-(-count // BOX), BOX)).T, np.arange(count) // BOX
    plans = [(size, *_farthest_first(loadings, groups, rng))]
    plans += [(leading, *in_turn) for leading in TUNING.leading_components if leading < size]
    best: Exhaustive | Grouped = every
    enough = reached(every) - allowed
    for plan in plans:
        trial = Grouped.of(every.columns, *plan)
        while trial.work < best.work and trial.opened < len(trial.starts):
            if reached(trial) >= enough:
                best = trial
            trial = replace(trial, opened=2 * trial.opened)
    return best


def _farthest_first(
    loadings: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Representatives, and each response's nearest. One that is unlike all others is its own."""
    places = loadings - loadings.mean(axis=0)
    if places.shape[1] > BOX:  # a random projection keeps distances well enough
        places = places @ rng.standard_normal((places.shape[1], BOX))
    squares = np.einsum("ij,ij->i", places, places)
    chosen, group, gap = list[int](), np.zeros(len(places), np.int64), np.full(len(places), np.inf)
    while len(chosen) < count and gap.max() > 1e-12 * squares.max():
        new = int(gap.argmax())
        distance = squares + squares[new] - 2 * (places @ places[new])
        distance[new], nearer = 0, distance < gap
        group[nearer], gap[nearer] = len(chosen), distance[nearer]
        chosen.append(new)
    return np.array([chosen]), group


@jit
def _search(
    block: np.ndarray,
    guesses: np.ndarray,
    least: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    loadings: np.ndarray,
    found: np.ndarray,
) -> None:
    opened = np.empty(BOX, np.float32)
    for i in range(len(block)):
        best = np.float32(-np.inf)
        for group in range(guesses.shape[1] if block[i, 0] else 0):  # a block's filling is all 0
            if guesses[i, group] >= least[i]:
                for box in range(starts[group], starts[group + 1]):
                    _open(block[i], loadings[box], opened)
                    for j in range(BOX):
                        if opened[j] > best:
                            best, found[i] = opened[j], members[box, j]


@jit
def _open(point: np.ndarray, loadings: np.ndarray, values: np.ndarray) -> None:
    """Four components at a time, so that the sums are stored less often."""
    size = len(loadings)
    values[:] = 0
    for k in range(size % 4):
        a, first = point[k], loadings[k]
        for j in range(len(values)):
            values[j] += a * first[j]
    for k in range(size % 4, size, 4):
        a, b, c, d = point[k], point[k + 1], point[k + 2], point[k + 3]
        first, second = loadings[k], loadings[k + 1]
        third, fourth = loadings[k + 2], loadings[k + 3]
        for j in range(len(values)):
            values[j] += (a * first[j] + b * second[j]) + (c * third[j] + d * fourth[j])


@jit
def products(components: np.ndarray, loadings: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of each row of `components` with its own row of `loadings`."""
    out = np.zeros(len(rows))
    for i in range(len(rows)):
        for k in range(components.shape[1]):
            out[i] += components[i, k] * loadings[rows[i], k]
    return out
