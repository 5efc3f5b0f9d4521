"""A State as a Record, and back. `schema.py` describes what is stored."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.fields.stored import arrays_of
from hpcmmc.record import Joint, Record
from hpcmmc.runs.journal import Journal
from hpcmmc.runs.log import Layout
from hpcmmc.runs.table import ended_runs
from hpcmmc.state.state import State
from hpcmmc.store.checkpoint import fit, schema
from hpcmmc.store.checkpoint.migration import MIGRATIONS
from hpcmmc.study import Study

VERSION = 7
OUTLINE = "state/outline"  # every version keeps its number here, as JSON


def to_record(
    states: list[State],
    study: Study,
    joint: tuple[Joint, ...] | None,
    failed: int,
    seconds: dict[str, float],
) -> Record:
    """Of a state for each output. With several, the study is unfinished until `joint` is known.

    `failed` counts the logged calls that failed, `seconds` this job's time. Their entry "idle" is
    the part of the waiting that was for the other runs of a wave.
    """
    names = study.model.response_names
    studies = [study, *study.apart()[1:]]
    first, *further = (
        _of_output(state, own, failed, seconds) for state, own in zip(states, studies, strict=True)
    )
    evaluations = states[0].table.evaluations(Layout.of(study.model, len(study.inputs.names)))
    whole = replace(first, evaluations=evaluations, response_names=names, further=tuple(further))
    # A mesh is too large for every checkpoint.
    if all(state.outcome.input_samples for state in states):
        kept = {f"{f.name}/{k}": v for f in study.inputs.fields for k, v in arrays_of(f).items()}
        whole = replace(whole, fields=kept)
    if further and joint is None:
        return whole.with_all(status="stopped", reason="stopped")
    return replace(whole, joint=joint or ())


def _of_output(state: State, study: Study, failed: int, seconds: dict[str, float]) -> Record:
    entries = schema.entries_of(state) | fit.entries_of(state.learning)
    arrays = {name: value for name, value in entries.items() if isinstance(value, np.ndarray)}
    outline = {"version": VERSION} | {k: v for k, v in entries.items() if k not in arrays}
    text = json.dumps(outline, default=lambda scalar: scalar.item())
    seconds = {phase: time + state.cost.seconds.get(phase, 0.0) for phase, time in seconds.items()}
    idle = seconds.pop("idle")
    edges = state.events.reported.edges
    outcome = state.outcome
    return Record(
        study=study.describe(),
        names=study.inputs.names,
        random_names=study.inputs.random_names,
        status=outcome.reason.status,
        reason=str(outcome.reason),
        warnings=outcome.warnings,
        edges=outcome.distribution.on_grid(edges) if outcome.distribution else edges,
        thresholds=state.events.thresholds,
        on_failure=study.model.on_failure,
        distribution=outcome.distribution,
        samples=outcome.input_samples,
        curve=outcome.curve,
        evaluations=state.table.evaluations(),
        history=state.sampling.history,
        true_evaluations=state.spent,
        failed_evaluations=failed + state.cost.unlogged_failures,
        waves=state.cost.waves,
        steps=state.sampling.steps,
        idle_inputs=outcome.idle,
        diagnostics=outcome.diagnostics | ({"idle": idle} if idle else {}),
        seconds=seconds,
        lost_variance={each.field.name: each.lost for each in study.inputs.field_inputs},
        checkpoint=arrays | {OUTLINE: np.frombuffer(text.encode(), np.uint8)},
    )


def states_of(record: Record, cheap: Journal | None = None) -> list[State]:
    """Of all its outputs, with what each run gave. The `cheap` runs' are in their log alone."""
    runs = record.evaluations
    states = [from_record(each) for each in (record, *record.further)]
    if runs.responses is None and runs.gradient is None and cheap is None:
        return states  # y is all that there is
    fine = ended_runs(runs.x, runs.y if runs.responses is None else runs.responses, runs.gradient)
    coarse = cheap.ended if cheap else None
    return [replace(state, table=state.table.with_evaluations(fine, coarse)) for state in states]


def from_record(record: Record) -> State:
    """The stored state, of any version. It has no surrogate if other code fitted the stored one."""
    try:
        entries: dict[str, Any] = json.loads(record.checkpoint[OUTLINE].tobytes())
        entries |= {name: array.copy() for name, array in record.checkpoint.items()}
        if entries["version"] > VERSION:
            raise InputError("the checkpoint was written by a newer hpcmmc: upgrade to resume it")
        for version in range(entries["version"], VERSION):
            entries = MIGRATIONS[version](entries)
        state = schema.state_of(entries)
        state = replace(state, learning=fit.restored(state.learning, entries))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"the result's checkpoint is damaged ({error!r}), so it cannot be resumed; its runs "
            "can still be used by naming it in run.earlier of a study with another output"
        ) from None
    diagnostics = dict(record.diagnostics)
    state = state.with_cost(seconds=record.seconds | {"idle": diagnostics.pop("idle", 0.0)})
    state = state.with_sampling(history=record.history)
    return state.with_outcome(
        distribution=record.distribution,
        input_samples=record.samples,
        curve=record.curve,
        idle=record.idle_inputs,
        diagnostics=diagnostics,
    )
