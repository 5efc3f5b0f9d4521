"""The whole surrogate of y = g(z): a view, a structure in that view, atoms, and where runs fail."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from hpcmmc.atoms import repeats
from hpcmmc.surrogate import structure
from hpcmmc.surrogate.classifier import Constant, Piecewise, classify
from hpcmmc.surrogate.envelope import Envelope, fit_envelope
from hpcmmc.surrogate.kernel import Kernel, tune
from hpcmmc.surrogate.process import GaussianProcess, Inflation, Node, Observations
from hpcmmc.surrogate.rounding import Rounding
from hpcmmc.surrogate.transforms import Space, Warp, candidate_warps
from hpcmmc.tuning import TUNING

NO_LIMITS = (-np.inf, np.inf)


@dataclass(frozen=True)
class Surrogate:
    """Its y runs on smoothly past `limits`, where the model's own y stops in an atom."""

    physical: bool
    warp: Warp
    node: Node
    limits: tuple[float, float] = NO_LIMITS
    # Regions, each where its classifier is positive, that have one y: NaN for failure, or a dummy.
    regions: tuple[tuple[float, GaussianProcess], ...] = ()
    rounding: Rounding | None = None
    searched: int = 0  # the number of runs when the structure was chosen
    kernel: Kernel | None = None  # the best single kernel then: the next search starts from it

    @property
    def is_fitted(self) -> bool:
        return not np.isnan(self.warp.origin)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.node, Constant)

    def mean(self, space: Space, z: np.ndarray, rounded: bool = False) -> np.ndarray:
        """y at each row of z, `rounded` as the model's is; NaN where it is expected to fail."""
        u = space.coordinates(z, self.physical)
        y = self.warp.backward(self.node.mean(u))
        if rounded and self.rounding:
            y = self.rounding(y)
        for value, classifier in self.regions:
            y[classifier.mean(u) > 0] = value
        return y

    def draws(
        self,
        space: Space,
        z: np.ndarray,
        rng: np.random.Generator,
        pairs: int,
        inflation: Inflation = 1.0,
        bias: np.ndarray | None = None,
    ) -> np.ndarray:
        """Posterior draws of y, as `Node.draws` arranges them.

        `bias` (pairs, n) shifts each pair by that many of each point's own standard deviations.
        """
        u = space.coordinates(z, self.physical)
        t = self.node.draws(u, rng, pairs, inflation)
        if bias is not None:
            # Rounding passes for noise, but is copied and so is no error.
            some = (t[:64:2] + t[1:64:2]) / 2 if self.rounding else t[:64]
            t += np.repeat(bias * some.std(axis=0), 2, axis=0)
        y = self.warp.backward(t)
        for value, classifier in self.regions:
            y[classifier.draws(u, rng, pairs, 1.0) > 0] = value
        return y

    def std(self, space: Space, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of y outside the regions, from quantiles of draws: a transform may skew them wildly."""
        draws = replace(self, regions=()).draws(space, z, rng, 200, 1.0)
        return np.subtract(*np.quantile(draws, ndtr([1.5, -1.5]), axis=0)) / 3

    def slopes(self, space: Space, z: np.ndarray) -> np.ndarray:
        """The gradient of the fitted function at each row of z."""
        count, d = z.shape
        probes = (z[:, None] + 1e-3 * np.vstack([np.zeros(d), np.eye(d)])).reshape(-1, d)
        t = self.node.mean(space.coordinates(probes, self.physical)).reshape(count, d + 1)
        return (t[:, 1:] - t[:, :1]) / 1e-3

    def runs(self, space: Space, z: np.ndarray, y: np.ndarray) -> Observations:
        side = (y >= self.limits[1]).astype(np.int64) - (y <= self.limits[0])
        return Observations(space.coordinates(z, self.physical), self.warp.forward(y), side)

    def score(self, y: np.ndarray) -> float:
        exact = y[(y > self.limits[0]) & (y < self.limits[1])]
        penalty = TUNING.warp_penalty * (self.warp.kind != "same")
        return self.node.score + self.warp.log_slope(exact) - penalty


UNFITTED = Surrogate(False, Warp("same", np.nan, 1.0), Constant(0.0))


def learn(
    old: Surrogate,
    space: Space,
    z: np.ndarray,
    y: np.ndarray,
    rng: np.random.Generator,
    surprised: bool = False,
) -> Surrogate:
    """A surrogate of all runs (z, y), of which `old` knew the first. At least one y is not NaN."""
    dummies = _dummies(z, y)
    if dummies != [value for value, _ in old.regions if not np.isnan(value)]:
        old = UNFITTED
    regions = [*((value, y == value) for value in dummies), (np.nan, np.isnan(y))]
    good = ~np.any([inside for _, inside in regions], axis=0)
    good_z, good_y = z[good], y[good]
    limits, stuck = _atoms(good_z, good_y)
    if np.ptp(good_y) == 0:
        new = Surrogate(False, Warp("same", float(good_y[0]), 1.0), Constant(0.0))
    elif old.is_constant:
        new = _search(None, space, good_z, good_y, limits, stuck, rng)
    else:
        valid = old.limits == limits and old.warp.covers(good_y)
        valid = valid and _is_stuck(old) == (stuck is not None)
        if valid:
            old = replace(
                old, node=structure.update(old.node, old.runs(space, good_z, good_y), rng)
            )
        grown = len(good_y) >= TUNING.search_growth * old.searched
        due = surprised or (grown and not structure.is_exact(old.node))
        new = old
        if due or not valid:
            new = _search(old if valid else None, space, good_z, good_y, limits, stuck, rng)
    u = space.coordinates(z, new.physical)
    classified = tuple((value, classify(u, inside)) for value, inside in regions if inside.any())
    return replace(new, regions=classified, rounding=Rounding.of(good_y))


def _dummies(z: np.ndarray, y: np.ndarray) -> list[float]:
    """The few lowest or highest y that stand so far from the rest that no fit could hold both."""
    values, counts = repeats(z, y)
    least = np.where(counts > 1, TUNING.dummy_gap, TUNING.lone_dummy_gap)
    for low, high in sorted(np.ndindex((TUNING.most_dummies + 1,) * 2), key=sum)[::-1]:
        rest, ends = values[low : len(values) - high], np.r_[:low, -high:0]
        if len(values) >= low + high + 4:
            gaps = np.abs(values[ends] - values[ends].clip(rest[0], rest[-1]))
            if np.all(gaps / least[ends] > np.ptp(rest)):
                return values[ends].tolist()
    return []


def _is_stuck(surrogate: Surrogate) -> bool:
    return isinstance(surrogate.node, Piecewise) and isinstance(surrogate.node.inside, Constant)


def _atoms(z: np.ndarray, y: np.ndarray) -> tuple[tuple[float, float], float | None]:
    """Values that different inputs gave exactly: at the ends, and one in between.

    Where many values repeat, y was rounded, and only a far commoner value is an atom.
    """
    values, counts = repeats(z, y)
    inner = np.sort(counts[1:-1])
    usual = inner[-2] if len(inner) > 1 else 1
    commoner = max(TUNING.rounded_atom[0] * usual, len(y) / TUNING.rounded_atom[1])
    atom = counts >= (commoner if usual > 1 or Rounding.of(y) else 2)
    low = float(values[0]) if atom[0] else -np.inf
    high = float(values[-1]) if atom[-1] else np.inf
    if len(values) == 2:  # a yes-or-no model has no smooth part to run on
        return NO_LIMITS, float(values[np.argmax(counts)])
    between = np.flatnonzero(atom[1:-1] & (counts[1:-1] >= 3)) + 1
    return (low, high), float(values[between[0]]) if len(between) else None


def _search(
    incumbent: Surrogate | None,
    space: Space,
    z: np.ndarray,
    y: np.ndarray,
    limits: tuple[float, float],
    stuck: float | None,
    rng: np.random.Generator,
) -> Surrogate:
    """Choose the view and the structure by evidence."""
    if stuck is not None:
        return _with_atom(space, z, y, limits, stuck, rng)
    rows = np.linspace(0, len(y) - 1, min(len(y), TUNING.search_runs)).astype(int)
    some_z, some_y = z[rows], y[rows]
    views = _ranked_views(incumbent, space, some_z, some_y, limits, candidate_warps(y))
    best, first = views[0]
    plain = structure.improve_process(first, best.runs(space, some_z, some_y))
    best = replace(best, node=plain)
    trials = [best]
    unwarped = [(view, node) for view, node in views[1:] if view.warp.kind == "same"]
    for view, process in [] if structure.is_exact(plain) else [(best, plain), *unwarped]:
        runs = view.runs(space, some_z, some_y)
        found = structure.rivals(runs, process, rng, jumps=view.warp.kind == "same")
        trials += [replace(view, node=node) for node in found]
    rival = max(trials[1:], key=lambda trial: trial.score(some_y), default=best)
    few = len(y) <= TUNING.search_runs
    if incumbent and few and not isinstance(incumbent.node, GaussianProcess):
        rival = max(rival, incumbent, key=lambda trial: trial.score(y))
    hopeless = best.score(some_y) - TUNING.hopeless_lag * len(some_y)
    if rival is not best and rival.score(some_y) > hopeless:
        rival = _in_best_view(rival, [view for view, _ in views], space, some_z, some_y)
        node = structure.improve(rival.node, rival.runs(space, some_z, some_y), rng)
        best = max(best, replace(rival, node=node), key=lambda trial: trial.score(some_y))
    if len(y) > TUNING.search_runs:
        node = structure.condition_on_all(best.node, best.runs(space, z, y), rng)
        best = replace(best, node=node)
        if incumbent is not None and len(y) <= 2 * TUNING.search_runs:
            best = max(best, incumbent, key=lambda trial: trial.score(y))
    return replace(best, searched=len(y), kernel=plain.kernel)


def _in_best_view(
    found: Surrogate, views: list[Surrogate], space: Space, z: np.ndarray, y: np.ndarray
) -> Surrogate:
    """Modes that are told apart may be simplest in another view than the whole model is."""
    node, trials = found.node, [found]
    if isinstance(node, Envelope) and not structure.is_exact(node):
        start = Kernel.start(z.shape[1])
        for view in views:
            if view.warp.kind == "same" or view.warp.origin == 0:
                modes = fit_envelope(view.runs(space, z, y), node.sign, node.owner, start, np.inf)
                trials.append(replace(view, node=modes))
    return max(trials, key=lambda trial: trial.score(y))


def _ranked_views(
    incumbent: Surrogate | None,
    space: Space,
    z: np.ndarray,
    y: np.ndarray,
    limits: tuple[float, float],
    warps: list[Warp],
) -> list[tuple[Surrogate, GaussianProcess]]:
    """One smooth process in each view, roughly tuned, the likeliest first."""

    def fitted(physical: bool, warp: Warp) -> tuple[Surrogate, GaussianProcess]:
        view = Surrogate(physical, warp, Constant(0.0), limits)
        runs = view.runs(space, z, y)
        start = Kernel.start(z.shape[1])
        if incumbent and incumbent.kernel and len(y) > TUNING.screen_runs / 2:
            start = replace(
                start, log_rates=incumbent.kernel.log_rates, smoothness=incumbent.kernel.smoothness
            )
        data = [runs.thinned(max(TUNING.screen_runs, 3 * z.shape[1])).exact]
        process = GaussianProcess.fit(tune(start, data, TUNING.tuning_steps)[0], runs)
        return replace(view, node=process), process

    kinds = (False, True) if len(space.table) else (False,)
    views = [fitted(physical, warp) for physical in kinds for warp in warps[:2]]
    best = max(views, key=lambda pair: pair[0].score(y))[0]
    if not structure.is_exact(best.node):
        views += [fitted(best.physical, warp) for warp in warps[2:]]
    return sorted(views, key=lambda pair: -pair[0].score(y))


def _with_atom(
    space: Space,
    z: np.ndarray,
    y: np.ndarray,
    limits: tuple[float, float],
    stuck: float,
    rng: np.random.Generator,
) -> Surrogate:
    """y is `stuck` in one region, and a function of its own elsewhere."""
    labels = y == stuck
    view = Surrogate(False, Warp("same", stuck, float(np.ptp(y))), Constant(0.0), limits)
    runs = view.runs(space, z, y)
    rest = runs.take(~labels)
    outside: Node = Constant(float(rest.t[0]))
    if np.ptp(rest.t) > 0 or len(rest.t) == 1:
        outside = structure.search(rest, Kernel.start(z.shape[1]), rng)
    piecewise = Piecewise(classify(runs.u, labels), Constant(0.0), outside, labels)
    return replace(view, node=piecewise, searched=len(y))
