"""The performance measure approach, and the general approach between it and RIA (Tu, Choi and Park 1999)."""

import functools

from ..arrays import Array
from ..problem import Problem
from ..reliability.inverse import inverse_search
from .base import Goal, Solution
from .mria import signed_index
from .nested import Measured, double_loop

SLACK = 0.02  # a search may stop when it could change the margin by only this share


def performance_measure(problem: Problem, design: Array, row: int, beta: float, last: Measured | None) -> Measured:
    """The least margin at the target index."""
    return Measured(inverse_search(problem, design, row, beta, last.point if last else None, slack=SLACK), "pma")


def _between(alpha: float, problem: Problem, design: Array, row: int, beta: float, last: Measured | None) -> Measured:
    """The least margin at (1 - alpha) * index + alpha * target: RIA at alpha = 0, and PMA at 1."""
    direct = signed_index(problem, design, row, beta, last).point
    return Measured(inverse_search(problem, design, row, (1 - alpha) * direct.beta + alpha * beta, direct), "general")


def pma(problem: Problem, goal: Goal) -> Solution:
    general = goal.alpha is not None and goal.alpha < 1
    return double_loop(
        problem, goal, functools.partial(_between, goal.alpha or 0.0) if general else performance_measure
    )
