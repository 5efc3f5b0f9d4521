"""docs/tutorial.md, followed to the letter."""

import numpy as np
import pages
from harness import assert_right
from scipy import stats

import hpcmmc

PAGE = "tutorial.md"


def hotter_than(temperatures):
    """The power enters linearly, so only the other two inputs need a quadrature."""
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    variance = np.log1p(0.15**2)
    k, h = 200 + 10 * scores[:, None], 50 * np.exp(np.sqrt(variance) * scores - variance / 2)
    decay = np.sqrt(4 * h / (k * 0.005))
    conductance = k * np.pi * 0.0025**2 * decay * np.tanh(0.05 * decay)
    chances = stats.norm(1.5, 0.1).sf(np.multiply.outer(temperatures - 20, conductance))
    return chances @ weights @ weights / weights.sum() ** 2


def follow(folder, env):
    printed = pages.follow(PAGE, folder, env).printed
    result = hpcmmc.load(folder / "fin.h5")
    assert_right(result, -np.diff(hotter_than(result.edges)), within=0.05, runs=60)
    page = (pages.DOCS / PAGE).read_text("utf-8")
    assert f"near {hotter_than(np.array(110.0)):.1e}".replace("e-0", "e-") in page
    assert "What if inputs.h.mean=55" in printed and "Warning" not in printed
    assert not list(folder.glob("*.runs"))
    assert (folder / "fin.png").read_bytes().startswith(b"\x89PNG")
