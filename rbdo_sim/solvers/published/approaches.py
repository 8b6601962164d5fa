"""How each paper turns a limit state into a constraint. The equations are those of Tu et al. 1999 and Lin et al. 2015.

Every search begins at the origin. So the margin and the gradient there, which HRA selects by, are paid for in any case.
"""

import functools

import numpy as np

from ...arrays import Array
from ...problem import Problem, Site
from ...reliability.hlrf import hlrf_search
from ...reliability.inverse import TOLERANCE, DesignPoint, inverse_search, step_in_ball
from ..base import Goal, Solution
from .outer_loop import Constraint, outer_loop


def _index_unit(point: DesignPoint) -> float:
    """The margin for each unit of the index, where the point has a slope."""
    return point.tangent.slope or 1.0


def _performance_measure(problem: Problem, design: Array, row: int, beta: float, _: Constraint | None) -> Constraint:
    """Tu 25: the least margin at the target index is not negative."""
    point = inverse_search(problem, design, row, beta)
    return Constraint("pma", point, point.lowest)


def _unsigned_index(problem: Problem, design: Array, row: int, beta: float, _: Constraint | None) -> Constraint:
    """Tu 24: the distance to the limit state reaches the target, from whichever side."""
    point = hlrf_search(problem, design, row)
    return Constraint("ria", point, abs(point.index) - beta, _index_unit(point))


def _signed_index(problem: Problem, design: Array, row: int, beta: float, _: Constraint | None) -> Constraint:
    """Lin 5, 7 and 8: the distance is taken along the gradient, and so is negative where the origin fails."""
    point = hlrf_search(problem, design, row)
    return Constraint("mria", point, point.index - beta, _index_unit(point))


def _hybrid(problem: Problem, design: Array, row: int, beta: float, last: Constraint | None) -> Constraint:
    """Lin 23 and 24: PMA where the selection factor, the target less Cornell's index, is not positive."""
    at_origin = problem.tangent(design, Site(row, np.zeros(problem.space.dimension)))
    if beta * at_origin.slope > at_origin.margin:
        return _signed_index(problem, design, row, beta, last)
    point = _performance_measure(problem, design, row, beta, last).point
    unit = _index_unit(point)  # Lin 14: it then joins the index where the choice changes
    return Constraint("pma", point, point.lowest / unit, unit)


def _general(alpha: float, problem: Problem, design: Array, row: int, beta: float, _: Constraint | None) -> Constraint:
    """Tu 14b: the least margin at (1 - alpha) * index + alpha * target, carried along its slope to the target."""
    point = hlrf_search(problem, design, row)
    if not point.trouble:
        point = inverse_search(problem, design, row, (1 - alpha) * point.index + alpha * beta, point)
    return Constraint("general", point, point.lowest + point.tangent.slope * (point.beta - beta))


def _along_last_gradient(problem: Problem, design: Array, row: int, beta: float, last: Constraint | None) -> Constraint:
    """Liang, Mourelatos and Tu (2008): the margin at -beta times the last unit gradient, or at first the origin's."""
    origin, sign = np.zeros(problem.space.dimension), np.sign(beta)
    before = last.point.tangent if last else problem.tangent(design, Site(row, origin))
    site = Site(row, step_in_ball(origin, sign * np.nan_to_num(before.by_u), abs(beta), 0.0)[0])
    tangent = problem.tangent(design, site)
    ahead, gain = step_in_ball(np.asarray(site.u), sign * tangent.by_u, abs(beta), 0.0)
    point = DesignPoint(site, beta, tangent, tangent.margin, ahead)
    is_settled = gain <= TOLERANCE * tangent.slope + tangent.noise or gain < tangent.margin / 2
    return Constraint("single-loop", point, tangent.margin, is_settled=is_settled)


def pma(problem: Problem, goal: Goal) -> Solution:
    if goal.alpha is None or goal.alpha == 1:
        return outer_loop(problem, goal, _performance_measure)
    return outer_loop(problem, goal, functools.partial(_general, goal.alpha))


def ria(problem: Problem, goal: Goal) -> Solution:
    return outer_loop(problem, goal, _unsigned_index)


def mria(problem: Problem, goal: Goal) -> Solution:
    return outer_loop(problem, goal, _signed_index)


def hra(problem: Problem, goal: Goal) -> Solution:
    return outer_loop(problem, goal, _hybrid)


def single_loop(problem: Problem, goal: Goal) -> Solution:
    return outer_loop(problem, goal, _along_last_gradient)
