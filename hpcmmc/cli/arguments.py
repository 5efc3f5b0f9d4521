"""The commands and options of the `hpcmmc` program."""

from __future__ import annotations

import argparse
import math
import re
from pathlib import Path
from typing import Any, NoReturn

import hpcmmc
from hpcmmc.errors import InputError

EXIT_STATUSES = "exit status: 0 finished, 1 failed, 2 bad input, 75 stopped early and resumable"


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


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpcmmc",
        description="The whole distribution of a simulator's output, far tails too, from few runs.",
        epilog=EXIT_STATUSES,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    init = command("init", "write a commented study and model that run as they are")
    init.add_argument(
        "folder", nargs="?", type=Path, default=Path(), help="where to write them; default: here"
    )

    check = command("check", "show a study as understood, and the MPI and PETSc in use")
    _study_arguments(check, nargs="?")
    check.add_argument(
        "--call",
        action="store_true",
        help="run the model at the medians, repeat one run of each earlier table, and test any "
        "gradient in up to 13 more runs",
    )
    check.add_argument(
        "--ranks",
        action="append",
        default=[],
        type=_ranks,
        metavar="N",
        help="with --call: what a job of N ranks would cost; may be repeated",
    )

    _run_arguments(command("run", "run a study, with or without mpiexec"))
    ask = command("ask", "print the next runs as CSV, for you to make; none once it has finished")
    _job_arguments(ask)
    ask.add_argument("-n", type=int, help="the most runs to print; default: run.wave, or 16")
    tell = command("tell", "store runs that `ask` printed, from the same table with a column of y")
    _job_arguments(tell)
    tell.add_argument("done", type=Path, metavar="DONE.csv", help="the table of runs")
    tell.add_argument("--y", metavar="NAME", help="the heading of y's column, if that is not y")
    _report_arguments(command("report", "print the answers of a finished or unfinished run"))
    predict = command("predict", "print a table of inputs with y and its interval added")
    predict.add_argument("result", type=Path, metavar="OUT.h5", help="the result file")
    predict.add_argument(
        "points",
        type=Path,
        metavar="POINTS.csv",
        help="a column for each input but the constants; other columns are kept, and one headed "
        "y, low or high gets ' (given)' added",
    )
    predict.add_argument("--of", metavar="NAME", help="one of several outputs")
    _plot_arguments(command("plot", "draw one result, or several on the same axes"))
    command("schema", "print the JSON Schema of a study file, for editors")
    return parser


def _study_arguments(parser: argparse.ArgumentParser, nargs: Any = None) -> None:
    parser.add_argument(
        "study", type=Path, nargs=nargs, metavar="STUDY.toml", help="the study file"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the study, as in run.seed=3; an empty value removes the key; may "
        "be repeated",
    )


def _job_arguments(job: argparse.ArgumentParser) -> None:
    job.epilog = EXIT_STATUSES
    _study_arguments(job)
    job.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT.h5",
        help="the result file; default: STUDY.h5, here",
    )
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
    report.add_argument("result", type=Path, metavar="OUT.h5", help="the result file")
    form = report.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="everything, as one JSON object")
    form.add_argument(
        "--csv", action="store_true", help="a table of the bins; with a question, of the answers"
    )
    form.add_argument(
        "--dakota", action="store_true", help="all runs, as Dakota's annotated tabular file"
    )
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
        "--posterior", action="store_true", help="weighted inputs given the observations, as CSV"
    )
    report.add_argument("--sobol", action="store_true", help="the inputs' shares of y's variance")
    report.add_argument(
        "--samples", type=_number, metavar="Y", help="weighted inputs given y beyond Y, as CSV"
    )
    report.add_argument(
        "--evaluations", action="store_true", help="all runs, as a table that run.earlier can read"
    )
    report.add_argument(
        "--vtk",
        type=Path,
        metavar="FILE.vtu",
        help="write a random field in a tail, for ParaView: NAME is its typical form, and "
        "NAME_example one draw; the tail is that of --causes or --at, or else the study's "
        "own; several fields get FILE-NAME.vtu each; curved cells may be drawn by their "
        "corners",
    )
    report.add_argument("--overwrite", action="store_true", help="let --vtk replace its files")
    _choosing_arguments(report)


def _plot_arguments(plot: argparse.ArgumentParser) -> None:
    plot.add_argument(
        "results",
        type=Path,
        nargs="+",
        metavar="OUT.h5",
        help="the panels curve, pdf, exceedance and audit show all of these, and the others the "
        "first",
    )
    plot.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FIGURE",
        help="a .png, .pdf, .svg or .jpg file; default: OUT.png",
    )
    plot.add_argument(
        "--overwrite", action="store_true", help="replace FIGURE even if hpcmmc did not draw it"
    )
    plot.add_argument(
        "--panels",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="some of curve, pdf, exceedance, histograms, audit, causes, inputs, derivatives, "
        "field, governing, joint, sobol, data, posterior",
    )
    plot.add_argument("--sobol", action="store_true", help="add the panel of Sobol' indices")
    plot.add_argument("--causes", type=_number, metavar="Y", help="the tail whose inputs are drawn")
    _choosing_arguments(plot)


def _choosing_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--what-if",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="answer under another input law, as in inputs.load.std=300; may be repeated",
    )
    parser.add_argument(
        "--given",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="answer at one design, as in width=260; once for each design input",
    )
    parser.add_argument("--of", metavar="NAME", help="one of several outputs")
    parser.add_argument(
        "--side",
        choices=("above", "below"),
        help="which tail is meant; default: the rarer side of Y, and above for a CVaR",
    )
