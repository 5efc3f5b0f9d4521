"""The example that `hpcmmc init` writes."""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path

from hpcmmc.errors import InputError
from hpcmmc.support.whole_file import whole_file

_STUDY = """\
# How far can the tip of a steel cantilever sag? Run this study as it is, then make it yours.
#
#   hpcmmc check study.toml                       shows the inputs as understood
#   mpiexec -n 2 hpcmmc run study.toml -o result.h5
#   hpcmmc report result.h5
#   hpcmmc plot result.h5 -o result.png

[model]
python = "model.py:deflection"    # a function in a file beside this one
# command = ["./solver", "{load}", "{length}"]   # or a program: y is the last line that it prints
# on_failure = "exclude"          # go on when a run fails; the default is "stop"

# The model gets these as one array, in this order. Give std, or cov = std / mean.
# Other laws: exponential, weibull, gamma, beta, triangular, histogram, choice, and any law of
# scipy.stats by its name. truncate = [low, high] cuts any of them off.
[inputs]
load = { distribution = "gumbel", mean = 2000, std = 200 }            # N
length = 2.0                                                          # m, a constant
modulus = { distribution = "lognormal", mean = 210e9, cov = 0.03 }    # Pa
width = { distribution = "normal", mean = 0.05, std = 0.0005 }        # m
height = { distribution = "uniform", low = 0.098, high = 0.102 }      # m

# Inputs are independent unless you say otherwise.
# [[correlation]]
# between = ["width", "height"]
# pearson = 0.5

[output]
range = [4.5, 14.5]               # of y, here in mm
# tail = 1e-6                     # in place of range: go out until this much probability is left
bins = 20
thresholds = [10, 13]             # report the probability that y exceeds each

[run]                             # every key is optional
precision = 0.02                  # stop when each bin's relative error is this small
budget = 300                      # never run the model more often than this
seed = 1
# earlier = ["old.h5", "runs.csv"]   # start from runs that you have already paid for
"""

_MODEL = '''\
"""The model of study.toml. Put your own simulator in its place."""


def deflection(x):
    """One number from one array of inputs, which are in the order of [inputs] in the study.

    Raise an exception or return NaN when a run fails.
    """
    load, length, modulus, width, height = x
    metres = 4 * load * length**3 / (modulus * width * height**3)
    return 1000 * metres
'''


def write_example(folder: Path) -> list[Path]:
    """Write study.toml and model.py into `folder`, or neither if one of them exists."""
    files = {Path(folder) / "study.toml": _STUDY, Path(folder) / "model.py": _MODEL}
    for path in files:
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; move it, or name another folder")
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write the example into {folder}: {error.strerror}") from error
    with ExitStack() as both:  # so a full disk leaves neither
        for path, text in files.items():
            stream = both.enter_context(whole_file(path))
            stream.write(text.encode())
            stream.flush()
    return list(files)
