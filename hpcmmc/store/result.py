"""The result file: a Record as HDF5.

There are C cells in the grid, d inputs, and r inputs that are not constants. In x, a text is its
place among that input's `values`.

`header`
    JSON text, with the keys below.
`edges`, `thresholds`
    The bins' edges, and the study's thresholds. `edges` is empty until a study with `tail` has
    found its range. While that is stopped they may lie off the grid, whose nearest edges then
    stand for them.
`distribution/grid`
    C + 1 increasing edges. A cell is [a, b).
`distribution/mass`
    C + 3 probabilities, which sum to 1: below the grid, each cell, above the grid, and failed runs.
    Like the samples, they are absent until the study has an estimate. With observations both are
    under the posterior.
`distribution/sampling`, `distribution/surrogate`
    Replicates of the mass, one a row, for each source of error.
`distribution/unseen`
    C + 3 bounds. A stretch of empty cells may hold at most its largest entry here.
`samples/x`, `samples/z`
    Weighted draws of the inputs (n, d), and the same on a standard normal scale (n, r).
`samples/y`, `samples/weight`, `samples/group`
    Their y, their weights, and which independent chains they come from.
`samples/governing`
    (n, 9). If y is a largest or smallest response: its index, by the surrogate and by draws of it.
`evaluations/x`, `evaluations/y`, `evaluations/responses`
    The runs. y is NaN for a failed one. `mc` and `mmc` have them only with `keep_evaluations`.
`evaluations/gradient`
    (runs, responses or 1, d). It is NaN where a run gave none.
`evaluations/predicted`, `evaluations/predicted_std`
    The surrogate's y before it learned the run, or NaN.
`evaluations/role`
    0 earlier, 1 design, 2 refine, 3 audit, 4 chain, 5 chosen for another output.
`curve/at`, `curve/above`
    With design inputs: some designs, one a row; and for each threshold, 1 if its upper side counts.
`curve/probability`, `curve/sampling_error`, `curve/surrogate_error`, `curve/low`, `curve/high`
    (designs, thresholds): that side's probability, its errors and its interval.
`history/levels`, `history/edges`
    Each iteration's number L of levels; and their L - 1 edges, one iteration after another.
`history/counts`, `history/log_theta`
    The histogram and log Θ, with L + 1 entries an iteration. The last is for failed runs.
`fields/NAME/`
    A random field, once there are samples. Its mesh is `nodes`, `on_cells`, and blocks of like
    cells: `blocks/kinds` by meshio's names, `blocks/shapes` as cells by nodes, and all their
    `blocks/nodes` in one row. Its columns of x start at `first`. Its covariance has `smoothness`
    and `lengths`. Its modes are `coefficients` times the covariances with the `centres`, and have
    `eigenvalues`. A large mesh has the origin and spacing of a `lattice`. With g the sum of the
    modes, its `law` (a, b, s) makes a + b g, or a + b exp(s g) if s is not 0.
`outputs/1/`, `outputs/2/`, ...
    Each further output, laid out as the first. The responses are only at the top.
`checkpoint/`
    What a resume needs. Programs should not read it, since its version changes more often.

The header has these keys:

`study`
    The study with its defaults filled in, and digests of the model's code and texts.
`reads`
    For each file and object that the model reads: the digests that it may have on a resume, or
    null if the runs change it. It may be absent.
`names`, `random_names`, `response_names`
    The columns of x, of z, and of any responses.
`status`, `warnings`, `on_failure`, `waves`, `steps`, `seconds`
    As in the report, and so are `true_evaluations` and `failed_evaluations`. `reason`,
    `idle_inputs`, `cheap_evaluations`, `lost_variance` and `joint` may be absent.
`diagnostics`
    Those that are known of the report's `guarantee`, `explained`, `noise`, `runs_needed`,
    `narrowing`, `cheap_cost`, `cheap_used`, `agreement` and `log_evidence`. The last has the errors
    `evidence_sampling` and `evidence_surrogate`. `idle` is the report's `idle_seconds`.
    `responses_used` and `gradient_used` are 0 or 1.
`origin`
    For what-ifs, as lists of texts: the study's `file`, what `--set` changed (`set`), and the
    inputs that were given `by_cov`. Any may be absent.
`versions`
    Those of hpcmmc, Python, MPI and the libraries.

Version 2 has a dataset `cells/N-KIND` for each block of a mesh, no `reads`, and the model's texts
in the clear. Version 1 has no responses either. The version rises when an older reader would
misread the file.
"""

