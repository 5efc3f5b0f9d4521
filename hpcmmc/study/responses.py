"""The numbers that one run gives, and the keys that name some of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from hpcmmc.errors import InputError
from hpcmmc.reading import limits
from hpcmmc.reading.keys import Table, is_list, is_number, nearest, shown

COMBINATIONS = ("max", "min", "max_abs")

Declared = int | tuple[str, ...] | None  # how many, or their names; None for one plain y


def read_responses(table: Table) -> Declared:
    """From `responses`, or else from a `pattern` that has one entry a name."""
    patterns = table.entries.get("pattern")
    given = table.entries.get("responses", [*patterns] if isinstance(patterns, Mapping) else None)
    if given is None:
        return None
    count = len(given) if is_list(given) else given
    if is_number(count) and count > limits.RESPONSES:
        raise InputError(
            f"model.responses has {count:,} responses; the limit is {limits.RESPONSES:,}. "
            "Have the model give those that can matter, such as the largest of each part."
        )
    if is_number(given):
        return int(table.integer("responses", most=limits.RESPONSES))
    if not is_list(given) or count == 0 or not all(map(is_name, given)):
        raise InputError(
            f"model.responses is {shown(given)}; it must be how many numbers a run gives, or a "
            'list of their names, such as ["sag", "stress"]'
        )
    for name, times in Counter(map(str, given)).items():
        if times > 1:
            raise InputError(f"{times} responses are named {name}; give each its own name")
        if name in COMBINATIONS:
            raise InputError(f"a response is named {name}, which output.of keeps for itself")
    return tuple(map(str, given))


def is_name(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip()) and value.isprintable()


def names_of(responses: Declared) -> tuple[str, ...]:
    if isinstance(responses, int):
        return tuple(f"response[{index}]" for index in range(responses))
    return responses or ()


def index_of(given: Any, places: Mapping[str, int], key: str) -> int:
    """Of the response that `key` gives by its name or by its index."""
    if isinstance(given, str) and given in places:
        return places[given]
    if is_number(given) and 0 <= given < len(places) and given == int(given):
        return int(given)
    hint = f" {nearest(given, places)}" if isinstance(given, str) else ""
    raise InputError(
        f"{key} has {shown(given)}, which is no response's name, nor its index from 0 to "
        f"{len(places) - 1}.{hint}"
    )
