"""Which model a study runs, and how. Nothing here imports or starts it."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.reading import fingerprint, limits
from hpcmmc.reading.importing import read_python
from hpcmmc.reading.keys import Table, existing_file, is_list, is_number, listed
from hpcmmc.reading.schema import keys_of
from hpcmmc.study.responses import Declared, names_of, read_responses


@dataclass(frozen=True)
class ModelSpec:
    """At most one of `python`, `command` and `umbridge` is set. Paths start at `folder`."""

    python: str | Callable[..., Any] | None = None
    command: tuple[str, ...] | None = None
    umbridge: str | None = None
    folder: Path = field(default_factory=Path.cwd)
    vectorized: bool = False
    ranks: int = 1
    on_failure: str = "stop"
    parameters: dict[str, Any] = field(default_factory=dict)
    timeout: float | None = None
    retries: int = 0
    templates: dict[str, str] = field(default_factory=dict)  # file to make -> its template
    output: str | None = None
    pattern: str | dict[str, str] | None = None  # one, or one for each response
    name: str | None = None
    keep_runs: bool = False
    # A key that decides y is None by default, so that a stored study which lacks it is the same.
    pick: str | None = None
    delimiters: tuple[str, str] | None = None
    failure_values: tuple[float, ...] | None = None
    responses: Declared = None
    gradient: bool | str | None = None  # True, or the file in which a program leaves it
    format: str | None = None  # of Dakota's parameters file, if the program reads one
    parameters_file: str | None = None
    copy_files: tuple[str, ...] | None = None  # patterns, from `folder`
    link_files: tuple[str, ...] | None = None
    unused: tuple[str, ...] = ()
    print_limit: float = 256.0  # MiB: far above a solver's log, and seconds of a runaway one
    wait: float | None = None

    @cached_property
    def contents(self) -> dict[str, str]:
        """Digests of the model's code and templates, as they were when first asked for."""
        digests = {
            f"template of {made}": fingerprint.of_file(self.folder / template)
            for made, template in self.templates.items()
        }
        for path in self.files(self.copy_files):
            for file in filter(Path.is_file, [path, *sorted(path.rglob("*"))]):
                if "__pycache__" not in file.parts:
                    digests[f"copy of {file.relative_to(path.parent)}"] = fingerprint.of_file(file)
        digests |= fingerprint.of_python(self.python, self.folder, "model.python")
        return digests | fingerprint.of_command(self.command or (), self.folder)

    def files(self, patterns: tuple[str, ...] | None) -> list[Path]:
        return [path for pattern in patterns or () for path in _matching(self.folder, pattern)]

    @property
    def is_given(self) -> bool:
        return (self.python, self.command, self.umbridge) != (None, None, None)

    @cached_property
    def response_names(self) -> tuple[str, ...]:
        return names_of(self.responses)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a run's values: one y, or a row of responses."""
        return () if self.responses is None else (len(self.response_names),)

    def derivatives(self, inputs: int) -> int:
        """How many a run gives."""
        return inputs * (len(self.response_names) or 1) * bool(self.gradient)

    def declared(self, values: np.ndarray) -> np.ndarray:
        """The values of some runs, all NaN in each run that any of them shows to have failed."""
        bad = ~np.isfinite(values) | np.isin(values, self.failure_values or ())
        return np.where(bad.any(axis=1, keepdims=True) if self.shape else bad, np.nan, values)

    def describe(self) -> dict[str, Any]:
        described = {key: fingerprint.plain(getattr(self, key)) for key in KEYS}
        return described | {"fingerprint": dict(self.contents)}


KEYS = keys_of("model")


def read_model(table: Table, folder: Path, needed: bool) -> ModelSpec:
    failure_values = tuple(table.numbers("failure_values", limits.FAILURE_VALUES).tolist()) or None
    responses, policy = read_responses(table), table.setting("on_failure")
    plain = ModelSpec(
        folder=folder, on_failure=policy, failure_values=failure_values, responses=responses
    )
    if not needed and set(table.entries) <= {"on_failure", "failure_values", "responses"}:
        return plain
    kind = table.one_of("python", "command", "umbridge")
    for key, rule in KEYS.items():
        if (owner := rule.get("x-with", kind)) != kind and table.entries.get(key) is not False:
            table.refuse([key], f"goes with model.{owner}, not with model.{kind}")
    return replace(
        plain,
        python=read_python(table) if kind == "python" else None,
        command=_command(table) if kind == "command" else None,
        umbridge=_url(table) if kind == "umbridge" else None,
        gradient=_gradient(table, kind),
        vectorized=table.setting("vectorized"),
        ranks=table.setting("ranks"),
        parameters=table.mapping("parameters"),
        timeout=table.setting("timeout"),
        retries=table.setting("retries"),
        templates=_templates(table, folder),
        output=_inside_run(table, "output"),
        pattern=_patterns(table, plain.response_names) if "pattern" in table else None,
        name=table.text("name"),
        keep_runs=table.setting("keep_runs"),
        pick=_pick(table) if "pick" in table else None,
        delimiters=_delimiters(table) if "delimiters" in table else None,
        format=_format(table),
        parameters_file=_inside_run(table, "parameters_file"),
        copy_files=_file_patterns(table, "copy_files", folder),
        link_files=_file_patterns(table, "link_files", folder),
        unused=_unused(table),
        print_limit=table.setting("print_limit"),
        wait=table.setting("wait"),
    )


