"""The hybrid reliability approach (Lin et al. 2015): PMA or MRIA, for each limit state at each design."""

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site
from .base import Goal, Solution
from .mria import signed_index
from .nested import Measured, double_loop
from .pma import performance_measure


def _hybrid(problem: Problem, design: Array, row: int, beta: float, last: Measured | None) -> Measured:
    """The selection factor is the target less the mean-value index. PMA is the cheaper where it is not positive."""
    at_mean = problem.tangent(design, Site(row, np.zeros(problem.space.dimension)))
    short_of_target = beta * at_mean.slope > at_mean.margin
    return (signed_index if short_of_target else performance_measure)(problem, design, row, beta, last)


def hra(problem: Problem, goal: Goal) -> Solution:
    return double_loop(problem, goal, _hybrid)
