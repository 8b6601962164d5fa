"""The modified reliability index approach (Lin et al. 2015): RIA with a signed index."""

from ..arrays import Array
from ..problem import Problem
from ..reliability.form import direct_search
from .base import Goal, Solution
from .nested import Measured, double_loop

REACH = 3.0  # an index farther than this from its target is extrapolated, so one that is infinite does no harm
TOLERANCE = 0.02  # of the radius. The index is extrapolated over it, with an error of second order.


def signed_index(problem: Problem, design: Array, row: int, beta: float, last: Measured | None) -> Measured:
    reach = (min(beta - 2 * REACH, 0), beta + REACH)
    return Measured(
        direct_search(problem, design, row, last.point if last else None, reach, tolerance=TOLERANCE), "mria"
    )


def mria(problem: Problem, goal: Goal) -> Solution:
    return double_loop(problem, goal, signed_index)
