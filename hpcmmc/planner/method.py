"""A method, as three parts for the one planner."""

from dataclasses import dataclass

from hpcmmc.paper2016.levels import BinLevels
from hpcmmc.planner.adaptive import AdaptiveLevels
from hpcmmc.state.context import Context
from hpcmmc.state.learner import Learner
from hpcmmc.state.rules import Goal, Rule


@dataclass(frozen=True)
class Method:
    context: Context
    learner: Learner  # chooses true runs, learns from them, and gives the chains their y
    levels: AdaptiveLevels | BinLevels  # turns counts into probabilities and into the next Θ
    rule: Rule  # says what comes after an iteration, or why the study ends
    goal: Goal
    chains: int  # by default
