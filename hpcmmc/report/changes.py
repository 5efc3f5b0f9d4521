"""The changes of a "what if", as users give them: applied to the law, and written as `--set`."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from hpcmmc.errors import InputError
from hpcmmc.laws.moments import MOMENTS, by_moments
from hpcmmc.laws.variable import as_entry, read_variables, scipy_law
from hpcmmc.reading.keys import fold, is_list, is_number, listed, nearest, shown
from hpcmmc.record import Record
from hpcmmc.study.file import read_override, set_key
from hpcmmc.tables.numbers import read_number

_NEVER = 1e-18  # the weight of the other values of a choice that is held at one
_EXAMPLE = "such as inputs.load.std=300"


class Change(NamedTuple):
    keys: list[str]  # from "inputs" or "correlation" down
    value: Any  # None removes the key

    def __str__(self) -> str:
        return f"{'.'.join(self.keys)}={'' if self.value is None else as_toml(self.value)}"


def read_changes(given: Iterable[Any], names: list[str]) -> Iterator[Change]:
    """Of texts as for `--set`, and dicts whose keys are the same, or start at an input's name."""
    for each in given:
        if isinstance(each, str):
            yield from _single(*read_override(each, "--what-if"), names)
        elif isinstance(each, Mapping):
            for key, value in each.items():
                yield from _single([key] if key in names else str(key).split("."), value, names)
        elif isinstance(each, list | tuple):
            yield from read_changes(each, names)
        else:
            raise InputError(f"a what-if is a text {_EXAMPLE}, or a dict; not {shown(each)}")


def design_given(record: Record, given: Iterable[Any]) -> list[Change]:
    """Of texts such as "width=260", and of dicts. Each design input needs a value in its span."""
    values: dict[str, Any] = {}
    for each in given:
        if isinstance(each, str):
            name, _, text = each.partition("=")
            number = read_number(text.strip(), ".")
            each = {name.strip().removeprefix("inputs."): text if number is None else number}
        if not isinstance(each, Mapping):
            raise InputError(f"a design is given as in width=260, not as {shown(each)}")
        values |= each
    spans = record.designs
    if not spans:
        raise InputError("the result has no design input; a what-if holds a random one at a value")
    for name, value in values.items():
        if name not in spans:
            raise InputError(f"{name} is no design input. {nearest(str(name), spans)}")
        low, high = spans[name]
        if not (is_number(value) and low <= value <= high):
            raise InputError(
                f"{name} is {shown(value)}; it must be a number within its span in the study, "
                f"{low:.12g} to {high:.12g}"
            )
    if lacking := [name for name in spans if name not in values]:
        raise InputError(f"the design has no value for {listed(lacking)}")
    return [Change(["inputs", name], float(value)) for name, value in values.items()]


def _single(keys: list[str], value: Any, names: list[str]) -> Iterator[Change]:
    own = keys[0] in names and (keys[0] != "inputs" or keys[1:2] == [])
    keys = ["inputs", *keys] if own else [fold(keys[0]), *keys[1:]]
    if keys[0] == "correlation":
        yield Change(keys, value)
    elif keys == ["inputs"] and (isinstance(value, Mapping) or is_list(value)):
        if not isinstance(value, Mapping):
            columns = [name for name in names if f"{name}[0]" not in names]
            if len(value) != len(columns):
                raise InputError(f"the what-if has {len(value)} laws for {len(columns)} inputs")
            value = dict(zip(columns, value, strict=True))
        for name, law in value.items():
            yield from _single(["inputs", name], law, names)
    elif keys[0] != "inputs" or len(keys) < 2:
        raise InputError(
            f"a what-if cannot change {'.'.join(keys)}: only an input's law or a correlation, "
            f"{_EXAMPLE}. {nearest(keys[0], names)}"
        )
    elif keys[1] not in names:
        raise InputError(f"the result has no input {keys[1]!r}. {nearest(str(keys[1]), names)}")
    elif len(keys) == 2 and isinstance(value, Mapping) and "distribution" not in value:
        yield from (Change([*keys, key], each) for key, each in value.items())
    elif len(keys) == 2 and value is None:
        raise InputError(f"the what-if gives inputs.{keys[1]} no law")
    else:
        yield Change(keys, value)


def changed_entry(entry: Any, change: Change) -> Any:
    """One input's entry afterwards. Its mean and std may be set however its law was given."""
    name = ".".join(change.keys[:2])
    if len(change.keys) == 2:
        whole = change.value
        values = entry.get("values", []) if isinstance(entry, dict) else []
        if (isinstance(whole, str) or is_number(whole)) and whole in values:
            return entry | {"weights": [1.0 if each == whole else _NEVER for each in values]}
        return {k: v for k, v in whole.items() if k != "size"} if isinstance(whole, dict) else whole
    if not isinstance(entry, dict):
        raise InputError(f"{name} is given whole, and then changed: do one")
    if (key := fold(change.keys[2])) == "size":
        raise InputError(f"a what-if cannot change {name}.size, which is a part of the model")
    entry = {k: list(v) if isinstance(v, list) else v for k, v in entry.items()}
    if key in (*MOMENTS, "cov") and change.value is not None:
        if "mean" not in entry or (key != "mean" and not entry.keys() & {"std", "cov"}):
            entry = _with_moments(entry, key, change.keys[1])
        entry.pop({"std": "cov", "cov": "std"}.get(key, ""), None)
    set_key({"inputs": {change.keys[1]: entry}}, change.keys, change.value, "--what-if")
    return entry


def _with_moments(entry: dict[str, Any], key: str, name: str) -> dict[str, Any]:
    description = as_entry(read_variables(name, entry)[0].description)
    try:
        found = by_moments(description)
    except InputError as error:
        raise InputError(f"--what-if inputs.{name}.{key}: {error}") from None
    if key == "mean" and found["distribution"] == "expon":  # its one parameter is its scale
        cut = {name: found[name] for name in found.keys() & {"truncate"}}
        return {"distribution": "exponential", "shift": scipy_law(description).loc, **cut}
    return found


def as_toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + "}"
    if is_list(value):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    if is_number(value):
        return str(value)
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else "..."
