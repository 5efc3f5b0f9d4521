"""The cheap model's part in a study: how many runs it gets, and what is learned from them."""

from __future__ import annotations

import numpy as np

from hpcmmc.methods import guides
from hpcmmc.methods.context import Context
from hpcmmc.methods.runs import RunTable
from hpcmmc.methods.state import State
from hpcmmc.surrogate.corrected import Cheap, Corrected
from hpcmmc.surrogate.responses import Responses
from hpcmmc.surrogate.search import learn
from hpcmmc.surrogate.transforms import Space
from hpcmmc.tuning import TUNING

PAIRED, RANDOM = "shared", "refine"  # the roles of its runs: beside a fine one, or on its own


def cost(context: Context) -> float:
    """Of one of its runs. A measured one is rounded, so that a study can repeat its choices."""
    cheap, pool = context.study.cheap, context.cheap_pool
    assert cheap and pool
    if cheap.cost:
        return cheap.cost
    fine = context.pool.usual_seconds
    return float(2 ** np.round(np.log2(pool.usual_seconds / fine))) if fine > 0 else 1.0


def _allowed(context: Context, state: State, share: float) -> int:
    """How many more runs cost no more than this `share` of the fine ones."""
    assert context.cheap_pool and state.cheap is not None
    by_cost = share * len(state.runs) / np.nan_to_num(cost(context), nan=1.0)
    by_size = TUNING.most_cheap_numbers / context.cheap_pool.layout.no_runs().shape[1]
    return max(int(min(by_cost, by_size, TUNING.most_cheap_runs)) - len(state.cheap), 0)


def due_runs(context: Context, state: State, table: RunTable) -> RunTable:
    """Those to make before the fine runs are learned: one beside each, and then a first design."""
    fine, have = state.runs.made[-TUNING.most_runs :], {row.tobytes() for row in table.x}
    fine = fine[np.array([row.tobytes() not in have for row in fine.x], bool)]
    useful = guides.follows_cheap(context, state)
    if not (useful and _is_in_use(state)):  # only enough to notice if it comes to be of use
        first = TUNING.guided_design - len(table)
        fine = fine[: max(_allowed(context, state, TUNING.cheap_shares[0]), first)]
    if len(fine) or not useful or table.have_role(RANDOM).any():
        return RunTable.of(fine.z, fine.x, PAIRED)
    assert context.study.cheap
    size = TUNING.cheap_design + 2 * context.inputs.dimension * (
        not context.study.cheap.spec.gradient
    )
    size = min(size, _allowed(context, state, TUNING.cheap_shares[1]))
    return context.drawn(context.rng(state, 15), size, RANDOM)


def _is_in_use(state: State) -> bool:
    surrogate = state.learning.surrogate
    return isinstance(surrogate.node, Corrected) or not surrogate.is_fitted


def random_count(context: Context, state: State) -> int:
    """How many to draw beside the next wave. For the least error at a given cost, the runs of
    each model go as the scale of the residual that they measure, over the root of their cost.
    """
    law = state.learning.residuals[-1][0] if state.learning.residuals else None
    if state.cheap is None or law is None or law.plus is None:
        return 0
    fine, cheap = (np.median(each.own_scale) for each in (law, law.plus))
    best = len(state.runs) * cheap / max(fine, 1e-9 * cheap, 1e-300) / np.sqrt(cost(context))
    partners = len(state.runs.waiting)
    most = _allowed(context, state, TUNING.cheap_shares[1]) - partners
    return int(np.clip(best - len(state.cheap), 0, min(max(most, 0), TUNING.most_cheap_wave)))


def learned(
    context: Context, state: State, space: Space, fine: RunTable, rng: np.random.Generator
) -> Cheap | None:
    """Refit its surrogate, if it is of any use. Runs beyond those that a fit takes only measure."""
    if state.cheap is None or not guides.follows_cheap(context, state):
        return None
    runs, learning, output = state.cheap.made, state.learning, context.study.output
    random = runs.have_role(RANDOM)
    place = np.where(random, np.cumsum(random), np.cumsum(~random))
    assert context.study.cheap
    most = TUNING.cheap_fit_runs[bool(context.study.cheap.spec.gradient)]
    some = runs[place <= np.where(random, most, 2 * most // 3)]
    if not learning.cheap.is_fitted or len(some) > learning.cheap_learned:
        responses = None
        if isinstance(output.of, str) and context.cheap_pool:
            values = output.among(context.cheap_pool.values(some.x))
            responses = Responses(some.z, some.y, values, output.of)
        given = state.events.span, responses, guides.gradients(context, some, cheap=True)
        learning.cheap = learn(learning.cheap, space, some.z, some.y, rng, False, *given)
        learning.cheap_learned = len(some)
    worth = float(np.sqrt(min(cost(context) / TUNING.cheap_shares[1], 1)))
    beside = guides.paired(context, fine), guides.gradients(context, fine, cheap=True)
    return Cheap(learning.cheap, runs.z[random], runs.y[random], *beside, worth)