def _command(table: Table) -> tuple[str, ...]:
    words = table.items("command")
    usable = all(isinstance(word, str | PurePath) or is_number(word) for word in words)
    if not (is_list(table.entries["command"]) and words and usable and str(words[0]).strip()):
        raise table.wrong(
            "command", 'a list of the program and its arguments, such as ["./solver", "{w}"]'
        )
    return tuple(str(word) for word in words)


def _gradient(table: Table, kind: str) -> bool | str | None:
    if kind == "command" and isinstance(table.entries.get("gradient"), str):
        return _inside_run(table, "gradient")
    if table.flag("gradient") and (
        "pick" in table or isinstance(table.entries.get("pattern"), Mapping)
    ):
        raise table.wrong(
            "gradient", "the name of a file, since model.pattern picks the values out"
        )
    return table.flag("gradient") or None


def _url(table: Table) -> str:
    url = table.text("umbridge").strip()
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise InputError(  # without the text, which may hold a password
            f'{table.path("umbridge")} must be the URL of a server, such as "http://localhost:4242"'
        )
    return str(url)


def _templates(table: Table, folder: Path) -> dict[str, str]:
    templates = {}
    for made, template in table.mapping("templates").items():
        if not isinstance(template, str | Path):
            raise table.wrong("templates", 'a table such as { "input.dat" = "input.template" }')
        path = existing_file(folder, template, f"model.templates.{made}")
        name = path.relative_to(folder) if path.is_relative_to(folder) else path
        templates[_own_file(made, "model.templates")] = str(name)
    return templates


def _format(table: Table) -> str | None:
    if "format" not in table:
        table.refuse(["parameters_file"], "is written only with model.format")
        return None
    unread = ["pattern", *["gradient"] * isinstance(table.entries.get("gradient"), str)]
    table.refuse(unread, "has no part in reading a results file of Dakota's format")
    return str(table.setting("format"))


def _file_patterns(table: Table, key: str, folder: Path) -> tuple[str, ...] | None:
    if not all(isinstance(item, str | PurePath) for item in table.items(key)):
        raise table.wrong(key, 'a list of files or folders, such as ["mesh.msh", "decks/*"]')
    patterns = tuple(map(str, table.items(key)))
    for pattern in patterns:
        if not (found := _matching(folder, pattern)):
            raise InputError(f"model.{key}: nothing is named {pattern!r}; paths start at {folder}")
        if pattern in ("*", "./*") or any(folder.is_relative_to(path) for path in found):
            raise table.wrong(key, "less than the study's whole folder, which holds results too")
    return patterns or None


def _matching(folder: Path, pattern: str) -> list[Path]:
    found = glob.glob(os.path.expanduser(pattern), root_dir=folder)
    return [Path(os.path.normpath(folder / name)) for name in sorted(found)]


def _inside_run(table: Table, key: str) -> str | None:
    return _own_file(table.text(key), f"model.{key}") if key in table else None


def _own_file(name: str, key: str) -> str:
    path = PurePath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise InputError(
            f"{key} names {name!r}, which all runs would share; "
            'name a file inside each run\'s own folder, such as "data.txt"'
        )
    return name


def _patterns(table: Table, names: tuple[str, ...]) -> str | dict[str, str]:
    if not isinstance(given := table.entries["pattern"], Mapping):
        return _pattern(table, "pattern")
    if set(given) != set(names):
        raise InputError(
            f"model.pattern has patterns for {listed([*map(str, given)])}, but model.responses are "
            f"{listed(names)}; give the same names, or leave model.responses out"
        )
    each = Table("model.pattern", given, names)
    return {name: _pattern(each, name) for name in names}


def _pattern(table: Table, key: str) -> str:
    pattern = table.text(key) or ""
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise table.wrong(key, f"a regular expression ({error})") from None
    if groups != 1:
        raise table.wrong(key, r"a regular expression with one group, such as 'y = (\S+)'")
    return str(pattern)


def _pick(table: Table) -> str:
    if "pattern" not in table:
        table.refuse(["pick"], "chooses among the matches of model.pattern, which is not given")
    if "responses" in table and not isinstance(table.entries["pattern"], Mapping):
        table.refuse(["pick"], "makes one number of all matches, which output.of now does")
    return str(table.setting("pick"))


def _delimiters(table: Table) -> tuple[str, str]:
    marks = table.items("delimiters")
    if len(marks) != 2 or not all(
        isinstance(m, str) and re.fullmatch(r"[^\w\s]+", m) for m in marks
    ):
        raise table.wrong(
            "delimiters", 'the signs that open and close a name, such as ["<<", ">>"]'
        )
    return marks[0], marks[1]


def _unused(table: Table) -> tuple[str, ...]:
    names = table.items("unused")
    if not all(isinstance(name, str) for name in names):
        raise table.wrong("unused", 'a list of names of inputs, such as ["label"]')
    return tuple(names)
