"""Methods whose levels are the user's own bins: plain Monte Carlo, and the paper's MMC."""

from __future__ import annotations

import numpy as np

from hpcmmc.methods.method import NOT_MIXED, Method
from hpcmmc.methods.state import State, Sweep
from hpcmmc.sampling import step
from hpcmmc.sampling.chains import Chains, Ladder, Moves, Target, has_mixed
from hpcmmc.sampling.estimate import Estimate, histogram_update
from hpcmmc.sampling.grid import build_grid, distribution
from hpcmmc.sampling.ladder import find_ends, tail_directions


class Scheduled(Method):
    """Multicanonical sampling as published: Θ ← H Θ, and the last histogram is the answer."""

    pools = False
    cycle: tuple[int, ...] = (step.CRANK,)

    @property
    def schedule(self) -> tuple[int | None, int]:
        """Iterations, and samples in each."""
        return self.settings.iterations or 10, self.settings.samples or 100_000

    def samples(self, state: State) -> int:
        """How many the next iteration takes."""
        return min(self.schedule[1], self.left(state))

    def plan(self, state: State) -> None:
        """Start the first iteration, of which the chains' starting points are the first samples."""
        cloud = state.cloud
        assert cloud is not None
        edges = state.question.marks[0]
        ladder = Ladder(edges, np.zeros(len(edges) + 2))
        cycle = self.cycle if self.inputs.log_density is None else (step.WALK, step.CRANK)
        moves = Moves(cycle, 0.3, np.zeros((0, self.inputs.dimension)))
        target = Target(ladder, build_grid(cloud, ladder, state.question), moves)
        samples = min(self.samples(state), self.schedule[1] - state.chain_count)
        self.sweep(state, Chains.at(cloud.z, cloud.y), target, samples, self.final_cloud)
        assert state.sweep is not None
        np.add.at(state.sweep.tally.visits, (cloud.group, step.locate(target.grid, cloud.y)), 1)
        state.sweep.cloud, state.stage = cloud, "sampling"
        state.samples += len(cloud.y)

    def reweight(self, state: State, sweep: Sweep) -> None:
        found = self.digest(state, sweep, self.pools, transitions=False)
        state.distribution = distribution(found, state.question)
        state.error = float(state.question.errors(found.grid, found.mass, found.replicates).max())
        ladder = self.next_ladder(found, sweep.target.ladder)
        target = Target(ladder, sweep.target.grid, self.next_moves(state, sweep.target.moves))
        mixed = self.pools or has_mixed(sweep.tally, sweep.target.ladder, state.chain_count)
        warnings = () if mixed else (NOT_MIXED,)
        self.sweep(state, sweep.chains, target, self.samples(state), self.final_cloud)
        if self.is_complete(state, sweep):
            self.finish(state, "schedule" if self.schedule[0] else "converged", *warnings)
        elif self.is_spent(state):
            self.finish(state, "budget", self.out_of_budget(state), *warnings)

    def next_ladder(self, found: Estimate, ladder: Ladder) -> Ladder:
        return histogram_update(found, ladder)

    def next_moves(self, state: State, moves: Moves) -> Moves:
        """The paper leaves the proposal open. Long moves towards the tails halve the error."""
        assert state.cloud is not None
        lines = tail_directions(state.cloud, find_ends(state.cloud, state.question))
        local = step.CRANK if self.inputs.log_density is None else step.WALK
        cycle = (local, step.SHIFT, step.STRETCH, step.SHIFT, step.CRANK, step.STRETCH)
        return Moves.along(cycle, moves.smallest, lines)

    def is_complete(self, state: State, sweep: Sweep) -> bool:
        return state.tries >= (self.schedule[0] or 0) and sweep.tally.samples == self.schedule[1]

    def is_spent(self, state: State) -> bool:
        """A short last iteration would replace a good histogram with a poor one."""
        return self.samples(state) < self.schedule[1] / 2 or state.tries >= (self.schedule[0] or 0)

    def reopen(self, state: State) -> None:
        sweep = state.sweep
        assert sweep is not None or state.cloud is not None
        if sweep is None or state.stage != "done":
            self.shorten(state)
        elif state.status != "schedule":
            if self.schedule[0] and self.left(state) >= self.schedule[1]:
                state.tries = min(state.tries, self.schedule[0] - 1)  # the last one was cut short
            if self.is_spent(state):
                return self.withdraw(state)
            self.unfinish(state, "sampling")
            self.sweep(state, sweep.chains, sweep.target, self.samples(state), self.final_cloud)


class MonteCarlo(Scheduled):
    """Θ stays flat, every proposal is a fresh draw, and all iterations count."""

    chains = 1024
    least_steps = 1
    pools = True
    cycle = (step.FRESH,)
    most_samples = 10_000_000  # with neither a budget nor a schedule

    @property
    def schedule(self) -> tuple[int | None, int]:
        return self.settings.iterations, self.settings.samples or 10_000

    def samples(self, state: State) -> int:
        if self.schedule[0]:
            return super().samples(state)
        left = self.left(state) if self.budget else self.most_samples - state.samples
        return min(max(self.schedule[1], state.samples // 2), left)

    def next_ladder(self, found: Estimate, ladder: Ladder) -> Ladder:
        return ladder

    def next_moves(self, state: State, moves: Moves) -> Moves:
        return moves

    def is_complete(self, state: State, sweep: Sweep) -> bool:
        if self.schedule[0]:
            return state.samples >= self.schedule[0] * self.schedule[1]
        assert state.distribution is not None
        masses = state.question.masses(state.distribution.grid, state.distribution.mass)[:-1]
        bins, sides = np.split(masses, [len(state.question.edges) - 1])
        return state.error <= self.settings.precision and bool(bins.any() and sides.all())

    def is_spent(self, state: State) -> bool:
        return self.samples(state) <= 0
