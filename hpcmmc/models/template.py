"""Text with placeholders such as {w}, {c[3]} and {w:12.5e}."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading.keys import nearest

# Other braces (JSON, C, OpenFOAM, the shell's ${HOME}) are not placeholders and need no escape.
_NAME = r"[^\W\d]\w*(?:\[\d+\])?"
_FORMAT = r"[<>^]?[+ ]?\#?\d*(?:\.\d+)?[eEfFgGd]|[<>^]?\d+s"
BRACES = ("{", "}")


def values_of(names: Sequence[str], x: Sequence[Any]) -> dict[str, Any]:
    """Each input by name; the parts c[0], c[1], ... of a vector also as the list c."""
    values: dict[str, Any] = dict(zip(names, x, strict=True))
    for name in names:
        if part := re.fullmatch(r"(.+)\[\d+\]", name):
            values.setdefault(part[1], []).append(values[name])
    return values


class Template:
    """`text` with its placeholders checked against `example`, which holds every known name."""

    def __init__(
        self,
        text: str,
        example: Mapping[str, Any],
        where: str,
        delimiters: tuple[str, str] = BRACES,
    ) -> None:
        self.text, self.where = text, where
        start, end = map(re.escape, delimiters)
        names = "|".join([*map(re.escape, example), _NAME])
        field = rf"(?P<name>{names})(?::(?P<format>{_FORMAT}))?"
        escaped = rf"{start}(?P<escaped>{start}(?:{names})(?::{_FORMAT})?{end}){end}"
        shells = r"(?<!\$)" * (delimiters == BRACES)
        self._pattern = re.compile(rf"{escaped}|{shells}{start}{field}{end}")
        self.used = {match["name"] for match in self._pattern.finditer(text)} - {None}
        for name in sorted(self.used - set(example)):
            written = name.join(delimiters)
            raise InputError(
                f"{where}: {written} is not an input or a parameter. {nearest(name, example)} "
                f"For the text itself write {written.join(delimiters)}, or choose other "
                "model.delimiters"
            )
        try:
            self.fill(example)
        except (TypeError, ValueError) as error:
            raise InputError(f"{where}: a placeholder's format does not fit: {error}") from None

    def fill(self, values: Mapping[str, Any]) -> str:
        """The text, with a list's items parted by spaces."""
        return self._pattern.sub(
            lambda match: match["escaped"] or " ".join(_words(match, values)), self.text
        )

    @property
    def literal(self) -> str:
        """The text without its placeholders."""
        return self._pattern.sub(lambda match: "" if match["name"] else match[0], self.text)

    def arguments(self, values: Mapping[str, Any]) -> list[str]:
        """The text as one argument; a list that stands alone makes one for each item."""
        match = self._pattern.fullmatch(self.text)
        return _words(match, values) if match and match["name"] else [self.fill(values)]


def _words(match: re.Match[str], values: Mapping[str, Any]) -> list[str]:
    value = values[match["name"]]
    items = value if isinstance(value, list | tuple) else [value]
    return [_word(item, match["format"] or "") for item in items]


def _word(value: Any, form: str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if form.endswith("d") and isinstance(value, float) and value.is_integer():
        return format(int(value), form)
    if isinstance(value, float) and not form:
        # The shortest digits that read back exactly. With no exponent, bc reads them too, and
        # option parsers do not take -1e-05 for a flag.
        plain = np.format_float_positional(value, trim="0")
        return plain if len(plain) <= 32 else repr(value)
    return format(value, form)
