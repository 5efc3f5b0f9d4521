"""`gp-mmc`: adaptive multicanonical sampling on a surrogate that learns until an audit passes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmmc.methods import audit
from hpcmmc.methods.adaptive import CLOUD, Adaptive
from hpcmmc.methods.choice import Chooser, training_runs
from hpcmmc.methods.idle import idle_inputs
from hpcmmc.methods.state import State, Sweep
from hpcmmc.parallel import Evaluator, World
from hpcmmc.record import ROLES
from hpcmmc.sampling import doubt
from hpcmmc.sampling.chains import Function, Ladder
from hpcmmc.sampling.cloud import Cloud, widen
from hpcmmc.sampling.estimate import Estimate
from hpcmmc.sampling.grid import grazed_limits, held_to_bounds
from hpcmmc.sampling.ladder import End, find_ends, tail_directions
from hpcmmc.study import Study
from hpcmmc.surrogate import design
from hpcmmc.surrogate.gate import Constant
from hpcmmc.surrogate.model import Surrogate, learn
from hpcmmc.surrogate.view import Space

_SHARE = 0.6  # of the precision, for the surrogate's error
_DRAWS = 96
_OVERSHOOT = 6.0  # standard deviations: a bound is a sharp feature, which a fit underrates
_SLIVER = 0.03  # of the way from the median to the end
_PROBES = 192  # points of all levels at which each input is varied, to see if y follows
_UNAUDITED = 1.5  # further factor on the spread of a surrogate that no audit has passed

EARLIER = (
    "If the runs in run.earlier came from another version of the model, or in other units, no "
    "budget will be enough: check that first."
)
FLAT = (
    "Every model run gave the same y. An event that none of them met may still have a probability "
    "of about 1e-5."
)


class Learner(Adaptive):
    chains = 1024
    chains_per_rank = 32
    least_runs = 3
    steps_run_the_model = False
    learning_samples = 60_000

    def __init__(self, study: Study, world: World, evaluator: Evaluator) -> None:
        self.default_budget = 500 + 50 * study.inputs.dimension
        super().__init__(study, world, evaluator)

    @cached_property
    def space(self) -> Space:
        return Space.of(self.inputs.dimension, self.inputs.mixing, self.inputs.marginals)

    @property
    def expects_failure(self) -> bool:
        """Then the probability of failing is asked for too, and where it happens must be sought."""
        return self.study.model.on_failure != "stop"

    def surrogate(self, state: State) -> Surrogate:
        assert state.learning.surrogate is not None
        return state.learning.surrogate

    def model(self, state: State) -> Function:
        rounded = state.stage in ("burn-in", "sampling")
        return partial(self.surrogate(state).mean, self.space, rounded=rounded)

    def burn_in(self, state: State, sweep: Sweep) -> None:
        """From here on y is rounded as the model rounds it."""
        assert state.cloud is not None
        if (surrogate := self.surrogate(state)).rounding:
            state.cloud = replace(state.cloud, y=surrogate.mean(self.space, state.cloud.z, True))
        super().burn_in(state, sweep)

    def exchange(self, state: State, steps: int) -> None:
        """The chains make no runs."""

    def afford(self, state: State, samples: int) -> int:
        return samples

    def begin(self, state: State) -> None:
        """The chains wait for a surrogate."""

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
        if known.surrogate is None or known.learned < len(state.runs):
            runs = training_runs(state.runs)
            was_flat = known.surrogate is not None and isinstance(known.surrogate.node, Constant)
            known.surrogate = learn(known.surrogate, self.space, runs.z, runs.y, rng, surprised)
            if was_flat and not isinstance(known.surrogate.node, Constant):
                known.audited, known.audits = False, 0
            known.learned = len(state.runs)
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
            spread = self.predicted_std(state, runs.z, self.rng(state, 2))
            predicted = np.clip(surrogate.mean(self.space, runs.z), *surrogate.limits)
            runs = replace(runs, predicted=predicted, predicted_std=spread)
        state.pending = runs

    def predicted_std(self, state: State, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = replace(self.surrogate(state), regions=()).draws(self.space, z, rng, 200, 1.0)
        return np.subtract(*np.quantile(draws, ndtr([1.5, -1.5]), axis=0)) / 3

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
            scale, far = state.cloud.scale, new.y[: known.far]
            unheard_of = (far < scale.values[0]) | (far > scale.values[-1])
            deep = min(known.reach**2 / 4, np.abs(scale.logits[[0, -1]]).max() / 2)
            missed[: known.far] &= unheard_of | (np.abs(scale.logit(far)) > deep)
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
        floor, rng = state.question.floor, self.rng(state, 3)
        return widen(cloud, ladder, model, density, anchors, CLOUD // 2, floor, rng)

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
        """Once the ladder has settled, judge the surrogate and choose the next runs, if any."""
        known, ladder, left = state.learning, sweep.target.ladder, self.left(state)
        state.cloud = cloud = self.widened(state, state.cloud, ladder)
        if not self.has_settled(state, sweep, hurried=left > 0 and not known.audited):
            return self.relevel(state, sweep)
        draws = self.judge(state, cloud)
        wanted, _, errors = self.publish(state, sweep, found)
        masses = state.question.masses(found.grid, found.mass)
        excess = float(errors.max()) / (_SHARE * known.margin * self.settings.precision)
        known.sure = excess <= 1

        runs = training_runs(state.runs)
        facts = self.inputs, self.space, self.surrogate(state), runs, cloud, ladder, left
        choose, radius = Chooser(*facts, self.rng(state, 6)), self.radius(masses, wanted)
        if left and (not known.reach or (known.sure and radius > known.reach + 0.7)):
            trusted = known.reach or self.study.output.tail
            known.reach, known.audited = radius if trusted else min(radius, 6.0), False
            self.request(state, choose.axes(known.reach), "design")
        if left and not len(state.pending) and not known.sure:
            urgency = np.minimum(errors / errors.max() * 1.5 * excess, 1) ** 2
            harm = doubt.harm(cloud, draws[:_DRAWS], state.question, masses, urgency)
            self.request(state, choose.refinements(harm, *self.wave_size(state, excess)), "refine")
        if left and not len(state.pending) and not (known.audited and known.sure):
            unmet = self.expects_failure and not np.isnan(state.runs.y).any()
            far, alike = choose.audit(known.reach, known.audits == 0, unmet)
            known.far = len(far)
            self.request(state, np.vstack([far, alike]), "audit")
        if not len(state.pending):
            self.burn_in(state, sweep)

    def judge(self, state: State, cloud: Cloud) -> np.ndarray:
        """Set the doubt in the surrogate from calibrated draws of y on the cloud; return those."""
        known, rng = state.learning, self.rng(state, 5)
        factor, share = audit.calibration(state.runs, cloud.scale, cloud.y)
        if not (known.audited or self.left(state)):
            factor, share = _UNAUDITED * factor, np.maximum(share, 0.6)
        lean = share * audit.leanings(cloud.scale, cloud.y, _DRAWS, rng)
        draws = self.surrogate(state).draws(self.space, cloud.z, rng, _DRAWS, factor, lean)
        known.doubt = doubt.assess(cloud, draws, state.question)
        if not (known.audited or self.left(state)) and len(state.runs) < 3 * cloud.z.shape[1] + 4:
            seen = np.array([np.nanmin(state.runs.y), np.nanmax(state.runs.y)])
            known.doubt = known.doubt.unsure_beyond(cloud.scale.logit(seen))
        return draws

    def radius(self, masses: np.ndarray, wanted: np.ndarray) -> float:
        """How far out, in standard deviations, the rarest probability asked for may arise."""
        least = 5.0 if self.expects_failure else 0.0
        if tail := self.study.output.tail:
            return max(least, 0.5 - float(ndtri(tail)))
        radius = max(least, 0.3 - float(ndtri(masses[wanted].min(initial=1e-3))))
        return radius if wanted[:-1].all() else max(radius, 7.0)  # not reached may be only rare

    def wave_size(self, state: State, excess: float) -> tuple[int, float]:
        """The most runs in the next wave, and the share of variance that it may leave."""
        count, groups = len(state.runs), self.evaluator.groups
        size = state.wave or -(-max(4, count // 7) // groups) * groups
        size = min(size, max(8, count), self.left(state))
        free = size <= groups and not state.wave  # a smaller wave would take just as long
        return size, 0.0 if free else 0.25 / excess**2

    def surrogate_rows(self, state: State, found: Estimate) -> np.ndarray:
        assert state.learning.doubt is not None
        return state.learning.doubt.replicates(found.grid, found.mass)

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
            if ROLES.index("earlier") in state.runs.role:
                warnings += (EARLIER,)
        surrogate, cloud = self.surrogate(state), state.cloud
        assert cloud is not None and state.distribution is not None and state.sweep is not None
        bounds = self.hard_bounds(state, cloud)
        state.distribution = held_to_bounds(state.distribution, bounds)
        if len(state.runs) >= 3 * self.inputs.dimension + 4:  # the first design and the axes
            rows = cloud.spread(state.sweep.target.ladder, _PROBES, self.rng(state, 7))
            probes = np.vstack([cloud.z[rows], self.extreme_runs(state)])
            state.idle = idle_inputs(surrogate, self.space, self.inputs, probes, cloud.scale)
        flat = [FLAT] if isinstance(surrogate.node, Constant) else []
        self.finish(state, status, *warnings, *flat, bounds=bounds)

    def hard_bounds(self, state: State, cloud: Cloud) -> tuple[float, float]:
        """The most extreme y of the runs, on each side where the surrogate's passes it only just.

        That is how a bound of y looks: the overshoot is a sliver, and within the surrogate's own
        error. So holding y to the runs costs little even where there is no bound.
        """
        rows = [np.nanargmin(cloud.y), np.nanargmax(cloud.y)]
        ends, seen = cloud.y[rows], np.array([np.nanmin(state.runs.y), np.nanmax(state.runs.y)])
        factor = audit.calibration(state.runs, cloud.scale, ends)[0]
        error = factor * self.predicted_std(state, cloud.z[rows], self.rng(state, 8))
        most = np.minimum(_OVERSHOOT * error, _SLIVER * np.abs(ends - cloud.scale.value(0.0)))
        low, high = np.where(np.abs(ends - seen) <= most, seen, [-np.inf, np.inf])
        return low, high

    def resume(self, state: State) -> None:
        """A checkpoint of other code has no surrogate: fit its runs again, and sample anew."""
        if state.learning.surrogate is None and state.stage not in ("start", "done"):
            self.unfinish(state, "learning")
        super().resume(state)

    def reopen(self, state: State) -> None:
        """Judge the surrogate again."""
        if state.stage != "learning":
            self.unfinish(state, "learning")

    def learn_more(self, state: State) -> bool:
        """The chains' finer picture of y has shown more error than the cloud did."""
        state.learning.sure = False
        if self.left(state) and not self.settings.iterations:
            state.learning.margin *= 0.7
            self.unfinish(state, "learning")
        return state.stage == "learning"
