"""Whether a study's code reads what it read before.

A resume compares these:

A program
    The program, its scripts, its templates, `copy_files` and `link_files`. Every file that the
    command names, and every file that a template names by a path from `/` or `{study}`. If they
    name a folder inside the study's, all its files.
A Python file
    Its code, and that of your own modules that it imports, but not the comments.
A live function or object, and an object in `parameters`
    Its code, its attributes, and the variables and objects that the code reads.
Any Python model
    The files that a text in its code, its variables or `parameters` names. They are looked for
    beside the code, in the study's folder, and in any folder that such a text names.

A model may also write: to a log, a counter or a work array. No look at its code can tell those from
its settings, so a job watches what the runs change.

- A file that changes in the first two runs is not compared. Nor is a `.log` file, or a file that
  changes at any time and that only Python code names.
- A variable that changes again and again, such as a counter, is not compared.
- A variable that changes once, such as a cache, must be as it was before or after that.
- An array of over 16 numbers, or of several dimensions, must be as it was when a job began or
  ended.

A live object that differs in each process, say by its start time, cannot be resumed in another.
Give such a model as "file.py:name", which is known by its files alone.

A change to any of these goes unseen:

- An installed library, the environment, or the model behind a UM-Bridge server.
- An object of a compiled library that cannot be pickled, such as a PETSc matrix.
- A file whose name the model computes, or that only an included file names. To have it compared,
  name it in `parameters`, in the command or in `link_files`.
- A file that was not there when the study began. One that is empty, or that only Python code
  names, may also be removed.
"""

from __future__ import annotations

import re
from pathlib import Path

from hpcmmc.reading import fingerprint
from hpcmmc.reading.objects import ARRAY
from hpcmmc.record import Reads
from hpcmmc.study.parts import FILE, File, parts_of
from hpcmmc.study.study import Study

_ABSENT = ""
_STEP = re.compile(r"[.\[]")  # from a part's name to that of one within it


def changes(stored: Reads, now: Reads) -> list[str]:
    """The parts that differ. Of one that has been added, removed or replaced, not its members."""
    found: list[str] = []
    for name in sorted(stored.keys() | now.keys()) if stored else ():
        owners = [] if FILE in name else [name[: step.start()] for step in _STEP.finditer(name)]
        if name not in stored and (FILE in name or any(stored.get(o, []) is None for o in owners)):
            continue  # it was not there to be read, or it has joined a log or a cache
        allowed, state = stored.get(name, [_ABSENT]), (now.get(name) or [_ABSENT])[0]
        if allowed is not None and state not in allowed and not {*owners} & {*found}:
            found.append(name)
    return [name.replace("'s code.", "'s ") for name in found]


class Watch:
    """What the code reads `now`, and what its runs on this rank then change of that.

    It reads every such file, so one rank alone should make one.
    """

    def __init__(self, study: Study, output: Path | None = None) -> None:
        self._study, self._output = study, output
        self._objects, files = parts_of(study, output)
        self._stamps = {name: _stamp(file.path) for name, file in files.items()}
        self.now: Reads = {name: [state] for name, state in self._objects.items()}
        for name, file in files.items():
            self.now[name] = [fingerprint.of_file(file.path), *[_ABSENT] * (not file.is_data)]

    def widened(self, reads: Reads, early: bool) -> Reads:
        """`reads` with what has changed since the last look.

        Only an `early` change to a program's data is the runs': a later one is somebody's edit.
        """
        objects, files = parts_of(self._study, self._output)
        written = (name for name, file in files.items() if self._is_written(name, file, early))
        reads = reads | dict.fromkeys(written)
        for name in self._objects.keys() | objects.keys():
            state, known = objects.get(name, _ABSENT), reads.get(name, [_ABSENT])
            if known is None or state in known or state == self._objects.get(name, _ABSENT):
                continue
            # One change makes a cache. More make a counter, but an array may hold settings too.
            once = len(known) == 1 or state.startswith(ARRAY)
            reads[name] = [*known, state] if once else None
        self._objects = objects
        return reads

    def _is_written(self, name: str, file: File, early: bool) -> bool:
        touched = _stamp(file.path) != self._stamps.get(name)
        if not touched or (file.is_data and not early):
            return False
        return fingerprint.of_file(file.path) not in (self.now.get(name) or ())


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_size, found.st_mtime_ns
