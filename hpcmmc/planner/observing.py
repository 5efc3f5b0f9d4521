"""Learn the quantities that were observed, from the same runs as y."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcmmc.design import guides
from hpcmmc.estimator.likelihood import ObservedFits
from hpcmmc.estimator.measuring import measure, residual_correlation
from hpcmmc.runs.table import RunTable
from hpcmmc.sampling import ladder
from hpcmmc.state.context import Context
from hpcmmc.state.state import State
from hpcmmc.study.output import Output
from hpcmmc.surrogate.choice import learn
from hpcmmc.surrogate.model import UNFITTED
from hpcmmc.surrogate.responses import Responses
from hpcmmc.tuning import TUNING


def responses_of(context: Context, output: Output, runs: RunTable) -> Responses | None:
    """Those that `output` is the largest or smallest of, if it is."""
    if not isinstance(output.of, str):
        return None
    values = runs.values(context.layout)
    return Responses(runs.z, output.y(values), output.among(values), output.of)


def fitted(
    context: Context, state: State, runs: RunTable, rng: np.random.Generator, surprised: bool
) -> State:
    """With their surrogates, which have no residuals yet. Where a run fails they go on smoothly."""
    runs = runs[~np.isnan(runs.y)]
    others = [observed.quantity for observed in context.observed_others]
    old = state.learning.observed
    values = [quantity.y(runs.values(context.layout)) for quantity in others]
    surrogates = []
    for k, quantity in enumerate(others):
        guided = guides.uses_gradient(context, state)
        gradient = guides.gradients(context, runs, context.layout, quantity) if guided else None
        given = old.surrogates[k] if old else UNFITTED, context.space, runs.z, values[k], rng
        responses = responses_of(context, quantity, runs)
        surrogates.append(learn(*given, surprised, responses=responses, gradient=gradient))
    count = len(others)
    table = np.reshape(values, (count, len(runs)))
    fits = ObservedFits(tuple(surrogates), table, ((),) * count, np.eye(1 + count))
    return state.with_learning(observed=fits)


def measured(context: Context, state: State, runs: RunTable, rng: np.random.Generator) -> State:
    """With the laws of their residuals, as those are at the posterior and on the way to it."""
    fits = state.learning.observed
    assert fits
    runs = runs[~np.isnan(runs.y)]
    space = context.space
    short = ladder.shortfalls(state.ladder)
    near = np.exp(-short.clip(max=TUNING.floor)) / (1 + short)
    sample = replace(state.ladder, weight=state.ladder.weight * near)
    density = np.where(runs.are_random, runs.density, np.nan)
    each = list(zip(fits.surrogates, fits.values, strict=True))
    residuals = tuple(measure(fit, space, sample, (runs.z, y, density), rng) for fit, y in each)
    each = [(state.learning.surrogate, runs.y), *each]
    correlation, error = residual_correlation([fit.misses(space, runs.z, y) for fit, y in each])
    mixing = np.linalg.cholesky((1 - error) * correlation + error * np.eye(len(each)))
    return state.with_learning(observed=replace(fits, residuals=residuals, mixing=mixing))


def is_surprised(context: Context, state: State) -> bool:
    """Whether a new run has a likelihood that matters, and that its surrogates ruled out."""
    new = state.runs.made[state.learning.learned :]
    new = new[~np.isnan(new.y)]
    if not (len(new) and state.learning.observed and (likelihood := context.likelihood(state))):
        return False
    misfits = np.zeros((2, len(new)))
    missed = np.zeros(len(new), bool)
    for sensor in likelihood.others:
        fit = sensor.emulator.surrogate
        true = sensor.observed.quantity.y(new.values(context.layout))
        foretold = fit.mean(context.space, new.z)
        std = fit.std(context.space, new.z, context.rng(state))
        both = np.array(list(map(sensor.misfit, (true, foretold))))
        matters = np.ptp(both, axis=0) > TUNING.miss_that_matters * context.settings.precision
        missed |= matters & (np.abs(true - foretold) > TUNING.surprise * TUNING.sensor_factor * std)
        misfits += both
    return bool(
        np.any(missed & (misfits.min(axis=0) < TUNING.relevant_misfit + len(likelihood.others)))
    )
