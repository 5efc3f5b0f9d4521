"""The name under which each part of a State is stored.

The stored names are the format. To rename a plain attribute, write `stored_name="new_name"` here.
To add, drop or redefine an entry, or rename a group, raise the version and write a migration.

`checkpoint/state/outline` is JSON text, as bytes, which may hold NaN and Infinity. It has the
checkpoint's `version`, and every entry that is not an array. Each array is the dataset
`checkpoint/NAME`. A group that the study does not have at the moment is null in the outline.

`stage`: where the study stands.
`request/`: the `budget` and the `precision` that it was given, its number of `chains`, and the most
    runs in a `wave`.
`sampling/`: the `step` of each chain, and the `steps` of all; the `iterations` since the last wave
    or the burn-in; whether the search for levels was given up as `unsettled`.
`cost/`: the `waves` made; the logged model `calls`; the `unlogged` ones that the chains made, and
    the `unlogged_failures` among those.
`outcome/`: the `reason` why it ended, its `warnings`, and its largest relative standard `error`.
`table/`: the runs. `x`, `y`, `predicted`, `predicted_std` and `role` are as in the result, and `z`
    is x as the chains have it. A run `is_cheap` or not, and has `finished` or is only asked for.
    A random run has the `density` of its law over the input law's, and the `least_density` of that
    law anywhere. Those are infinity and 0 if it was drawn at one design or from a posterior, and
    NaN if it was chosen. A finished rolling run has `overtaken` so many waiting ones. A run's id is
    its place among those that are not cheap, from 1. A cheap run has the role 5 if it is beside a
    fine one, 2 if it is random, and 0 if another output chose it.
`events/`: `edges`, `thresholds`, the `depths` in logits that a tail asks for, the `limits` of y,
    and for thresholds alone the edges of the bins that are `shown`.
`sample/`: weighted draws over all levels: `z`, `y`, `weight`, `group`. In gp-mmc the values ε of
    the residuals follow the inputs in z, here and in the chains.
`ladder/`: with observations, the like draws of the prior, of which the sample is the accepted part.
    Their z goes on with the ε of the observed responses and with v. A y below -1e305 is a height.
`iteration/`: the one under way: its `stop` step, the `last_active` chains that take that step, and
    the steps of `snapshots` for its own `sample/`.
`iteration/chains/`: `z`, `y`, and the `last_end` of the levels that each has touched.
`iteration/target/`: the `grid`; `levels/edges` and `levels/log_theta`; the `moves/cycle` of
    proposals, their `smallest` size and their `directions`.
`iteration/counts/`, `sampling/pooled/`: of this iteration, and of those before: `visits` by group
    and cell, the `flow` between levels, each group's `net` flow, `local` moves tried and accepted,
    and round `trips`.
`learning/`: how many runs are `learned` and `cheap_learned`; the `slack` that is let pass where no
    input meets the observations; the `lengths` of the kernel of gp-mmc-2016.
`trust/`: whether the surrogate is `sure`, the `margin` on its error, and the `trail` of that error
    by the number of runs; the `reach` of the axis runs, and whether it `has_hunted` in the corners;
    the `audits` made, the `far` runs of the last, and whether it is `audited`; whether it is
    `guided` by gradients or a cheap model, and the `faults` for which any was given up.
`fit/`: a cache of the fitted surrogate, read only by the code whose digest is `fit/code`.
`log/`: the `key` that names the log's files; all its `runs` so far, each with its last response
    only; all `responses` of those that succeeded and are not yet among the result's evaluations;
    and the `cheap_runs`, as whole rows of their log.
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
