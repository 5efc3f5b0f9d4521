"""How a study is run: the method, when to stop, and the size of the work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hpcmmc.errors import InputError
from hpcmmc.reading.keys import Table, existing_file
from hpcmmc.reading.schema import keys_of, keys_with
from hpcmmc.record import Record

KEYS = keys_of("run")
PAPER_KEYS = keys_with(KEYS, "gp-mmc-2016")
THRESHOLD_PRECISION = 0.05  # by default: a design code asks for no more of a failure probability


class EarlierFile(NamedTuple):
    path: Path
    y: str | None = None  # the heading of y's column in a table
    result: Any = None  # a `Result` that was given in the place of a file

    def __str__(self) -> str:
        return self.path.name + f": {self.y}" * (self.y is not None)


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the engine. The last six defaults are the paper's Example 1."""

    method: str = "gp-mmc"
    seed: int = 1
    precision: float = 0.01
    budget: int | None = None
    guarantee: float | None = None
    wave: int | None = None
    rolling: bool = False
    chains: int | None = None
    iterations: int | None = None
    samples: int | None = None
    keep_evaluations: bool = False
    earlier: tuple[EarlierFile, ...] = ()
    beta_max: float = 0.05
    gamma: float = 1e-4
    kernel_power: int = 1
    neighbours: int | None = None
    design_size: int = 50
    design: str = "law"

    def describe(self) -> dict[str, Any]:
        unused = () if self.method == "gp-mmc-2016" else PAPER_KEYS
        used = {key: value for key, value in vars(self).items() if key not in unused}
        return used | {"earlier": [str(file) for file in self.earlier if file.result is None]}


def read_settings(table: Table, folder: Path, only_thresholds: bool) -> Settings:
    method = table.setting("method")
    if method != "gp-mmc-2016":
        table.refuse(PAPER_KEYS, f'belongs to method "gp-mmc-2016", and the method is "{method}"')
    if method in ("mc", "mmc") and table.items("earlier"):
        table.refuse(["earlier"], f'trains a surrogate, and method "{method}" has none')
    if method != "gp-mmc":
        only = [key for key in keys_with(KEYS, "gp-mmc") if table.setting(key)]
        table.refuse(only, f'belongs to method "gp-mmc", and the method is "{method}"')
    if ("iterations" in table) != ("samples" in table):
        raise InputError(
            "run.iterations and run.samples (per iteration) fix a schedule together; "
            "give both, or neither to stop at run.precision"
        )
    given = {key: table.setting(key) for key in table.entries if key != "earlier"}
    if only_thresholds:
        given.setdefault("precision", THRESHOLD_PRECISION)
    settings = Settings(**given, earlier=_earlier_files(table, folder))
    if settings.samples and settings.chains and settings.samples < settings.chains:
        raise table.wrong("samples", f"at least run.chains ({settings.chains}): one for each chain")
    return settings


def _earlier_files(table: Table, folder: Path) -> tuple[EarlierFile, ...]:
    files = []
    for entry in table.items("earlier"):
        if isinstance(getattr(entry, "whole", None), Record):
            files.append(EarlierFile(Path("the result that is given"), result=entry))
            continue
        name, column = entry, None
        if isinstance(entry, Mapping):
            keys = Table("run.earlier", entry, ("file", "y"))
            name, column = keys.text(keys.one_of("file")), keys.text("y")
        if not isinstance(name, str | Path):
            raise table.wrong("earlier", "the name of a result or CSV file, or a list of them")
        files.append(EarlierFile(existing_file(folder, name, "run.earlier"), column))
    return tuple(dict.fromkeys(files))
