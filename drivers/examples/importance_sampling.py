"""Check a result's upper quantile, or its design, by importance sampling on the true simulator.

python drivers/examples/importance_sampling.py STUDY.toml RESULT.h5 [--runs N]

Only that answer and its error come from hpcmmc. This script reads the study, fills the deck and
runs the program by itself, finds the design points from each input's two ends, and samples unit
normals about them. It knows the few keys that the worked examples use. The exit status is 1 if the
two disagree.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy import special, stats

import hpcmmc

MOST_ERRORS = 3.5  # standard errors by which the two may differ
DIFFERENCE = 0.05  # step of the gradient, in standard deviations: y is printed with few digits


class Simulator:
    """y at rows of standard normal scores."""

    def __init__(self, path, design):
        study = tomllib.loads(path.read_text())
        self.model, output = study["model"], study["output"]
        self.tail = output["target" if design else "tail"]
        self.largest = output.get("of") == "max_abs"
        self.fixed = self.model.get("parameters", {}) | design
        self.laws = {k: law(**entry) for k, entry in study["inputs"].items() if k not in design}
        self.decks = {
            made: (path.parent / name).read_text() for made, name in self.model["templates"].items()
        }
        self.runs = 0

    def __call__(self, z):
        self.runs += len(z)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return np.array(list(pool.map(self.run, z)))

    def run(self, z):
        values = {
            name: float((law.isf if score > 0 else law.ppf)(special.ndtr(-abs(score))))
            for (name, law), score in zip(self.laws.items(), z, strict=True)
        }
        with tempfile.TemporaryDirectory() as folder:
            for name, deck in self.decks.items():
                Path(folder, name).write_text(deck.format(**values, **self.fixed))
            text = subprocess.run(
                self.model["command"], cwd=folder, capture_output=True, text=True, check=True
            ).stdout
            if "output" in self.model:
                text = Path(folder, self.model["output"]).read_text()
        found = np.array(re.findall(self.model["pattern"], text, re.MULTILINE), float)
        return np.abs(found).max() if self.largest else found[-1]


def law(distribution, mean, std):
    scale = std * np.sqrt(6) / np.pi
    gumbel = stats.gumbel_r(mean - np.euler_gamma * scale, scale)
    return {"normal": stats.norm(mean, std), "gumbel": gumbel}[distribution]


def design_point(simulator, threshold, z, furthest):
    """The Hasofer-Lind iteration from z; None if it does not settle within `furthest`."""
    for _ in range(20):
        y = simulator(z + DIFFERENCE * np.vstack([np.zeros_like(z), np.eye(len(z))]))
        slope = (y[1:] - y[0]) / DIFFERENCE
        target = slope * (slope @ z + threshold - y[0]) / (slope @ slope)
        if np.linalg.norm(target - z) < 0.05:
            return target
        z = target * min(1, furthest / np.linalg.norm(target))
    return None


def design_points(simulator, threshold):
    radius, axes = -special.ndtri(simulator.tail), np.eye(len(simulator.laws))
    points = []
    for start in 0.8 * radius * np.vstack([axes, -axes]):
        point = design_point(simulator, threshold, start, radius + 1)
        if point is not None and all(np.linalg.norm(point - known) > 0.5 for known in points):
            points.append(point)
    return np.array(points)


def exceedance(simulator, threshold, centres, runs, rng):
    """P(y > threshold) and its standard error."""
    shares = np.sqrt(special.ndtr(-np.linalg.norm(centres, axis=1)))
    shares /= shares.sum()
    z = rng.choice(centres, runs, p=shares) + rng.standard_normal((runs, centres.shape[1]))
    ratio = np.exp(z @ centres.T - (centres**2).sum(axis=1) / 2) @ shares
    terms = (simulator(z) > threshold) / ratio
    return terms.mean(), stats.sem(terms)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("result", type=Path)
    parser.add_argument("--runs", type=int, default=2000)
    arguments = parser.parse_args()
    result = hpcmmc.load(arguments.result)
    design = dict.fromkeys(result.designs, result.design.value) if result.design else {}
    simulator = Simulator(arguments.study, design)
    answer = result.design if design else result.with_error.isf(simulator.tail)
    threshold = result.record.thresholds[0] if design else answer.value
    ours = (result.given(**design) if design else result).with_error.sf(threshold)
    centres = design_points(simulator, threshold)
    rng = np.random.default_rng(1)
    value, error = exceedance(simulator, threshold, centres, arguments.runs, rng)
    score = (value - ours.value) / np.hypot(error, ours.error)
    print(f"The answer is {answer}, and there are {len(centres)} design point(s). Its tail:")
    print(f"hpcmmc:              {ours} from {result.true_evaluations} runs")
    print(f"importance sampling: {value:.3e} +- {error:.2g} from {simulator.runs} runs")
    print(f"They differ by {score:.1f} standard errors.")
    return int(not abs(score) < MOST_ERRORS)


if __name__ == "__main__":
    sys.exit(main())
