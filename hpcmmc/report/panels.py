"""The panels of `hpcmmc plot`. Each draws on one axes, and returns whether it had anything."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from hpcmmc.estimator.interval import Z95, Interval
from hpcmmc.fields.lattice import sample_of
from hpcmmc.record import ROLES, Record, Samples
from hpcmmc.report.causes import Cause
from hpcmmc.report.estimate import Estimate, OutOfRange, plus_minus
from hpcmmc.report.findings import Findings
from hpcmmc.report.output_law import OutputLaw
from hpcmmc.report.text import printable

POINTS = 400  # on a curve
DOTS = 1500
MOST_POINTS = 70_000  # of a field
DOT_AREA = 90_000  # square points that they share: twice a panel, so that they overlap
MOST_BARS = 10
MOST_COLUMNS = 120
MOST_HISTOGRAMS = 30
LONGEST_LABEL = 40


@dataclass(frozen=True)
class Shown:
    """A result in a figure, with the tail whose inputs are drawn."""

    result: Findings
    label: str
    colour: str
    threshold: float | None = None
    side: str | None = None
    whole: Record | None = None  # with the study's other outputs

    @property
    def y_label(self) -> str:
        return literal(self.result.name or "y")

    @cached_property
    def y(self) -> np.ndarray:
        """Where its curves are drawn: over the bins and out to the thresholds."""
        record = self.result.record
        if record.distribution is None:
            return np.empty(0)
        law = OutputLaw(record.distribution, record.on_failure)
        marks = [*(record.edges if len(record.edges) else law.grid), *record.thresholds]
        low, high = np.clip([min(marks), max(marks)], law.grid[0], law.grid[-1])
        if low <= 0 < law.end("below") < high / 100:  # a logarithmic axis may suit it
            low = law.end("below")
        # The grid is finest where the law changes fastest, which even spacing would step over.
        cells = law.grid[:: 1 + len(law.grid) // POINTS]
        atoms = np.array([atom["value"] for atom in self.result.atoms])
        steps = [*atoms, *np.nextafter(atoms, -np.inf)]
        return np.unique(np.clip([*np.linspace(low, high, POINTS), *cells, *steps], low, high))

    @cached_property
    def is_logarithmic(self) -> bool:
        """Whether its bins are, or a linear axis would squeeze the bulk against the origin."""
        if len(self.y) == 0 or self.y[0] <= 0:
            return False
        squeezed = self.result.with_error.sf(max(self.y[-1] / 30, self.y[0])).value < 0.3
        wide = self.y[-1] > 100 * self.y[0]
        return self.result.setting("output", "scale") == "log" or bool(wide and squeezed)

    @cached_property
    def tail(self) -> tuple[float, str, list[Cause]] | None:
        """The tail asked for; else the first notable one that has samples."""
        if self.threshold is not None:
            return self._ranked(self.threshold)
        for threshold in self.result.notable_tails(self.side):
            with suppress(OutOfRange):
                return self._ranked(threshold)
        return None

    def _ranked(self, threshold: float) -> tuple[float, str, list[Cause]]:
        side = self.side or self.result.rarer_side(threshold)
        return threshold, side, self.result.tail_causes(threshold, side)


def literal(text: str) -> str:
    """A name from a file as a label, with no formula in it."""
    text = text if len(text) <= LONGEST_LABEL else "..." + text[3 - LONGEST_LABEL :]
    return printable(text).replace("$", r"\$")


def _curve(axes: Axes, shown: Shown, answer: Estimate, style: str = "-") -> float:
    """Draw a line with its band, and return its least value."""
    value = np.where(answer.value > answer.resolution_error, answer.value, np.nan)
    low, high = np.where(np.isnan(value), np.nan, answer.interval)
    axes.plot(shown.y, value, style, color=shown.colour, linewidth=1.3)
    axes.fill_between(shown.y, low, high, color=shown.colour, alpha=0.25, linewidth=0)
    return float(np.nanmin(value, initial=np.inf))


def _bars(answers: list[tuple[float, Interval]]) -> np.ndarray:
    """(2, n): how far each interval reaches to either side of its value."""
    return np.abs([np.subtract(interval, value) for value, interval in answers]).T


def _finish_curves(axes: Axes, results: Sequence[Shown], least: float) -> bool:
    if not np.isfinite(least):
        return False
    axes.set_yscale("log")
    axes.set_ylim(bottom=least / 5)
    _y_axis(axes, results)
    for threshold in {t for shown in results for t in shown.result.record.thresholds.tolist()}:
        axes.axvline(threshold, color="0.35", linewidth=0.8, linestyle=":")
    return True


def _y_axis(axes: Axes, results: Sequence[Shown]) -> None:
    axes.set_xlabel(", ".join(dict.fromkeys(shown.y_label for shown in results)))
    if all(shown.is_logarithmic for shown in results):
        axes.set_xscale("log")
    else:
        axes.locator_params("x", nbins=6)  # long numbers would overlap


def pdf(axes: Axes, results: Sequence[Shown]) -> bool:
    least = np.inf
    for shown in results:
        if len(shown.y):
            least = min(least, _curve(axes, shown, shown.result.with_error.pdf(shown.y)))
        if atoms := shown.result.atoms:
            y, mass = ([atom[key] for atom in atoms] for key in ("value", "probability"))
            axes.vlines(y, 0, mass, color=shown.colour, linewidth=1)
            axes.plot(y, mass, "o", color=shown.colour)
            least = min(least, *mass)
    if any(shown.result.atoms for shown in results):
        axes.plot([], [], "o", color="0.3", label="probability of an atom")
        axes.legend()
    axes.set(title="Density, with 95% band", ylabel="probability density")
    return _finish_curves(axes, results, least)


def exceedance(axes: Axes, results: Sequence[Shown]) -> bool:
    least = np.inf
    for shown in results:
        if len(shown.y):
            answers = shown.result.with_error
            least = min(least, _curve(axes, shown, answers.sf(shown.y)))
            least = min(least, _curve(axes, shown, answers.cdf(shown.y), "--"))
    axes.plot([], [], "-", color="0.3", label="P(Y > y)")
    axes.plot([], [], "--", color="0.3", label="P(Y ≤ y)")
    axes.legend(loc="lower center")
    axes.set(title="Exceedance, with 95% band", ylabel="probability")
    drawn = _finish_curves(axes, results, least)
    axes.set_ylim(top=2)
    return drawn


def histograms(axes: Axes, results: Sequence[Shown]) -> bool:
    """The first result's visits to each level of y: they flatten as the weights settle."""
    history = results[0].result.record.history
    colours = ScalarMappable(Normalize(1, max(len(history), 2)), colormaps["viridis_r"])
    drawn = False
    for i in np.unique(np.geomspace(1, max(len(history), 1), MOST_HISTOGRAMS).round().astype(int)):
        if not history or len(history[i - 1].edges) < 2 or history[i - 1].counts[1:-2].sum() <= 0:
            continue
        step = history[i - 1]
        share = step.counts[1:-2] / step.counts.sum()
        share = np.where(share > 0, share, np.nan)
        axes.stairs(share, step.edges, baseline=None, color=colours.to_rgba(i))
        atoms = step.edges[1:] == np.nextafter(step.edges[:-1], np.inf)
        axes.scatter(step.edges[:-1][atoms], share[atoms], s=12, color=colours.to_rgba(i))
        drawn = True
    if drawn:
        axes.set(yscale="log", ylabel="share of the visits")
        axes.set_title(of_first("Histograms by iteration", results))
        _y_axis(axes, results[:1])
        key = axes.inset_axes((1.02, 0, 0.03, 1))
        axes.figure.colorbar(colours, cax=key, label="iteration", ticks=MaxNLocator(integer=True))
    return drawn


