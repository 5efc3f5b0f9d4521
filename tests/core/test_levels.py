"""The weights of the outer levels."""

import numpy as np
import pytest
from scipy import stats

from hpcmmc.sampling.events import Events
from hpcmmc.sampling.levels import End, build_levels
from hpcmmc.sampling.weighted_sample import WeightedSample


def chains_past_an_atom(sign, first_edge=0.0, thresholds=(), finished=True):
    """Their share, where y has an atom at 0 and a mass of 1e-28 on its far side."""
    z = np.linspace(-12, 5, 4000)
    weight = np.where(z < -11, 1e-30, stats.norm.pdf(z))
    y = sign * np.where(z < -11, z / 100, np.maximum(z + 1.5, 0))
    sample = WeightedSample(z[:, None], y, weight / weight.sum(), np.zeros(len(z), int))
    events = Events(np.sort(sign * np.linspace(first_edge, 4, 5)), np.array(thresholds, float))
    levels = build_levels(sample, events, (End(7.0, finished), End(7.0, finished)))
    return np.mean(sign * sample.chains(levels, 1000, np.random.default_rng(1)).y < 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_chains_go_far_past_an_atom_only_if_something_is_sought_there(sign):
    assert chains_past_an_atom(sign) == 0
    for sought in ({"first_edge": -1}, {"thresholds": [0]}, {"finished": False}):
        assert chains_past_an_atom(sign, **sought) > 0.03
