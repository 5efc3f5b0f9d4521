"""Multicanonical sampling that finds its own levels and decides when to stop.

By itself this is `mmc` with no schedule. The default method adds a surrogate to it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcmmc.methods.method import NOT_MIXED, Method
from hpcmmc.methods.state import State, Sweep
from hpcmmc.sampling import step
from hpcmmc.sampling.chains import Moves, Tally, Target, has_mixed, tuned_smallest
from hpcmmc.sampling.estimate import Estimate
from hpcmmc.sampling.grid import build_grid, distribution, found_edges
from hpcmmc.sampling.ladder import End, build_ladder, find_ends, is_settled, tail_directions

CLOUD = 4096
_TRIES_A_LOGIT = 0.58  # iterations that a ladder may take to settle: 40 down to 1e-30
_MOST_SAMPLES = 3e8  # at a precision of 0.01
# All chains start from one cloud. Its error is common to them, so the differences between chains
# miss it, and it fades only as they travel between the bulk and the ends.
_TRIPS = 8
_MOST_TO_MIX = 25_000  # steps of each chain
UNSETTLED = (
    "The levels of y did not settle, so a tail may go on beyond what was sampled. "
    "Bins that are marked as not reached may hold more than their bound."
)
UNSOLVED = (
    "Newton's iteration for the flows between levels did not converge, so the estimate is the "
    "plain histogram. That is biased while the chains are still spreading over the levels."
)
STRAYS = (
    "Chains met values of y beyond what seemed to be its bound, and too seldom for the precision. "
    "The bins and thresholds out there are rough, and those not reached may not be empty."
)


class Adaptive(Method):
    chains = 128
    learning_samples = 25_000

    def plan(self, state: State) -> None:
        state.stage, state.tries = "learning", 0
        self.relevel(state, None)

    def ask(self, state: State) -> tuple[End, End]:
        """Bring the question up to date with the cloud, and find how deep the ladder must go."""
        assert state.cloud is not None
        output = self.study.output
        if output.tail is not None:
            edges = found_edges(state.cloud, state.question, output.bins, output.scale == "log")
            state.question = replace(state.question, edges=edges)
        return find_ends(state.cloud, state.question)

    def directions(self, state: State, ends: tuple[End, End]) -> np.ndarray:
        """Lines along which a chain may reach a tail in one move."""
        assert state.cloud is not None
        return tail_directions(state.cloud, ends)

    def relevel(self, state: State, last: Sweep | None, samples: int | None = None) -> None:
        """Draw a new ladder from the cloud, and start an iteration on it.

        The chains are spread over it anew, until their own history starts to count.
        """
        ends, cloud = self.ask(state), state.cloud
        assert cloud is not None
        ladder = build_ladder(cloud, state.question, ends)
        cycle = (step.CRANK, step.STRETCH, step.CRANK, step.SHIFT)
        if self.inputs.log_density is not None:
            cycle = (step.WALK, step.STRETCH, step.CRANK, step.SHIFT)
        smallest = tuned_smallest(last.tally, last.target.moves.smallest) if last else 0.1
        moves = Moves.along(cycle, smallest, self.directions(state, ends))
        target = Target(ladder, build_grid(cloud, ladder, state.question), moves)
        if last and state.stage == "sampling":
            chains = last.chains
        else:
            chains = cloud.chains(ladder, state.chain_count, self.rng(state, 1))
        samples = samples or max(self.learning_samples, 80 * state.chain_count)
        size = self.final_cloud if state.stage == "sampling" else CLOUD
        self.sweep(state, chains, target, self.afford(state, samples), size)
        state.pooled = None

    def afford(self, state: State, samples: int) -> int:
        return min(samples, self.left(state))

    def reweight(self, state: State, sweep: Sweep) -> None:
        if sweep.tally.samples == 0 and state.pooled is None:  # the budget allowed no step
            sweep = self.starting_points(state, sweep)
        found = self.digest(state, sweep, pool=True, transitions=True)
        if state.stage == "sampling":
            self.go_on_sampling(state, sweep, found)
        elif self.afford(state, self.learning_samples) < self.learning_samples // 2:
            self.publish(state, sweep, found)
            faults = [UNSETTLED] * (state.stage == "learning") + [UNSOLVED] * (not found.solved)
            self.finish(state, "budget", self.out_of_budget(state), *faults)
        elif state.stage == "burn-in":
            state.stage, state.tries = "sampling", 0
            first = int(self.learning_samples * 0.2 / self.settings.precision)
            self.relevel(state, sweep, self.settings.samples or max(first, 300 * state.chain_count))
        else:
            self.explore(state, sweep, found)

    def starting_points(self, state: State, sweep: Sweep) -> Sweep:
        """The first draws of the input law, as an iteration of their own."""
        cloud, target = state.cloud, sweep.target
        assert cloud is not None
        flat = replace(target.ladder, log_theta=np.zeros_like(target.ladder.log_theta))
        tally = Tally.empty(flat, target.grid)
        np.add.at(tally.visits, (cloud.group, step.locate(target.grid, cloud.y)), 1)
        return replace(sweep, target=replace(target, ladder=flat), tally=tally, cloud=cloud)

    def explore(self, state: State, sweep: Sweep, found: Estimate) -> None:
        self.publish(state, sweep, found)
        if self.has_settled(state, sweep):
            self.burn_in(state, sweep)
        else:
            self.relevel(state, sweep)

    def has_settled(self, state: State, sweep: Sweep, hurried: bool = False) -> bool:
        """Whether to stop looking for levels. A ladder that a wave will change is `hurried`."""
        assert state.cloud is not None
        ends = find_ends(state.cloud, state.question)
        settled = is_settled(sweep.target.ladder, state.cloud, ends)
        most = round(_TRIES_A_LOGIT * state.question.floor)
        state.warnings = (UNSETTLED,) if not settled and state.tries >= most else ()
        return settled or state.tries >= (8 if hurried else most)

    def burn_in(self, state: State, sweep: Sweep) -> None:
        state.stage = "burn-in"
        self.relevel(state, sweep, max(2 * self.learning_samples, 400 * state.chain_count))

    def surrogate_rows(self, state: State, found: Estimate) -> np.ndarray:
        """Replicates of the masses that carry the surrogate's error."""
        return np.zeros((0, len(found.mass)))

    def publish(self, state: State, sweep: Sweep, found: Estimate) -> tuple[np.ndarray, ...]:
        """Make `found` the result so far.

        Returns which of the question's masses count, and their sampling and surrogate errors.
        """
        question, rows = state.question, self.surrogate_rows(state, found)
        state.distribution = distribution(found, question, rows, *self.hidden(state, found))
        wanted = question.within_reach(found.grid, found.mass, sweep.target.ladder.edges[[0, -1]])
        sampling = wanted * question.errors(found.grid, found.mass, found.replicates)
        surrogate = wanted * question.errors(found.grid, found.mass, rows)
        state.error = float(np.hypot(sampling, surrogate).max())
        return wanted, sampling, surrogate

    def hidden(self, state: State, found: Estimate) -> tuple[tuple[float, float], float]:
        """The end atoms, and the mass that might hide where the chains saw none."""
        return state.question.limits, 0.0

    def go_on_sampling(self, state: State, sweep: Sweep, found: Estimate) -> None:
        """Pool iterations, with Θ held, until the sampling error is small enough."""
        assert state.pooled is not None
        wanted, sampling, surrogate = self.publish(state, sweep, found)
        if surrogate.max() > 0.8 * self.settings.precision and self.learn_more(state):
            return
        precision, taken = self.settings.precision, state.pooled.samples
        room = np.sqrt(np.maximum(precision**2 - surrogate**2, (0.6 * precision) ** 2))
        excess = float(np.max(sampling / np.maximum(room, surrogate / 3))) ** 2
        mixed = has_mixed(state.pooled, sweep.target.ladder, state.chain_count)
        travelled = has_mixed(state.pooled, sweep.target.ladder, _TRIPS * state.chain_count)
        travelled |= taken > _MOST_TO_MIX * max(state.chain_count, self.chains)
        growth = np.clip(1.1 * excess - 1, 0.15 if travelled else 1.0, 4)
        samples = self.afford(state, self.settings.samples or int(growth * taken))
        self.sweep(state, sweep.chains, sweep.target, samples, self.final_cloud)

        masses = state.question.masses(found.grid, found.mass)
        errors = state.question.errors(found.grid, found.mass, found.replicates)
        strays = (~wanted & (masses > np.exp(3 - state.question.floor)) & (errors > precision))[
            :-1
        ].any()
        faults = {
            UNSETTLED: UNSETTLED in state.warnings,
            UNSOLVED: not found.solved,
            NOT_MIXED: not mixed,
            STRAYS: strays,
        }
        state.warnings = warnings = tuple(text for text, met in faults.items() if met)
        if self.settings.iterations:
            if state.tries >= self.settings.iterations:
                self.conclude(state, "schedule", warnings)
        elif excess <= 1 and travelled:
            self.conclude(state, "budget" if warnings else "converged", warnings)
        elif samples < min(self.learning_samples // 2, growth * taken - 1):
            self.finish(state, "budget", self.out_of_budget(state), *warnings)
        elif taken > _MOST_SAMPLES * max(1, (0.01 / precision) ** 2):
            slow = f"Sampling ended after {taken:,} steps at a relative error of {state.error:.2g}."
            self.conclude(state, "budget", (slow, *warnings))

    def learn_more(self, state: State) -> bool:
        """Go back to making runs, if that is possible, since the surrogate's error is too large."""
        return False

    def conclude(self, state: State, status: str, warnings: tuple[str, ...]) -> None:
        self.finish(state, status, *warnings)

    def reopen(self, state: State) -> None:
        if state.stage != "done":
            self.shorten(state)
        elif self.left(state) < self.learning_samples:
            self.withdraw(state)
        elif (sweep := state.sweep) and UNSETTLED not in state.warnings:
            self.unfinish(state, "sampling")
            self.sweep(state, sweep.chains, sweep.target, self.learning_samples, self.final_cloud)
        else:
            self.unfinish(state, "learning")
