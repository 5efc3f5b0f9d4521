"""The chains of a study with observations. `State.ladder` is their sample, which covers the prior.

`State.sample` is its accepted part, so all that reads it answers under the posterior.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from hpcmmc.estimator.flows import CellMasses, estimate, level_masses
from hpcmmc.estimator.likelihood import Likelihood
from hpcmmc.sampling import ladder
from hpcmmc.sampling.chains import FLOOR, GROUPS, Counts, Levels, Target, advance, tuned_smallest
from hpcmmc.sampling.levels import End, tail_directions
from hpcmmc.sampling.weighted_sample import EmpiricalCdf, WeightedSample
from hpcmmc.state.context import Context, Stream
from hpcmmc.state.learner import Doubt
from hpcmmc.state.state import State
from hpcmmc.tuning import TUNING

_ONE_LEVEL = Levels(np.zeros(0), np.zeros(2))


def with_ladder(state: State, sample: WeightedSample, likelihood: Likelihood) -> State:
    columns = sample.z.shape[1] - likelihood.columns
    return replace(state, ladder=sample, sample=ladder.posterior_of(sample, columns))


def renewed(context: Context, state: State, likelihood: Likelihood, rounded: bool) -> State:
    """With the ladder's heights by this `likelihood`, and enough of its points accepted."""
    rng = context.rng(state, Stream.LADDER)
    d = context.inputs.dimension
    sample = state.ladder
    if not sample:
        z = context.inputs.draw(rng, TUNING.sample_size)
        sample = WeightedSample.of_starts(np.hstack([z, rng.standard_normal((len(z), 1))]), z[:, 0])
    width = d + likelihood.emulator.columns + likelihood.columns
    fresh = rng.standard_normal((len(sample), width - d))
    z = np.hstack([np.hstack([sample.z[:, :-1], fresh])[:, : width - 1], sample.z[:, -1:]])
    likelihood = replace(likelihood, slack=0.0)
    sample = _climbed(context, replace(sample, z=z, y=likelihood(z, rounded)), likelihood, rng)
    if not _is_reached(sample):
        short = ladder.shortfalls(sample)
        slack = -EmpiricalCdf.of(-short, sample.weight).value(TUNING.nearest_depth)
        slack = max(slack, np.sort(short)[TUNING.least_accepted])
        likelihood = replace(likelihood, slack=float(slack) * (1 + 1e-9))
    sample = replace(sample, y=likelihood(sample.z, rounded))
    return with_ladder(state.with_learning(slack=likelihood.slack), sample, likelihood)


def _is_reached(sample: WeightedSample) -> bool:
    return bool(ladder.are_accepted(sample).sum() >= TUNING.least_accepted)


def _climbed(
    context: Context, sample: WeightedSample, likelihood: Likelihood, rng: np.random.Generator
) -> WeightedSample:
    """By short multicanonical iterations, to which the whole posterior is one level."""

    def height(points: np.ndarray) -> np.ndarray:
        return np.fmin(likelihood(points), FLOOR)

    count, gap, steps = TUNING.climbing
    smallest = TUNING.smallest_step
    for _ in range(TUNING.most_climbs):
        if _is_reached(sample) or sample.weight[sample.y.argmax()] < np.exp(-TUNING.deepest_rung):
            break
        sample = replace(sample, y=np.fmin(sample.y, FLOOR))
        levels = ladder.with_rungs(_ONE_LEVEL, sample)
        moves = ladder.moves_on(sample, levels, sample.z[:0], context.local_move, smallest, rng)
        target = Target(levels, levels.edges, moves)
        chains, counts = sample.chains(levels, count, rng), Counts.empty(levels, levels.edges)
        key, seen = int(rng.integers(2**62)), []
        for first in range(0, steps, gap):
            some = range(first, first + gap)
            advance(chains, target, height, context.log_density, key, some, count, counts)
            seen.append(
                WeightedSample.even(chains.z.copy(), chains.y.copy(), np.arange(count) % GROUPS)
            )
        masses = level_masses(estimate(counts, target, transitions=True), levels)
        sample = WeightedSample.join(seen).weighted(levels, masses)
        smallest = tuned_smallest(counts, smallest)
    return sample


def over_the_ladder(
    context: Context, state: State, target: Target, ends: tuple[End, End]
) -> Target:
    """With rungs under its levels, and with lines from the posterior's middle to its tails."""
    posterior = ladder.posterior_of(state.ladder)
    middle = posterior.weight @ posterior.z
    lines = np.vstack([middle, tail_directions(posterior, ends) - middle])
    lines = np.repeat(lines, TUNING.tail_mean_weight**2, axis=0)
    moves = target.moves
    own = np.pad(moves.directions, [(0, 0), (0, len(middle) - moves.directions.shape[1])])
    levels = ladder.with_rungs(target.levels, state.ladder)
    given = np.vstack([own, lines]), context.local_move, moves.smallest
    moves = ladder.moves_on(state.ladder, levels, *given, context.rng(state, Stream.LADDER))
    grid = np.append(levels.edges[levels.edges <= FLOOR], target.grid[target.grid > FLOOR])
    return Target(levels, grid, moves)


