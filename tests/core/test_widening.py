"""The wide draws that join the chains' sample, to weigh what those have yet to reach."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hpcmmc.sampling.chains import Levels
from hpcmmc.sampling.weighted_sample import WeightedSample, widen

EDGES = np.arange(1.0, 6)


def late_mode(z):
    return np.maximum(z[:, 0], 3 * (z[:, -1] - 3))


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_that_no_chain_has_found_gets_its_whole_mass_at_once(seed):
    rng, ends = np.random.default_rng(seed), np.r_[-np.inf, EDGES, np.inf]
    z, level = rng.standard_normal((4200, 30)), np.arange(4200) % 6
    z[:, 0] = stats.truncnorm.rvs(ends[level], ends[level + 1], random_state=rng)
    mass = np.diff(stats.norm.cdf(ends))
    sample = WeightedSample.even(z, z[:, 0], np.zeros(4200, int))
    sample = replace(sample, weight=mass[level] / 700)
    anchors, levels = 5 * np.eye(30)[[0, -1]], Levels(EDGES, np.log(np.append(mass, 1)))
    wide = widen(sample, levels, late_mode, None, anchors, 20.0, rng)
    top, late = wide.y > 5, wide.z[:, -1] > 4
    assert wide.weight[top & late].sum() == pytest.approx(stats.norm.sf(14 / 3), rel=0.3)
    assert wide.weight[top & ~late].sum() == pytest.approx(stats.norm.sf(5), rel=0.1)
