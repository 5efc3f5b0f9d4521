"""`gp-mmc-2016`: the paper's Algorithm 1, with a local GP at every proposal."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from hpcmmc.methods.fixed import Scheduled
from hpcmmc.methods.state import Runs, State, Sweep
from hpcmmc.sampling.chains import Function, groups_of
from hpcmmc.sampling.cloud import Cloud
from hpcmmc.surrogate import nearest
from hpcmmc.surrogate.design import latin

SAMPLING_ONLY = "The standard errors of gp-mmc-2016 leave out the error of its surrogate."
UNREFINED = "The budget ended before the schedule: from then on the surrogate was not refined."
_VOTERS = 4  # nearest runs that must all have failed for a proposal to be taken as failing


def _dice(z: np.ndarray) -> np.ndarray:
    """A uniform number for each proposal, hashed from it.

    A generator's stream would depend on where the loop pauses, which depends on the clock.
    """
    bits = np.ascontiguousarray(z[:, 0]).view(np.uint64)
    return bits * np.uint64(0x9E3779B97F4A7C15) / 2.0**64


class Paper(Scheduled):
    """Each rank refines its own surrogate, and the ranks pool their runs after each iteration."""

    chains = 32
    _allowance = 0  # this rank's share of the budget
    _steps_with_runs = 0

    def begin(self, state: State) -> None:
        size = min(self.settings.design_size - len(state.runs), self.left(state))
        if size > 0:
            state.pending = self.planned(
                self.world.on_root(lambda: self._design(state, size)), "design"
            )

    def _design(self, state: State, size: int) -> np.ndarray:
        if self.settings.design == "law" or self.inputs.log_density is not None:
            return self.inputs.draw(self.rng(state), size)
        return latin(size, self.inputs.dimension, self.rng(state))

    def plan(self, state: State) -> None:
        """Fit the lengths, once, and start the chains from draws of the input law."""
        self.require_a_value(state.runs.y)
        state.lengths = nearest.fit_lengths(state.runs.z, state.runs.y, self.settings.kernel_power)
        z = self.inputs.draw(self.rng(state), state.chain_count)
        y = self._predict(z, state.runs, state)[0]
        state.cloud = Cloud.even(z, y, groups_of(np.arange(len(y)), len(y), 0))
        super().plan(state)

    def _predict(self, z: np.ndarray, known: Runs, state: State) -> tuple[np.ndarray, np.ndarray]:
        assert state.lengths is not None
        count = self.settings.neighbours or nearest.default_neighbours(self.inputs.dimension)
        power = self.settings.kernel_power
        return nearest.predict(z, known.z, known.y, state.lengths, power, count)

    def model(self, state: State) -> Function:
        world = self.world
        self._allowance = (self.left(state) + world.rank) // world.size
        known = state.runs.plus(*self._made)

        def refined(z: np.ndarray) -> np.ndarray:
            nonlocal known
            y, spread = self._predict(z, known, state)
            doubtful = (
                nearest.misassignment(y, spread, state.question.edges) > self.settings.beta_max
            )
            if np.isnan(known.y).any() and len(z):
                votes = np.isnan(known.y)[cdist(z, known.z).argsort(axis=1)[:, :_VOTERS]]
                doubtful = np.where(votes.any(axis=1), ~votes.all(axis=1), doubtful)
                y[votes[:, 0]] = np.nan
            doubtful |= _dice(z) < self.settings.gamma
            rows = np.flatnonzero(doubtful)[: self._allowance]
            x = self.inputs.to_physical(z[rows]) if len(rows) else known.x[:0]
            values = self.evaluator.local(x, log=True)
            if len(rows):
                made = Runs.of(z[rows], x, "chain", values)
                self._made.append(replace(made, predicted=y[rows], predicted_std=spread[rows]))
                self._allowance -= len(rows)
                self._steps_with_runs += 1
                known, y[rows] = known.plus(self._made[-1]), values
            return y

        return refined

    def exchange(self, state: State, steps: int) -> None:
        assert state.sweep is not None
        self.evaluator.check(may_stop=False)
        state.calls = self.evaluator.calls()[0]
        if state.step == state.sweep.stop:
            super().exchange(state, steps)
            state.waves += max(self.world.gather(self._steps_with_runs))
            self._steps_with_runs = 0

    def resume(self, state: State) -> None:
        """Runs made since the last exchange are in the log alone."""
        super().resume(state)
        if state.stage == "sampling":
            state.runs = self.with_known(state.runs, *self.evaluator.logged(), "chain")

    def samples(self, state: State) -> int:
        return self.schedule[1]

    def shorten(self, state: State) -> None:
        """Steps cost no runs here."""

    def reweight(self, state: State, sweep: Sweep) -> None:
        super().reweight(state, sweep)
        if state.stage == "done":
            state.warnings += (SAMPLING_ONLY,)
            if self.left(state) < self.world.size:
                state.status, state.warnings = "budget", (UNREFINED, *state.warnings)

    def reopen(self, state: State) -> None:
        """A run that could not refine to the end of its schedule takes one more iteration."""
        if state.status == "budget" and self.left(state) >= self.world.size:
            self.unfinish(state, "sampling")
