"""What the user asks: the model, the law of its inputs, the bins, and how to run."""

from hpcmmc.study.model import ModelSpec
from hpcmmc.study.output import Output
from hpcmmc.study.resume import check_resumable
from hpcmmc.study.settings import Settings
from hpcmmc.study.study import Study, build_study, read_study

__all__ = [
    "ModelSpec",
    "Output",
    "Settings",
    "Study",
    "build_study",
    "check_resumable",
    "read_study",
]