def audit(axes: Axes, results: Sequence[Shown]) -> bool:
    """The surrogate's predictions, made before it learned the audit runs."""
    inside = []
    for shown in results:
        runs = shown.result.record.evaluations
        known = np.isfinite(runs.y + runs.predicted + runs.predicted_std)
        chosen = known & (runs.role == ROLES.index("audit"))
        if chosen.any() and not (shown.result.record.what_if and results[1:]):  # the same runs
            y, predicted = runs.y[chosen], runs.predicted[chosen]
            reach = Z95 * np.abs(runs.predicted_std[chosen])
            inside += (np.abs(predicted - y) <= reach).tolist()
            axes.errorbar(y, predicted, reach, fmt="o", color=shown.colour, markersize=3, alpha=0.7)
    if not inside:
        return False
    limits = axes.dataLim.intervalx.copy()
    axes.plot(limits, limits, color="0.35", linewidth=0.8)
    if limits[0] > 0:
        _y_axis(axes, results)
    if axes.get_xscale() == "log":
        axes.set_yscale("log")
    axes.set_title(f"Audit runs: {sum(inside)} of {len(inside)} within their 95% bars")
    axes.set(xlabel="true y", ylabel="y predicted beforehand")
    return True


def causes(axes: Axes, results: Sequence[Shown]) -> bool:
    if results[0].tail is None:
        return False
    threshold, side, ranking = results[0].tail
    top = ranking[:MOST_BARS]
    axes.barh(
        range(len(top)),
        [cause.importance for cause in top],
        xerr=_bars([(cause.importance, cause.importance_interval) for cause in top]),
        tick_label=[literal(cause.name) for cause in top],
        color=results[0].colour,
    )
    axes.invert_yaxis()
    axes.set(xlabel="importance", xlim=(0, None))
    axes.set_title(of_first(f"What takes y {side} {threshold:.6g}", results))
    return True