from __future__ import annotations

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.record import (
    POLICIES,
    ROLES,
    DesignCurve,
    Distribution,
    Evaluations,
    Histogram,
    Joint,
    Record,
    Samples,
)
from hpcmmc.store.hdf5 import Malformed, open_untrusted, read_arrays, read_attribute, write_arrays

FORMAT = "hpcmmc result"
FORMAT_VERSION = 3

STATUSES = ("converged", "budget", "schedule", "stopped")

# The fields kept as JSON in the dataset "header": each one's type, and that of what it contains.
HEADER: dict[str, tuple[type, Any]] = {
    "study": (dict, object),
    "names": (list, str),
    "random_names": (list, str),
    "status": (str, None),
    "warnings": (list, str),
    "on_failure": (str, None),
    "true_evaluations": (int, None),
    "failed_evaluations": (int, None),
    "waves": (int, None),
    "steps": (int, None),
    "seconds": (dict, (int, float)),
    "versions": (dict, str),
    "idle_inputs": (list, str),
    "reason": (str, None),
    "diagnostics": (dict, (int, float)),
    "response_names": (list, str),
    "joint": (list, dict),
    "cheap_evaluations": (int, None),
    "lost_variance": (dict, (int, float)),
    "origin": (dict, object),
    "reads": (dict, (list, type(None))),
}
OPTIONAL = tuple(HEADER)[tuple(HEADER).index("idle_inputs") :]  # absent if empty


def write_record(path: str | os.PathLike[str], record: Record) -> None:
    """Write atomically and durably. A StorageError leaves the old file as it was."""
    arrays = _arrays(record)
    for number, further in enumerate(record.further, start=1):
        arrays |= {f"outputs/{number}/{name}": array for name, array in _arrays(further).items()}
    write_arrays(Path(path), {"format": FORMAT, "format_version": FORMAT_VERSION}, arrays)


def _arrays(record: Record) -> dict[str, Any]:
    keys = [key for key in HEADER if key not in OPTIONAL or getattr(record, key)]
    header = json.dumps({key: getattr(record, key) for key in keys}, default=_plain)
    arrays: dict[str, Any] = {
        "header": np.array([header.encode("ascii")]),
        "edges": record.edges,
        "thresholds": record.thresholds,
        "history/levels": np.array([len(step.counts) - 1 for step in record.history], np.int64),
    }
    for group in ("distribution", "samples", "evaluations", "curve"):
        part = getattr(record, group)
        if part is not None:
            arrays |= {f"{group}/{k}": v for k, v in vars(part).items() if v is not None}
    for name in ("edges", "counts", "log_theta"):
        pieces = [getattr(step, name) for step in record.history]
        arrays[f"history/{name}"] = np.concatenate(pieces) if pieces else np.empty(0)
    arrays |= {f"fields/{key}": value for key, value in record.fields.items()}
    return arrays | {f"checkpoint/{key}": value for key, value in record.checkpoint.items()}


def _plain(value: np.ndarray | np.generic | Joint) -> Any:
    return vars(value) if isinstance(value, Joint) else value.tolist()


def read_record(path: str | os.PathLike[str]) -> Record:
    """Read a result, finished or not. InputError if it is truncated, damaged, foreign or newer."""
    with open_untrusted(Path(path)) as file:
        version = read_attribute(file, "format_version")
        if read_attribute(file, "format") != FORMAT or not isinstance(version, int) or version < 1:
            raise InputError(
                f"{path} is an HDF5 file but not an hpcmmc result; "
                "give the file that `hpcmmc run` wrote"
            )
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, from a newer hpcmmc; "
                f"this one reads up to version {FORMAT_VERSION}. Upgrade hpcmmc to open it."
            )
        return _with_further(_Contents(read_arrays(file)))


