"""The exact answer for the beam that `hpcmmc init` writes."""

import numpy as np
from scipy import stats
from scipy.stats import qmc


def sag_above(sags, height=None):
    """Given the other inputs, y is proportional to the load, whose law is known."""
    first, second, third = qmc.Sobol(3, seed=1).random(2**14).T
    spread = np.sqrt(np.log1p(0.03**2))
    modulus = stats.lognorm(spread, scale=210e9 * np.exp(-(spread**2) / 2)).ppf(first)
    width = stats.norm(0.05, 0.0005).ppf(second)
    stiffness = modulus * width * (height or 0.098 + 0.004 * third) ** 3 / 32e3
    scale = 200 * np.sqrt(6) / np.pi
    load = stats.gumbel_r(2000 - np.euler_gamma * scale, scale)
    return load.sf(np.multiply.outer(sags, stiffness)).mean(axis=-1)