def inputs(axes: Axes, results: Sequence[Shown]) -> bool:
    """The two inputs that matter most (with one input, it and y), in the tail and as usual."""
    first = results[0]
    if first.tail is None or first.result.record.samples is None:
        return False
    threshold, side, ranking = first.tail
    names = [cause.name for cause in ranking[:2]]
    for samples, colour, label in (
        (first.result.record.samples, "0.7", "as usual"),
        (first.result.tail_samples(threshold, side), first.colour, f"y {side} {threshold:.6g}"),
    ):
        rows = _resampled(samples)
        columns = [samples.x[rows, first.result.names.index(name)] for name in names]
        across, up = [*columns, samples.y[rows]][:2]
        axes.scatter(across, up, s=6, color=colour, alpha=0.6, linewidths=0, label=label)
    axes.set(xlabel=literal(names[0]), ylabel=literal([*names, "y"][1]))
    for name, axis in zip(names, (axes.xaxis, axes.yaxis), strict=False):
        if texts := first.result.record.texts.get(name, ())[:MOST_COLUMNS]:
            axis.set_ticks(range(len(texts)), [*map(literal, texts)])
    axes.set_title(of_first("Inputs in the tail", results))
    axes.legend(markerscale=2)
    return True


def derivatives(axes: Axes, results: Sequence[Shown]) -> bool:
    """Of the tail's log-probability, by each input's mean and std in units of that std."""
    first = results[0]
    if first.tail is None:
        return False
    threshold, side, _ = first.tail
    quantity = "sf" if side == "above" else "cdf"
    try:
        top = first.result.derivatives(quantity, threshold)[:MOST_BARS]
    except OutOfRange:
        return False
    unit = np.array([each.std for each in top]) / getattr(first.result, quantity)(threshold)
    for key, offset, colour in (("mean", -0.2, first.colour), ("std", 0.2, "0.6")):
        value, error = (
            unit * [getattr(each, f"by_{key}{part}") for each in top] for part in ("", "_error")
        )
        places = np.arange(len(top)) + offset
        axes.barh(places, value, 0.4, xerr=Z95 * error, color=colour, label=f"its {key}")
    axes.set_yticks(range(len(top)), [literal(each.name) for each in top])
    axes.invert_yaxis()
    axes.set_xlabel("change of ln P per standard deviation")
    axes.set_title(of_first(f"What changes P(y {side} {threshold:.6g})", results))
    axes.legend()
    return True


