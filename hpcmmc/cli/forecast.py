"""What a job would roughly cost, from the time of one model run."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcmmc.design.sizes import audit_size, axis_groups, first_size, fitting_wave
from hpcmmc.report.cells import WIDTH, table
from hpcmmc.state.context import budget_of
from hpcmmc.study import Study
from hpcmmc.tuning import TUNING

GROUPS = 1, 4, 16, 64, 256, 1024  # the sizes of job that are shown
WASTEFUL = 2.0  # times the core hours of one group: half of them are then for nothing
UNBOUNDED = 1_000_000  # runs that stand for those of a method with no budget and no schedule
# These round the figures of docs/benchmarks.md.
SMOOTH_RUNS = 25, 9  # that a smooth model takes, and more for each input
THRESHOLD_SHARE = 0.5  # of those, for thresholds alone
OWN_SECONDS = 4.0, 0.04  # of fitting and sampling for an output, and more for each run
UNSHARED = 0.25  # of those, which more ranks do not shorten


class Cost(NamedTuple):
    runs: int
    seconds: float
    core_seconds: float


def cost(study: Study, groups: int, run_seconds: float, rough: bool) -> Cost:
    """With equal run times. A `rough` model takes the whole budget."""
    settings, ranks = study.run, groups * study.model.ranks
    if settings.method == "gp-mmc":
        waves = _waves(study, groups, rough)
        runs, turns = sum(waves), sum(-(-wave // groups) for wave in waves)
        own = (OWN_SECONDS[0] + OWN_SECONDS[1] * runs) * len(study.outputs)
        seconds = turns * run_seconds + own * (UNSHARED + (1 - UNSHARED) / ranks)
    else:  # each chain makes its runs in turn
        scheduled = (settings.iterations or 0) * (settings.samples or 0)
        runs = min(filter(None, (settings.budget, scheduled)), default=UNBOUNDED)
        seconds = -(-runs // min(groups, settings.chains or groups)) * run_seconds
    return Cost(runs, seconds, seconds * ranks)


def _waves(study: Study, groups: int, rough: bool) -> list[int]:
    """The first design, the axes, refinements and, if it gets that far, an audit."""
    d, budget = study.inputs.dimension, budget_of(study) or 0
    fixed = None if study.run.rolling else study.run.wave
    guided = study.has_guide
    audit = 0 if rough else sum(audit_size(study, guided))
    smooth: float = SMOOTH_RUNS[0] + SMOOTH_RUNS[1] * axis_groups(d, guided)
    if study.output.only_thresholds:
        smooth *= THRESHOLD_SHARE
    d = axis_groups(d, guided)
    enough = budget if rough else min(smooth - audit, budget)
    waves = [first_size(study, guided)]
    while (made := sum(waves)) < enough or len(waves) < 2:
        size = fixed or fitting_wave(groups, budget, made, TUNING.wave_divisors[rough])
        waves.append(max(size, 2 * d) if len(waves) < 2 else size)
    waves = np.diff(np.minimum(np.cumsum([0, *waves, audit]), budget)).tolist()
    most = fixed or budget
    return [min(most, wave - start) for wave in waves for start in range(0, wave, most)]


def forecast(study: Study, run_seconds: float, asked: Iterable[int] = ()) -> str:
    """A table by the size of the job, with these numbers of ranks too, and where waste begins."""
    each, default = study.model.ranks, study.run.method == "gp-mmc"
    kinds = {"smooth model": False, "rough model": True} if default else {"this method": True}
    asked = sorted({max(ranks // each, 1) for ranks in asked})

    def is_wasteful(groups: int, rough: bool) -> bool:
        here, least = (cost(study, n, run_seconds, rough).core_seconds for n in (groups, 1))
        return here > WASTEFUL * least

    rows = [["ranks", *(cell for kind in kinds for cell in (f"{kind}: runs", "time", "core time"))]]
    for groups in sorted({*GROUPS, *asked}):
        rows.append([f"{groups * each:,}"])
        for rough in kinds.values():
            runs, *times = cost(study, groups, run_seconds, rough)
            rows[-1] += [f"{runs:,}", *map(duration, times)]
            rows[-1][-1] += " *" if is_wasteful(groups, rough) else "  "
    notes = ["* Over half of that would be wasted."]
    for kind, rough in kinds.items():
        sizes = (2**power for power in range(GROUPS[-1].bit_length()))
        most = max(groups for groups in sizes if not is_wasteful(groups, rough))
        if most < GROUPS[-1]:
            notes.append(f"Up to about {most * each:,} rank(s) pay for {'a ' * default}{kind}.")
    if not default and cost(study, 1, run_seconds, True).runs == UNBOUNDED:
        notes.append("The runs are a guess: give run.budget for a bound.")
    lines = [f"At {duration(run_seconds)} a run, a job would roughly cost:", *table(rows)]
    lines += textwrap.wrap(" ".join(notes), WIDTH)
    for groups in filter(lambda groups: is_wasteful(groups, True), asked):
        lines.append(f"Warning: most of a job of {groups * each:,} ranks would be wasted.")
    return "\n".join(lines)


def duration(seconds: float) -> str:
    units = ("h", 3600), ("min", 60), ("s", 1)
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), units[-1])
    value = float(f"{seconds / size:.2g}")
    return f"{value:,.0f} {unit}" if value >= 10 else f"{value:g} {unit}"
