"""Models whose Sobol' indices, designs and fragility curves are known."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

from simulators.rough import lognormal, normals, sway_parts


def ishigami(x):
    """Ishigami and Homma (1990), with a = 7 and b = 0.1."""
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def borehole(x):
    """The flow of water between two aquifers, in m³ a year (Harper and Gupta, 1983)."""
    bore, reach, upper, head, lower, foot, length, conductivity = x.T
    log = np.log(reach / bore)
    resistance = 1 + 2 * length * upper / (log * bore**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - foot) / (log * resistance)


def between(low, high):
    return stats.uniform(low, high - low)


# Each one's laws, and the runs that it gets.
INDEXED = {
    "ishigami": (ishigami, [between(-np.pi, np.pi)] * 3, 150),
    "borehole": (
        borehole,
        [
            stats.norm(0.1, 0.0161812),
            stats.lognorm(1.0056, scale=np.exp(7.71)),
            *map(
                between, (63070, 990, 63.1, 700, 1120, 9855), (115600, 1110, 116, 820, 1680, 12045)
            ),
        ],
        100,
    ),
}


def column(x):
    """The load at which a square column buckles, in N."""
    k, modulus, length, width = x.T
    return k * np.pi**2 * modulus * width**4 / (12 * length**2)


COLUMN = {
    "k": lognormal(0.6, 0.1),
    "E": lognormal(1e4, 0.05),
    "L": lognormal(3000, 0.01),
    "width": {"design": [150, 350]},
}
LOAD = 1.4622e6


def buckling(width):
    """Its probability, exactly: the capacity is lognormal."""
    laws = [COLUMN[name] for name in ("k", "E", "L")]
    powers = np.array([1, 1, -2])
    mean = np.log(np.pi**2 / 12) + powers @ np.log([law.median() for law in laws])
    std = np.linalg.norm(powers * np.log([law.ppf(ndtr(1)) / law.median() for law in laws]))
    return ndtr((np.log(LOAD) - 4 * np.log(width) - mean) / std)


def shaken(x):
    """The largest displacement of `sway`, whose waves are scaled by the last input."""
    return np.abs(sway_parts(x[:, :-1] * x[:, -1:])).max(axis=1)


INTENSITIES = 0.7, 2.0
SHAKEN = {f"x{k}": law for k, law in enumerate(normals(20))} | {
    "intensity": {"design": INTENSITIES}
}
DRIFT = 0.6  # at which it counts as damaged
