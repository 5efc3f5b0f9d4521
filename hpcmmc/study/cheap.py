"""`[cheap_model]`: a coarser form of the model, whose runs help but never give the answer."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hpcmmc.errors import HpcmmcError, InputError
from hpcmmc.reading.keys import Table, fold
from hpcmmc.reading.schema import keys_of
from hpcmmc.study.model import KEYS, ModelSpec, read_model
from hpcmmc.study.settings import Settings

_OF_THE_MODEL = re.compile(
    rf"(?<![\w/\"'])model(?=\.({'|'.join(KEYS)})\b)|(?<=\bthe )model\b(?!\.)"
)


@dataclass(frozen=True)
class CheapModel:
    spec: ModelSpec
    cost: float | None  # of a run, in runs of the model; None if it is to be measured

    def describe(self) -> dict[str, Any]:
        with as_cheap():
            return self.spec.describe() | {"cost": self.cost}


def of_cheap(message: str) -> str:
    """The two models share all their code, whose messages must name the one that is meant."""
    return _OF_THE_MODEL.sub("cheap_model", message)


@contextmanager
def as_cheap() -> Iterator[None]:
    try:
        yield
    except HpcmmcError as error:
        error.args = (of_cheap(str(error)),)
        raise


def read_cheap_model(given: Any, model: ModelSpec, run: Settings) -> CheapModel:
    if run.method != "gp-mmc":
        raise InputError(
            f'cheap_model belongs to method "gp-mmc", and the method is "{run.method}"'
        )
    if run.rolling:
        raise InputError("cheap_model makes its runs between waves, so run.rolling must be false")
    entries = dict(given) if isinstance(given, Mapping) else {"python": given}
    # A cheap run that fails is merely of no use.
    defaults = {"on_failure": "exclude", "responses": model.responses}
    entries |= {key: defaults[key] for key in defaults.keys() - {fold(str(k)) for k in entries}}
    table = Table("cheap_model", entries, keys_of("cheap_model"))
    with as_cheap():
        spec = read_model(table, model.folder, needed=True)
    if spec.response_names != model.response_names:
        raise table.wrong("responses", "the same as model.responses")
    return CheapModel(spec, table.setting("cost"))
