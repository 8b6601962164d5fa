"""The reliability index approach (Tu, Choi and Park 1999): the distance to failure must reach the target."""

from ..arrays import Array
from ..problem import Problem
from ..reliability.form import direct_search
from .base import Goal, Solution
from .mria import REACH, TOLERANCE
from .nested import Measured, double_loop
from .pma import performance_measure


def _distance(problem: Problem, design: Array, row: int, beta: float, last: Measured | None) -> Measured:
    """A distance has no sign, and would call a design deep in failure safe. There the performance measure stands in."""
    point = direct_search(
        problem, design, row, last.point if last else None, (0, max(beta, 0) + REACH), tolerance=TOLERANCE
    )
    return Measured(point, "ria") if point.beta > 0 else performance_measure(problem, design, row, beta, last)


def ria(problem: Problem, goal: Goal) -> Solution:
    return double_loop(problem, goal, _distance)
