"""The copula that a study's `correlation` tables give."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components

from hpcmmc.errors import InputError
from hpcmmc.laws.copula import Copula
from hpcmmc.laws.inputs import Inputs, Variable
from hpcmmc.laws.marginal import Marginal
from hpcmmc.laws.tail_copulas import Clayton, Gumbel, Student, TailCopula
from hpcmmc.reading.keys import Table, as_number, is_list, listed, nearest
from hpcmmc.reading.schema import keys_of

_MEASURES = ("pearson", "spearman", "kendall")
_ARCHIMEDEAN = {"gumbel": Gumbel, "clayton": Clayton}
_HERMITE_TERMS = 300
_SMALLEST_EIGENVALUE = 1e-12


class _Given(NamedTuple):
    """What joins two inputs."""

    measure: str
    value: float
    copula: str
    freedom: float | None

    @property
    def keys(self) -> dict[str, Any]:
        copula = {} if self.copula == "gaussian" else {"copula": self.copula}
        return {self.measure: self.value} | copula | ({"df": self.freedom} if self.freedom else {})


Pairs = dict[tuple[int, int], _Given]  # by the places of two random inputs


def correlate(variables: tuple[Variable, ...], entries: Any) -> Inputs:
    """The inputs, joined by the study's `correlation` tables."""
    random = [variable for variable in variables if variable.marginal]
    pairs = _read_pairs(entries, variables, [variable.name for variable in random])
    if not pairs:
        return Inputs(variables)
    gaussian = {pair: given for pair, given in pairs.items() if given.copula == "gaussian"}
    mixing = _mixing(random, gaussian, "Gaussian") if gaussian else None
    joined = np.zeros((len(random), len(random)), bool)
    joined[tuple(np.transpose([*pairs]))] = True
    group = connected_components(joined, directed=False)[1]
    groups = sorted({group[i] for i, _ in pairs.keys() - gaussian.keys()})
    others = (_tail_copula(random, np.flatnonzero(group == k).tolist(), pairs) for k in groups)
    described = tuple(
        {"between": [random[i].name, random[j].name], **given.keys}
        for (i, j), given in sorted(pairs.items())
    )
    return Inputs(variables, Copula(mixing, tuple(others)), described)


def _mixing(random: list[Variable], pairs: Pairs, copula: str) -> np.ndarray:
    """The lower factor of the correlation matrix of an elliptical copula."""
    stated, normal = np.eye(len(random)), np.eye(len(random))
    for (i, j), (measure, value, *_) in pairs.items():
        stated[i, j] = stated[j, i] = value
        of_ranks = (
            np.sin(np.pi * value / 2) if measure == "kendall" else 2 * np.sin(np.pi * value / 6)
        )
        normal[i, j] = normal[j, i] = of_ranks
    pearson = [pair for pair, given in pairs.items() if given.measure == "pearson"]
    for start in range(0, len(pearson), 10_000):
        rows, columns = np.array(pearson[start : start + 10_000]).T
        normal[rows, columns] = normal[columns, rows] = _nataf(
            [random[i] for i in rows], [random[j] for j in columns], stated[rows, columns]
        )
    if culprits := _contradiction(normal):
        among = np.ix_(culprits, culprits)
        why = "cannot hold together" if _contradiction(stated[among]) else f"fit no {copula} copula"
        raise InputError(
            f"the correlations among {listed([random[i].name for i in culprits])} {why}: their "
            "matrix is not positive definite. Weaken them; a pair that is not given counts as 0"
        )
    return np.ascontiguousarray(np.linalg.cholesky(normal))


def _tail_copula(random: list[Variable], columns: list[int], pairs: Pairs) -> TailCopula:
    """Of inputs that are joined to each other, and to no others."""
    places = {column: place for place, column in enumerate(columns)}
    own = {(places[i], places[j]): given for (i, j), given in pairs.items() if i in places}
    names = listed([random[column].name for column in columns])
    first = next(iter(own.values()))
    if len({(given.copula, given.freedom) for given in own.values()}) > 1:
        raise InputError(
            f"{names} are joined by different copulas, which do not say what their joint law is. "
            "Give them all one copula; a t copula can have another kendall for each pair"
        )
    if first.freedom:
        return Student(columns, _mixing([random[k] for k in columns], own, "t"), first.freedom)
    if len({*own.values()}) > 1 or len(own) < len(columns) * (len(columns) - 1) / 2:
        raise InputError(
            f"a {first.copula} copula has one kendall for every pair of {names}. Name them all in "
            "one table; or use a t copula, which can have another for each pair"
        )
    return _ARCHIMEDEAN[first.copula](columns, first.value)


def _read_pairs(entries: Any, variables: tuple[Variable, ...], names: list[str]) -> Pairs:
    if not is_list(entries):
        entries = [entries]
    elif len(entries) and not any(isinstance(entry, Mapping) for entry in entries):
        entries = [{"pearson": entries}]
    pairs: Pairs = {}
    for number, entry in enumerate(entries):
        name = f"correlation[{number}]" if len(entries) > 1 else "correlation"
        hints = {"matrix": "Give the matrix as the value of 'pearson', 'spearman' or 'kendall'."}
        hints |= dict.fromkeys(("tau", "theta"), "Give 'kendall', which is Kendall's tau.")
        table = Table(name, entry, keys_of("correlation"), hints)
        measure = table.one_of(*_MEASURES)
        members = _members(table, variables, names)
        matrix = _matrix(table, measure, [names[i] for i in members])
        copula = _copula(table, measure, matrix)
        for (a, i), (b, j) in itertools.combinations(enumerate(members), 2):
            if (pair := (min(i, j), max(i, j))) in pairs:
                raise InputError(f"the correlation of {names[i]} and {names[j]} is given twice")
            pairs[pair] = _Given(measure, float(matrix[a, b]), *copula)
    # Under a t copula, extremes come together even with no correlation.
    return {pair: given for pair, given in pairs.items() if given.value != 0 or given.freedom}


def _copula(table: Table, measure: str, matrix: np.ndarray) -> tuple[str, float | None]:
    """Its name, and its degrees of freedom if it has any."""
    copula = table.setting("copula")
    copula = {"normal": "gaussian", "student": "t"}.get(copula, copula)
    if copula != "gaussian" and measure != "kendall":
        raise InputError(f"a {copula} copula is given by kendall, not by {table.path(measure)}")
    if copula in _ARCHIMEDEAN and matrix.min() < 0:
        raise table.wrong("kendall", f"0 or more for a {copula} copula; a t copula can have less")
    if copula != "t":
        table.refuse(["df"], 'goes with copula = "t"')
        return copula, None
    if (freedom := table.number(table.one_of("df"), above=0)) < 1:
        raise table.wrong("df", "1 or more")
    return copula, freedom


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
