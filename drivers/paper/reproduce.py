"""Make the tables and figures of section 4 of Wu and Li (2016). It also runs under mpiexec.

Each case is one result file in the output folder. A restart keeps those that are finished and
resumes the one that was cut short.
"""

from __future__ import annotations

import argparse
import fnmatch
import re
import sys
import time
from pathlib import Path

from cases import CASES, Case
from figures import all_figures
from mpi4py import MPI
from tables import Results, all_tables

import hpcmmc
from hpcmmc.errors import HpcmmcError, InputError

WORLD = MPI.COMM_WORLD
STOPPED = 75


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/paper"), metavar="FOLDER")
    sizes = parser.add_mutually_exclusive_group()
    for size, about in (("quick", "toy sizes, to try the driver"), ("full", "reduce no case")):
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=about)
    parser.set_defaults(size="standard")
    parser.add_argument(
        "--only", nargs="+", default=["*"], metavar="PATTERN", help="as in 'beam-*'"
    )
    parser.add_argument("--redo", action="store_true", help="run finished cases again")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--page", type=Path, help="renew this page's tables and its figures")
    options = parser.parse_args()
    for pattern in options.only:
        if not fnmatch.filter(CASES, pattern):
            parser.error(f"no case matches {pattern}; there are: {', '.join(CASES)}")
    return options


def path_of(case: Case, options: argparse.Namespace) -> Path:
    """A file for each size and seed, so that one is never taken for another."""
    samples = case.table(options.seed)["run"].get("samples")
    size = f"-samples{samples}" if samples else ""
    return options.output / "cases" / f"{case.name}{size}-seed{options.seed}.h5"


def finished(path: Path) -> hpcmmc.Result | None:
    result = hpcmmc.load(path) if path.exists() else None
    return result if result is not None and result.status != "stopped" else None


def kept(case: Case, options: argparse.Namespace) -> hpcmmc.Result | None:
    """The case's result at the paper's size if there is one, else at a reduced size."""
    sizes = ["quick"] if options.size == "quick" else ["full", "standard"]
    found = (finished(path_of(case.sized(size), options)) for size in sizes)
    return next((result for result in found if result is not None), None)


def run(case: Case, options: argparse.Namespace) -> None:
    sized = case.sized(options.size)
    path = path_of(sized, options)
    found = finished(path) if options.size == "full" else kept(case, options)
    if not options.redo and WORLD.allreduce(found is not None, MPI.LAND):
        say(f"{case.name}: kept")
        return
    table, start = sized.table(options.seed), time.perf_counter()
    result = hpcmmc.run(
        table["model"],
        table["inputs"],
        **table["output"],
        **table["run"],
        output=path,
        resume=not options.redo,
        overwrite=options.redo,
        progress=sys.stderr.isatty(),
    )
    if result.status == "stopped":
        say(f"{case.name}: stopped; run the driver again to go on")
        sys.exit(STOPPED)
    say(f"{case.name}: {result.true_evaluations:,} runs, {time.perf_counter() - start:.1f} s")


def write(results: Results, folder: Path, page: Path | None) -> None:
    tables = all_tables(results)
    text = "\n".join(f"## {name}\n\n{table}\n" for name, table in tables.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    if page is not None:
        renewed = re.sub(
            r"(<!-- table (\S+) -->\n).*?(<!-- end -->)",
            lambda match: f"{match[1]}{tables[match[2]]}\n{match[3]}",
            page.read_text(encoding="utf-8"),
            flags=re.DOTALL,
        )
        page.write_text(renewed, encoding="utf-8")
    for name, figure in all_figures(results):
        for place in [folder, *([page.with_suffix("")] if page else [])]:
            place.mkdir(exist_ok=True)
            figure.savefig(place / f"{name}.png", dpi=100)
    say(f"tables and figures are in {folder}")


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, file=sys.stderr, flush=True)


def main() -> None:
    options = parse()
    (options.output / "cases").mkdir(parents=True, exist_ok=True)
    for case in CASES.values():
        if any(fnmatch.fnmatch(case.name, pattern) for pattern in options.only):
            run(case, options)
    if WORLD.rank == 0:
        found = {name: kept(case, options) for name, case in CASES.items()}
        results = {name: result for name, result in found.items() if result is not None}
        if options.page and (missing := len(found) - len(results)):
            raise InputError(f"{options.page} needs every case, and {missing} have not been run")
        write(results, options.output, options.page)


if __name__ == "__main__":
    try:
        main()
    except HpcmmcError as error:
        say(str(error))
        sys.exit(error.exit_status)
