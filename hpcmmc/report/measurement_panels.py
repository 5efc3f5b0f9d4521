"""The panels of data and of a posterior. Each is as those of `panels.py`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from hpcmmc.laws.measured import as_exact, measured_laws
from hpcmmc.laws.variable import as_entry, read_variables
from hpcmmc.report.panels import Shown, literal, of_first

SCORES = np.linspace(-4, 4, 161)
MOST_INPUTS = 4
BINS = 60


def data(axes: Axes, results: Sequence[Shown]) -> bool:
    """A probability plot for each input with data, on a scale of its values' own deviation."""
    laws = [*measured_laws(results[0].result.record.study.get("inputs")).items()][:MOST_INPUTS]
    for number, (name, law) in enumerate(laws):
        x, colour = np.sort(law["data"]), f"C{number}"
        centre, unit = (x.mean(), x.std()) if laws[1:] else (0, 1)
        blom = ndtri((np.arange(len(x)) + 5 / 8) / (len(x) + 1 / 4))
        axes.plot((x - centre) / unit, blom, "o", color=colour, markersize=4, label=literal(name))
        for entry, style in ((as_entry(law), "-"), (as_exact(as_entry(law)), "--")):
            marginal = read_variables(name, entry)[0].marginal
            assert marginal
            axes.plot((marginal.value(SCORES) - centre) / unit, SCORES, style, color=colour)
        reach = (np.array([2 * x[0] - x[-1], 2 * x[-1] - x[0]]) - centre) / unit
        axes.set_xlim(*((-6, 6) if laws[1:] else reach))
    if laws:
        axes.plot([], [], "-", color="0.3", label="predictive law")
        axes.plot([], [], "--", color="0.3", label="fitted law")
        label = "deviations from the values' mean" if laws[1:] else literal(laws[0][0])
        axes.set(xlabel=label, ylabel="normal score", title=of_first("Probability plot", results))
        axes.legend()
    return bool(laws)


def posterior(axes: Axes, results: Sequence[Shown]) -> bool:
    """The inputs that the observations move most, on the scale of their prior."""
    record = results[0].result.record
    if not record.study.get("observation") or (samples := record.samples) is None:
        return False
    ends = np.abs(samples.z[samples.weight > samples.weight.mean() / 10]).max()
    edges = np.linspace(-1, 1, BINS + 1) * max(SCORES[-1], ends)
    densities = [
        np.histogram(w, edges, weights=samples.weight, density=True)[0] for w in samples.z.T
    ]
    prior = np.exp(-((edges[1:] + edges[:-1]) ** 2) / 8) / np.sqrt(2 * np.pi)
    for column in np.argsort(-np.abs(densities - prior).sum(axis=1))[:MOST_INPUTS]:
        axes.stairs(
            densities[column], edges, linewidth=1.3, label=literal(record.random_names[column])
        )
    if not record.study.get("log_density"):  # whose scores are only standardised
        axes.stairs(prior, edges, fill=True, color="0.85", label="each one's prior", zorder=0)
    title = of_first("Inputs, given the observations", results)
    axes.set(xlabel="normal score under the prior", ylabel="density", title=title)
    axes.legend()
    return True
