"""What the benchmarks share."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path


def print_table(heads, rows):
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for cells in rows:
        print("| " + " | ".join(cells) + " |", flush=True)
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
