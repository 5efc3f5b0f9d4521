"""The four methods, as choices of parts for the one loop in `hpcmmc.engine`."""

from hpcmmc.methods.adaptive import Adaptive
from hpcmmc.methods.fixed import MonteCarlo, Scheduled
from hpcmmc.methods.learner import Learner
from hpcmmc.methods.method import Method
from hpcmmc.methods.paper import Paper
from hpcmmc.study import Settings


def method_for(settings: Settings) -> type[Method]:
    if settings.method == "mmc":
        return Scheduled if settings.iterations else Adaptive
    return {"gp-mmc": Learner, "gp-mmc-2016": Paper, "mc": MonteCarlo}[settings.method]
