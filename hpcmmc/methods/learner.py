"""`gp-mmc`: adaptive multicanonical sampling on a surrogate that learns until an audit passes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmmc.errors import InputError
from hpcmmc.methods import audit
from hpcmmc.methods.adaptive import CLOUD, Adaptive
from hpcmmc.methods.state import Runs, State, Sweep
from hpcmmc.parallel import Evaluator, World
from hpcmmc.record import ROLES
from hpcmmc.sampling import doubt
from hpcmmc.sampling.chains import Function, Ladder
from hpcmmc.sampling.cloud import Cloud, widen
from hpcmmc.sampling.estimate import Estimate
from hpcmmc.sampling.grid import grazed_limits
from hpcmmc.sampling.ladder import End, find_ends, tail_directions
from hpcmmc.study import Study
from hpcmmc.surrogate import design
from hpcmmc.surrogate.gate import Constant
from hpcmmc.surrogate.model import Surrogate, learn
from hpcmmc.surrogate.view import Space

_SHARE = 0.6  # of the precision, for the surrogate's error
_DRAWS = 96
_UNAUDITED = 1.5  # further factor on the spread of a surrogate that no audit has passed
_PATIENCE = 8  # iterations that a ladder gets to settle before a wave that will change it anyway
_CANDIDATES = 600
FLAT = (
    "Every model run gave the same y. An event that none of them met may still have a probability "
    "of about 1e-5."
)


class Learner(Adaptive):
    chains = 1024
    chains_per_rank = 32
    learning_samples = 60_000

    def __init__(self, study: Study, world: World, evaluator: Evaluator) -> None:
        self.default_budget = 500 + 50 * study.inputs.dimension
        super().__init__(study, world, evaluator)

    @cached_property
    def space(self) -> Space:
        return Space.of(self.inputs.dimension, self.inputs.mixing, self.inputs.marginals)

    def surrogate(self, state: State) -> Surrogate:
        assert state.learning.surrogate is not None
        return state.learning.surrogate

    def model(self, state: State) -> Function:
        surrogate = self.surrogate(state)
        if (rounding := surrogate.rounding) and state.stage in ("burn-in", "sampling"):
            return lambda z: rounding(surrogate.mean(self.space, z))
        return partial(surrogate.mean, self.space)

    def burn_in(self, state: State, sweep: Sweep) -> None:
        """From here on y is rounded as the model rounds it."""
        assert state.cloud is not None
        if rounding := self.surrogate(state).rounding:
            state.cloud = replace(state.cloud, y=rounding(state.cloud.y))
        super().burn_in(state, sweep)

    def exchange(self, state: State, steps: int) -> None:
        """The chains make no runs."""

    def afford(self, state: State, samples: int) -> int:
        return samples

    def begin(self, state: State) -> None:
        if len(state.runs) + self.left(state) < 3:
            raise InputError(f"run.budget must allow at least 3 runs, not {self.budget}")

    def plan(self, state: State) -> None:
        """Ask for a first design, or learn the new runs and set the chains going on them."""
        d, rng, known = self.inputs.dimension, self.rng(state), state.learning
        if state.stage == "start":
            state.stage = "learning"
            size = min(d + 4, max(3, 2 * self.left(state) // 3)) - len(state.runs)
            if size > 0:
                return self.request(state, self.first_design(size, rng), "design")
        if np.isnan(state.runs.y).all() and len(state.runs) < 30 + d and self.left(state):
            return self.request(state, self.inputs.draw(rng, d + 4), "design")
        self.require_a_value(state.runs.y)

        surprised = self.score_new_runs(state)
        if known.learned < len(state.runs):
            runs = state.runs
            known.surrogate = learn(known.surrogate, self.space, runs.z, runs.y, rng, surprised)
            known.learned = len(runs)
        model, cloud = self.model(state), state.cloud
        if cloud is None or np.isnan(y := model(cloud.z)).all():
            state.cloud = self.widened(state, None, Ladder(np.zeros(0), np.zeros(2)))
        else:
            state.cloud = replace(cloud, y=y)
        state.stage, state.tries = "learning", 0
        self.relevel(state, None)

    def first_design(self, size: int, rng: np.random.Generator) -> np.ndarray:
        if self.inputs.log_density is not None:
            return self.inputs.draw(rng, size)
        return 1.5 * design.latin(size, self.inputs.dimension, rng)

    def request(self, state: State, z: np.ndarray, role: str) -> None:
        """Queue runs, each with the surrogate's prediction if there is one."""
        runs = self.planned(z[: self.left(state)], role)
        if (surrogate := state.learning.surrogate) is not None and len(runs):
            bare = replace(surrogate, fails=None)
            draws = bare.draws(self.space, runs.z, self.rng(state, 2), 200, 1.0)
            spread = np.subtract(*np.quantile(draws, ndtr([1.5, -1.5]), axis=0)) / 3
            predicted = np.clip(surrogate.mean(self.space, runs.z), *surrogate.limits)
            runs = replace(runs, predicted=predicted, predicted_std=spread)
        state.pending = runs

    def score_new_runs(self, state: State) -> bool:
        """Judge an audit, if the new runs were one. Returns whether any of them was a surprise."""
        known = state.learning
        new = state.runs[known.learned :]
        if state.cloud is None or len(new) == 0:
            return False
        factor = audit.calibration(state.runs[: known.learned], state.cloud.scale, new.predicted)[0]
        precision = self.settings.precision
        missed = audit.surprises(new, factor, state.cloud.scale, state.question, precision)
        if new.role[0] == ROLES.index("audit"):
            missed[known.far :] |= (np.isnan(new.y) != np.isnan(new.predicted))[known.far :]
            # Far out, only a miss that could be a new mode counts: one that lands in a tail.
            depth = np.abs(state.cloud.scale.logit(new.y[: known.far]))
            missed[: known.far] &= depth > known.reach**2 / 4
            known.audits, known.audited = known.audits + 1, len(new) - known.far >= 4
        known.audited &= not missed.any()
        return bool(missed.any())

    def extreme_runs(self, state: State) -> np.ndarray:
        """The inputs of the runs with the most extreme y, and of the likeliest failed ones."""
        runs = state.runs
        order = np.argsort(runs.y)[: np.sum(~np.isnan(runs.y))]
        failed = runs.z[np.isnan(runs.y)]
        failed = failed[np.argsort((failed**2).sum(axis=1))[:8]]
        return np.vstack([runs.z[order[:4]], runs.z[order[-4:]], failed])

    def widened(self, state: State, cloud: Cloud | None, ladder: Ladder) -> Cloud:
        anchors = self.extreme_runs(state)
        if cloud is not None:
            means = tail_directions(cloud, find_ends(cloud, state.question))
            anchors = np.vstack([anchors, means, 1.4 * means])
        model, density = self.model(state), self.inputs.log_density
        return widen(cloud, ladder, model, density, anchors, CLOUD // 2, self.rng(state, 3))

    def ask(self, state: State) -> tuple[End, End]:
        assert state.cloud is not None
        atoms = self.surrogate(state).limits
        state.question = replace(state.question, limits=atoms)
        if self.study.output.tail is None:
            grazed = grazed_limits(state.cloud, state.question, state.runs.y)
            limits = max(atoms[0], grazed[0]), min(atoms[1], grazed[1])
            state.question = replace(state.question, limits=limits)
        return super().ask(state)

    def directions(self, state: State, ends: tuple[End, End]) -> np.ndarray:
        """Besides the tails' means, the surrogate's gradients in the tails: one for each mode."""
        assert state.cloud is not None
        cloud, rng = state.cloud, self.rng(state, 4)
        logit = np.nan_to_num(cloud.scale.logit(cloud.y))
        deep = np.flatnonzero((cloud.group >= 0) & (np.abs(logit) > 4))
        points = np.vstack([cloud.z[rng.permutation(deep)[:32]], self.extreme_runs(state)])
        slopes = self.surrogate(state).slopes(self.space, points)
        return np.vstack([slopes, *[super().directions(state, ends)] * 4])

    def explore(self, state: State, sweep: Sweep, found: Estimate) -> None:
        """Once the ladder has settled, judge the surrogate's error and choose the next runs."""
        known = state.learning
        state.cloud = cloud = self.widened(state, state.cloud, sweep.target.ladder)
        last = known.audited or not self.left(state)
        if not (
            self.has_settled(state, sweep) if last else self.has_settled(state, sweep, _PATIENCE)
        ):
            return self.relevel(state, sweep)
        rng = self.rng(state, 5)
        factor, share = audit.calibration(state.runs, cloud.scale, cloud.y)
        if not (known.audited or self.left(state)):
            factor, share = _UNAUDITED * factor, np.maximum(share, 0.6)
        lean = share * audit.leanings(cloud.scale, cloud.y, _DRAWS, rng)
        draws = self.surrogate(state).draws(self.space, cloud.z, rng, _DRAWS, factor, lean)
        known.doubt = doubt.assess(cloud, draws, state.question)
        errors = self.publish(state, sweep, found)[1]
        masses = state.question.masses(found.grid, found.mass)
        excess = float(errors.max()) / (_SHARE * self.settings.precision)
        known.sure = excess <= 1

        wanted = state.question.within_reach(
            found.grid, found.mass, sweep.target.ladder.edges[[0, -1]]
        )
        radius = 0.3 - float(ndtri(masses[wanted].min(initial=1e-3)))
        if tail := self.study.output.tail:
            radius = 0.5 - float(ndtri(tail))
        elif not wanted[:-1].all():
            radius = max(radius, 7.0)  # what seems out of reach may only be rare
        if self.left(state) and (not known.reach or (known.sure and radius > known.reach + 0.7)):
            known.reach, known.audited = radius if known.reach or tail else min(radius, 6.0), False
            z = self.usable(
                state, design.axis_points(state.runs.z, known.reach, self.rng(state, 6))
            )
            self.request(state, z[: max(1, 2 * self.left(state) // 3)], "design")
        if self.left(state) and not len(state.pending):
            if not known.sure:
                urgency = np.minimum(errors / errors.max() * max(1.5 * excess, 1), 1) ** 2
                harm = doubt.harm(cloud, draws[:_DRAWS], state.question, masses, urgency)
                self.request(
                    state, self.refinements(state, sweep.target.ladder, harm, excess), "refine"
                )
            if not len(state.pending) and not (known.audited and known.sure):
                self.request(state, self.audit_points(state, sweep.target.ladder), "audit")
        if not len(state.pending):
            self.burn_in(state, sweep)

    def usable(self, state: State, z: np.ndarray) -> np.ndarray:
        """Far points, less those where the input law is void or the model is known to fail."""
        if self.inputs.log_density is not None and len(z):
            typical = self.inputs.draw(self.rng(state, 7), 256)
            z = design.within_law(z, self.inputs.log_density, typical, state.learning.reach)
        return z[~np.isnan(self.model(state)(z))]

    def refinements(
        self, state: State, ladder: Ladder, harm: np.ndarray, excess: float
    ) -> np.ndarray:
        """The points of the cloud whose true y would take the most from the surrogate's error.

        A quarter come from all levels alike, or kernel and calibration would fit one spot alone.
        """
        assert state.cloud is not None
        count, groups, rng = len(state.runs), self.evaluator.groups, self.rng(state, 8)
        size = state.wave or -(-max(4, count // 7) // groups) * groups
        size = min(size, max(8, count), self.left(state))
        # Priority sampling: the most harmful points, and a fair sample of the many others.
        priority = harm / rng.random(len(harm))
        rows = np.argsort(-priority)[: min(max(_CANDIDATES, 2 * size), np.count_nonzero(harm))]
        if len(rows) == 0:
            return state.cloud.z[rows]
        weight, z = np.maximum(harm[rows], priority[rows[-1]]), state.cloud.z[rows]
        surrogate = self.surrogate(state)
        draws = surrogate.draws(self.space, z, rng, max(400, 2 * size), 1.0)
        values = np.where(np.isnan(draws), 40, state.cloud.scale.logit(draws))
        enough = 0.0 if size <= groups and not state.wave else 0.25 / excess**2
        alike = (count + size) // 4 - count // 4
        chosen = rows[design.most_telling(values, weight, size - alike, enough)]
        if len(chosen) < size - alike:
            alike = len(chosen) // 3
        others = np.setdiff1d(state.cloud.spread(ladder, alike, rng), chosen)
        return state.cloud.z[np.append(chosen, others)]

    def audit_points(self, state: State, ladder: Ladder) -> np.ndarray:
        """Far points that hunt for unseen modes, then points from all levels alike."""
        assert state.cloud is not None
        known, d, rng = state.learning, self.inputs.dimension, self.rng(state, 9)
        far, spread = min(8 + 2 * d, 40), min(10 + d // 2, 24)
        if isinstance(self.surrogate(state).node, Constant):
            far *= 3
        elif known.audits:
            far //= 3
        else:  # an earlier study's own audit need not be made twice
            earlier = state.runs[state.runs.role == ROLES.index("earlier")]
            lengths = np.linalg.norm(earlier.z, axis=1)
            far = max(2, far - max(int(np.sum(lengths > 0.85 * known.reach)) - 2 * d, 0))
            in_tails = np.abs(state.cloud.scale.logit(earlier.y)) > 4
            spread = max(5, spread - int(in_tails.sum()))
        far = min(far, max(self.left(state) - spread, self.left(state) // 2))
        outer = self.usable(state, design.far_points(state.runs.z, known.reach, far, rng))
        known.far = len(outer)
        rows = np.unique(state.cloud.spread(ladder, spread, rng))
        return np.vstack([outer, state.cloud.z[rows]])

    def surrogate_rows(self, state: State, found: Estimate) -> np.ndarray:
        assert state.learning.doubt is not None
        return state.learning.doubt.replicates(found.mass)

    def hidden(self, state: State, found: Estimate) -> tuple[tuple[float, float], float]:
        known, surrogate = state.learning, self.surrogate(state)
        assert known.doubt is not None
        unseen = max(known.doubt.stray, float(ndtr(-known.reach)))
        if isinstance(surrogate.node, Constant):
            unseen = max(unseen, 1e-5)
        if not (known.sure and known.audited):  # no more than the rarest bin that it does reach
            masses = state.question.masses(found.grid, found.mass)[:-1]
            unseen = max(unseen, masses[masses > 0].min(initial=1.0))
        return surrogate.limits, unseen

    def conclude(self, state: State, status: str, warnings: tuple[str, ...]) -> None:
        if not (state.learning.sure and state.learning.audited):
            status, warnings = "budget", (self.out_of_budget(state), *warnings)
        flat = [FLAT] if isinstance(self.surrogate(state).node, Constant) else []
        self.finish(state, status, *warnings, *flat)

    def reopen(self, state: State) -> None:
        """Judge the surrogate again. Until then all is as if this had been asked from the start."""
        state.pending = state.pending[: max(self.left(state), 0)]
        if state.stage != "learning":
            self.unfinish(state, "learning")
            state.sweep = None
