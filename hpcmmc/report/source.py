"""A finished study as the source of further answers. No code of the user's is run for them."""

from __future__ import annotations

import shlex
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcmmc.laws.inputs import Inputs
from hpcmmc.record import Record
from hpcmmc.report.stored_law import law_to_fit_by
from hpcmmc.study.comparing import is_described
from hpcmmc.study.concealing import WITHHELD, concealed_override
from hpcmmc.support.threads import one_blas_thread

if TYPE_CHECKING:
    from hpcmmc.planner.active import ActiveLearner
    from hpcmmc.state.state import State


class Source:
    def __init__(self, whole: Record, path: Path | None = None) -> None:
        self.whole = whole
        self.path = path and path.absolute()
        self._restored: dict[str | None, tuple[ActiveLearner, State]] = {}

    @cached_property
    def law(self) -> tuple[Inputs, set[str]]:
        """The inputs, and those of them that have a stand-in."""
        return law_to_fit_by(self.whole)

    @cached_property
    def prior(self) -> Source:
        """The same runs, with no observations."""

        def without(record: Record) -> Record:
            study = {key: value for key, value in record.study.items() if key != "observation"}
            return replace(record, study=study, further=tuple(map(without, record.further)))

        return Source(without(self.whole), self.path)

    def record(self, name: str | None) -> Record:
        """Of that output alone."""
        return next(each for each in self.whole.apart() if each.name == name)

    def restored(self, name: str | None) -> tuple[ActiveLearner, State]:
        """The learner of that output, and a state that has its fit."""
        from hpcmmc.report.refit import restored  # numba is slow to import

        if name not in self._restored:
            inputs, unknown = self.law
            with one_blas_thread():
                self._restored[name] = restored(self.record(name), inputs, not unknown)
        return self._restored[name]

    def setting(self, table: str, key: str) -> Any:
        return (self.whole.study.get(table) or {}).get(key)

    def origin(self, key: str) -> list[str]:
        found = self.whole.origin.get(key)
        return [str(each) for each in found] if isinstance(found, list) else []

    def command(self, output: Path, keys: list[str], in_python: str, resume: bool = False) -> str:
        """How to run its study again with these keys set, as the end of a sentence."""
        anew = {key.partition("=")[0] for key in keys if key.startswith("run.")}
        kept = (key for key in self.origin("set") if key.partition("=")[0] not in anew)
        keys = [*map(concealed_override, kept), *keys]
        given = is_described(self.whole.study.get("model") or {})
        study = "".join(self.origin("file")) or "STUDY.toml"
        words = ["hpcmmc", "run" if given else "ask", study, "-o", str(output)]
        words += ["--resume"] * (resume and given)
        words += [word for key in keys for word in ("--set", key)]
        how = "the study file unchanged" if self.origin("file") else f"in Python: {in_python}"
        how += "; under mpiexec, as before" * (self.whole.versions.get("ranks", "1") != "1")
        how += f"; fill in each {WITHHELD}, which is not stored" * any(WITHHELD in k for k in keys)
        return f"({how}):\n  {shlex.join(words)}"

    @property
    def more_runs(self) -> str:
        """The command that goes on to twice its runs, or until it is twice as precise."""
        if self.setting("run", "method") != "gp-mmc":
            return 'For a narrower interval, run the study with run.method = "gp-mmc".'
        precision = self.setting("run", "precision") or 0.01
        asked = {
            "budget": 2 * self.whole.true_evaluations,
            "precision": float(f"{precision / 2:g}"),
        }
        keys = [f"run.{key}={value}" for key, value in asked.items()]
        in_python = ", ".join(f"{key}={value}" for key, value in asked.items())
        in_python += ", resume=True" if self.path else ", earlier=[this result]"
        command = self.command(self.path or Path("RESULT.h5"), keys, in_python, resume=True)
        return f"For a narrower interval, go on from the same runs {command}"