def narrowed(state: State, found: CellMasses, likelihood: Likelihood) -> tuple[State, CellMasses]:
    """An iteration's sample, histogram and estimate, given that a point is accepted."""
    *history, last = state.sampling.history
    rungs = int(np.sum(last.edges <= FLOOR))
    counts = np.append(last.counts[: rungs + 1].sum(), last.counts[rungs + 1 :])
    last = replace(last, edges=last.edges[rungs:], counts=counts, log_theta=last.log_theta[rungs:])
    state = with_ladder(state.with_sampling(history=(*history, last)), state.sample, likelihood)

    rows = np.vstack([found.mass, found.replicates])[:, rungs:]
    accepted = np.maximum(rows.sum(axis=1), 1e-300)
    mass, *replicates = rows / accepted[:, None]
    visit = found.visit[rungs:] / accepted[0]
    found = replace(found, grid=found.grid[rungs:], mass=mass, replicates=np.array(replicates))
    return state, replace(found, visit=visit, accepted=accepted)


def doubt_of(state: State, likelihood: Likelihood, rng: np.random.Generator) -> Doubt:
    """Where runs would make the evidence surer: in the posterior, and where it might yet be.

    A fit is taken to err by its residual, which is measured near the posterior. Far from that it
    may be much less sure, and then rules out less than it seems to.
    """
    sample = state.ladder.take(rng.permutation(len(state.ladder))[: TUNING.level_points])
    usual, own, blur = np.zeros((3, len(sample)))
    for sensor, points in zip(likelihood.sensors, likelihood.apart(sample.z), strict=True):
        scale, std = sensor.widths(points)
        logs = sensor.blurred(points, np.outer([0, 0, 1], std), np.array([scale, std, scale]))
        usual, own, blur = usual + logs[0], own + logs[1], blur + np.abs(logs[2] - logs[0])
    weight = sample.weight * len(state.ladder) / len(sample) / ladder.share_accepted(state.ladder)
    hidden = weight * np.maximum(np.exp(own) - TUNING.hidden_factor * np.exp(usual), 0)
    hidden = hidden.clip(max=1) * (likelihood.slack == 0)
    shares = hidden + weight * ladder.are_accepted(sample) * blur.clip(max=1)
    return Doubt(likelihood, sample.z, shares, float(hidden.sum()))


def evidence(
    context: Context, state: State, found: CellMasses, likelihood: Likelihood
) -> dict[str, float]:
    """The diagnostics of the evidence, and of whether the model explains the observations."""
    error = state.learning.surrogate_error
    assert error and found.accepted is not None
    value, *sampled = np.log(found.accepted)
    drawn = np.log(error.masses[1:].sum(axis=1) / error.masses[0].sum() + 1e-300)
    peak = sum(sensor.observed.log_peak for sensor in likelihood.sensors)
    return {
        "log_evidence": float(value + np.median(drawn) + peak - likelihood.slack),
        "evidence_sampling": float(np.sqrt(np.mean((np.array(sampled) - value) ** 2))),
        "evidence_surrogate": float(np.sqrt(np.mean((drawn - np.median(drawn)) ** 2))),
        "agreement": _agreement(context, state, likelihood),
    }


def _agreement(context: Context, state: State, likelihood: Likelihood) -> float:
    """The chance that the model and the prior would give observations that fit them as badly.

    For a linear model, the posterior mean of χ² + |z|² exceeds the prior's |z|² by a χ² with one
    degree for each reading. A bound counts as two, as a far tail does.
    """
    if likelihood.slack:
        return 0.0
    posterior = ladder.posterior_of(state.ladder)
    points = posterior.z[:, :-1]
    squares = np.sum(points**2, axis=1) - points.shape[1]
    if joint := context.inputs.joint:
        z = points[:, : context.inputs.dimension].copy()
        squares -= np.sum(z**2, axis=1) - z.shape[1]
        squares += 2 * (joint.log_density(joint.pool).mean() - joint.log_density(z))
    squares += 2 * likelihood.misfit(posterior.z).clip(max=TUNING.deepest_rung)
    mean = posterior.weight @ squares
    error = np.linalg.norm(
        np.bincount(posterior.group % GROUPS, posterior.weight * (squares - mean))
    )
    seen = [sensor.observed for sensor in likelihood.sensors]
    freedom = sum(len(each.values) + 2 * bool(each.bounds) for each in seen)
    return float(stats.chi2.sf(mean - 2 * error + sum(each.scatter for each in seen), freedom))