@dataclasses.dataclass(frozen=True)
class _Contents:
    """A file's datasets, handed out only with the shape and values that the format promises."""

    arrays: dict[str, np.ndarray]

    def numbers(self, name: str, *shape: int | None, finite: bool = False) -> np.ndarray:
        """The dataset `name`; None in `shape` allows any length."""
        array = self.arrays.get(name)
        if array is None or array.dtype.kind not in "iuf":
            raise Malformed(f"it has no numbers named {name!r}")
        if array.ndim != len(shape) or any(
            wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        ):
            raise Malformed(f"{name!r} has shape {array.shape}, which does not fit the rest")
        if finite and not np.isfinite(array).all():
            raise Malformed(f"{name!r} holds values that are not finite")
        return array

    def increasing(self, name: str) -> np.ndarray:
        array = self.numbers(name, None, finite=True)
        if len(array) == 1 or np.any(array[1:] <= array[:-1]):
            raise Malformed(f"{name!r} does not increase")
        return array

    def group(self, name: str) -> dict[str, np.ndarray]:
        prefix = name + "/"
        return {k.removeprefix(prefix): v for k, v in self.arrays.items() if k.startswith(prefix)}


def _with_further(contents: _Contents) -> Record:
    first, further = _record(contents), list[Record]()
    while arrays := contents.group(f"outputs/{len(further) + 1}"):
        further.append(_record(_Contents(arrays), len(first.response_names)))
    names = [record.name for record in (first, *further)]
    if further and (None in names or len(set(names)) < len(names)):
        raise Malformed("its outputs do not each have a name of their own")
    if any(name not in names for joint in first.joint for name in joint.outputs):
        raise Malformed("the header's 'joint' names an output that it does not hold")
    for record in further:
        if record.names != first.names or len(record.evaluations.y) != len(first.evaluations.y):
            raise Malformed(f"its output {record.name!r} has other runs than the first")
    return dataclasses.replace(first, further=tuple(further))


def _record(contents: _Contents, responses: int = 0) -> Record:
    """`responses` counts those of the first output, if this is another."""
    header = _header(contents)
    columns, random = len(header["names"]), len(header["random_names"])
    own = len(header["response_names"])
    samples = contents.group("samples") and _samples(contents, columns, random, responses or own)
    edges = contents.increasing("edges")
    thresholds = contents.numbers("thresholds", None, finite=True)
    distribution = _distribution(contents) if contents.group("distribution") else None
    if distribution is not None and not np.isin(edges, distribution.grid).all():
        if header["status"] != "stopped":
            raise Malformed("its 'edges' are not among those of 'distribution/grid'")
        edges = distribution.on_grid(edges)
    return Record(
        **header,
        edges=edges,
        thresholds=thresholds,
        distribution=distribution,
        samples=samples or None,
        evaluations=_evaluations(contents, columns, own),
        history=_history(contents),
        checkpoint=contents.group("checkpoint"),
        fields=contents.group("fields"),
        curve=_curve(contents, len(thresholds)) if contents.group("curve") else None,
    )


def _header(contents: _Contents) -> dict[str, Any]:
    text = contents.arrays.get("header")
    if text is None or text.dtype.kind != "S" or text.size != 1:
        raise Malformed("it has no header")
    found = json.loads(text.item())
    if not isinstance(found, dict):
        raise Malformed("its header is not a JSON object")
    header: dict[str, Any] = {}
    for key, (kind, inner) in HEADER.items():
        value: Any = found.get(key, kind() if key in OPTIONAL else None)
        items = value.values() if isinstance(value, dict) else value
        if not isinstance(value, kind) or (inner and not all(isinstance(i, inner) for i in items)):
            raise Malformed(f"the header's {key!r} is missing or of the wrong type")
        header[key] = tuple(value) if isinstance(value, list) else value
    for key, allowed in (("status", STATUSES), ("on_failure", POLICIES)):
        if header[key] not in allowed:
            raise Malformed(f"its {key} is {header[key]!r}, not one of {', '.join(allowed)}")
    if not set() < set(header["random_names"]) <= set(header["names"]):
        raise Malformed("the header's 'random_names' are empty, or not among its 'names'")
    return header | {"joint": tuple(map(_joint, header["joint"]))}


