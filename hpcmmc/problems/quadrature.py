"""The two Gauss rules behind the exact answers."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

Rule = tuple[np.ndarray, np.ndarray]  # nodes, and weights that sum to 1


def uniform_rule(count: int, low: float = 0.0, high: float = 1.0) -> Rule:
    """Gauss-Legendre for the mean over [low, high]."""
    nodes, weights = special.roots_legendre(count)
    return low + (high - low) * (nodes + 1) / 2, weights / 2


def normal_rule(count: int, mean: float = 0.0, std: float = 1.0) -> Rule:
    """Gauss-Hermite for the mean over a normal law."""
    nodes, weights = special.roots_hermitenorm(count)
    return mean + std * nodes, weights / weights.sum()


def product_rule(*rules: Rule) -> tuple[list[np.ndarray], np.ndarray]:
    """The rule for independent variables: each one's nodes as a column (n, 1), and weights (n,)."""
    grids = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    weights = functools.reduce(np.multiply.outer, (weights for _, weights in rules))
    return [grid.reshape(-1, 1) for grid in grids], weights.ravel()


def integral(
    function: Callable[[np.ndarray], np.ndarray], low: ArrayLike, high: ArrayLike
) -> np.ndarray:
    """m integrals of a smooth function from (nodes, m) to the same shape; 0 where high < low."""
    nodes, weights = uniform_rule(256)
    width = np.maximum(np.subtract(high, low), 0.0)
    return width * (weights @ function(low + nodes[:, None] * width))
