"""Whether a stored run is a run of this study."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from hpcmmc.errors import InputError
from hpcmmc.reading.fingerprint import is_concealed
from hpcmmc.reading.keys import listed, shown
from hpcmmc.study.migration import migrated
from hpcmmc.study.output import QUESTIONS, had_only_thresholds
from hpcmmc.study.study import Study

# These decide where and how long the model runs, when to stop and what is known, but no value of y.
_MAY_CHANGE = {
    "model.umbridge",
    "model.vectorized",
    "model.ranks",
    "model.timeout",
    "model.wait",
    "model.retries",
    "model.keep_runs",
    "model.unused",
    "model.print_limit",
    "observation",
    "run.budget",
    "run.precision",
    "run.guarantee",
    "run.rolling",
    "cheap_model.cost",
    "cheap_model.on_failure",
}
_MAY_CHANGE |= {f"cheap_{key}" for key in _MAY_CHANGE if key.startswith("model.")}


def check_resumable(stored: dict[str, Any], study: Study, reads: Sequence[str] = ()) -> None:
    """Raise InputError, naming the differences, unless `study` may go on from `stored`.

    `reads` names what has changed among the files and objects that its code reads.
    """
    stored, current = migrated(stored, study), study.describe()
    free = _MAY_CHANGE | {f"run.{key}" for key in ("chains", "wave") if not current["run"][key]}
    if stored.get("model", {}).get("on_failure") == "stop":
        free.add("model.on_failure")
    if study.run.method == "gp-mmc":  # which keeps every run
        free |= _may_widen(stored)
    before, now = list(stored.get("inputs", ())), list(current["inputs"])
    found = []
    if before != now:
        found.append(f"the inputs were {listed(before)} and are now {listed(now)}")
        free.add("inputs")
    found += _differences("", _comparable(stored), _comparable(current), free)
    found += [f"the {part} has changed" for part in reads]
    if found:
        lines = found[:8] + [f"and {len(found) - 8} more"] * (len(found) > 8)
        raise InputError(
            "cannot resume, because the study has changed:\n  "
            + "\n  ".join(lines)
            + "\nUndo that, or write to a new output. If the model still gives the same y, name "
            "the old result in run.earlier to reuse its runs."
        )


def _may_widen(stored: dict[str, Any]) -> set[str]:
    """An output that had thresholds alone may be asked anything else."""
    further = stored.get("further_outputs", {})
    outputs = {f"further_outputs.{name}": each for name, each in further.items()}
    outputs["output"] = stored.get("output", {})
    return {
        f"{path}.{key}"
        for path, output in outputs.items()
        if had_only_thresholds(output)
        for key in QUESTIONS
    }


def _comparable(described: dict[str, Any]) -> dict[str, Any]:
    """The description keyed as a person would name its parts."""
    pairs = {
        f"{kind} of {' and '.join(pair['between'])}": value
        for pair in described.get("correlation", ())
        for kind, value in pair.items()
        if kind != "between"
    }
    output = dict(described.get("output", {}))
    if edges := output.get("edges"):
        output = {"range": [edges[0], edges[-1]]} | output
    order = list(described.get("further_outputs", ())) or None
    return described | {"correlation": pairs, "output": output, "the further outputs' order": order}


def _differences(path: str, before: Any, now: Any, free: set[str]) -> Iterator[str]:
    if path in free or before == now:
        return
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before | now:
            yield from _differences(
                f"{path}.{key}".lstrip("."), before.get(key), now.get(key), free
            )
    elif ".fingerprint." in path:
        owner, _, part = path.partition(".fingerprint.")
        yield f"the {owner.replace('_', '-')}'s {part} has changed"
    elif is_concealed(before) or is_concealed(now):
        yield f"{path} has changed"
    else:
        was, value = ("not set" if v is None else shown(v) for v in (before, now))
        yield f"{path} was {was} and is now {value}" if was != value else f"{path} has changed"
