"""The keys of a study, which `schema.toml` describes as a JSON Schema."""

from __future__ import annotations

import tomllib
from importlib.resources import files
from typing import Any

Rules = dict[str, dict[str, Any]]  # of each key of a table: its type, its bounds and its meaning

SCHEMA = tomllib.loads(files("hpcmmc.reading").joinpath("schema.toml").read_text("utf-8"))


def keys_of(table: str) -> Rules:
    rules: Rules = SCHEMA["definitions"][table]["properties"]
    return rules


def keys_with(rules: Rules, owner: str) -> list[str]:
    """Those that belong to one kind of model, or to one method."""
    return [key for key, rule in rules.items() if rule.get("x-with") == owner]


# JSON Schema cannot extend a table that forbids unknown keys.
keys_of("cheap_model").update(keys_of("model"))
