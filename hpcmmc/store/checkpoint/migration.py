"""From each version's entries to the next one's. Nothing here may depend on today's classes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Entries = dict[str, Any]

_NAMES_IN_2 = {
    "question": "events",
    "sweep": "iteration",
    "ladder": "levels",
    "tally": "counts",
    "cloud": "sample",
    "samples": "steps",
    "tries": "iterations",
}
_TRUST_IN_5 = ("sure", "margin", "trail", "reach", "audits", "far", "audited", "guided", "faults")
_GROUPS_IN_6 = {
    "request": ["wave"],
    "sampling": ["step", "steps", "iterations", "unsettled"],
    "learning": ["lengths"],
    "trust": [f"learning/{name}" for name in _TRUST_IN_5],
    "cost": ["waves", "calls"],
    "outcome": ["error", "reason", "warnings"],
}


def _from_version_1(old: Entries) -> Entries:
    """Version 1 is a tree of objects in JSON, whose arrays are slices of two flat ones."""

    def flattened(value: Any, path: str) -> Entries:
        if not isinstance(value, dict) or not value:
            return {path: value}
        if "range" in value:
            return {path: np.arange(*value["range"])}
        if "array" in value:
            name, start, shape, _ = value["array"]
            return {path: old[f"state/{name}"][start : start + int(np.prod(shape))].reshape(shape)}
        entries: Entries = {}
        for name, part in value["fields"].items():
            if name not in ("surrogate", "doubt"):
                entries |= flattened(part, f"{path}/{_NAMES_IN_2.get(name, name)}".lstrip("/"))
        return entries

    new = flattened(old["state"], "")
    new["runs/finished"] = np.repeat([True, False], [len(new["runs/y"]), len(new["pending/y"])])
    for column in ("z", "x", "y", "predicted", "predicted_std", "role"):
        new[f"runs/{column}"] = np.concatenate([new[f"runs/{column}"], new[f"pending/{column}"]])
    new["reason"] = new["status"].replace("converged", "precision")
    new["unsettled"] = any("did not settle" in warning for warning in new["warnings"])
    return new


def _from_version_2(old: Entries) -> Entries:
    """Version 2 kept no density, so its runs count as chosen rather than drawn."""
    unknown = np.full(len(old["runs/y"]), np.nan)
    return old | {"runs/density": unknown, "runs/least_density": unknown, "learning/trail": None}


def _from_version_3(old: Entries) -> Entries:
    """Version 3 had only waves, whose runs are learned in the order that they were asked for."""
    return old | {"runs/overtaken": np.zeros(len(old["runs/y"]), np.int64)}


def _from_version_4(old: Entries) -> Entries:
    """Version 4 had no gradients and no cheap model."""
    return old | dict.fromkeys(
        ["cheap", "learning/guided", "learning/faults", "learning/cheap_learned"]
    )


def _from_version_5(old: Entries) -> Entries:
    """Version 5 had fewer groups, and a table of `runs` beside one of any `cheap` runs."""
    tables = [name for name in ("runs", "cheap") if f"{name}/y" in old]
    columns = [name.removeprefix("runs/") for name in old if name.startswith("runs/")]
    joined = {c: np.concatenate([old[f"{name}/{c}"] for name in tables]) for c in columns}
    joined["is_cheap"] = np.arange(len(joined["y"])) >= len(old["runs/y"])
    order = np.argsort(~joined["finished"], kind="stable")
    new = old | {f"table/{column}": values[order] for column, values in joined.items()}
    for group, paths in _GROUPS_IN_6.items():
        new |= {f"{group}/{path.removeprefix('learning/')}": old[path] for path in paths}
    new |= {f"sampling/{path}": old[path] for path in old if path.split("/")[0] == "pooled"}
    new["events/shown"] = new["trust/has_hunted"] = None
    new["request/chains"] = old["chain_count"]
    new["request/budget"], new["request/precision"] = old["asked"]
    new["cost/unlogged"], new["cost/unlogged_failures"] = old["unlogged"]
    return new


def _from_version_6(old: Entries) -> Entries:
    """Version 6 had no observations."""
    return old | {"ladder": None, "learning/slack": None}


MIGRATIONS: dict[int, Callable[[Entries], Entries]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
    5: _from_version_5,
    6: _from_version_6,
}
