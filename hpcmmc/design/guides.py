"""Gradients and a cheap model: each guides the surrogate for as long as the runs bear it out.

A guided study needs no run for each input, so its first design and its probes stay small.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from hpcmmc.runs.log import Layout
from hpcmmc.runs.table import RunTable
from hpcmmc.state.context import Context
from hpcmmc.state.rules import Fault
from hpcmmc.state.state import State
from hpcmmc.study.output import Output
from hpcmmc.surrogate.cheap import Cheap
from hpcmmc.surrogate.regressor import Basis
from hpcmmc.surrogate.space import Space
from hpcmmc.tuning import TUNING


def gradients(
    context: Context, runs: RunTable, layout: Layout, of: Output | None = None
) -> np.ndarray | None:
    """Of y, or `of` another quantity, by the inputs' scores, if `layout` has any."""
    if not layout.derivatives:
        return None
    found = (of or context.study.output).gradient(runs.values(layout), runs.gradients(layout))
    return context.inputs.by_scores(runs.z, found)


def uses_gradient(context: Context, state: State) -> bool:
    faults = {*state.trust.faults} - {Fault.BLIND_CHEAP}
    continuous = context.inputs.dimension > len(context.inputs.stairs)
    return bool(context.study.model.gradient) and continuous and not faults


def probes(context: Context, rng: np.random.Generator) -> np.ndarray:
    """z of a run and of some close to it, whose differences test the gradient."""
    centre = context.inputs.draw(rng, 1)
    lengths = TUNING.probe_step * rng.uniform(0.6, 1, (TUNING.probes, 1))
    steps = lengths * rng.choice([-1, 1], (TUNING.probes, centre.shape[1]))
    if context.inputs.stairs:  # their scores are held, since no gradient foretells their jumps
        steps[:, list(context.inputs.stairs)] = 0
        steps = context.inputs.from_scores(steps)
        steps *= lengths / np.abs(steps).max(axis=1, keepdims=True)  # a copula may lengthen them
    z = centre + steps
    density = context.inputs.log_density
    return np.vstack([centre, z if density is None else z[density(z) > -np.inf]])


