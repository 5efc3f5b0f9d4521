"""The fit of a stored result: its own if this code made it, or else a new one of its runs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcmmc.laws.inputs import Inputs
from hpcmmc.planner.active import ActiveLearner
from hpcmmc.planner.start import events_of, updated_anew
from hpcmmc.record import Record
from hpcmmc.runs.table import RunTable, ended_runs
from hpcmmc.sampling.weighted_sample import WeightedSample
from hpcmmc.state.context import Context
from hpcmmc.state.rules import Stage
from hpcmmc.state.state import Learning, Request, State, Trust
from hpcmmc.store.checkpoint import states_of
from hpcmmc.study import Study
from hpcmmc.study.model import ModelSpec
from hpcmmc.study.observations import read_observations
from hpcmmc.study.output import Output
from hpcmmc.study.settings import Settings
from hpcmmc.surrogate.batches import evenly
from hpcmmc.tuning import TUNING


def output_of(record: Record) -> Output:
    """What its study asked."""
    keys = record.study.get("output") or {}
    known: dict[str, Any] = {key: keys[key] for key in vars(Output()) if keys.get(key) is not None}
    known |= {key: tuple(known[key]) for key in known.keys() & {"over"}}
    known |= {key: tuple(map(float, known[key])) for key in known.keys() & {"bounds"}}
    ranged = keys.get("edges") or not (keys.get("tail") or len(record.thresholds))
    edges = record.edges if ranged else None
    return replace(Output(**known), edges=edges, thresholds=record.thresholds)


def restored(record: Record, inputs: Inputs, exact: bool) -> tuple[ActiveLearner, State]:
    """Of one output. Its law is `inputs`, which are `exact` unless they have a stand-in."""
    runs = record.evaluations
    method = str((record.study.get("run") or {}).get("method"))
    model = ModelSpec(responses=record.response_names or None, gradient=runs.gradient is not None)
    output = output_of(record)
    observed = read_observations(record.study.get("observation", []), record.response_names, Path())
    study = Study(model, inputs, output, Settings(), observed=observed)
    learner = ActiveLearner(Context(study, None))
    stored = states_of(record)[0] if method == "gp-mmc" and record.checkpoint else None
    if stored and exact and stored.learning.surrogate.is_fitted and stored.stage is Stage.DONE:
        if observed or not stored.ladder:
            return learner, stored
        return learner, replace(learner.tell(updated_anew(stored)), trust=stored.trust)

    samples = record.samples
    assert samples is not None
    z = inputs.from_scores(samples.z) if exact else inputs.to_normal(samples.x)
    sample = WeightedSample(z, samples.y, samples.weight, samples.group)
    sample = sample.take(np.isfinite(z).all(axis=1))
    if method.startswith("gp") and len(runs.y):
        table = _of_runs(record, inputs, stored)
    else:
        table = _of_true_sample(sample, inputs)
        learner = ActiveLearner(
            Context(Study(ModelSpec(), inputs, replace(output, of=None), Settings()), None)
        )
    trust = stored.trust if stored else Trust(sure=True, audited=True, reach=np.abs(table.z).max())
    request = Request(TUNING.chains, Settings.precision)
    state = State(request, events_of(output), table, Stage.LEARNING, sample=sample, trust=trust)
    state = replace(state, learning=Learning(learned=len(table)))
    state = learner.tell(
        updated_anew(state) if stored and stored.ladder and not observed else state
    )
    return learner, replace(state, trust=trust)


def _of_runs(record: Record, inputs: Inputs, stored: State | None) -> RunTable:
    runs = record.evaluations
    table = RunTable.of(inputs.to_normal(runs.x), runs.x, "earlier", runs.y)
    table = replace(table, role=runs.role, predicted=runs.predicted)
    table = replace(table, predicted_std=runs.predicted_std)
    if stored and len(made := stored.runs.made) == len(table):
        table = replace(table, density=made.density, least_density=made.least_density)
    values = runs.y if runs.responses is None else runs.responses
    table = table.with_evaluations(ended_runs(runs.x, values, runs.gradient))
    return table[np.isfinite(table.z).all(axis=1)]


def _of_true_sample(sample: WeightedSample, inputs: Inputs) -> RunTable:
    """With no surrogate, a sample's y are the model's: some from all levels, and the outermost."""
    spread = np.argsort(sample.y)[evenly(len(sample), TUNING.screen_runs)]
    rows = np.union1d(spread, np.union1d(sample.z.argmin(axis=0), sample.z.argmax(axis=0)))
    some = sample.take(rows)
    table = RunTable.of(some.z, inputs.to_physical(some.z), "chain", some.y)
    density = np.where(np.isin(rows, spread), 1 / (len(sample) * some.weight), np.nan)
    return replace(table, density=density)
