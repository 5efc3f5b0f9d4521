"""The probability that two outputs pass their thresholds together, by subset simulation.

Chains start in the tail of the rarer one, whose probability is known. Confined to it, they are
driven into the other's tail step by step, on both emulators. That takes no runs.
See Au and Beck, Probab. Eng. Mech. 16 (2001).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations, islice, product

import numpy as np

from hpcmmc.estimator.emulator import Emulator
from hpcmmc.estimator.fit import Fit
from hpcmmc.estimator.measuring import residual_correlation
from hpcmmc.record import Joint
from hpcmmc.sampling import ladder
from hpcmmc.sampling.chains import GROUPS, Chains, Counts, Levels, Moves, Target, advance
from hpcmmc.sampling.step import PCN, SHIFT
from hpcmmc.state.context import Context, Stream
from hpcmmc.state.state import State
from hpcmmc.tuning import TUNING

_WALL = 600.0  # log Θ outside a subset: no step goes there


@dataclass(frozen=True)
class _Tail:
    """The rarer side of one output's threshold. Its *height* is y times `sign`."""

    name: str
    threshold: float
    sign: int
    state: State
    fit: Fit
    probability: float
    error: float
    wider: float  # the height beyond which a somewhat likelier tail lies
    wider_probability: float
    wider_error: float  # relative, from sampling

    @staticmethod
    def of(name: str, threshold: float, state: State, fit: Fit) -> _Tail:
        law = state.outcome.distribution
        assert law is not None
        above = np.append(False, law.grid > threshold)
        sign = 1 if law.mass[:-1] @ above <= law.mass[:-1] @ ~above else -1
        rows = np.vstack([law.mass, law.sampling, law.surrogate])[:, :-1]
        # From the tail's far end inwards: each cell's inner edge, and the mass beyond that.
        tails = np.cumsum(rows[:, ::-sign], axis=1)
        edges = np.append(law.grid[::-1], -np.inf) if sign > 0 else np.append(-law.grid, -np.inf)
        own = rows @ (above if sign > 0 else ~above)
        at = min(np.searchsorted(tails[0], np.exp(TUNING.joint_margin) * own[0]), len(edges) - 1)
        sampling, surrogate = np.split(own[1:] - own[0], [len(law.sampling)])
        error = np.hypot(_rms(sampling), _rms(surrogate)) if own[0] else law.unseen.max()
        wide = tails[: 1 + len(law.sampling), at]
        wider = np.nextafter(edges[at], -np.inf) if sign > 0 else edges[at]  # a cell is [a, b)
        figures = own[0], error, wider, wide[0], _rms(wide[1:] - wide[0]) / (wide[0] or 1)
        return _Tail(name, threshold, sign, state, fit, *map(float, figures))

    @property
    def emulator(self) -> Emulator:
        return self.fit.emulator

    @property
    def side(self) -> str:
        return "above" if self.sign > 0 else "below"

    def heights(self, y: np.ndarray) -> np.ndarray:
        return self.sign * np.clip(y, *self.state.events.limits)

    def passes(self, y: np.ndarray) -> np.ndarray:
        y = np.clip(y, *self.state.events.limits)
        return y > self.threshold if self.sign > 0 else y <= self.threshold


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(values @ values / max(len(values), 1)))


def joint_probabilities(
    outputs: Mapping[str, tuple[State, Fit]], context: Context, policy: str
) -> tuple[Joint, ...]:
    """For the thresholds of each two outputs. `policy` is the model's for a run that fails."""
    tails = [
        [
            _Tail.of(name, threshold, state, fit)
            for threshold in dict.fromkeys(state.events.thresholds.tolist())
        ]
        for name, (state, fit) in outputs.items()
    ]
    pairs = (pair for both in combinations(tails, 2) for pair in product(*both))
    return tuple(_joint(*pair, context, policy) for pair in islice(pairs, TUNING.most_joint))


