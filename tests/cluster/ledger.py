"""A small study whose model keeps a ledger of its calls, and what to ask of its results."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import stats

from hpcmmc.store.result import read_record

STUDY = """
[model]
python = "ledger_model.py:model"

[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }

[output]
range = [-2, 5]
bins = 7

[run]
precision = 0.05
chains = 96
wave = 6
"""
SEVERAL = STUDY.replace('model"', 'responses"\nresponses = 1200').replace(
    "[output]\nrange = [-2, 5]\nbins = 7",
    """[[output]]
of = "max"
range = [0, 4]
bins = 4
thresholds = [3]

[[output]]
of = 0
range = [-2, 5]
bins = 7
thresholds = [2]""",
)
RUN = ("run", "study.toml", "-o", "out.h5")


def write_study(folder, study=STUDY):
    folder.mkdir(exist_ok=True)
    shutil.copy(Path(__file__).with_name("ledger_model.py"), folder)
    (folder / "study.toml").write_text(study)
    return folder


def exact(edges):
    """The bins of the model's y, which is normal given b."""
    b, weight = np.linspace(-8, 8, 3201, retstep=True)
    below = stats.norm.cdf((edges[:, None] - 0.25 * b**2) / (1 + 0.1 * b))
    return np.diff(below @ stats.norm.pdf(b) * weight)


def calls(folder):
    """(process, input) of each model call made in `folder`, in order."""
    ledger = folder / "ledger"
    lines = ledger.read_text().split("\n")[:-1] if ledger.exists() else []
    return [tuple(line.split()) for line in lines]


def repeats(folder):
    """How many calls were at an input that had been tried before."""
    return len(calls(folder)) - len({x for _, x in calls(folder)})


def wasted(folder):
    """How many repeats there were of runs that were not in flight when their process ended."""
    last = dict(calls(folder))
    finished = Counter(x for process, x in calls(folder) if last[process] != x)
    latest = {x: process for process, x in calls(folder)}
    return sum(count - (last[latest[x]] != x) for x, count in finished.items())


def differences(first, second):
    """The parts in which two result files differ, down to the last bit. Timings do not count."""

    def parts(path):
        found = {}
        for number, record in enumerate(read_record(path).apart()):
            counts = ("status", "warnings", "true_evaluations", "waves", "steps", "joint")
            own = {name: getattr(record, name) for name in counts} | vars(record.distribution)
            own |= {"x": record.evaluations.x, "responses": record.evaluations.responses}
            own |= {"governing": record.samples and record.samples.governing}
            found |= {f"{name} {number or ''}".strip(): value for name, value in own.items()}
        return found

    ours, theirs = parts(first), parts(second)
    return [name for name in ours if not np.array_equal(ours[name], theirs[name])]
