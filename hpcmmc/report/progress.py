"""Progress: a line an iteration in a log, a bar on a terminal."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable
from typing import Any, TextIO

from tqdm import tqdm

from hpcmmc.record import Progress

SILENCE = 4.0  # seconds without news after which the work under way is named
LONGEST_SILENCE = 600.0  # in a log the gaps double up to this, since a run may take days


class Reporter:
    """Call it with each iteration's Progress, and close it. A closed stream never ends a run."""

    def __init__(self, stream: TextIO):
        self._stream = stream
        self._start = self._shown = time.monotonic()
        self._news, self._done = "", 0.0
        self._bar: Any = None
        self._writing, self._closed = threading.Lock(), threading.Event()

    def __call__(self, progress: Progress) -> None:
        self._news, self._done = _describe(progress), _share_done(progress)
        self._show(self._news)

    def follow(self, activity: Callable[[], str]) -> None:
        """Until it is closed, fill long silences with what `activity` says is going on."""

        def watch() -> None:
            named, gap = "", SILENCE
            while not self._closed.wait(0.25):
                silence = time.monotonic() - self._shown
                text = f"{self._news}; {activity()}".removeprefix("; ") if silence > SILENCE else ""
                if text and (text != named or silence > gap or self._bar is not None):
                    named, gap = text, min(2 * (gap if text == named else SILENCE), LONGEST_SILENCE)
                    self._show(text)

        threading.Thread(target=watch, daemon=True).start()

    def _show(self, text: str) -> None:
        self._shown = time.monotonic()
        with self._writing, contextlib.suppress(OSError, ValueError):
            if self._closed.is_set():
                return
            if self._stream.isatty():
                self._draw(text)
            else:
                elapsed = tqdm.format_interval(self._shown - self._start)
                print(f"[{elapsed}] {text}", file=self._stream, flush=True)

    def _draw(self, text: str) -> None:
        if self._bar is None:
            self._bar = tqdm(
                total=1.0,
                file=self._stream,
                dynamic_ncols=True,
                bar_format="{bar:10}| {elapsed} {desc}",
            )
        self._bar.n = self._done
        self._bar.set_description_str(text)

    def close(self) -> None:
        with self._writing, contextlib.suppress(OSError, ValueError):
            self._closed.set()
            if self._bar is not None:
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
    return f"{progress.output}: {text}" if progress.output else text


def _share_done(progress: Progress) -> float:
    """The error falls as the root of the work, so this share of the sampling has been done."""
    if progress.phase == "done":
        return 1.0
    return min((progress.precision / progress.error) ** 2, 0.95) if progress.error > 0 else 0.0
