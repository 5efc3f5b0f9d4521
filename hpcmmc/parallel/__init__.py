"""Ranks, waves of model runs, and stopping. Only this package imports mpi4py, and only on use."""

from hpcmmc.parallel.launcher import describe, is_root
from hpcmmc.parallel.pool import Pool
from hpcmmc.parallel.stopping import CutShort, Stop, Stopped
from hpcmmc.parallel.world import World

__all__ = ["CutShort", "Pool", "Stop", "Stopped", "World", "describe", "is_root"]