def gradient_gaps(steps: np.ndarray, rises: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """How far each rise of y lies outside those that the gradients at its step's two `ends` give.

    That is relative to the rise that is usual for such a step. A kink within one leaves no gap.
    """
    predicted = np.sum(ends * steps, axis=-1)
    gaps = np.abs(rises - np.clip(rises, predicted.min(axis=0), predicted.max(axis=0)))
    usual = np.sqrt(np.mean(steps**2, axis=1)) * np.hypot.reduce(np.abs(ends), axis=-1).mean(axis=0)
    return np.divide(gaps, np.maximum(usual, np.abs(rises)), out=gaps, where=gaps > 0)


def _gradient_faults(context: Context, runs: RunTable) -> tuple[Fault, ...]:
    runs = runs[~np.isnan(runs.y) & ~runs.have_role("earlier")][: TUNING.search_runs]
    gradient = gradients(context, runs, context.layout)
    assert gradient is not None
    given = np.isfinite(gradient).all(axis=1)
    if len(runs) >= TUNING.least_scored and given.mean() < 1 / 2:
        return (Fault.NO_GRADIENT,)
    given &= runs.have_role("design") | runs.have_role("shared")
    rows = np.flatnonzero(given)[: 2 * TUNING.guided_design]
    runs = runs[rows]
    gradient = gradient[rows]
    near = cdist(runs.z, runs.z, "chebyshev") <= 1.001 * TUNING.probe_step
    discrete = runs.x[:, np.isin(context.inputs.names, list(context.inputs.discrete))]
    near &= (discrete[:, None] == discrete).all(axis=2)
    first, second = np.nonzero(np.triu(near, 1))
    w = runs.z if context.inputs.joint else context.inputs.scores(runs.z)
    ends = np.array([gradient[first], gradient[second]])
    gaps = gradient_gaps(w[second] - w[first], runs.y[second] - runs.y[first], ends)
    wrong = np.sum(gaps > TUNING.gradient_gap)  # one may be a jump of y
    return (Fault.WRONG_GRADIENT,) * bool(wrong >= max(2, len(gaps) / 2))


def follows_cheap(context: Context, state: State) -> bool:
    """Whether the two models put the runs in nearly the same order, or in the opposite one."""
    if context.cheap_journal is None or Fault.BLIND_CHEAP in state.trust.faults:
        return False
    both = np.array([state.runs.made.y, state.table.cheap.beside(state.runs.made).y])
    both = both[:, ~np.isnan(both).any(axis=0)]
    if both.shape[1] < TUNING.least_scored or not np.ptp(both, axis=1).all():
        return False
    return bool(abs(np.corrcoef(rankdata(both, axis=1))[0, 1]) > TUNING.least_correlation)


def reviewed(context: Context, state: State) -> State:
    """Test the guides against the runs so far. With none in use, the axes are probed one by one.

    A fit of y alone could not tell which input of a group has brought on a mode.
    """
    if uses_gradient(context, state):
        faults = _gradient_faults(context, state.runs.made)
        state = state.with_trust(faults=state.trust.faults + faults)
    hopeful = context.cheap_journal is not None and not state.cheap
    guided = uses_gradient(context, state) or hopeful or follows_cheap(context, state)
    regressor = state.learning.surrogate.regressor
    guided &= regressor.is_guided or regressor.basis is Basis.NOTHING
    if state.trust.guided and not guided:
        state = state.with_trust(reach=0.0, audited=False, audits=0)
    return state.with_trust(guided=guided)


def blindness(state: State, space: Space, runs: RunTable, cheap: Cheap | None) -> tuple[Fault, ...]:
    """The fault of the surrogate's guide, if one far run lies in a mode that it knows nothing of.

    Such a run is missed by far more than the other far runs, and lies further out in y's law.
    """
    surrogate = state.learning.surrogate
    reach = state.trust.reach
    regressor = surrogate.regressor
    if not (regressor.is_guided and reach and state.sample):
        return ()
    cheap = cheap if regressor.basis is Basis.CHEAP_MODEL else None
    axes = ~runs.have_role("refine") & (np.abs(runs.z).max(axis=1) >= reach)
    far = (axes | runs.have_role("audit")) & ~runs.are_random
    far &= surrogate.partition.members(runs.y)[-1]
    if far.sum() < TUNING.least_scored:
        return ()
    u = space.coordinates(runs.z[far], surrogate.physical)
    y = runs.y[far]
    t, std = regressor.held_out_far(u)
    if cheap:
        t += regressor.cheap_slope * cheap.misses(u, cheap.paired[far])
    predicted = np.clip(surrogate.warp.backward(t), *surrogate.limits)
    gross = _are_gross(state, y, predicted, np.abs(surrogate.warp.forward(y) - t) / std).any()
    if cheap is None:
        return (Fault.BLIND_GRADIENT,) * bool(gross)
    # Such a run may spoil the whole correction, and so hide. The order of the runs still shows it.
    both = ~np.isnan(runs.y + cheap.paired)
    y = runs.y[both]
    orders = (runs.y[both], np.sign(regressor.cheap_slope) * cheap.paired[both])
    own, other = (rankdata(each, "ordinal").astype(int) - 1 for each in orders)
    gross |= _are_gross(state, y, np.sort(y)[other], np.abs(own - other))[far[both]].any()
    return (Fault.BLIND_CHEAP,) * bool(gross)


def _are_gross(
    state: State, y: np.ndarray, predicted: np.ndarray, misses: np.ndarray
) -> np.ndarray:
    """`misses` are in predicted deviations, or in ranks."""
    factor, least, logits = TUNING.gross_miss
    cdf = state.sample.cdf
    outward = np.abs(cdf.logit(y)) - np.abs(cdf.logit(predicted))
    return (misses > max(factor * np.median(misses), least)) & (outward > logits)
