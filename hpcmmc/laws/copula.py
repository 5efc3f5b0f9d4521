"""A Gaussian copula from Pearson or Spearman correlations."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf

from hpcmmc.errors import InputError
from hpcmmc.laws.inputs import Inputs, Variable
from hpcmmc.laws.marginal import Marginal
from hpcmmc.reading.keys import Table, as_number, is_list, listed, nearest

Pairs = dict[tuple[int, int], tuple[str, float]]  # two random inputs -> the kind and the value

_HERMITE_TERMS = 300
_SMALLEST_EIGENVALUE = 1e-12


def correlate(variables: tuple[Variable, ...], entries: Any) -> Inputs:
    """The inputs, joined by the study's `correlation` tables."""
    random = [variable for variable in variables if variable.marginal]
    pairs = _read_pairs(entries, variables, [variable.name for variable in random])
    if not pairs:
        return Inputs(variables)
    stated, normal = np.eye(len(random)), np.eye(len(random))
    for (i, j), (_, value) in pairs.items():
        stated[i, j] = stated[j, i] = value
        normal[i, j] = normal[j, i] = 2 * np.sin(np.pi * value / 6)
    pearson = [pair for pair, (kind, _) in pairs.items() if kind == "pearson"]
    for start in range(0, len(pearson), 10_000):
        rows, columns = np.array(pearson[start : start + 10_000]).T
        normal[rows, columns] = normal[columns, rows] = _nataf(
            [random[i] for i in rows], [random[j] for j in columns], stated[rows, columns]
        )
    if culprits := _contradiction(normal):
        among = np.ix_(culprits, culprits)
        why = "cannot hold together" if _contradiction(stated[among]) else "fit no Gaussian copula"
        raise InputError(
            f"the correlations among {listed([random[i].name for i in culprits])} {why}: their "
            "matrix is not positive definite. Weaken them; a pair that is not given counts as 0"
        )
    described = tuple(
        {"between": [random[i].name, random[j].name], kind: value}
        for (i, j), (kind, value) in sorted(pairs.items())
    )
    return Inputs(variables, np.ascontiguousarray(np.linalg.cholesky(normal)), described)


def _read_pairs(entries: Any, variables: tuple[Variable, ...], names: list[str]) -> Pairs:
    if not is_list(entries):
        entries = [entries]
    elif len(entries) and not any(isinstance(entry, Mapping) for entry in entries):
        entries = [{"pearson": entries}]
    pairs: Pairs = {}
    for number, entry in enumerate(entries):
        name = f"correlation[{number}]" if len(entries) > 1 else "correlation"
        hints = {"matrix": "Give the matrix as the value of 'pearson' or 'spearman'."}
        table = Table(name, entry, ("between", "pearson", "spearman"), hints)
        kind = table.one_of("pearson", "spearman")
        members = _members(table, variables, names)
        matrix = _matrix(table, kind, [names[i] for i in members])
        for (a, i), (b, j) in itertools.combinations(enumerate(members), 2):
            if (pair := (min(i, j), max(i, j))) in pairs:
                raise InputError(f"the correlation of {names[i]} and {names[j]} is given twice")
            pairs[pair] = kind, float(matrix[a, b])
    return {pair: given for pair, given in pairs.items() if given[1] != 0}


def _members(table: Table, variables: tuple[Variable, ...], names: list[str]) -> list[int]:
    if "between" not in table:
        if not any(is_list(value) for value in table.entries.values()):
            raise InputError(f'{table.name} needs between = ["a", "b"], the inputs that it joins')
        designs = {variable.name for variable in variables if variable.span}
        return [place for place, name in enumerate(names) if name not in designs]
    members = []
    for given in map(str, table.items("between")):
        found = [v for v in variables if given in (v.name, v.name.rpartition("[")[0])]
        if not found:
            raise InputError(
                f"{table.path('between')} names {given!r}, which is no input. "
                + nearest(given, names)
            )
        if not found[0].marginal:
            raise InputError(f"{table.path('between')} names {given}, a constant; leave it out")
        if found[0].span:
            raise InputError(f"{table.path('between')} names {given}, a design; leave it out")
        members += [names.index(variable.name) for variable in found]
    if len(members) < 2 or len(set(members)) < len(members):
        raise table.wrong("between", "two or more different inputs")
    return members


