"""A State as a Record, and back. Only the listed classes are ever made from a file."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.methods.state import Learning, Runs, State, Sweep
from hpcmmc.record import Record
from hpcmmc.sampling.chains import Chains, Ladder, Moves, Tally, Target
from hpcmmc.sampling.cloud import Cloud
from hpcmmc.sampling.doubt import Doubt
from hpcmmc.sampling.question import Question
from hpcmmc.study import Study
from hpcmmc.surrogate.envelope import Envelope
from hpcmmc.surrogate.gate import Constant, Gate
from hpcmmc.surrogate.kernel import Kernel
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.patches import Patches
from hpcmmc.surrogate.process import Known, Process
from hpcmmc.surrogate.rounding import Rounding
from hpcmmc.surrogate.view import Warp

VERSION = 1  # of the layout of these classes: a change to their fields needs a migration here
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(State, Runs, Sweep, Learning, Question, Chains, Ladder, Moves, Tally, Target, Cloud),
        *(
            Doubt,
            Surrogate,
            Warp,
            Rounding,
            Kernel,
            Known,
            Process,
            Patches,
            Envelope,
            Gate,
            Constant,
        ),
    )
}


def to_record(state: State, study: Study, failed: int, seconds: dict[str, float]) -> Record:
    """`failed` counts the logged calls that failed, `seconds` this job's time."""
    arrays: dict[str, list[np.ndarray]] = {"floats": [np.zeros(0)], "integers": [np.zeros(0, int)]}
    own = dataclasses.replace(state, history=(), distribution=None, draws=None, seconds={})
    outline = json.dumps({"version": VERSION, "state": _pack(own, arrays)})
    checkpoint = {f"state/{name}": np.concatenate(parts) for name, parts in arrays.items()}
    checkpoint["state/outline"] = np.frombuffer(outline.encode(), np.uint8)
    return Record(
        study=study.describe(),
        names=study.inputs.names,
        random_names=study.inputs.random_names,
        status=state.status,
        warnings=state.warnings,
        edges=state.question.edges,
        thresholds=state.question.thresholds,
        on_failure=study.model.on_failure,
        distribution=state.distribution,
        samples=state.draws,
        evaluations=state.runs.evaluations(),
        history=state.history,
        true_evaluations=state.spent,
        failed_evaluations=failed + state.unlogged[1],
        waves=state.waves,
        steps=state.samples,
        seconds={phase: time + state.seconds.get(phase, 0.0) for phase, time in seconds.items()},
        checkpoint=checkpoint,
    )


def from_record(record: Record) -> State:
    try:
        outline = json.loads(record.checkpoint["state/outline"].tobytes())
        if outline["version"] > VERSION:
            raise InputError("the checkpoint was written by a newer hpcmmc: upgrade to resume it")
        state: State = _unpack(outline["state"], record.checkpoint)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"the result's checkpoint is damaged ({error!r}), so it cannot be resumed; its runs "
            "can still be used by naming it in run.earlier of a study with another output"
        ) from None
    state.history, state.distribution = record.history, record.distribution
    state.draws, state.seconds = record.samples, record.seconds
    return state


def _pack(value: Any, arrays: dict[str, list[np.ndarray]]) -> Any:
    """JSON for `value`, whose arrays are appended, flat, to one of the lists of `arrays`."""
    if isinstance(value, np.ndarray):
        name = "floats" if value.dtype.kind == "f" else "integers"
        start = sum(map(len, arrays[name]))
        arrays[name].append(value.ravel())
        return {"array": [name, start, value.shape, value.dtype.kind == "b"]}
    if dataclasses.is_dataclass(value):
        parts = {f.name: _pack(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": parts}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, tuple):
        return [_pack(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(item, arrays) for item in value)
    if not isinstance(value, dict) or not value:
        return value
    if "range" in value:
        return range(*value["range"])
    if "array" in value:
        name, start, shape, flags = value["array"]
        array = arrays[f"state/{name}"][start : start + int(np.prod(shape))].reshape(shape)
        return array.astype(bool) if flags else array.copy()
    parts = {name: _unpack(part, arrays) for name, part in value["fields"].items()}
    return _CLASSES[value["class"]](**parts)