def field(axes: Axes, results: Sequence[Shown]) -> bool:
    """The typical form in the tail of the field that matters most; in a body, on a slice."""
    first = results[0]
    if first.tail is None or not first.result.record.fields:
        return False
    threshold, side, ranking = first.tail
    fields = first.result.tail_fields(threshold, side)
    name = next(name for cause in ranking if (name := cause.name.split("[")[0]) in fields)
    found, title = fields[name], f"Typical {literal(name)} with y {side} {threshold:.6g}"
    points, values = found.points, found.typical
    usual = found.field(0 * found.mean_inputs)
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        axes.plot(
            points[order, 0], found.example[order], color="0.7", linewidth=0.7, label="one draw"
        )
        axes.plot(points[order, 0], values[order], color=first.colour, label="typical")
        axes.plot(points[order, 0], usual, ":", color="0.3", label="median")
        axes.set(xlabel="position", ylabel=literal(name))
        axes.legend()
    else:
        rows = np.arange(len(points))
        if points.shape[1] == 3:
            height = points[np.argmax(np.abs(values - usual)), 2]
            gaps = np.abs(points[:, 2] - height)
            rows = np.flatnonzero(gaps <= np.quantile(gaps, len(points) ** (-1 / 3) / 2))
            title += f"\nnear z = {height:.3g}"
        rows = sample_of(rows, MOST_POINTS)
        across, up, size = points[rows, 0], points[rows, 1], DOT_AREA / len(rows)
        dots = axes.scatter(across, up, size, values[rows], marker="s", lw=0, rasterized=True)
        axes.figure.colorbar(dots, cax=axes.inset_axes((1.02, 0, 0.03, 1)))
        axes.set(aspect="equal", xlabel="x", ylabel="y (position)")
        axes.grid(False)
    axes.set_title(of_first(title, results))
    return True


def governing(axes: Axes, results: Sequence[Shown]) -> bool:
    """The responses that are y in the tail: by name if they are few, else along their index."""
    first, samples = results[0], results[0].result.record.samples
    if first.tail is None or samples is None or samples.governing is None:
        return False
    threshold, side, _ = first.tail
    ranking = first.result.governing(threshold, side)
    shares = [response.share for response in ranking]
    if len(ranking) <= MOST_BARS:
        axes.barh(
            range(len(ranking)),
            shares,
            xerr=_bars([(response.share, response.share_interval) for response in ranking]),
            tick_label=[literal(response.name) for response in ranking],
            color=first.colour,
        )
        axes.invert_yaxis()
        axes.set(xlabel="share of the tail", xlim=(0, None))
    else:
        count = len(first.result.response_names)
        each = -(-count // MOST_COLUMNS)
        edges = np.arange(0, count + each, each) - 0.5
        axes.hist(
            [response.index for response in ranking],
            edges.tolist(),
            weights=shares,
            color=first.colour,
        )
        axes.set(xlabel="index of the response", ylabel="share of the tail")
    axes.set_title(of_first(f"What governs y {side} {threshold:.6g}", results))
    return True


def joint(axes: Axes, results: Sequence[Shown]) -> bool:
    """The runs in the plane of the first two outputs whose thresholds were asked together."""
    first = results[0]
    pairs = [pair for pair in first.result.record.joint if first.result.name in pair.outputs]
    if not pairs or first.whole is None:
        return False
    pair = pairs[0]
    across, up = (first.whole.of(name).evaluations.y for name in pair.outputs)
    axes.scatter(across, up, s=8, color=first.colour, alpha=0.7, linewidths=0, label="runs")
    for line, threshold in zip((axes.axvline, axes.axhline), pair.thresholds, strict=True):
        line(threshold, color="0.35", linewidth=0.8, linestyle=":")
    limits = axes.get_xlim(), axes.get_ylim()
    right, top = (ends[side == "above"] for ends, side in zip(limits, pair.sides, strict=True))
    corner = (pair.thresholds[0], right), pair.thresholds[1], top
    axes.fill_between(*corner, color="C3", alpha=0.15, linewidth=0, label="both beyond")
    axes.set(xlim=limits[0], ylim=limits[1])
    axes.set(xlabel=literal(pair.outputs[0]), ylabel=literal(pair.outputs[1]))
    found = plus_minus(pair.probability, pair.error) if pair.probability else f"< {pair.error:.2g}"
    axes.set_title(of_first(f"Both beyond: {found}", results))
    axes.legend()
    return True


def _resampled(samples: Samples) -> np.ndarray:
    """Rows picked in proportion to their weights, so that equal dots show the law."""
    total = np.cumsum(samples.weight)
    return np.searchsorted(total, total[-1] * (np.arange(DOTS) + 0.5) / DOTS)


def of_first(title: str, results: Sequence[Shown]) -> str:
    return title if len(results) == 1 else f"{title}\n{results[0].label}"


PANELS: dict[str, Callable[[Axes, Sequence[Shown]], bool]] = {
    panel.__name__: panel
    for panel in (
        *(pdf, exceedance, histograms, audit),
        *(causes, inputs, derivatives, field, governing, joint),
    )
}
