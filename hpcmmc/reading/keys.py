"""Typed reading of one table of a study, with errors that name the key and what would work."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading import limits


def fold(word: str) -> str:
    """One spelling for words that differ only in letter case or in `-`, `_` and space."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFC", word).strip().casefold())


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or lists them if none is close."""
    known = {fold(choice): choice for choice in choices}
    close = difflib.get_close_matches(fold(word), known, n=1)
    if close:
        return f"Did you mean {known[close[0]]!r}?"
    return f"Choose from: {listed(list(known.values()), 20)}." if known else ""


def listed(names: Collection[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(list(names)[:most]) + more


def shown(value: object) -> str:
    """A value, short enough for a message."""
    if isinstance(value, bool):
        return str(value).lower()
    text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    return text if len(text) <= 70 else text[:67] + "..."


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def as_number(value: Any, key: str, *, infinite: bool = False) -> float:
    if not is_number(value):
        quoted = isinstance(value, str) and re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", value)
        hint = ", with a decimal point and no quotes" if quoted else ""
        raise InputError(f"{key} is {shown(value)}; it must be a number{hint}")
    try:
        number = float(value)
    except OverflowError:
        number = math.nan
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise InputError(f"{key} is {shown(value)}; it must be a finite number")
    return number


def existing_file(folder: Path, name: str | Path, key: str) -> Path:
    path = folder / os.path.expanduser(name)
    if not os.path.isfile(path):
        raise InputError(f"{key}: there is no file {str(path)!r}; paths start at {folder}")
    return path


class Table:
    """A table whose keys are all `known`, in any letter case. A value of None is not given.

    If `known` is a part of the schema, `setting` holds a value to the rules there.
    `hints` maps a folded key that does not belong here to a sentence on what to write instead.
    """

    def __init__(
        self,
        name: str,
        entries: object,
        known: Collection[str],
        hints: Mapping[str, str] | None = None,
    ) -> None:
        self.name = name
        self.rules = known if isinstance(known, Mapping) else {}
        self.entries: dict[str, Any] = {}
        if not isinstance(entries, Mapping):
            raise InputError(f"{name or 'the study'} is {shown(entries)}; it must be a table")
        spelling = {fold(key): key for key in known}
        for given, value in entries.items():
            key = given if given in known else spelling.get(fold(str(given)))
            if key is None:
                hint = (hints or {}).get(fold(str(given))) or nearest(str(given), known)
                raise InputError(f"unknown key {self.path(given)}. {hint}")
            if key in self.entries:
                raise InputError(f"{self.path(key)} is given twice, in two spellings; keep one")
            if value is not None:
                self.entries[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def wrong(self, key: str, wanted: str) -> InputError:
        return InputError(f"{self.path(key)} is {shown(self.entries[key])}; it must be {wanted}")

    def one_of(self, *keys: str) -> str:
        """The one key of these that is given."""
        given = [key for key in keys if key in self]
        if len(given) != 1:
            wanted = f"exactly one of {listed(keys)}" if len(keys) > 1 else keys[0]
            found = " and ".join(given) or "none"
            how = (
                f" (remove one from the file, or by --set {self.path(given[0])}=)" if given else ""
            )
            raise InputError(f"{self.name} needs {wanted}; it has {found}{how}")
        return given[0]

    def refuse(self, keys: Iterable[str], reason: str) -> None:
        for key in keys:
            if key in self:
                raise InputError(f"{self.path(key)} {reason}; remove it")

    def number(
        self, key: str, default: Any = None, *, above: float = -math.inf, below: float = math.inf
    ) -> Any:
        if key not in self:
            return default
        value = as_number(self.entries[key], self.path(key))
        if not above < value < below:
            upper = f" and below {below:g}" if below < math.inf else ""
            raise self.wrong(key, f"above {above:g}{upper}")
        return value

    def setting(self, key: str) -> Any:
        """A number, a flag or a choice within the schema's bounds; or else its default."""
        rule = self.rules[key]
        if key not in self:
            return rule.get("default")
        if "enum" in rule:
            return self.choice(key, tuple(rule["enum"]))
        if rule["type"] == "boolean":
            return self.flag(key)
        if rule["type"] == "integer":
            return self.integer(key, least=rule["minimum"], most=rule.get("maximum", limits.COUNT))
        above, below = rule.get("exclusiveMinimum"), rule.get("exclusiveMaximum", math.inf)
        if above is not None:
            return self.number(key, above=above, below=below)
        if not rule["minimum"] <= (value := self.number(key)) <= rule["maximum"]:
            span = f"from {rule['minimum']:g} to {rule['maximum']:g}"
            raise self.wrong(key, f"{rule.get('title', 'a number')} {span}")
        return value

    def integer(
        self, key: str, default: Any = None, *, least: int = 1, most: int = limits.COUNT
    ) -> Any:
        if key not in self:
            return default
        value = self.entries[key]
        if not (is_number(value) and least <= value <= most and value == int(value)):
            quotes = ", with no quotes" * isinstance(value, str)
            raise self.wrong(key, f"a whole number from {least} to {most:,}{quotes}")
        return int(value)

    def flag(self, key: str) -> bool:
        value = self.entries.get(key, False)
        if not isinstance(value, bool | np.bool_):
            raise self.wrong(key, "true or false, with no quotes")
        return bool(value)

    def text(self, key: str) -> Any:
        if key not in self:
            return None
        value = self.entries[key]
        if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
            raise self.wrong(key, "text in quotes")
        return os.fspath(value)

    def choice(self, key: str, choices: tuple[str, ...]) -> str:
        """One of `choices`; the first is the default."""
        value = self.entries.get(key, choices[0])
        for choice in choices:
            if isinstance(value, str) and fold(value) == fold(choice):
                return choice
        raise self.wrong(key, "one of " + listed([f'"{choice}"' for choice in choices]))

    def items(self, key: str) -> list[Any]:
        """A list; a single value stands for a list of one."""
        value = self.entries.get(key, [])
        return list(value) if is_list(value) else [value]

    def numbers(self, key: str, most: int) -> np.ndarray:
        values = self.entries.get(key, [])
        if is_list(values) and len(values) > most:
            raise InputError(f"{self.path(key)} has {len(values):,} values; the limit is {most:,}")
        return np.array(
            [as_number(v, f"{self.path(key)}[{i}]") for i, v in enumerate(self.items(key))]
        )

    def mapping(self, key: str) -> dict[str, Any]:
        """A table whose keys are the user's own."""
        value = self.entries.get(key, {})
        if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
            raise self.wrong(key, "a table, such as { name = value }")
        return dict(value)
