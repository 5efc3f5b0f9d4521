"""The `hpcmmc` program. Each command imports what it needs, so few of them start MPI."""

from __future__ import annotations

import argparse
import io
import math
import os
import re
import signal
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import hpcmmc
from hpcmmc.errors import HpcmmcError, InputError
from hpcmmc.parallel.launcher import is_root, note_status
from hpcmmc.parallel.start import together

STOPPED = 75
EXIT_STATUSES = "exit status: 0 finished, 1 failed, 2 bad input, 75 stopped early and resumable"
NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
ROOT_SPEAKS = 2.0  # seconds; some launchers kill every rank as soon as one exits with an error
SERIAL = ("init", "tell", "report", "plot")  # these never start MPI, whatever has launched them
JOB_MODULES = {"run": "job", "ask": "asking", "check": "check"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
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
        arguments = _prepare(words)
        status: int = arguments.command(arguments)
        sys.stdout.flush()
    except HpcmmcError as error:
        _say(f"hpcmmc: {error}")
        return error.exit_status
    except KeyboardInterrupt:
        _say("hpcmmc: interrupted")
        return STOPPED if words[:1] in (["run"], ["ask"]) else 128 + signal.SIGINT
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    return status


def _prepare(words: list[str]) -> argparse.Namespace:
    """All that a rank does before it joins the others. If one fails in it, all do."""
    start, name = time.monotonic(), "".join(words[:1])
    if name in SERIAL:
        return _parser().parse_args(words)
    with together() as same:
        arguments = _parser().parse_args(words, argparse.Namespace(start=start))
        if name in JOB_MODULES:
            from hpcmmc.threads import load_blas_alone

            load_blas_alone()
            import_module(f"hpcmmc.{JOB_MODULES[name]}")
        if name in ("run", "ask"):
            arguments.output = _output(arguments)
        same["the command"] = name
    return arguments


def _say(message: str) -> None:
    """One message on standard error, however many ranks there are."""
    if is_root():
        print(message, file=sys.stderr, flush=True)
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
    if is_root():
        print(f"{Result(record)}Result: {output}", flush=True)
        if record.status == "stopped":
            _say("hpcmmc: stopped early; give the same command with --resume to go on")
    return STOPPED if record.status == "stopped" else 0


def _ask(arguments: argparse.Namespace) -> int:
    from hpcmmc import asking
    from hpcmmc.study import read_study

    with together():
        study = read_study(arguments.study, arguments.set, needs_model=False)
    ids, x = asking.ask(study, arguments.output, arguments.n, progress=not arguments.quiet)
    if is_root():
        print(asking.as_csv(study, ids, x), end="")
    if len(ids) == 0:
        _say(f"hpcmmc: the study has finished; see `hpcmmc report {arguments.output}`")
    return 0


def _tell(arguments: argparse.Namespace) -> int:
    from hpcmmc import asking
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
    from hpcmmc.report import load, spreadsheet, summary, text

    result = load(arguments.result)
    result = result if arguments.of is None else result[arguments.of]
    asked = {name: getattr(arguments, name) for name in ("at", "ppf", "isf", "cvar", "causes")}
    tables = ["--samples"] if arguments.samples is not None else []
    tables += ["--evaluations"] if arguments.evaluations else []
    if tables and (any(asked.values()) or arguments.json or arguments.answers or tables[1:]):
        raise InputError(f"{tables[0]} prints a CSV table of its own: ask for the rest separately")
    if arguments.vtk:
        _write_fields(result, arguments)
    if arguments.evaluations:
        report = spreadsheet.runs_csv(result.evaluations)
    elif tables:
        samples = result.tail_samples(arguments.samples, arguments.side)
        report = spreadsheet.samples_csv(result.names, samples)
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
    if result.record.further and not arguments.evaluations:
        notes.append(f"this table is of {result.name} alone; --of chooses another output")
    for warning in (*notes, *result.warnings):
        print(f"hpcmmc: warning: {text.printable(warning)}", file=sys.stderr)
    return 0


def _write_fields(result: hpcmmc.Result, arguments: argparse.Namespace) -> None:
    """For the first tail that is asked about, or that the study names."""
    thresholds = [*arguments.causes, *arguments.at, *result.notable_tails(arguments.side)]
    if not thresholds:
        raise InputError("--vtk needs a result that has an estimate: let the run go on")
    fields, path = result.tail_fields(thresholds[0], arguments.side), arguments.vtk
    for name, field in fields.items():
        field.write(own := path.with_stem(f"{path.stem}-{name}") if len(fields) > 1 else path)
        _say(f"hpcmmc: {own} holds {name}, given y beyond {thresholds[0]:.6g}")


def _plot(arguments: argparse.Namespace) -> int:
    from hpcmmc.report.figure import save_figure

    paths = arguments.results
    output = arguments.output or Path(paths[0].with_suffix(".png").name)
    save_figure(paths, output, arguments.panels, arguments.causes, arguments.side, arguments.of)
    print(f"Figure: {output}")
    return 0


def _check(arguments: argparse.Namespace) -> int:
    from hpcmmc.check import check_study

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


def seconds(text: str) -> float:
    """A length of time: [[H:]M:]S, SLURM's D-H[:M[:S]], or a number with s, m, h or d."""
    units = {"d": 86400, "h": 3600, "m": 60, "s": 1}
    number = r"\d+(?:\.\d+)?"
    total = 0.0
    if match := re.fullmatch(rf"({number})([dhms])", text.strip().lower()):
        total = float(match[1]) * units[match[2]]
    elif match := re.fullmatch(rf"(\d+-)?(\d+:){{0,2}}{number}", text.strip()):
        parts = [float(part) for part in re.split("[-:]", match[0])]
        sizes = [*units.values()][0 if match[1] else -len(parts) :]
        total = sum(part * size for part, size in zip(parts, sizes, strict=False))
    if total <= 0:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a length of time; write 1:30:00, 2-12:00:00, 90m or 5400"
        )
    return total


