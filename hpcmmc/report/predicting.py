"""y at inputs that the user gives, from a result's surrogate."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.estimator.interval import Z95
from hpcmmc.laws.inputs import Inputs
from hpcmmc.reading.keys import listed, nearest
from hpcmmc.record import Record
from hpcmmc.report.estimate import Estimate
from hpcmmc.report.source import Source
from hpcmmc.support.threads import one_blas_thread


def predict(source: Source, record: Record, given: Any) -> Estimate:
    """For the output of `record`, whose constants the points may leave out."""
    inputs, _ = source.law
    x = _as_rows(record, given)
    z = _to_normal(inputs, x.reshape(-1, x.shape[-1]))
    from hpcmmc.estimator.prediction import predicted  # numba is slow to import

    learner, state = source.restored(record.name)
    with one_blas_thread():
        value, low, high = predicted(learner.fit(state), z).reshape(3, *x.shape[:-1])
    none = np.zeros_like(value)[()]
    return Estimate(value, none, (high / 2 - low / 2) / Z95, none, (low, high))


def constants_of(record: Record) -> dict[str, float]:
    laws = record.study.get("inputs") or {}
    return {name: laws[name]["value"] for name in record.names if name not in record.random_names}


def _as_rows(record: Record, given: Any) -> np.ndarray:
    """(..., inputs), of an array, or of columns by name."""
    constants = constants_of(record)
    if not hasattr(given, "keys"):
        x = _numbers(given, "the points")
        x = x[..., None] if len(record.random_names) == 1 == len(record.names) and x.ndim < 2 else x
        if x.shape[-1:] == (len(record.names),):
            return x
        if x.shape[-1:] != (len(record.random_names),):
            raise InputError(
                f"the points have the shape {x.shape}; each needs {len(record.names)} numbers, "
                f"for {listed(record.names)}"
            )
        given = dict(zip(record.random_names, np.moveaxis(x, -1, 0), strict=True))
    columns = constants | {name: _column(record, name, given[name]) for name in given.keys()}  # noqa: SIM118
    if lacking := [name for name in record.names if name not in columns]:
        raise InputError(f"the points have no value for {listed(lacking)}")
    try:
        return np.stack(np.broadcast_arrays(*(columns[name] for name in record.names)), axis=-1)
    except ValueError:
        raise InputError("the points' columns are not of one length") from None


def _column(record: Record, name: str, values: Any) -> np.ndarray:
    if name not in record.names:
        raise InputError(f"the result has no input {name!r}. {nearest(str(name), record.names)}")
    if texts := record.texts.get(name):
        places = {text: place for place, text in enumerate(texts)}
        place = np.vectorize(lambda v: places.get(v, -1) if isinstance(v, str) else v, [object])
        values = place(np.array(values, object))
    return _numbers(values, f"the values of {name}")


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of numbers") from None


def _to_normal(inputs: Inputs, x: np.ndarray) -> np.ndarray:
    """InputError for a value that the study's law never gave: no run says anything of it."""
    z = inputs.to_normal(x)
    for row in np.flatnonzero(np.isnan(z).any(axis=1))[:1]:
        for variable, value in zip(inputs.variables, x[row], strict=True):
            if variable.marginal is None:
                wrong = not np.isclose(value, variable.constant, rtol=1e-12, atol=0)
                why = f"but every run had {variable.constant:.12g}"
            else:
                wrong = not np.isfinite(variable.marginal.score(np.array([value]))).all()
                why = f"which is outside its law in the study, {variable.law}"
            shown = "another text" if variable.name in inputs.texts else f"{value:.12g}"
            if wrong:
                raise InputError(f"at point {row + 1}, {variable.name} is {shown}, {why}")
    return z
