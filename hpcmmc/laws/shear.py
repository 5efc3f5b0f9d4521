"""A change of variables that straightens a tilted or bent law, so that chains cross it quickly.

Each shear takes from one input what the others predict of it. Its Jacobian is constant, so the
density needs no correction, and a poor fit can only cost steps.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

_WORTHWHILE = 0.85  # a term must shrink the scale of what is left to this share
_MOST_FOR_PRODUCTS = 10  # inputs; with more, only squares are tried


@dataclass(frozen=True, eq=False)
class Shear:
    """w[target] = scale * z[target] + Σ coefficient * w[i] * w[j], where index -1 stands for 1."""

    target: int
    terms: np.ndarray  # (k, 2): i and j
    coefficients: np.ndarray
    scale: float

    def trend(self, w: np.ndarray) -> np.ndarray:
        # A running sum adds in one order for any number of rows, so it always rounds alike.
        return np.cumsum(_products(w, self.terms) * self.coefficients, axis=1)[:, -1]


def bend(shears: tuple[Shear, ...], z: np.ndarray) -> np.ndarray:
    """From the straightened z (n, d) to the inputs' own standardised values w."""
    w = np.array(z, dtype=float)
    for shear in reversed(shears):
        w[:, shear.target] = shear.scale * w[:, shear.target] + shear.trend(w)
    return w


def straighten(shears: tuple[Shear, ...], w: np.ndarray) -> np.ndarray:
    """The inverse of `bend`."""
    z = np.array(w, dtype=float)
    for shear in shears:
        z[:, shear.target] = (z[:, shear.target] - shear.trend(z)) / shear.scale
    return z


def fit_shears(w: np.ndarray) -> tuple[Shear, ...]:
    """Shears for draws w of unit scale. Each input is predicted from those that come after it."""
    inputs = list(range(w.shape[1]))

    def urgency(target: int) -> tuple[float, float]:
        # A tilt can be undone from either of its inputs, a bend only from the one that is bent.
        fits = _fits(w, target, inputs[:target] + inputs[target + 1 :])
        return fits[-1].scale / (fits[0].scale or 1), fits[0].scale

    order = sorted(inputs, key=urgency)
    shears = (_fits(w, target, order[place + 1 :])[-1] for place, target in enumerate(order))
    return tuple(shear for shear in shears if 0 < shear.scale < _WORTHWHILE)


def robust_std(values: np.ndarray) -> np.ndarray:
    """The standard deviation of a normal law, but blind to heavy tails."""
    return np.ptp(np.quantile(values, [0.1587, 0.8413], axis=0), axis=0) / 2


def _products(w: np.ndarray, terms: np.ndarray) -> np.ndarray:
    padded = np.column_stack([w, np.ones(len(w))])
    return padded[:, terms[:, 0]] * padded[:, terms[:, 1]]


def _fits(w: np.ndarray, target: int, others: list[int]) -> list[Shear]:
    """Least squares on all linear terms, then again with each quadratic term worth adding."""
    pairs = list(itertools.combinations(others, 2)) if len(others) < _MOST_FOR_PRODUCTS else []
    candidates = np.array([(i, i) for i in others] + pairs, dtype=int).reshape(-1, 2)
    columns = _products(w, candidates)

    def solve(terms: np.ndarray) -> tuple[Shear, np.ndarray]:
        features = _products(w, terms)
        coefficients = np.linalg.lstsq(features.T @ features, features.T @ w[:, target], None)[0]
        left = w[:, target] - features @ coefficients
        # Rounded, so that another BLAS or thread count gives a resumed run the same map.
        *rounded, scale = (float(f"{x:.6g}") for x in (*coefficients, robust_std(left)))
        return Shear(target, terms, np.array(rounded), scale), left

    linear, left = solve(np.array([(i, -1) for i in (-1, *others)]))
    fits = [linear]
    for _ in candidates:
        likeliest = np.argmax(np.abs(left @ columns) / columns.std(axis=0))
        trial, left = solve(np.vstack([fits[-1].terms, candidates[likeliest]]))
        if not 0 < trial.scale < _WORTHWHILE * fits[-1].scale:
            break
        fits.append(trial)
    return fits
