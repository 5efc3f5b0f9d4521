"""`hpcmmc plot`: the panels laid out in one figure. No display and no pyplot state is used."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hpcmmc.errors import InputError
from hpcmmc.record import NoSuchOutput
from hpcmmc.report import further_panels, measurement_panels
from hpcmmc.report import panels as of_y
from hpcmmc.report.estimate import OutOfRange
from hpcmmc.report.findings import Findings
from hpcmmc.report.fonts import fonts_for, how_to_get
from hpcmmc.report.panels import Shown, literal
from hpcmmc.report.source import Source
from hpcmmc.report.what_if import changes_for, what_if
from hpcmmc.store.result import read_record
from hpcmmc.support.whole_file import check_writable, whole_file

MARK = "drawn by hpcmmc"  # in a figure's metadata, by which `plot` knows what it may replace
FORMATS: dict[str, dict[str, Any]] = {
    ".png": {"metadata": {"Software": MARK}},
    ".pdf": {"metadata": {"Creator": MARK}},
    ".svg": {"metadata": {"Creator": MARK}},
    ".jpg": {"pil_kwargs": {"comment": MARK}},
    ".jpeg": {"pil_kwargs": {"comment": MARK}},
}
PANELS = {"curve": further_panels.curve, **of_y.PANELS, "sobol": further_panels.sobol}
PANELS |= {"data": measurement_panels.data, "posterior": measurement_panels.posterior}
PANEL_INCHES = (4.8, 3.8)
STYLE = {"axes.grid": True, "grid.alpha": 0.25, "axes.axisbelow": True, "axes.titlesize": 11}


def save_figure(
    paths: Sequence[Path],
    output: Path,
    panels: Sequence[str] | None = None,
    sobol: bool = False,
    threshold: float | None = None,
    side: str | None = None,
    of: str | None = None,
    given: Sequence[str] = (),
    what_ifs: Sequence[str] = (),
) -> list[str]:
    """Draw the results at `paths` into the image `output`: the first output, or that of `of`.

    The first one at a `given` design or under `what_ifs` comes before them. Returns the warnings.
    """
    results = []
    for i, (path, label) in enumerate(zip(paths, _labels(paths), strict=True)):
        whole = read_record(path)
        try:
            findings = Findings(whole if of is None else whole.of(of), Source(whole, path))
        except NoSuchOutput as error:
            raise InputError(f"{path}: {error}") from None
        results.append(Shown(findings, label, f"C{i}", threshold, side, whole))
    first = results[0].result
    if changes := changes_for(first.record, given, what_ifs):
        other = Findings(what_if(first.source, changes, [first.name]), first.source, changes)
        label = literal(", ".join(each.removeprefix("inputs.") for each in (*given, *what_ifs)))
        label = "what if " * bool(what_ifs) + label
        results.insert(0, Shown(other, label, f"C{len(paths)}", threshold, side))
    return save_shown(results, output, panels, sobol)


def save_shown(
    results: Sequence[Shown], output: Path, panels: Sequence[str] | None, sobol: bool = False
) -> list[str]:
    suffix = output.suffix.lower()
    if suffix not in FORMATS:
        raise InputError(f"cannot draw into {output}: its name must end in {', '.join(FORMATS)}")
    check_writable(output)
    if results[0].result.observations and results[0].result.record.samples and not results[1:]:
        with suppress(OutOfRange):
            results = [
                *results,
                replace(results[0], result=results[0].result.prior, label="prior", colour="0.5"),
            ]
    image = io.BytesIO()
    with style.context(["default", STYLE]):
        figure = draw(results, panels, sobol)
        with fonts_for(figure) as lacking:
            figure.savefig(image, format=suffix[1:], dpi=130, **FORMATS[suffix])
    with whole_file(output) as stream:
        stream.write(image.getbuffer())
    return [how_to_get(lacking)] if lacking else []


def is_own_figure(path: Path) -> bool:
    try:
        return path.is_file() and MARK.encode() in path.read_bytes()
    except OSError:
        return False


def draw(
    results: Sequence[Shown], panels: Sequence[str] | None = None, sobol: bool = False
) -> Figure:
    """The panels named, or else all that have something to show. `sobol` takes seconds."""
    if unknown := set(panels or ()) - set(PANELS):
        raise InputError(f"there is no panel {min(unknown)!r}; there are {', '.join(PANELS)}")
    figure = Figure(layout="constrained")
    drawn = []
    usual = [name for name in PANELS if name != "sobol"]
    for name in dict.fromkeys([*(panels or usual), *["sobol"] * sobol]):
        axes = figure.add_subplot()
        if PANELS[name](axes, results):
            drawn.append(axes)
        elif panels:
            raise InputError(f"{results[0].label} holds nothing for the panel {name!r}")
        else:
            axes.remove()
    if not drawn:
        raise InputError(f"{results[0].label} has no estimate yet, so there is nothing to draw")
    rows = math.ceil(len(drawn) / (3 if len(drawn) <= 6 else 4))
    grid = figure.add_gridspec(rows, math.ceil(len(drawn) / rows))
    for i, axes in enumerate(drawn):
        axes.set_subplotspec(grid[i])
    figure.legend(
        [Line2D([], [], color=shown.colour, linewidth=3) for shown in results],
        [_caption(shown) for shown in results],
        loc="outside upper center",
        frameon=False,
    )
    height = rows * PANEL_INCHES[1] + 0.25 * len(results)
    figure.set_size_inches(max(grid.ncols * PANEL_INCHES[0], 6.4), height)
    return figure


def _labels(paths: Sequence[Path]) -> list[str]:
    """The files' names, with as much of their folders as tells them apart."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    shared = os.path.commonpath([path.parent for path in whole])
    return [literal(str(path.relative_to(shared))) for path in whole]


def _caption(shown: Shown) -> str:
    result = shown.result
    method = literal(str(result.setting("run", "method")))
    warned = f", {len(result.warnings)} warning(s)" if result.warnings else ""
    # Before 3.10, Matplotlib leaves a label that starts with "_" out of a legend.
    label = f"{shown.label}, {shown.y_label}" if result.name else shown.label
    return f" {label}: {method}, {result.true_evaluations:,} runs, {result.status}{warned}"
