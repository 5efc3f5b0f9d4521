"""Which inputs make y vary: Sobol' indices, from a result's surrogate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from hpcmmc.laws.inputs import Inputs
from hpcmmc.record import Record
from hpcmmc.report.estimate import Estimate, OutOfRange
from hpcmmc.report.source import Source
from hpcmmc.support.threads import one_blas_thread


@dataclass(frozen=True)
class Sobol:
    """Shares of y's variance. A constant has none.

    A random field counts as one input, and so does a set of correlated inputs. Each member of such
    a group has the whole group's index.
    """

    names: tuple[str, ...]  #: The inputs, in the order of `first` and `total`.
    first: Estimate  #: The share that each input explains alone.
    total: Estimate  #: The share that it has any part in.
    #: The share that is noise, or finer than the runs can follow. It is added to the upper end of
    #: each total index.
    unexplained: float
    #: A label for each group, with its inputs, by falling total index.
    groups: dict[str, tuple[str, ...]]


def sobol(source: Source, record: Record, law: Inputs) -> Sobol:
    """For the output of `record`, whose inputs have this `law`."""
    from hpcmmc.estimator.sobol import sobol_indices  # numba is slow to import
    from hpcmmc.surrogate.move import Move

    if record.study.get("observation"):
        raise OutOfRange(
            "observations make the inputs dependent, so y's variance has no shares. Ask for the "
            "causes of a tail; or in Python for result.prior.sobol()"
        )
    old, _ = source.law
    groups = _groups(law, tuple(record.study.get("fields") or ()))
    learner, state = source.restored(record.name)
    if state.learning.surrogate.is_constant:
        raise OutOfRange("every run gave the same y, so it has no variance to share out")
    fit = learner.fit(state) if law is old else learner.fit(state).under(Move.of(old, law))
    columns = [np.flatnonzero(np.isin(old.random_names, names)) for names in groups.values()]
    with one_blas_thread():
        found = sobol_indices(fit, columns, np.random.default_rng(0))
    rows = np.insert(found.figures, 3, 0, axis=0)  # they have no error of resolution
    members = np.array([np.isin(record.names, names) for names in groups.values()])
    first, total = (Estimate.of_rows(rows[:, kind] @ members) for kind in (0, 1))
    order = np.argsort(-found.figures[0, 1], kind="stable")
    ranked = dict([*groups.items()][place] for place in order)
    return Sobol(record.names, first, total, found.unexplained, ranked)


def _groups(law: Inputs, fields: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    names = np.array(law.random_names)
    stems = np.array([name.rpartition("[")[0] for name in names])
    joined = (stems[:, None] == stems) & np.isin(stems, fields)
    for pair in law.correlations:
        joined[tuple(map(law.random_names.index, pair["between"]))] = True
    count, group = connected_components(joined, directed=False)
    labels = np.where(np.isin(stems, fields), stems, names)
    return {
        ", ".join(dict.fromkeys(labels[group == number])): tuple(names[group == number].tolist())
        for number in range(count)
    }
