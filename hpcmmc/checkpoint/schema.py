"""The name under which each part of a State is stored.

The stored names are the format. To rename a class or an attribute, change only the code's side of
this table. To add, drop or redefine an entry, raise the version and write a migration.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from hpcmmc.methods.state import Learning, Runs, State, Sweep
from hpcmmc.sampling.chains import Chains, Ladder, Moves, Tally, Target
from hpcmmc.sampling.cloud import Cloud
from hpcmmc.sampling.question import Question


class Group(NamedTuple):
    """An object's entries: each stored name's attribute, and its Group if that holds an object."""

    kind: type
    entries: dict[str, str | tuple[str, Group]]


def _group(kind: type, *same: str, **renamed: str | tuple[str, Group]) -> Group:
    return Group(kind, {**{name: name for name in same}, **renamed})


_RUNS = _group(Runs, "z", "x", "y", "predicted", "predicted_std", "role")
_SAMPLE = _group(Cloud, "z", "y", "weight", "group")
_COUNTS = _group(Tally, "visits", "flow", "net", "local", "trips")
_TARGET = _group(
    Target,
    "grid",
    levels=("ladder", _group(Ladder, "edges", "log_theta")),
    moves=("moves", _group(Moves, "cycle", "smallest", "directions")),
)
_ITERATION = _group(
    Sweep,
    *("stop", "last_active", "snapshots"),
    chains=("chains", _group(Chains, "z", "y", "last_end")),
    target=("target", _TARGET),
    counts=("tally", _COUNTS),
    sample=("cloud", _SAMPLE),
)
STATE = _group(
    State,
    *("stage", "status", "warnings", "error", "chain_count", "wave", "asked", "lengths"),
    *("step", "samples", "tries", "waves", "calls", "unlogged"),
    runs=("runs", _RUNS),
    pending=("pending", _RUNS),
    bins=("question", _group(Question, "edges", "thresholds", "depths", "limits")),
    iteration=("sweep", _ITERATION),
    sample=("cloud", _SAMPLE),
    pooled=("pooled", _COUNTS),
    learning=(
        "learning",
        _group(Learning, "learned", "reach", "audits", "far", "audited", "margin", "sure"),
    ),
)


def entries_of(item: Any, group: Group = STATE, prefix: str = "") -> dict[str, Any]:
    """Arrays and plain values by their paths. An object that is absent is one entry: None."""
    entries = {}
    for name, entry in group.entries.items():
        attribute, inner = (entry, None) if isinstance(entry, str) else entry
        value = getattr(item, attribute)
        if inner is None or value is None:
            entries[prefix + name] = value
        else:
            entries |= entries_of(value, inner, f"{prefix}{name}/")
    return entries


def state_of(entries: dict[str, Any], group: Group = STATE, prefix: str = "") -> Any:
    """The inverse of `entries_of`. KeyError if an entry is missing."""
    values = {}
    for name, entry in group.entries.items():
        attribute, inner = (entry, None) if isinstance(entry, str) else entry
        if inner is None or prefix + name in entries:
            value = entries[prefix + name]
            values[attribute] = tuple(value) if isinstance(value, list) else value
        else:
            values[attribute] = state_of(entries, inner, f"{prefix}{name}/")
    return group.kind(**values)
