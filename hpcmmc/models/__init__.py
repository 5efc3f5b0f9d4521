"""The true g: a Python function, a solver class, a program or a UM-Bridge server."""

from hpcmmc.models.model import Model, Outcome
from hpcmmc.models.opening import open_model

__all__ = ["Model", "Outcome", "open_model"]