def _joint(a: _Tail, b: _Tail, context: Context, policy: str) -> Joint:
    first, second = (a, b) if a.probability <= b.probability else (b, a)
    value = 0.0
    error = min(first.error, second.probability + second.error)
    if first.probability:
        value, error = _Pair(first, second, context).estimate()
    law = first.state.outcome.distribution
    if law is not None and a.side == b.side == policy and law.mass[-1]:  # a failed run passes both
        spread = [_rms(rows[:, -1] - law.mass[-1]) for rows in (law.sampling, law.surrogate)]
        value = value + float(law.mass[-1])
        error = float(np.linalg.norm([error, *spread]))
    sides = a.side, b.side
    return Joint((a.name, b.name), (a.threshold, b.threshold), sides, float(value), float(error))


class _Pair:
    """Two emulators on one point: the inputs, the first one's values ε, and then the second's.

    Under observations, all the first one's likelihood takes comes before the second's values.
    """

    def __init__(self, first: _Tail, second: _Tail, context: Context) -> None:
        self.first = first
        self.second = second
        self.context = context
        self.d = self.context.inputs.dimension
        self.rng = self.context.rng(first.state, Stream.JOINT)
        self.correlation, self.correlation_error = self._residual_correlation()

    def _residual_correlation(self) -> tuple[float, float]:
        """Of the normal scores of the two outputs' left-out misses, and its standard error."""
        misses = []
        for tail in (self.first, self.second):
            runs = tail.fit.runs[-TUNING.most_runs :]
            space = replace(tail.emulator.space, move=None)
            misses.append(tail.emulator.surrogate.misses(space, runs.z, runs.y))
        matrix, error = residual_correlation(misses)
        return float(matrix[0, 1]), float((1 - matrix[0, 1] ** 2) * error)

    def _apart(self, points: np.ndarray, correlation: float) -> tuple[np.ndarray, np.ndarray]:
        """The points as each emulator takes them."""
        d = self.d
        cut = self.d + self.first.emulator.columns
        second = np.hstack([points[:, :d], points[:, -self.second.emulator.columns :]])
        second[:, d] = correlation * points[:, d] + np.sqrt(1 - correlation**2) * second[:, d]
        if np.isnan(self.first.state.runs.made.y).any():  # a run fails for both, or for neither
            second[:, d + 1] = points[:, d + 1]
        return points[:, :cut].copy(), second

    def _height(self, points: np.ndarray) -> np.ndarray:
        """The second one's, where the first is in its wider tail; else NaN."""
        first, second = self._apart(points, self.correlation)
        inside = self.first.heights(self.first.emulator(first, rounded=True)) > self.first.wider
        found = np.full(len(points), np.nan)
        found[inside] = self.second.heights(self.second.emulator(second[inside], rounded=True))
        return found

    def estimate(self) -> tuple[float, float]:
        """The probability and its error; or 0, and the most that it may be."""
        first = self.first
        second = self.second
        sample = ladder.posterior_of(first.state.ladder or first.state.sample)
        inside = sample.weight * (first.heights(sample.y) > first.wider)
        if not inside.any():
            return 0.0, first.probability + first.error
        rows = self._resampled(inside, sample.group)
        count = TUNING.chains
        fresh = self.rng.standard_normal((count, second.emulator.columns))
        points = np.hstack([sample.z[rows], fresh])
        group = sample.group[rows] % GROUPS
        shares = np.bincount(group, minlength=GROUPS) / count
        mass = first.wider_probability
        level = -np.inf
        for _ in range(int(first.state.events.floor)):
            points, heights = self._walked(points, level)
            group = np.tile(group, len(points) // count)
            if level >= second.wider:
                break
            heights[np.isnan(heights)] = level
            level = min(np.sort(heights)[-int(TUNING.joint_share * len(heights))], second.wider)
            beyond = heights > level
            if mass * beyond.mean() < np.exp(-first.state.events.floor):
                break
            mass = mass * beyond.mean()
            rows = self._resampled(beyond, group)
            points = points[rows]
            group = group[rows]
        hits = self._both_pass(points, self.correlation)
        if not hits.any():
            return 0.0, min(mass * 3 / count, first.probability + first.error)
        # Each point descends from one of the independent groups of the first output's chains.
        sampling = np.linalg.norm(np.bincount(group, hits, GROUPS) / hits.sum() - shares)
        errors = [float(sampling), first.wider_error, *self._surrogate_errors(points, hits)]
        value = min(mass * float(hits.mean()), first.probability)
        return value, value * max(float(np.linalg.norm(errors)), first.error / first.probability)

    def _resampled(self, weight: np.ndarray, group: np.ndarray) -> np.ndarray:
        """A row for each chain. It is systematic, so that each group keeps its share."""
        order = np.argsort(group, kind="stable")
        total = np.cumsum(weight[order])
        marks = (np.arange(TUNING.chains) + 1 - self.rng.random()) / TUNING.chains * total[-1]
        return self.rng.permutation(order[np.searchsorted(total, marks)])

    def _walked(self, points: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Many points above `level` and their heights, from chains that start at these."""
        edges = np.array([max(np.nextafter(level, np.inf), -1e308)])
        cycle = self.context.local_move, SHIFT, PCN
        moves = Moves.along(cycle, TUNING.joint_step, points[: TUNING.gradient_lines])
        target = Target(Levels(edges, np.array([_WALL, 0, _WALL])), edges, moves)
        chains = Chains.at(points.copy(), self._height(points))
        counts = Counts.empty(target.levels, edges)
        log_density = self._log_posterior if self.first.fit.likelihood else self.context.log_density
        kept = []
        key = int(self.rng.integers(2**62))
        for start in range(0, TUNING.joint_steps, TUNING.joint_gap):
            steps = range(start, start + TUNING.joint_gap)
            advance(chains, target, self._height, log_density, key, steps, len(points), counts)
            kept.append((chains.z.copy(), chains.y.copy()))
        z, heights = map(np.concatenate, zip(*kept, strict=True))
        return z, heights

    def _log_posterior(self, points: np.ndarray) -> np.ndarray:
        prior, likelihood = self.context.log_density, self.first.fit.likelihood
        assert likelihood
        misfit = likelihood.misfit(points[:, : -self.second.emulator.columns], rounded=True)
        found = prior(points) if prior else -np.sum(points**2, axis=1) / 2
        return found - np.maximum(misfit, likelihood.slack)

    def _both_pass(self, points: np.ndarray, correlation: float) -> np.ndarray:
        first, second = self._apart(points, correlation)
        passed = self.first.passes(self.first.emulator(first, rounded=True))
        return passed & self.second.passes(self.second.emulator(second, rounded=True))

    def _surrogate_errors(self, points: np.ndarray, hits: np.ndarray) -> tuple[float, float]:
        """Relative: from both surrogates, which may well err together; and from the correlation."""
        other = np.clip(
            self.correlation - np.copysign(self.correlation_error, self.correlation), -1, 1
        )
        by_correlation = abs(self._both_pass(points, other).sum() / hits.sum() - 1)
        some = points[self.rng.permutation(len(points))[: 2 * TUNING.sample_size]]
        tails = (self.first, self.second)
        apart = self._apart(some, self.correlation)
        values = [tail.emulator(own) for tail, own in zip(tails, apart, strict=True)]
        passed = [tail.passes(y) for tail, y in zip(tails, values, strict=True)]
        both = passed[0] & passed[1]
        total = 0.0
        for tail, own, y, others in zip(tails, apart, values, passed[::-1], strict=True):
            draws = tail.fit.draws(own, y, tail.state.sample.cdf, self.rng)
            drawn = tail.emulator.changed(own, draws.gain * draws.change)
            changes = ((tail.passes(drawn) & others) * 1.0 - both) @ (1 / draws.gain)
            changes += (draws.weight - 1) @ both
            # The residual's law moves the corner as it moves the whole tail, by the elasticity.
            elasticity = np.log((others.sum() + 1) / (both.sum() + 1)) / TUNING.joint_margin
            of_tail = min(elasticity, 1) * tail.error / tail.probability
            total += max(float(np.std(changes)) / max(both.sum(), 1), of_tail)
        return total, float(by_correlation)
