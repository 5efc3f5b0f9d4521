"""Models with a gradient or a cheap form, whose laws are known exactly."""

import numpy as np
from scipy import stats

import hpcmmc


def centre(d):
    return 6 / np.arange(1.0, d + 1)


def distance(x):
    """A function of a noncentral chi-square that no transform makes a polynomial."""
    return np.arcsinh(np.sum((x - centre(len(x))) ** 2) / 100)


def distance_with_gradient(x):
    y = distance(x)
    return y, (x - centre(len(x))) / 50 / np.cosh(y)


def coarse_distance(x):
    """In other units, and blind to a part of the last inputs."""
    return 3 + np.sum((x - centre(len(x))) ** 2 * np.linspace(1, 0.9, len(x)))


def distance_bins(d):
    """Edges out to 1e-4 on each side, and their probabilities."""
    law = stats.ncx2(d, np.sum(centre(d) ** 2))
    edges = np.linspace(*np.arcsinh(law.ppf([1e-4, 1 - 1e-4]) / 100), 11)
    return edges, np.diff(law.cdf(100 * np.sinh(edges)))


def late_mode(x):
    """The last input rules the tail, and does nothing in the bulk."""
    return max(x[0], 3 * (x[-1] - 3))


def late_mode_with_gradient(x):
    y, units = late_mode(x), np.eye(len(x))
    return y, units[0] if y == x[0] else 3 * units[-1]


def late_mode_bins():
    edges = np.linspace(0, 6, 7)
    return edges, np.diff(stats.norm.cdf(edges) * stats.norm.cdf(3 + edges / 3))


def run(model, d, edges, **keys):
    keys = {"precision": 0.05, "progress": False} | keys
    return hpcmmc.run(model, [stats.norm()] * d, edges=edges, **keys)
