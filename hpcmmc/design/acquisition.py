"""The acquisition rule of `gp-mmc`: which true runs to make next."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from hpcmmc.design import following_up, guides, points
from hpcmmc.design.contributions import contributions
from hpcmmc.design.random_runs import at_stations, draw_at_random
from hpcmmc.design.sizes import (
    audit_size,
    axis_groups,
    corner_runs,
    far_runs,
    first_size,
    starts_in_corners,
    wave_size,
)
from hpcmmc.estimator import count
from hpcmmc.estimator.emulator import Emulator
from hpcmmc.runs.table import RunTable
from hpcmmc.state.context import Context, Stream
from hpcmmc.state.learner import Errors
from hpcmmc.state.rules import Stage
from hpcmmc.state.state import State, Trust
from hpcmmc.tuning import TUNING

_FAILED = 40  # the logit that stands for a failed run: beyond any level that is usual


def first_design(context: Context, state: State) -> RunTable:
    """Runs in the bulk, and more while all of them fail."""
    inputs = context.inputs
    rng = context.rng(state)
    runs = state.runs
    d = inputs.dimension
    most = max(TUNING.least_runs, 2 * context.left(state) // 3)
    size = min(first_size(context.study, state.trust.guided), most) - len(runs)
    z = np.zeros((0, d))
    if state.stage is Stage.START and state.trust.guided:
        untested = guides.uses_gradient(context, state) and runs.have_role("earlier").all()
        probes = context.planned(guides.probes(context, rng)[:most] if untested else z, "design")
        drawn = context.drawn(rng, max(size - len(probes), 0), "design")
        if len(probes) + len(drawn):
            return probes.plus(drawn)
    if state.stage is Stage.START and size > 0:
        if starts_in_corners(context.study):
            radius = TUNING.first_reach - TUNING.reach_slack  # near enough to any first reach
            corners = min(corner_runs(d, guided=False), size - TUNING.least_runs)
            z = points.corner_points(runs.z, radius, corners, rng)
        if inputs.log_density is None:
            z = np.vstack([TUNING.design_width * points.latin(size - len(z), d, rng), z])
        else:
            z = inputs.draw(rng, size)
    elif np.isnan(runs.y).all() and len(runs) < TUNING.failures_to_give_up + d:
        z = inputs.draw(rng, first_size(context.study, state.trust.guided))
    return context.planned(z, "design")


def is_unexplained(context: Context, state: State, masses: np.ndarray) -> bool:
    """Whether y has been constant, or has reached so little of what is asked that it may do more.

    That is half of the bins; or with none, one side of every threshold.
    """
    if state.learning.surrogate.is_constant:
        return True
    events = state.events
    asked = events.bins or 2 * len(events.thresholds)
    starts, ends = events.intervals[:, :asked]
    low, high = context.bounds(state)
    empty = (masses[:asked] == 0) & (ends > low) & (starts < high)
    return not (any(events.depths) or state.ladder) and empty.mean() >= TUNING.unexplained_share


def draws_to_search(context: Context, state: State, masses: np.ndarray) -> float:
    """How many more draws of the input law the guarantee needs: for a constant y, all there are."""
    goal = context.settings.guarantee
    if goal is None and is_unexplained(context, state, masses):
        goal = 0.0 if state.learning.surrogate.is_constant else context.settings.precision
    return 0 if goal is None else max(np.ceil(count.draws_for(goal) - state.runs.draws), 0)


class Acquisition:
    """One choice of runs. Its `state` follows what the choice shows and settles."""

    def __init__(self, context: Context, emulator: Emulator, state: State, errors: Errors) -> None:
        self.context = context
        self.emulator = emulator
        self.state = state
        self.errors = errors
        self.focus = errors.focus or errors
        self.space = emulator.space
        self.d = context.inputs.dimension
        self.surrogate = state.learning.surrogate
        self.sample = state.sample
        self.left = context.unplanned(state)
        self.in_flight = state.runs.waiting
        self.runs = training_runs(state.runs.made)
        self.rng = context.rng(state, Stream.ACQUISITION)
        # Then the probability of failing is asked for too, and where it happens must be sought.
        self.expects_failure = context.study.model.on_failure != "stop"

    def choose(self) -> tuple[State, RunTable]:
        runs = self._next_runs()
        return self.state, runs

    @property
    def trust(self) -> Trust:
        return self.state.trust

    def _next_runs(self) -> RunTable:
        """The axes first, then refinements while they are needed, an audit, and any search."""
        radius = self._radius()
        none = self.runs[:0]
        allowed = TUNING.surrogate_share * self.trust.margin * self.context.settings.precision
        doubt = self.errors.doubt
        error = max(float(self.focus.relative.max()), doubt.error if doubt else 0.0)
        made = len(self.state.runs.made)
        sure = error <= allowed
        earlier = self.trust.trail[self.trust.trail[:, 0] < made]
        self.state = self.state.with_trust(sure=sure, trail=np.vstack([earlier, [made, error]]))
        if not self.left:
            return none
        reach = self.trust.reach
        if not reach or (sure and radius > reach + TUNING.reach_slack):
            known = reach or self.context.study.output.tail or self.context.study.output.target
            reach = radius if known else min(radius, TUNING.first_reach)
            self.state = self.state.with_trust(reach=reach, has_hunted=False, audited=False)
            if any(other.stage is Stage.START for other in self.errors.others):
                return none  # the last output to start probes for all
            groups = axis_groups(self.d, self.trust.guided)
            z = points.axis_points(self._known, self._common_reach(), groups, self.rng)
            if len(z := self._usable(np.vstack([z, self._unmet_choices(z)]))):
                axes = self.context.planned(z[: max(1, 2 * self.left // 3)], "design")
                return axes if sure else self._filled(axes, error / allowed)
        if self.state.yields_to(self.errors.others):
            return none
        if len(retreats := self._retreats()):
            return retreats
        if not self.trust.has_hunted and len(corners := self._corners(sure)):
            return corners
        if not sure:
            return self._refinements(error / allowed)
        if self.in_flight.have_role("audit").any():
            return none
        if not self.trust.audited:
            return self._audit()
        missing = draws_to_search(self.context, self.state, self.errors.masses)
        return self._search(missing) if missing else none

    def _retreats(self) -> RunTable:
        # Most runs lie beyond a narrow posterior, and a weak design's lie beyond its thresholds.
        # In any other study, a surprise however far out may be a mode that reaches further in.
        cdf, cuts = self.sample.cdf, np.array([-np.inf, np.inf])
        if self.state.ladder or self.context.inputs.designs:
            cuts = self.state.events.cuts[: 0 if self.state.ladder else None]
        surprises = following_up.unforeseen(self.surrogate, self.space, self.runs, cdf, cuts)
        size = wave_size(self.context, self.state, TUNING.wave_divisors[0])
        z = following_up.retreats(surprises, self._known, min(size, TUNING.most_retreats), self.rng)
        runs = self.context.planned(self._usable(z), "refine")
        # Discrete inputs, or a surprise at the centre, lead to the same few points again and again.
        return runs[~runs.are_among({row.tobytes() for row in self.state.runs.x})]

    def _corners(self, sure: bool) -> RunTable:
        """If no audit will bring them: for thresholds alone, or once half the budget has gone."""
        made = points.corners_made(self._known, self._common_reach() - TUNING.reach_slack)
        size = corner_runs(self.d, self.trust.guided) - made
        late = not sure and 2 * size <= self.left <= self.state.spent
        if not (late or self.context.study.output.only_thresholds):
            return self.runs[:0]
        self._note_hunt(size)
        z = points.corner_points(self._known, self._common_reach(), size, self.rng)
        return self.context.planned(self._usable(z), "design")

    def _note_hunt(self, far: int) -> None:
        """It is whole if so many `far` runs fit the budget. Axes that were cut left even fewer."""
        if max(far, axis_groups(self.d, self.trust.guided)) <= self.left:
            self.state = self.state.with_trust(has_hunted=True)

    def _unmet_choices(self, planned: np.ndarray) -> np.ndarray:
        """z of a run at each value of a short list that none has had: its order may mean little."""
        inputs = self.context.inputs
        found = [planned[:0]]
        met = inputs.scores(np.vstack([self._known, planned]))
        for column, steps in inputs.stairs.items():
            if steps.values is not None and (steps.texts or len(steps.values) <= TUNING.short_list):
                unmet = np.setdiff1d(steps.values, steps.value(met[:, column]))
                scores = inputs.scores(inputs.draw(self.rng, len(unmet)))
                scores[:, column] = steps.score(unmet)
                found.append(inputs.from_scores(scores))
        return np.vstack(found)

    def _radius(self) -> float:
        """How far out, in standard deviations, the rarest probability asked for may arise."""
        least = TUNING.failure_reach * self.expects_failure
        if rarest := self.errors.rarest:
            least = max(least, TUNING.past_rarest - float(ndtri(rarest)))
        wanted = self.errors.wanted
        if tail := self.context.study.output.tail:
            return max(least, TUNING.past_rarest - float(ndtri(tail)))
        rarest = self.errors.masses[wanted].min(initial=np.exp(-TUNING.least_depth))
        radius = max(least, TUNING.past_rarest - float(ndtri(rarest)))
        return radius if wanted[:-1].all() else max(radius, TUNING.unreached_reach)

    def _common_reach(self) -> float:
        """Far runs serve all outputs, so they go as far as any needs."""
        return max(state.trust.reach for state in (self.state, *self.errors.others))

    @property
    def _known(self) -> np.ndarray:
        return np.vstack([self.runs.z, self.in_flight.z])

    def _filled(self, axes: RunTable, excess: float) -> RunTable:
        """With refinements for the groups that would have nothing to do."""
        context = self.context
        groups = self.context.groups
        self.left -= len(axes)
        self.in_flight = self.in_flight.plus(axes)
        size = wave_size(context, self.state, TUNING.wave_divisors[0])
        if not context.rolling:
            busy = len(axes) % groups or groups  # in the axes' last turn
            size = 0 if self.state.request.wave else max(min(size, groups) - busy, 0)
        size = min(size, self.left)
        return axes.plus(self._refinements(excess, size)) if size else axes

    def _refinements(self, excess: float, size: int | None = None) -> RunTable:
        """A wave of runs, or `size` of them, against an error that is `excess` times too large.

        Some are drawn at random, to measure the residual. The larger that is, the less a run can
        tell of its neighbours, and the more are drawn so.
        """
        made = len(self.runs)
        few, each = TUNING.smooth_runs
        many = np.clip(made / (few + each * axis_groups(self.d, self.trust.guided)) - 1, 0, 1)
        draws = self.focus.draws
        spread = np.log(max(np.median(draws.spread), np.abs(draws.weight - 1).mean(), 1e-9))
        late = np.interp(made / (made + self.left), TUNING.late_in_budget, [0, 1])
        rough = max(many, late) * np.interp(spread, np.log(TUNING.rough_spread), [0, 1])
        if self.trust.guided and made < self.d:  # then no run tells much of its neighbours
            many = rough = 1.0
        context = self.context
        # Near its goal a wave stays small: it goes half the way that a smooth model would need.
        needed = max(excess ** (0.5 / TUNING.smooth_power) - 1, 1 / TUNING.wave_divisors[0])
        divisor = max(np.interp(many, [0, 1], TUNING.wave_divisors), 1 / needed)
        size = size or min(wave_size(context, self.state, divisor), self.left)
        least, most = TUNING.random_shares
        # Each design needs typical runs of its own, so a rough model leaves none to choose.
        share = np.interp(rough, [0, 1], [least, 1 if self.errors.stations else most])
        drawn = int((made + size) * share) - int(made * share)
        filling = not (self.state.request.wave or context.rolling)
        groups = context.groups if filling else 1
        free = filling and size <= groups  # a wave that leaves groups idle is no faster
        chosen = self._informative(size - drawn, excess, 0 if free else TUNING.variance_left)
        if 0 < len(chosen) < size - drawn and share < 1 / 2:
            drawn = int(len(chosen) * share / (1 - share))
            drawn += -(len(chosen) + drawn) % groups
            drawn = min(drawn, size - len(chosen)) if groups > 1 else drawn
        else:
            drawn = size - len(chosen)
        random = self._random(drawn, "refine")
        repeated = (chosen[:, None] == random.z).all(axis=2).any(axis=1)
        runs = context.planned(chosen[~repeated], "refine").plus(random)
        if not context.rolling:
            return runs
        # Only the first ones may be made, so the two kinds take turns.
        places = [(np.arange(n) + 0.5) / n for n in (len(runs) - len(random), len(random))]
        return runs[np.argsort(np.concatenate(places), kind="stable")]

    def _informative(self, size: int, excess: float, variance_left: float) -> np.ndarray:
        """At most `size` inputs of the sample whose y would take the most from the error."""
        errors = self.focus
        sample = errors.sample
        rng = self.rng
        worst = errors.relative.max() or 1.0
        urgency = np.minimum(errors.relative / worst * TUNING.urgency * excess, 1)
        shares = contributions(self.emulator, errors, urgency**2)
        z = sample.z[:, : self.d]
        if doubt := self.errors.doubt:
            z = np.vstack([z, doubt.points[:, : self.d]])
            shares = np.append(shares, doubt.shares)
        # Priority sampling: the points that add most, and a fair sample of the many others.
        priority = shares / rng.random(len(shares))
        most = min(max(TUNING.candidates, 2 * size), np.count_nonzero(shares))
        rows = np.argsort(-priority)[:most]
        rows = rows[np.sort(np.unique(z[rows], axis=0, return_index=True)[1])]
        z = z[rows]
        if most == 0 or size == 0:
            return z[:0]
        given = self.in_flight.z[-TUNING.candidates :]
        weight = np.append(np.maximum(shares[rows], priority[rows[-1]]), np.zeros(len(given)))
        z = np.vstack([z, given])
        pairs = max(TUNING.candidate_draws, 2 * (size + len(given)))
        draws = self.surrogate.draws(self.space, z, rng, pairs)
        logits = np.where(np.isnan(draws), _FAILED, sample.cdf.logit(draws))
        for sensor in doubt.likelihood.sensors if doubt else ():
            draws = sensor.emulator.surrogate.draws(self.space, z, rng, pairs) / sensor.unit
            logits += np.nan_to_num(draws - np.median(draws, axis=0)).clip(-_FAILED, _FAILED)
        enough = variance_left / excess**2
        return z[points.greedy_variance_reduction(logits, weight, size, enough, len(given))]

    def _random(self, size: int, role: str) -> RunTable:
        """Runs that are typical of their level, and half of them of a design that needs them."""
        stations = self.errors.stations
        aimed = -(-size // 2) if stations else 0
        runs = self.runs[:0]
        if aimed and stations:
            runs = self._typical(at_stations(*stations, self.d, aimed, self.rng), role)
        if aimed and aimed == size:
            return runs
        z, density, least = draw_at_random(self.emulator, self.errors, size - aimed, self.rng)
        if self.state.ladder:
            return runs.plus(self._typical(z, role))
        drawn = self.context.planned(z, role)
        return runs.plus(replace(drawn, density=density, least_density=np.full(len(z), least)))

    def _typical(self, z: np.ndarray, role: str) -> RunTable:
        """Of one design, or of a posterior: such runs count for no part of the input law."""
        runs = self.context.planned(z, role)
        return replace(runs, density=np.full(len(z), np.inf), least_density=np.zeros(len(z)))

    def _search(self, missing: float) -> RunTable:
        """Draws of the input law; and while y is constant, far points too."""
        size = wave_size(self.context, self.state, TUNING.wave_divisors[1])
        far = size // TUNING.far_factor * self.surrogate.is_constant
        drawn = self.context.drawn(self.rng, int(min(size - far, missing)), "audit")
        return self._far(far).plus(drawn)

    def _audit(self) -> RunTable:
        """Far points that hunt for unseen modes, then random ones from all levels."""
        sample = self.sample
        d = self.context.inputs.dimension
        far, alike = audit_size(self.context.study, self.trust.guided)
        unmet = self.expects_failure and not np.isnan(self.runs.y).any()
        if self.surrogate.is_constant or (unmet and self.trust.audits == 0):
            far = TUNING.far_factor * far_runs(d, self.trust.guided)
        elif self.trust.audits:
            far //= TUNING.far_factor
        elif far:  # what an earlier study's audit found need not be sought twice
            earlier = self.runs[self.runs.have_role("earlier")]
            share, past_bulk = TUNING.remote
            out = max(share * self.trust.reach, np.sqrt(d) + past_bulk)
            remote = int(np.sum(np.linalg.norm(earlier.z, axis=1) > out))
            deep = int(np.sum(np.abs(sample.cdf.logit(earlier.y)) > TUNING.tail_start))
            corners = int(np.sum(points.are_corners(earlier.z, self.trust.reach)))
            far = max(TUNING.least_audit[0], far - max(remote - 2 * d, min(corners, far // 2)))
            alike = max(TUNING.least_audit[1], alike - deep)
        # One audit serves all outputs, with some runs at each one's levels.
        if others := [state.runs for state in self.errors.others]:
            z = np.vstack([runs.z[runs.have_role("audit") & ~runs.are_random] for runs in others])
            made = np.sum(np.linalg.norm(z, axis=1) > TUNING.remote[0] * self.trust.reach)
            far = far if self.trust.audits else max(far - int(made), 0)
            alike = max(TUNING.least_audit[1], -(-alike // (1 + len(others))))
        self._note_hunt(far + alike)
        far = min(far, max(self.left - alike, self.left // 2))
        return self._far(far).plus(self._random(alike, "audit"))

    def _far(self, size: int) -> RunTable:
        z = self._usable(points.far_points(self._known, self._common_reach(), size, self.rng))
        self.state = self.state.with_trust(far=len(z))
        return self.context.planned(z, "audit")

    def _usable(self, z: np.ndarray) -> np.ndarray:
        """Far points, less those where the input law is void or the model is known to fail."""
        inputs = self.context.inputs
        if inputs.log_density is not None and len(z):
            typical = inputs.draw(self.rng, TUNING.rough_draws)
            z = points.within_law(z, inputs.log_density, typical, self._common_reach())
        return z[~np.isnan(self.surrogate.mean(self.space, z))]


def training_runs(runs: RunTable) -> RunTable:
    """Each run once, but of a very long head start only those that cover y's tails evenly."""
    runs = runs.distinct
    earlier = np.flatnonzero(runs.have_role("earlier"))
    if len(earlier) <= TUNING.most_earlier:
        return runs
    order = earlier[np.argsort(runs.y[earlier])]
    failed = np.isnan(runs.y[earlier]).sum()
    rank = np.arange(1, len(order) - failed + 1)
    # The k-th run from an end is kept with the chance c / k, and failed runs rank as they come.
    rank = np.append(np.minimum(rank, rank[::-1]), np.arange(1, failed + 1))
    c = brentq(lambda c: np.minimum(c / rank, 1).sum() - TUNING.most_earlier, 0, len(order))
    taken = np.diff(np.floor(np.cumsum(np.minimum(c / rank, 1))), prepend=0) > 0
    return runs[np.setdiff1d(np.arange(len(runs)), order[~taken])]
