"""The `hpcmmc` program. Each command imports what it needs, so few of them start MPI."""

from __future__ import annotations

import argparse
import errno
import io
import os
import re
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TextIO

import hpcmmc
from hpcmmc.cli.arguments import make_parser
from hpcmmc.errors import HpcmmcError, InputError, StorageError
from hpcmmc.parallel.launcher import is_root, note_status
from hpcmmc.parallel.start import together

STOPPED = 75
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a quota, or `ulimit -f`
NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
ROOT_SPEAKS = 2.0  # seconds; some launchers kill every rank as soon as one exits with an error
# These never start MPI, whatever has launched them.
SERIAL = ("init", "tell", "report", "predict", "plot", "schema")
JOB_MODULES = {"run": "job", "ask": "job.asking", "check": "cli.check"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        if isinstance(sys.stdout.buffer, io.FileIO) and sys.stdout is sys.__stdout__:
            # Under `python -u`, what a nearly full disk does not take would be lost in silence.
            descriptor = sys.stdout.fileno()
            sys.stdout = open(descriptor, "w", 1, sys.stdout.encoding, closefd=False)  # noqa: SIM115
        sys.stdout.reconfigure(errors="backslashreplace")
    # argparse takes -1e-3 for an option unless a space comes first.
    words = sys.argv[1:] if argv is None else argv
    words = [" " + word if NEGATIVE_NUMBER.fullmatch(word) else word for word in words]
    status = _status_of(words)
    if words[:1] == ["run"] and is_root():
        note_status(status)
    return status


def _status_of(words: list[str]) -> int:
    try:
        try:
            arguments = _prepare(words)
            status: int = COMMANDS[arguments.command](arguments)
        finally:
            sys.stdout.flush()  # after --help too, which exits
    except HpcmmcError as error:
        _say(f"hpcmmc: {error}")
        return error.exit_status
    except KeyboardInterrupt:
        _say("hpcmmc: interrupted")
        return STOPPED if words[:1] in (["run"], ["ask"]) else 128 + signal.SIGINT
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        _give_up(sys.stdout)
        return 128 + signal.SIGPIPE
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        _no_room(error)
        return StorageError.exit_status
    return status


def _no_room(error: OSError) -> None:
    _give_up(sys.stdout)
    _say(f"hpcmmc: cannot write {error.filename or 'the whole output'}: {error.strerror}")


def _give_up(stream: TextIO) -> None:
    """Drop what it holds, or Python would complain again when it exits."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _prepare(words: list[str]) -> argparse.Namespace:
    """All that a rank does before it joins the others. If one fails in it, all do."""
    start, name = time.monotonic(), "".join(words[:1])
    if name in SERIAL:
        return make_parser().parse_args(words)
    with together() as same:
        arguments = make_parser().parse_args(words, argparse.Namespace(start=start))
        if name in JOB_MODULES:
            from hpcmmc.support.threads import load_blas_alone

            load_blas_alone()
            import_module(f"hpcmmc.{JOB_MODULES[name]}")
        if name in ("run", "ask"):
            arguments.output = _output(arguments)
        same["the command"] = name
    return arguments


def _say(message: str) -> None:
    """One message on standard error, however many ranks there are."""
    if is_root():
        try:
            print(message, file=sys.stderr, flush=True)
        except OSError:  # the exit status must still say what happened
            _give_up(sys.stderr)
    elif "mpi4py.MPI" not in sys.modules:
        time.sleep(ROOT_SPEAKS)  # once MPI has started, finalising it waits for rank 0


def _run(arguments: argparse.Namespace) -> int:
    from hpcmmc.job import run_job
    from hpcmmc.report import Result
    from hpcmmc.study import read_study

    output, used = arguments.output, time.monotonic() - arguments.start
    walltime = arguments.walltime and max(arguments.walltime - used, 1e-3)
    record = run_job(
        lambda: read_study(arguments.study, arguments.set),
        output,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        walltime=walltime,
        progress=not arguments.quiet,
    )
    status = STOPPED if record.status == "stopped" else 0
    if is_root():
        try:
            print(f"{Result(record, path=output)}Result: {output}", flush=True)
        except OSError as error:
            if error.errno not in NO_ROOM or status != STOPPED:
                raise
            _no_room(error)  # the status stays, since job scripts requeue by it
        if status == STOPPED:
            _say("hpcmmc: stopped early; give the same command with --resume to go on")
    return status


def _ask(arguments: argparse.Namespace) -> int:
    from hpcmmc.job import asking
    from hpcmmc.study import read_study

    with together():
        study = read_study(arguments.study, arguments.set, needs_model=False)
    ids, x = asking.ask(study, arguments.output, arguments.n, progress=not arguments.quiet)
    if is_root():
        asking.write_fields(study, arguments.output, ids, x)
        print(asking.as_csv(study, ids, x), end="")
    if len(ids) == 0:
        _say(f"hpcmmc: the study has finished; see `hpcmmc report {arguments.output}`")
    return 0


def _tell(arguments: argparse.Namespace) -> int:
    from hpcmmc.job import asking
    from hpcmmc.study import read_study

    study = read_study(arguments.study, arguments.set, needs_model=False)
    ids, x, y, heading = asking.read_rows(study, arguments.done, arguments.y)
    for cause in asking.failed_responses(study, ids, y, {}):
        _say(f"hpcmmc: warning: {cause}")
    new, waiting = asking.tell(study, _output(arguments), ids, x, y)
    source = f"the responses from {heading}" if y.ndim > 1 else f"y from the column {heading!r}"
    print(f"{new} new run(s) are stored, with {source}; {waiting} to come.")
    return 0


def _output(arguments: argparse.Namespace) -> Path:
    output: Path = arguments.output or Path(f"{arguments.study.stem}.h5")
    if output.exists() and arguments.study.exists() and output.samefile(arguments.study):
        raise InputError(f"the output {output} is the study file itself: name another")
    return output


def _report(arguments: argparse.Namespace) -> int:
    from hpcmmc.report import cells, load, spreadsheet, summary, text
    from hpcmmc.report.what_if import changes_for

    if arguments.overwrite and not arguments.vtk:
        raise InputError("--overwrite goes with --vtk; a report writes no other file")
    result = load(arguments.result)
    result = result if arguments.of is None else result[arguments.of]
    result = result.under(changes_for(result.record, arguments.given, arguments.what_if))
    questions = ("at", "ppf", "isf", "cvar", "causes", "sobol")
    asked = {name: getattr(arguments, name) for name in questions}
    tables = ["--samples"] if arguments.samples is not None else []
    tables += ["--posterior"] * arguments.posterior
    runs = arguments.evaluations or arguments.dakota
    tables += ["--dakota" if arguments.dakota else "--evaluations"] * runs
    if tables and (any(asked.values()) or arguments.json or arguments.answers or tables[1:]):
        raise InputError(f"{tables[0]} prints a table of its own: ask for the rest separately")
    if arguments.vtk:
        _write_fields(result, arguments)
    if runs:
        table = spreadsheet.runs_tabular if arguments.dakota else spreadsheet.runs_csv
        report = table(result.evaluations)
    elif arguments.posterior:
        report = spreadsheet.samples_csv(result.record, result.posterior_samples())
    elif tables:
        samples = result.tail_samples(arguments.samples, arguments.side)
        report = spreadsheet.samples_csv(result.record, samples)
    else:
        found = summary.summarise(result, summary.Questions(**asked, side=arguments.side))
        if not arguments.csv:
            print(summary.as_json(found) if arguments.json else text.as_text(found), end="")
            return 0
        answers = arguments.answers or any(asked.values())
        report = spreadsheet.answers_csv(found) if answers else spreadsheet.bins_csv(found)
    print(report, end="")
    # A table has no place for these, and they must not get lost.
    notes = ["the run has not finished"] if result.status == "stopped" else []
    if result.record.further and not runs:
        notes.append(f"this table is of {result.name} alone; --of chooses another output")
    for warning in (*notes, *result.warnings):
        print(f"hpcmmc: warning: {cells.printable(warning)}", file=sys.stderr)
    return 0


def _predict(arguments: argparse.Namespace) -> int:
    from hpcmmc.cli.predict import predictions_csv
    from hpcmmc.report import cells, load

    result = load(arguments.result)
    result = result if arguments.of is None else result[arguments.of]
    print(predictions_csv(result, arguments.points), end="")
    if result.record.further:
        _say(cells.printable(f"hpcmmc: y is {result.name}; --of chooses another output"))
    _say(cells.printable(f"hpcmmc: {result.source.more_runs}"))
    return 0


def _write_fields(result: hpcmmc.Result, arguments: argparse.Namespace) -> None:
    """For the first tail that is asked about, or that the study names."""
    thresholds = [*arguments.causes, *arguments.at, *result.notable_tails(arguments.side)]
    if not thresholds:
        raise InputError("--vtk needs a result that has an estimate: let the run go on")
    fields = result.tail_fields(thresholds[0], arguments.side)
    given = arguments.vtk
    paths = {
        name: given.parent / f"{given.stem}-{name}{given.suffix}" if len(fields) > 1 else given
        for name in fields
    }
    for path in paths.values():
        _check_replaceable(path, arguments.overwrite, [arguments.result])
    for name, path in paths.items():
        fields[name].write(path)
        _say(f"hpcmmc: {path} holds {name}, given y beyond {thresholds[0]:.6g}")


def _check_replaceable(path: Path, overwrite: bool, results: Sequence[Path]) -> None:
    if not os.path.isfile(path):
        return
    if any(os.path.exists(result) and path.samefile(result) for result in results):
        raise InputError(f"{path} is the result itself: choose another name")
    if not overwrite:
        raise InputError(f"{path} exists: use --overwrite to replace it")


def _plot(arguments: argparse.Namespace) -> int:
    from hpcmmc.report.figure import FORMATS, is_own_figure, save_figure

    paths = arguments.results
    output = arguments.output or Path(paths[0].with_suffix(".png").name)
    # Drawing again as a study goes on loses nothing.
    if output.suffix.lower() in FORMATS and not is_own_figure(output):
        _check_replaceable(output, arguments.overwrite, paths)
    chosen = arguments.causes, arguments.side, arguments.of, arguments.given, arguments.what_if
    for warning in save_figure(paths, output, arguments.panels, arguments.sobol, *chosen):
        _say(f"hpcmmc: warning: {warning}")
    print(f"Figure: {output}")
    return 0


def _check(arguments: argparse.Namespace) -> int:
    from hpcmmc.cli.check import check_study

    if arguments.ranks and not arguments.call:
        raise InputError("--ranks needs the time of a run: add --call")
    check_study(arguments.study, arguments.set, arguments.call, arguments.ranks)
    return 0


def _init(arguments: argparse.Namespace) -> int:
    import shlex

    from hpcmmc.study.example import write_example

    written = write_example(arguments.folder)
    study = shlex.quote(str(next(path for path in written if path.suffix == ".toml")))
    print(
        f"Wrote {' and '.join(map(str, written))}. They run as they are:\n"
        f"  hpcmmc check {study} --call\n"
        f"  mpiexec -n 2 hpcmmc run {study} -o result.h5\n"
        "  hpcmmc plot result.h5 -o result.png"
    )
    return 0


def _schema(arguments: argparse.Namespace) -> int:
    import json

    from hpcmmc.reading.schema import SCHEMA

    print(json.dumps(SCHEMA, indent=2))
    return 0


COMMANDS = {
    each.__name__[1:]: each
    for each in (_init, _check, _run, _ask, _tell, _report, _predict, _plot, _schema)
}
