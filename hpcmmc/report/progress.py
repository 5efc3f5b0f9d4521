"""Progress: a line an iteration in a log, a bar on a terminal."""

from __future__ import annotations

import contextlib
import math
import time
from typing import Any, TextIO

from tqdm import tqdm

from hpcmmc.record import Progress


class Reporter:
    """Call it with each iteration's Progress, and close it. A closed stream never ends a run."""

    def __init__(self, stream: TextIO):
        self._stream = stream
        self._start = time.monotonic()
        self._bar: Any = None

    def __call__(self, progress: Progress) -> None:
        with contextlib.suppress(OSError, ValueError):
            if self._stream.isatty():
                self._draw(progress)
            else:
                elapsed = tqdm.format_interval(time.monotonic() - self._start)
                print(f"[{elapsed}] {_describe(progress)}", file=self._stream, flush=True)

    def _draw(self, progress: Progress) -> None:
        if self._bar is None:
            self._bar = tqdm(
                total=1.0,
                file=self._stream,
                dynamic_ncols=True,
                bar_format="{bar:10}| {elapsed} {desc}",
            )
        self._bar.n = _share_done(progress)
        self._bar.set_description_str(_describe(progress))

    def close(self) -> None:
        if self._bar is not None:
            with contextlib.suppress(OSError, ValueError):
                self._bar.close()


def _describe(progress: Progress) -> str:
    budget = "" if progress.budget is None else f"/{progress.budget}"
    text = (
        f"iteration {progress.iteration}, {progress.phase}: "
        f"{progress.evaluations}{budget} evaluations, {progress.steps:.2g} steps"
    )
    if math.isfinite(progress.error):
        error = f"{progress.error:.1%}" if progress.error <= 1 else ">100%"
        text += f", error {error} (aim {100 * progress.precision:.3g}%)"
    return text


def _share_done(progress: Progress) -> float:
    """The error falls as the root of the work, so this share of the sampling has been done."""
    if progress.phase == "done":
        return 1.0
    return min((progress.precision / progress.error) ** 2, 0.95) if progress.error > 0 else 0.0
