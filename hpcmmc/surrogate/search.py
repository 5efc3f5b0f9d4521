"""The search for a surrogate of y alone.

Each kind finds its likeliest view and structure. The runs that each leaves out then choose among
them: see `misfit.py`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hpcmmc.support.tasks import each
from hpcmmc.surrogate.batches import evenly
from hpcmmc.surrogate.kinds import envelope, piecewise, robust
from hpcmmc.surrogate.kinds.constant import Constant
from hpcmmc.surrogate.kinds.index import regressor as index
from hpcmmc.surrogate.kinds.max_min import regressor as max_min
from hpcmmc.surrogate.kinds.smooth import Smooth
from hpcmmc.surrogate.kriging.kernel import Kernel, tune
from hpcmmc.surrogate.misfit import least_misfit
from hpcmmc.surrogate.model import Surrogate
from hpcmmc.surrogate.regressor import Observations
from hpcmmc.surrogate.rivals import Rival, fitted, guesses_of
from hpcmmc.surrogate.space import Space
from hpcmmc.surrogate.transforms import Warp, candidate_warps
from hpcmmc.tuning import TUNING

# Of one smooth process.
RIVALS = (envelope.guesses, max_min.guesses, piecewise.guesses, index.guesses, robust.guesses)

View = tuple[Surrogate, Smooth]  # with the smooth process that it holds


def search(
    incumbent: Surrogate,
    space: Space,
    z: np.ndarray,
    y: np.ndarray,
    rng: np.random.Generator,
    surprised: bool,
) -> Surrogate:
    """Of the main region, whose runs are z and y. `incumbent` may be unfitted."""
    # With both ends of y, or a transform might be chosen that is not defined there.
    rows = np.union1d(evenly(len(y), TUNING.search_runs), [y.argmin(), y.argmax()])
    some_z = z[rows]
    some_y = y[rows]
    few = len(y) <= TUNING.search_runs
    many = len(y) > TUNING.screen_runs
    # Other structures and views cost most of a search. Among many runs they are tried less often.
    rivalled = incumbent.rivalled
    growth = 1 if len(y) <= TUNING.screen_runs / 2 else TUNING.search_growth**2
    due = surprised or len(y) >= growth * rivalled
    views = _own_view(incumbent, space, some_z, some_y) if many and not due else []
    views = views or ranked_views(incumbent, space, some_z, some_y)
    best, first = views[0]
    smooth = first.improved(best.runs(space, some_z, some_y), rng)
    best = replace(best, regressor=smooth)

    kept = [] if incumbent.regressor.is_smooth else [incumbent]
    trials = kept * few
    if due and not smooth.is_exact:
        unwarped = [(view, own) for view, own in views[1:] if view.warp.kind == "same"]
        trials += _rivals([(best, smooth), *unwarped], space, some_z, some_y, rng)
        rivalled = len(y)
    hopeless = best.score(some_y) - envelope.hopeless_lag(len(some_y))
    trials = sorted(trials, key=lambda trial: -trial.score(some_y))[: TUNING.finalists]
    finalists = [best]
    for trial in trials:
        if trial.score(some_y) > hopeless:
            trial = _in_best_view(trial, [view for view, _ in views], space, some_z, some_y)
            improved = trial.regressor.improved(trial.runs(space, some_z, some_y), rng)
            finalists.append(replace(trial, regressor=improved))

    if not few:
        finalists = [
            replace(trial, regressor=trial.regressor.on_all(trial.runs(space, z, y), rng))
            for trial in finalists
        ]
    whole = finalists[0]
    if local := whole.regressor.localised(whole.runs(space, z, y)):
        finalists.append(replace(whole, regressor=local))
    best = least_misfit(finalists + kept, space, z, y)
    return replace(best, kernel=smooth.kernel, rivalled=rivalled)


def _rivals(
    views: list[View], space: Space, z: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> list[Surrogate]:
    """The likeliest structure that each of the rivals finds, if it finds any.

    Among many runs the first view shows them all but a jump, which spoils the ranking of views.
    """
    in_others = RIVALS if len(y) <= TUNING.all_views_runs else (piecewise.guesses,)
    searches = [
        (rival, view, guess)
        for place, (view, smooth) in enumerate(views)
        for rival in (in_others if place else RIVALS)
        for guess in guesses_of([rival], view.runs(space, z, y), smooth, rng)
    ]
    found: dict[Rival, list[Surrogate]] = {}
    for (rival, view, _), fits in zip(searches, fitted([s[2] for s in searches]), strict=True):
        found.setdefault(rival, []).extend(replace(view, regressor=fit) for fit in fits)
    return [max(own, key=lambda trial: trial.score(y)) for own in found.values() if own]


def _in_best_view(
    found: Surrogate, views: list[Surrogate], space: Space, z: np.ndarray, y: np.ndarray
) -> Surrogate:
    if (refit := found.regressor.refit) is None:
        return found
    views = [
        view
        for view in views
        if (view.warp.kind == "same" or view.warp.origin == 0)
        and (view.physical, view.warp.kind) != (found.physical, found.warp.kind)
    ][: TUNING.finalists]
    fits = each([partial(refit, view.runs(space, z, y)) for view in views])
    trials = (replace(view, regressor=fit) for view, fit in zip(views, fits, strict=True))
    return max([found, *trials], key=lambda trial: trial.score(y))


def ranked_views(incumbent: Surrogate, space: Space, z: np.ndarray, y: np.ndarray) -> list[View]:
    """One smooth process in each view, roughly tuned, the likeliest first."""
    start = Kernel.start(z.shape[1])
    if incumbent.kernel and len(y) > TUNING.screen_runs / 2:
        variances = np.append(start.log_variances[:4], incumbent.kernel.log_variances[4])
        start = replace(incumbent.kernel, stretch=start.stretch)
        start = replace(start, log_variances=np.maximum(variances, TUNING.start_variances[4]))

    def screened(choices: list[tuple[bool, Warp]]) -> list[View]:
        views = [Surrogate(*choice, Constant(0.0), incumbent.partition) for choice in choices]
        found = each([partial(_roughly_tuned, start, view.runs(space, z, y)) for view in views])
        return [(replace(view, regressor=fit), fit) for view, fit in zip(views, found, strict=True)]

    warps = candidate_warps(y, limits=incumbent.limits)
    coordinates = (False, True) if len(space.table) else (False,)
    views = screened([(physical, warp) for physical in coordinates for warp in warps[:2]])
    best = max(views, key=lambda pair: pair[0].score(y))[0]
    if not best.regressor.is_exact:
        views += screened([(best.physical, warp) for warp in warps[2:]])
    return sorted(views + _own_view(incumbent, space, z, y), key=lambda pair: -pair[0].score(y))


def _roughly_tuned(start: Kernel, runs: Observations) -> Smooth:
    data = [runs.thinned(max(TUNING.screen_runs, 3 * runs.u.shape[1])).exact]
    return Smooth.fit(tune(start, data, TUNING.tuning_steps)[0], runs)


def _own_view(incumbent: Surrogate, space: Space, z: np.ndarray, y: np.ndarray) -> list[View]:
    """That of a smooth incumbent, with its kernel: the tuning goes on from there."""
    if (kernel := incumbent.regressor.single_kernel) is None:
        return []
    smooth = Smooth.fit(kernel, incumbent.runs(space, z, y))
    return [(replace(incumbent, regressor=smooth), smooth)]
