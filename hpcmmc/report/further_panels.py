"""The panels of a design and of Sobol' indices. Each is as those of `panels.py`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hpcmmc.report.cells import event_label
from hpcmmc.report.design import interpolated
from hpcmmc.report.panels import MOST_BARS, Shown, literal, of_first

BETWEEN = 20  # points from one station to the next
DEEPEST = 1e-15  # on the axis, unless a target lies below
STYLES = ("-", "--", ":", "-.")  # of the first thresholds' curves


def curve(axes: Axes, results: Sequence[Shown]) -> bool:
    """Each threshold's probability against the one design input."""
    drawn = [each for each in results if each.result.curves and len(each.result.designs) == 1]
    lowest = 0.1
    for shown in drawn:
        result = shown.result
        assert result.record.curve
        target = result.setting("output", "target")
        for k, (row, style) in enumerate(zip(result.curves, STYLES, strict=False)):
            at, (value, low, high) = interpolated(result.record.curve, k, BETWEEN)
            label = event_label(row["side"], row["threshold"])
            axes.plot(at, value, style, color=shown.colour, linewidth=1.3, label=label)
            axes.fill_between(at, low, high, color=shown.colour, alpha=0.25, linewidth=0)
            lowest = min(lowest, max(value.min(), DEEPEST), (target or 1) / 100)
        if result.design:
            axes.axhline(target, color="0.35", linewidth=0.8, linestyle=":")
            axes.plot(result.design.interval, [target] * 2, "|-", color="C3")
        axes.set(xlabel=literal(*result.designs), ylabel="probability")
    if drawn:
        axes.set(yscale="log", ylim=(lowest, 1.5), title="Against the design, with its 95% band")
        axes.legend()
    return bool(drawn)


def sobol(axes: Axes, results: Sequence[Shown]) -> bool:
    first = results[0]
    found = first.result.sobol()
    labels = [*found.groups][:MOST_BARS]
    rows = [found.names.index(found.groups[label][0]) for label in labels]
    for name, index, offset, colour in (
        ("alone", found.first, -0.2, first.colour),
        ("with others", found.total, 0.2, "0.6"),
    ):
        bars = np.abs(np.subtract(index.interval, index.value))[:, rows]
        at = np.arange(len(rows)) + offset
        axes.barh(at, index.value[rows], 0.4, xerr=bars, color=colour, label=name)
    axes.set_yticks(range(len(rows)), list(map(literal, labels)))
    axes.invert_yaxis()
    axes.set(
        xlabel=f"share of the variance; {found.unexplained:.1%} is unexplained", xlim=(0, None)
    )
    axes.set_title(of_first("Sobol' indices", results))
    axes.legend()
    return True
