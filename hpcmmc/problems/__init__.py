"""Example problems with known answers: the paper's, and classic tests of reliability methods."""

from hpcmmc.problems import paper, reliability
from hpcmmc.problems.problem import Problem

#: Every problem by name, such as "beam", "poisson" and "RP28".
PROBLEMS: dict[str, Problem] = paper.PROBLEMS | reliability.PROBLEMS

__all__ = ["PROBLEMS", "Problem"]