def _joint(entry: dict[str, Any]) -> Joint:
    (a, b), (low, high), (one, other) = (entry[key] for key in ("outputs", "thresholds", "sides"))
    if not {one, other} <= {"above", "below"}:
        raise Malformed("the header's 'joint' has an unknown side")
    figures = float(entry["probability"]), float(entry["error"])
    return Joint((a, b), (float(low), float(high)), (one, other), *figures)


def _distribution(contents: _Contents) -> Distribution:
    grid = contents.increasing("distribution/grid")
    columns = len(grid) + 2
    mass = contents.numbers("distribution/mass", columns, finite=True)
    if len(grid) == 0 or mass.min() < 0 or abs(mass.sum() - 1) > 1e-6:
        raise Malformed("'distribution/mass' is not a set of probabilities that sum to 1")
    return Distribution(
        grid=grid,
        mass=mass,
        sampling=contents.numbers("distribution/sampling", None, columns, finite=True),
        surrogate=contents.numbers("distribution/surrogate", None, columns, finite=True),
        unseen=contents.numbers("distribution/unseen", columns, finite=True),
    )


def _curve(contents: _Contents, thresholds: int) -> DesignCurve:
    at = contents.numbers("curve/at", None, None, finite=True)
    if len(at) < 2 or at.shape[1] == 0 or (at.shape[1] == 1 and np.any(np.diff(at[:, 0]) <= 0)):
        raise Malformed("'curve/at' does not increase")
    names = [field.name for field in dataclasses.fields(DesignCurve)[2:]]
    figures = (
        contents.numbers(f"curve/{name}", len(at), thresholds, finite=True) for name in names
    )
    return DesignCurve(at, contents.numbers("curve/above", thresholds), *figures)


def _samples(contents: _Contents, columns: int, random: int, responses: int) -> Samples:
    y, governing = contents.numbers("samples/y", None), None
    if "samples/governing" in contents.arrays:
        governing = contents.numbers("samples/governing", len(y), None)
        if governing.dtype.kind != "i" or not 0 <= governing.min() <= governing.max() < responses:
            raise Malformed("'samples/governing' holds an unknown response")
    return Samples(
        x=contents.numbers("samples/x", len(y), columns),
        z=contents.numbers("samples/z", len(y), random),
        y=y,
        weight=contents.numbers("samples/weight", len(y), finite=True),
        group=contents.numbers("samples/group", len(y), finite=True),
        governing=governing,
    )


def _evaluations(contents: _Contents, columns: int, responses: int) -> Evaluations:
    y = contents.numbers("evaluations/y", None)
    role = contents.numbers("evaluations/role", len(y))
    if not np.isin(role, range(len(ROLES))).all():
        raise Malformed("'evaluations/role' holds an unknown role")
    kept = contents.numbers("evaluations/responses", len(y), responses) if responses else None
    gradient = None
    if "evaluations/gradient" in contents.arrays:
        gradient = contents.numbers("evaluations/gradient", len(y), responses or 1, columns)
    return Evaluations(
        x=contents.numbers("evaluations/x", len(y), columns),
        y=y,
        predicted=contents.numbers("evaluations/predicted", len(y)),
        predicted_std=contents.numbers("evaluations/predicted_std", len(y)),
        role=role,
        responses=kept,
        gradient=gradient,
    )


def _history(contents: _Contents) -> tuple[Histogram, ...]:
    levels = contents.numbers("history/levels", None, finite=True).astype(np.int64)
    if np.any(levels < 1):
        raise Malformed("'history/levels' holds an iteration with no level")

    def pieces(name: str, lengths: np.ndarray) -> list[np.ndarray]:
        joined = contents.numbers(f"history/{name}", sum(lengths.tolist()))
        return np.split(joined, np.cumsum(lengths))[:-1]

    return tuple(
        map(
            Histogram,
            pieces("edges", levels - 1),
            pieces("counts", levels + 1),
            pieces("log_theta", levels + 1),
        )
    )
