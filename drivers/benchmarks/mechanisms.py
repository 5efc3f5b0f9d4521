"""How to switch off each mechanism of the default method, for the rest of this process.

Each is kept for a class of model:

bias, changing-scale, shoulder    a residual that is off centre, grows with y, or is skewed
features                          a y that piles up, as a drift does near yield
outliers, unrelated-outliers      rare glitches of a solver; robust is for those too
flukes                            a lone failed run
calibration, tuning-luck          few runs, whose intervals are otherwise too narrow
envelope, mode-guesses, max-min   the largest of several modes; systems with redundant parts
piecewise, single-index           jumps; limiters and resonances
transforms, learned-axes          a y of many decades; a ridge across the inputs
smoothness, patches               a very smooth y; thousands of runs
corners, retreats                 a mode that three inputs bring on together
random-share                      far tails of rough models, whose intervals are otherwise worse
"""

from functools import partial
from importlib import import_module

import numpy as np

from hpcmmc.tuning import TUNING

NEVER = 10**9  # runs
SLIGHT = (1e-4, 0.0)  # a prior that allows next to nothing


def tune(**values):
    for name, value in values.items():
        getattr(TUNING, name)  # one that has gone must not pass for switched off
        object.__setattr__(TUNING, name, value)


def without_prior(name, place, prior):
    priors = list(getattr(TUNING, name))
    priors[place] = prior
    tune(**{name: tuple(priors)})


def put(module, name, value):
    module = import_module(f"hpcmmc.{module}")
    getattr(module, name)
    setattr(module, name, value)


def nothing(*given):
    """In the place of a search. Tasks are pickled, so it has a name."""


def without_rival(kind):
    search = import_module("hpcmmc.surrogate.search")
    rivals = list(search.RIVALS)
    rivals.remove(import_module(f"hpcmmc.surrogate.kinds.{kind}").guesses)
    search.RIVALS = tuple(rivals)


def without_calibration():
    put("design.audit", "calibration", lambda runs, cdf, y: np.ones(len(y)))


def without_transforms():
    candidates = import_module("hpcmmc.surrogate.transforms").candidate_warps
    put("surrogate.search", "candidate_warps", lambda y, limits: candidates(y)[:1])


MECHANISMS = {
    # The law of y given the surrogate
    "bias": partial(without_prior, "feature_sizes", 0, SLIGHT),
    "features": partial(without_prior, "feature_sizes", 1, SLIGHT),
    "changing-scale": partial(without_prior, "feature_sizes", 2, SLIGHT),
    "shoulder": partial(without_prior, "shoulder", 0, (-30.0, 0.1)),
    "outliers": partial(without_prior, "outliers", 0, (-30.0, 0.1)),
    "unrelated-outliers": partial(tune, unrelated_miss=np.inf),
    "flukes": partial(tune, fluke_shape=1e6),
    "calibration": without_calibration,
    "tuning-luck": partial(tune, luck_of_a_number=0.0),
    # The surrogates
    "envelope": partial(without_rival, "envelope"),
    "mode-guesses": partial(put, "surrogate.kinds.envelope", "guess_modes", nothing),
    "max-min": partial(without_rival, "max_min.regressor"),
    "piecewise": partial(without_rival, "piecewise"),
    "single-index": partial(without_rival, "index.regressor"),
    "robust": partial(without_rival, "robust"),
    "patches": partial(tune, least_leaf_runs=NEVER),
    "transforms": without_transforms,
    "learned-axes": partial(put, "surrogate.kriging.kernel", "_with_axis", nothing),
    "smoothness": partial(put, "surrogate.kriging.kernel", "_with_smoothness", nothing),
    # The choice of runs
    "corners": partial(tune, corner_share=0.0),
    "retreats": partial(tune, most_retreats=0),
    "random-share": partial(tune, random_shares=(0.5, 0.5)),
}
