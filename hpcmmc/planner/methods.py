"""The four methods."""

from hpcmmc.paper2016.learner import LocalLearner
from hpcmmc.paper2016.levels import BinLevels
from hpcmmc.planner.active import ActiveLearner
from hpcmmc.planner.adaptive import AdaptiveLevels
from hpcmmc.planner.designing import DesignLearner
from hpcmmc.planner.method import Method
from hpcmmc.planner.no_surrogate import NoSurrogate
from hpcmmc.sampling.chains import GROUPS
from hpcmmc.state import rules
from hpcmmc.state.context import Context
from hpcmmc.state.learner import Learner
from hpcmmc.state.rules import Goal
from hpcmmc.tuning import TUNING


def method_for(context: Context) -> Method:
    run = context.study.run
    ranks = context.world.size
    goal = Goal(run.precision, run.iterations, run.samples, TUNING.learning_steps_on_model)
    learner: Learner = NoSurrogate(context)
    levels: AdaptiveLevels | BinLevels
    if run.method == "gp-mmc":
        has_curve = context.inputs.designs and len(context.study.output.thresholds)
        learner = (DesignLearner if has_curve else ActiveLearner)(context)
        goal = goal._replace(learning_steps=TUNING.learning_steps)
        levels = AdaptiveLevels(context, goal, TUNING.chains, learner)
        rule = rules.until_precise
        chains = max(TUNING.chains, TUNING.chains_per_rank * ranks)
    elif run.method == "gp-mmc-2016":
        learner = LocalLearner(context)
        iterations, samples = TUNING.paper_schedule
        goal = Goal(run.precision, run.iterations or iterations, run.samples or samples)
        levels = BinLevels(context, goal)
        rule = rules.on_schedule
        chains = TUNING.paper_chains
    elif run.method == "mc":
        goal = Goal(run.precision, run.iterations, run.samples or TUNING.first_draws)
        levels = BinLevels(context, goal, flat=True)
        rule = rules.plain_monte_carlo
        chains = TUNING.chains
    elif run.iterations:
        levels = BinLevels(context, goal)
        rule = rules.on_schedule
        chains = GROUPS  # one for each group of the sampling error
    else:
        levels = AdaptiveLevels(context, goal, TUNING.chains_on_model, None)
        rule = rules.until_precise
        chains = TUNING.chains_on_model
    return Method(context, learner, levels, rule, goal, max(chains, ranks))
