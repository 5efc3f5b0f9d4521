"""What the planner asks of a method's learner."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from hpcmmc.errors import ModelError
from hpcmmc.estimator.draws import Draws
from hpcmmc.estimator.likelihood import Likelihood
from hpcmmc.runs.table import RunTable
from hpcmmc.sampling.chains import Function, Levels
from hpcmmc.sampling.events import Events
from hpcmmc.sampling.weighted_sample import WeightedSample
from hpcmmc.state.state import State


class Doubt(NamedTuple):
    """What runs could add to the knowledge of the posterior as a whole."""

    likelihood: Likelihood
    points: np.ndarray
    shares: np.ndarray  # of each in the evidence's relative error
    error: float  # that error


class Errors(NamedTuple):
    """The surrogate's errors once the levels have settled: the grounds for choosing runs."""

    sample: WeightedSample
    events: Events
    levels: Levels
    masses: np.ndarray  # of the events that are asked for, by the emulator
    wanted: np.ndarray  # which of them the chains can reach
    relative: np.ndarray  # the surrogate's error in each, as `relative_errors` has it
    draws: Draws
    others: tuple[State, ...] = ()  # of the study's other outputs
    focus: Errors | None = None  # those at some designs, if the runs are to serve them instead
    stations: tuple[tuple[Errors, ...], np.ndarray] | None = None  # those apart, and their needs
    doubt: Doubt | None = None  # if there are observations
    rarest: float | None = None  # the least probability that is asked for at any design


class Learner(Protocol):
    """It chooses true runs and learns from them, but starts no wave. Rank 0 asks and tells."""

    def ask(self, state: State, errors: Errors | None) -> tuple[State, RunTable]:
        """The runs to make next, perhaps none. With no `errors`, those of a first design."""

    def with_predictions(self, state: State, runs: RunTable) -> RunTable:
        """These waiting runs with its predictions, by which it is judged later."""

    def tell(self, state: State) -> State:
        """Learn all runs made so far, and bring y on `state.sample` up to date."""

    def response(self, state: State) -> Function:
        """The y(z) that this rank's chains go by until the next exchange."""

    def exchange(self, state: State, steps: int, ended: bool) -> State:
        """Share the runs that the chains made in their last `steps` steps. Collective."""

    def diagnostics(self, state: State, starved: bool) -> dict[str, float]:
        """Those of a Record, after an iteration. It is `starved` if the budget has ended it."""

    def conclude(self, state: State, levels: Levels) -> State:
        """Add what only the learner knows to a finished study."""


def require_a_value(y: np.ndarray) -> None:
    if np.isnan(y).all():
        raise ModelError(f"the first {len(y)} runs all failed; `hpcmmc check --call` shows why")