def _matrix(table: Table, kind: str, names: list[str]) -> np.ndarray:
    given, key, n = table.entries[kind], table.path(kind), len(names)
    if not is_list(given):
        matrix = np.where(np.eye(n), 1.0, as_number(given, key))
    else:
        rows = given if isinstance(given, list | tuple) else np.asarray(given)
        if len(rows) != n or not all(is_list(row) and len(row) == n for row in rows):
            raise table.wrong(kind, f"one number, or a {n} x {n} matrix for {listed(names)}")
        matrix = np.array(
            [[as_number(value, f"an entry of {key}") for value in row] for row in rows]
        )
    diagonal = np.eye(n, dtype=bool)
    for wrong, wanted in (
        (diagonal & (np.abs(matrix - 1) > 1e-9), "the diagonal must be 1"),
        (np.abs(matrix - matrix.T) > 1e-9, "the matrix must be symmetric"),
        (~diagonal & (np.abs(matrix) >= 1), "it must be above -1 and below 1"),
    ):
        for i, j in np.argwhere(wrong)[:1]:
            raise InputError(f"{key} of {names[i]} and {names[j]} is {matrix[i, j]:g}; {wanted}")
    return matrix


def _nataf(firsts: list[Variable], seconds: list[Variable], pearson: np.ndarray) -> np.ndarray:
    """The correlations of normal scores that give each pair of inputs its Pearson correlation.

    By Mehler's formula, Pearson's is a power series in the scores' correlation. Its coefficients
    are the products of the two marginals' Hermite coefficients, and it rises from -1 to 1.
    """
    for variable in {*firsts, *seconds}:
        if variable.steps and variable.steps.texts:
            raise InputError(
                f"{variable.name} is a text, so it has no Pearson correlation; give spearman, "
                "which goes by the order of its values"
            )
        if variable.marginal and not np.isfinite(variable.marginal.moments[1]):
            raise InputError(
                f"{variable.name} has no finite variance, so it has no Pearson correlation; "
                "give spearman instead"
            )
    series = np.array(
        [_hermite(a.marginal) * _hermite(b.marginal) for a, b in zip(firsts, seconds, strict=True)]
    ).T
    series = series[: 1 + np.flatnonzero(np.abs(series).max(axis=1) > 1e-15).max(initial=0)]

    def reached(normal: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(normal, series, tensor=False)

    low, high = -np.ones_like(pearson), np.ones_like(pearson)
    least, most = reached(low), reached(high)
    for k in np.flatnonzero((pearson <= least) | (pearson >= most))[:1]:
        raise InputError(
            f"no joint law gives {firsts[k].name} and {seconds[k].name} a Pearson correlation of "
            f"{pearson[k]:g}: their laws allow only {least[k]:.4g} to {most[k]:.4g}"
        )
    for _ in range(52):
        middle = (low + high) / 2
        short = reached(middle) < pearson
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2


@lru_cache(maxsize=1024)
def _hermite(marginal: Marginal) -> np.ndarray:
    """The standardised input's coefficients on the orthonormal Hermite polynomials of its score."""
    (mean, std), (scores, roots) = marginal.moments, marginal.quadrature
    weighted = (marginal.value(scores) - mean) / std * roots
    coefficients = np.zeros(_HERMITE_TERMS)
    before, current = np.zeros_like(scores), roots
    for k in range(1, _HERMITE_TERMS):
        before, current = current, (scores * current - np.sqrt(k - 1) * before) / np.sqrt(k)
        coefficients[k] = np.sum(weighted * current)
    return coefficients


def _contradiction(matrix: np.ndarray) -> list[int]:
    """A few rows whose block is not positive definite, or none if the whole matrix is."""

    def fails_at(rows: list[int]) -> int:
        block = matrix[np.ix_(rows, rows)] - _SMALLEST_EIGENVALUE * np.eye(len(rows))
        return int(dpotrf(block)[1])

    if not fails_at(list(range(len(matrix)))):
        return []
    rows = np.argsort(-np.abs(np.linalg.eigh(matrix)[1][:, 0])).tolist()
    rows = rows[: fails_at(rows) or len(rows)]
    for row in rows[::-1] if len(rows) <= 100 else ():
        if fails_at(others := [other for other in rows if other != row]):
            rows = others
    return sorted(rows)
