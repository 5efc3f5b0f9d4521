"""Answers from a Record: Result, the summary in its three forms, and plots."""

from hpcmmc.report.estimate import Estimate, OutOfRange
from hpcmmc.report.result import Result, load

__all__ = ["Estimate", "OutOfRange", "Result", "load"]
