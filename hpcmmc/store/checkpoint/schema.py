"""The name under which each part of a State is stored.

The stored names are the format. To rename a plain attribute, write `stored_name="new_name"` here.
To add, drop or redefine an entry, or rename a group, raise the version and write a migration.
"""

from __future__ import annotations

from typing import Any

from hpcmmc.runs.table import RunTable
from hpcmmc.sampling.chains import Chains, Counts, Levels, Moves, Target
from hpcmmc.sampling.events import Events
from hpcmmc.sampling.weighted_sample import WeightedSample
from hpcmmc.state.rules import Reason, Stage
from hpcmmc.state.state import Cost, Iteration, Learning, Outcome, Request, Sampling, State, Trust


class Group:
    """An object's entries: each stored name's attribute, or its Group if that is an object too."""

    def __init__(self, kind: type, *same: str, **others: str | Group) -> None:
        self.kind = kind
        self.entries: dict[str, str | Group] = {**{name: name for name in same}, **others}


_SAMPLE = Group(WeightedSample, "z", "y", "weight", "group")
_COUNTS = Group(Counts, "visits", "flow", "net", "local", "trips")
_LEVELS = Group(Levels, "edges", "log_theta")
_MOVES = Group(Moves, "cycle", "smallest", "directions")
_ITERATION = Group(
    Iteration,
    *("stop", "last_active", "snapshots"),
    chains=Group(Chains, "z", "y", "last_end"),
    target=Group(Target, "grid", levels=_LEVELS, moves=_MOVES),
    counts=_COUNTS,
    sample=_SAMPLE,
)
_TABLE = Group(
    RunTable,
    *("z", "x", "is_cheap", "role", "density", "least_density", "predicted", "predicted_std"),
    *("finished", "overtaken", "y"),
)
_TRUST = Group(
    Trust,
    *("sure", "margin", "trail", "reach", "has_hunted"),
    *("audits", "far", "audited", "guided", "faults"),
)
STATE = Group(
    State,
    "stage",
    request=Group(Request, "chains", "precision", "budget", "wave"),
    events=Group(Events, "edges", "thresholds", "depths", "limits", "shown"),
    table=_TABLE,
    iteration=_ITERATION,
    sample=_SAMPLE,
    ladder=_SAMPLE,
    sampling=Group(Sampling, "step", "steps", "iterations", "unsettled", pooled=_COUNTS),
    learning=Group(Learning, "learned", "cheap_learned", "slack", "lengths"),
    trust=_TRUST,
    cost=Group(Cost, "waves", "calls", "unlogged", "unlogged_failures"),
    outcome=Group(Outcome, "error", "reason", "warnings"),
)
_ENUMS = {"stage": Stage, "outcome/reason": Reason}  # which are stored as their texts


def entries_of(item: Any, group: Group = STATE, prefix: str = "") -> dict[str, Any]:
    """Arrays and plain values by their paths. An object that is absent is one entry: None."""
    entries = {}
    for name, entry in group.entries.items():
        value = getattr(item, entry if isinstance(entry, str) else name)
        if isinstance(entry, str) or value is None:
            entries[prefix + name] = value
        else:
            entries |= entries_of(value, entry, f"{prefix}{name}/")
    return entries


def state_of(entries: dict[str, Any], group: Group = STATE, prefix: str = "") -> Any:
    """The inverse of `entries_of`. None stands for a default. KeyError if an entry is missing."""
    values = {}
    for name, entry in group.entries.items():
        if isinstance(entry, str) and (value := entries[prefix + name]) is not None:
            kind = tuple if isinstance(value, list) else _ENUMS.get(prefix + name)
            values[entry] = kind(value) if kind else value
        elif isinstance(entry, Group) and prefix + name not in entries:
            values[name] = state_of(entries, entry, f"{prefix}{name}/")
    return group.kind(**values)
