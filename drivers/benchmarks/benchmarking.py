"""What the benchmarks share."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SIMULATORS = HERE / "simulators"
STUDIES = HERE.parent / "studies"
WORKING_TREE = "."  # in the place of a git revision


def print_table(heads, rows):
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()


def start_job(ranks, *arguments):
    """The running driver again, on so many ranks, with `--measure` and these as JSON."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    job = [sys.executable, sys.argv[0], "--measure", json.dumps(arguments)]
    command = [shutil.which("mpiexec", path=path) or "mpiexec", "-n", str(ranks), *job]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)


def printed_by(job):
    """The JSON that such a job prints."""
    text = job.communicate()[0]
    if job.returncode:
        sys.exit(f"A job ended with status {job.returncode}.")
    return json.loads(text)


def whole(result):
    """A signal stops only the study at hand, whose figures must not count."""
    if result.status == "stopped":
        sys.exit("Stopped in the middle of a study, which is not kept.")
    return result


def tree_of(revision):
    """A folder that holds this revision's package. It is kept, and so is its compiled code."""
    if revision == WORKING_TREE:
        return ROOT
    package = ["git", "rev-parse", "--verify", "--quiet", f"{revision}:hpcmmc"]
    found = subprocess.run(package, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    if found.returncode:
        sys.exit(f"{revision} is no revision of this git clone.")
    tree = ROOT / "build" / "revisions" / found.stdout.strip()
    if not tree.exists():
        tree.parent.mkdir(parents=True, exist_ok=True)
        files = subprocess.check_output(["git", "archive", revision, "hpcmmc"], cwd=ROOT)
        unpacked = Path(tempfile.mkdtemp(dir=tree.parent))
        subprocess.run(["tar", "-x"], input=files, cwd=unpacked, check=True)
        unpacked.rename(tree)
    return tree


def printed_in(tree, code, *arguments):
    """The JSON that this code prints, in a new process with the package in `tree`."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{HERE}"}
    return printed_by(subprocess.Popen(command, cwd=tree, env=environment, stdout=subprocess.PIPE))


def print_chosen(tables, parser, draws):
    """Those `tables` that the command line names. Each takes a process pool and the options."""
    by_name = {each.__name__: each for each in tables}
    parser.add_argument("tables", nargs="+", choices=by_name)
    parser.add_argument("--seeds", nargs=2, type=int, default=(1001, 10))
    parser.add_argument("--draws", nargs=2, type=int, default=draws, help="of the population")
    options = parser.parse_args()
    options.seeds = range(options.seeds[0], sum(options.seeds))
    options.draws = range(options.draws[0], sum(options.draws))
    with ProcessPoolExecutor() as pool:
        for name in options.tables:
            by_name[name](pool, options)