def _number(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, such as 0.65 or 1e-9")


def _ranks(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a number of ranks, such as 256")
    return int(text)


class _Parser(argparse.ArgumentParser):
    """Its complaints are InputErrors, so that only one rank prints them."""

    def __init__(self, **options: Any):
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\n{self.format_usage().strip()}")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"hpcmmc {hpcmmc.__version__}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpcmmc",
        description="The whole distribution of a simulator's output, far tails too, from few runs.",
        epilog=EXIT_STATUSES,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(required=True, metavar="{init,check,run,ask,tell,report,plot}")

    def command(function: Any, purpose: str) -> argparse.ArgumentParser:
        made = commands.add_parser(function.__name__[1:], help=purpose, description=purpose)
        made.set_defaults(command=function)
        return made

    init = command(_init, "write a commented study and model that run as they are")
    init.add_argument("folder", nargs="?", type=Path, default=Path(), help="default: this one")

    check = command(_check, "show a study as understood, and the MPI and PETSc in use")
    _study_arguments(check, nargs="?")
    check.add_argument(
        "--call",
        action="store_true",
        help="run the model at the medians, and at one row of each earlier CSV",
    )
    check.add_argument(
        "--ranks",
        action="append",
        default=[],
        type=_ranks,
        metavar="N",
        help="with --call: what a job of N ranks would cost; may be repeated",
    )

    _run_arguments(command(_run, "run a study, with or without mpiexec"))
    ask = command(_ask, "print the next runs as CSV, for you to make; none once it has finished")
    _job_arguments(ask)
    ask.add_argument("-n", type=int, help="the most runs to print; default: run.wave, or 16")
    tell = command(_tell, "store runs that `ask` printed, from the same table with a column of y")
    _job_arguments(tell)
    tell.add_argument("done", type=Path, metavar="DONE.csv")
    tell.add_argument("--y", metavar="NAME", help="the heading of y's column, if that is not y")
    _report_arguments(command(_report, "print the answers of a finished or unfinished run"))
    _plot_arguments(command(_plot, "draw one result, or several on the same axes"))
    return parser


def _study_arguments(parser: argparse.ArgumentParser, nargs: Any = None) -> None:
    parser.add_argument("study", type=Path, nargs=nargs, metavar="STUDY.toml")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the study, as in run.seed=3; may be repeated",
    )


def _job_arguments(job: argparse.ArgumentParser) -> None:
    job.epilog = EXIT_STATUSES
    _study_arguments(job)
    job.add_argument("-o", "--output", type=Path, metavar="OUT.h5", help="default: STUDY.h5, here")
    job.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _run_arguments(run: argparse.ArgumentParser) -> None:
    _job_arguments(run)
    existing = run.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="go on with OUT.h5, or start it")
    existing.add_argument("--overwrite", action="store_true", help="replace OUT.h5")
    run.add_argument(
        "--walltime",
        type=seconds,
        metavar="TIME",
        help="stop cleanly within this time: 1:30:00, 2-12:00:00, 90m, or seconds",
    )


def _report_arguments(report: argparse.ArgumentParser) -> None:
    report.add_argument("result", type=Path, metavar="OUT.h5")
    form = report.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="everything, as one JSON object")
    form.add_argument("--csv", action="store_true", help="the bins; with a question, the answers")
    report.add_argument("--answers", action="store_true", help="with --csv: answers, not bins")
    questions = report.add_argument_group("questions (each may be repeated)")
    for name, metavar, meaning in (
        ("at", "Y", "P(y > Y), P(y <= Y), the density and the reliability index at Y"),
        ("ppf", "P", "the quantile with probability P below it"),
        ("isf", "P", "the quantile with probability P above it"),
        ("cvar", "P", "the conditional value at risk: y's mean over a tail of probability P"),
        ("causes", "Y", "the inputs, ranked by their part in y being beyond Y"),
    ):
        questions.add_argument(
            f"--{name}", action="append", default=[], type=_number, metavar=metavar, help=meaning
        )
    report.add_argument(
        "--samples", type=_number, metavar="Y", help="weighted inputs given y beyond Y, as CSV"
    )
    report.add_argument("--evaluations", action="store_true", help="all true runs, as CSV")
    report.add_argument(
        "--vtk",
        type=Path,
        metavar="FILE.vtu",
        help="write the typical field in a tail, for ParaView",
    )
    _choosing_arguments(report)


def _plot_arguments(plot: argparse.ArgumentParser) -> None:
    plot.add_argument("results", type=Path, nargs="+", metavar="OUT.h5")
    plot.add_argument(
        "-o", "--output", type=Path, metavar="FIGURE", help=".png, .pdf or .svg; default: OUT.png"
    )
    plot.add_argument(
        "--panels",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="some of pdf, exceedance, histograms, audit, causes, inputs, field, governing, joint",
    )
    plot.add_argument("--causes", type=_number, metavar="Y", help="the tail whose inputs are drawn")
    _choosing_arguments(plot)


def _choosing_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--of", metavar="NAME", help="one of several outputs")
    parser.add_argument(
        "--side",
        choices=("above", "below"),
        help="which tail is meant; default: the rarer side of Y, and above for a CVaR",
    )
