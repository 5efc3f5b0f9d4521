"""The figures of the paper's section 4."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing

import numpy as np
from cases import CASES, DEFAULTS, SHOWN
from matplotlib.figure import Figure
from mpi4py import MPI
from tables import Results, bin_errors, exact

from hpcmmc import Result
from hpcmmc.problems import PROBLEMS
from hpcmmc.problems.karhunen_loeve import KarhunenLoeve
from hpcmmc.problems.poisson import Poisson

STYLES = {
    "mc": {"color": "0.35", "marker": "o", "markersize": 4, "fillstyle": "none", "linestyle": ""},
    "mmc": {"color": "#0072b2", "linestyle": "--"},
    "gp-mmc-2016": {"color": "#d55e00"},
    "gp-mmc": {"color": "#009e73", "linestyle": "-."},
}
TITLES = {"two_centres": "Example 1", "beam": "Example 2", "poisson": "Example 3"}
PDE = PROBLEMS["poisson"].parameters


def all_figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """Each figure for which there are results, with its name."""
    if "two_centres-mmc" in results:
        yield "histograms", histograms(results["two_centres-mmc"])
    for problem in SHOWN:
        names = [name for name in (*SHOWN[problem], DEFAULTS[problem].name) if name in results]
        if names:
            yield problem, densities(problem, {name: results[name] for name in names})
    yield "cantilever", cantilever()
    yield "eigenvalues", eigenvalues()
    if any(CASES[name].problem == "poisson" for name in results):
        yield "field", field()


def histograms(result: Result) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    history = result.record.history
    for axes, index in zip(figure.subplots(1, 3), (0, 1, len(history) - 1), strict=True):
        iteration = history[index]
        axes.stairs(iteration.counts[1:-2], iteration.edges, fill=True, color="#0072b2")
        axes.set(title=f"MMC, iteration {index + 1}", xlabel="y")
    figure.axes[0].set_ylabel("samples in the bin")
    return figure


def densities(problem: str, results: Results) -> Figure:
    figure = Figure(figsize=(7, 6.4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    edges = PROBLEMS[problem].edges
    centres, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
    peak = exact(problem).argmax() / len(centres)
    corner = (0.08, 0.58) if peak > 0.8 else (max(peak - 0.15, 0.1), 0.1)  # clear of the curve
    inset = top.inset_axes((*corner, 0.3, 0.36))
    inset.tick_params(labelsize=7)
    for axes in (top, inset):
        axes.plot(centres, exact(problem) / widths, color="0.85", linewidth=5, label="exact")
    for name, result in results.items():
        style = STYLES[CASES[name].method]
        label = f"{CASES[name].label}: {result.true_evaluations:,} runs"
        density = np.where(result.probability > 0, result.probability / widths, np.nan)
        top.plot(centres, density, label=label, **style)
        inset.plot(centres, density, **style | {"markersize": 2, "linewidth": 1})
        bottom.plot(centres, bin_errors(problem, result), **style)
    top.set(yscale="log", ylabel="probability density", title=TITLES[problem])
    bottom.set(xlabel="y", ylabel="|estimate / exact − 1|", ylim=(0, None))
    figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def cantilever() -> Figure:
    figure = Figure(figsize=(7, 1.9), layout="constrained")
    axes = figure.subplots()
    axes.set(aspect=1, xlim=(-0.6, 13.4), ylim=(-1.3, 2.3))
    axes.set_axis_off()
    axes.bar(-0.25, 2.6, 0.5, -0.8, color="white", edgecolor="black", hatch="///")
    axes.bar([4, 11], 1, [8, 1], color="0.85", edgecolor="black")
    arrows = [
        ("L", (0, -0.4), (8, -0.4), (4, -0.85), "<->"),
        ("w", (10.5, -0.4), (11.5, -0.4), (11, -0.85), "<->"),
        ("t", (10.1, 0), (10.1, 1), (9.75, 0.5), "<->"),
        ("Y", (7.95, 2.1), (7.95, 1), (8.3, 1.7), "->"),
        ("Y", (11, 2.1), (11, 1), (11.35, 1.7), "->"),
        ("X", (12.7, 0.5), (11.5, 0.5), (12.3, 0.9), "->"),
    ]
    for name, start, end, place, heads in arrows:
        axes.annotate("", end, start, arrowprops={"arrowstyle": heads, "shrinkA": 0, "shrinkB": 0})
        axes.text(*place, f"${name}$", ha="center", va="center", size=12)
    return figure


def eigenvalues() -> Figure:
    figure = Figure(figsize=(4.5, 3), layout="constrained")
    values = KarhunenLoeve(PDE["modes"], PDE["correlation_length"]).eigenvalues
    modes = np.arange(1, len(values) + 1)
    axes = figure.subplots()
    axes.semilogy(modes, values, "o-", color="#0072b2")
    axes.set(xlabel="Karhunen-Loève mode", ylabel="eigenvalue", xticks=modes)
    return figure


def field() -> Figure:
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    nodes = np.linspace(0, 1, PDE["cells"] + 1)
    x = np.random.default_rng(1).standard_normal(PDE["modes"])
    with closing(Poisson(MPI.COMM_SELF, **PDE)) as solver:
        solver(x)
        coefficient = np.exp(solver.expansion.field(x, nodes, nodes))
        panels = {"a drawn coefficient a": coefficient, "its solution u": solver.solution()}
    for axes, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        figure.colorbar(axes.contourf(nodes, nodes, values, 16))
        axes.set(title=title, aspect=1)
    return figure
