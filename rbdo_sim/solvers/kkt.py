"""The single loop of Liu (2016, section 2.4, equation 2.21), in which the MPPs are design variables.

    minimise    f(d)                                         over d and u_1, ..., u_m
    subject to  g_i(d, u_i) >= 0
                u_i + beta_i * grad g_i / |grad g_i| = 0     the KKT conditions of the inverse MPP search

No reliability analysis runs inside the optimisation. The conditions also hold at a saddle or at a lesser minimum of
the margin, so searches check the points at which it ends.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site, Tangent
from ..reliability.inverse import OTHER_POINT, DesignPoint, directions, inverse_search, rival
from .base import Curvatures, Goal, Solution, SolverState, least_indices, target_rows
from .kkt_conditions import kkt_gap
from .kkt_sqp import SLACK, Search
from .optimiser import FIRST_RADIUS
from .shifted import launch
from .sora import confirmed_blocking

MAX_RESTARTS = 6  # from the MPPs that the check finds in place of wrong KKT points
NEAR_RADIUS = 0.2  # of the trust region, from a start that has covered most of the way
TURN = 0.3  # an angle off a KKT point from which a search returns to a minimum, and leaves a saddle
CHECKED = 1.0  # in indices: a limit state with more to spare gets only the four runs that look for another MPP
CHECK_TOLERANCE = 1e-3  # of an index. The check need not find the same minimum again closely.


@dataclass(frozen=True)
class KktState(SolverState):
    points: Mapping[int, DesignPoint]


def kkt(problem: Problem, goal: Goal) -> Solution:
    betas = target_rows(problem, goal)
    design, mpps, curvatures = _start(problem, goal, betas)
    search = Search(problem, goal, curvatures)
    radius = FIRST_RADIUS if goal.cautious or goal.as_published else NEAR_RADIUS
    was_blocked = False
    for _ in range(1 if goal.as_published else MAX_RESTARTS):
        # The one optimisation, over the design and the MPPs together.
        optimum = search.run(design, mpps, radius)
        design, here, first = optimum.x, search.here, len(search.means)
        points = {
            row: _design_point(Site(row, u), beta, tangent)
            for (row, beta), u, tangent in zip(betas.items(), here.u[first:], here.tangents[first:])
        }

        # The check that each KKT point is the MPP.
        if optimum.trouble and not (optimum.blocking or search.unmet_rows):
            break
        found = {row: _lower_point(problem, design, point, row in search.unmet_rows) for row, point in points.items()}
        wrong = {row: point for row, point in found.items() if point}
        points |= wrong
        # A lower margin cannot make a design feasible, so a search that is blocked from two sets of points is over.
        if not wrong or (optimum.blocking and was_blocked):
            break
        was_blocked = was_blocked or bool(optimum.blocking)
        mpps = {row: point.u for row, point in points.items()}
        if not search.unmet_rows:
            label = problem.rows[next(iter(wrong))].label
            trouble = f"{label}: its KKT point is not its MPP, since another point at that index has a lower margin"
            optimum = replace(optimum, trouble=trouble, blocking=())
    if goal.as_published and optimum.blocking and not confirmed_blocking(problem, goal):
        trouble = (
            f"{', '.join(search.blocking(optimum))}: the slopes at this design show no way out of failure, though the "
            "method sora is not blocked. Start from a safe design"
        )
        optimum = replace(optimum, trouble=trouble, blocking=())
    return Solution(
        design,
        search.objective_margin(optimum.margins),
        optimum.trouble,
        search.blocking(optimum),
        {row: (point,) for row, point in points.items()},
        least_indices(problem, {row: point.index for row, point in points.items()}),
        state=KktState(curvatures, points),
        is_stalled=optimum.is_stalled,
    )


def _start(problem: Problem, goal: Goal, betas: Mapping[int, float]) -> tuple[Array, dict[int, Array], Curvatures]:
    """The first design and points, and the curvatures that are known there."""
    design, state = np.clip(goal.start, goal.lower, goal.upper), goal.warm_state
    known: Mapping[int, DesignPoint] = {}
    curvatures: Curvatures = {}
    if isinstance(state, KktState):
        known, curvatures = state.points, state.curvatures
    elif not (goal.cautious or goal.as_published):
        design, known = launch(problem, goal, curvatures)
        curvatures = {key: np.pad(hessian, (0, problem.space.dimension)) for key, hessian in curvatures.items()}
    mpps = {}
    for row, beta in betas.items():
        if row in known and known[row].beta and known[row].tangent.finite:
            mpps[row] = known[row].ahead * beta / known[row].beta
        else:
            mpps[row] = _first_guess(problem, design, row, beta)
    return design, mpps, curvatures


def _first_guess(problem: Problem, design: Array, row: int, beta: float) -> Array:
    """Down the slope at the origin; or, since the conditions say nothing without a slope, to any side."""
    tangent = problem.tangent(design, Site(row, np.zeros(problem.space.dimension)))
    if tangent.finite and tangent.slope > 0:
        return -beta * tangent.by_u / tangent.slope
    return beta * _aside(problem, row, np.zeros(problem.space.dimension))


def _aside(problem: Problem, row: int, u: Array) -> Array:
    """A unit vector at a right angle to u, among the variables that the row reads; zero if there is none."""
    side = directions(len(u), 2)[0] * problem.depends[row][problem.space.uncertain]
    if u.any():
        side = side - (side @ u) * u / (u @ u)
    length = np.linalg.norm(side)
    return np.asarray(side / length if length > 1e-9 else 0 * side)


def _design_point(site: Site, beta: float, tangent: Tangent) -> DesignPoint:
    u = np.asarray(site.u)
    return DesignPoint(site, beta, tangent, tangent.margin - np.sign(beta) * kkt_gap(u, tangent.by_u, beta), u)


def _lower_point(problem: Problem, design: Array, point: DesignPoint, is_unmet: bool) -> DesignPoint | None:
    """An MPP that shows this point to be a wrong one."""
    row, beta, tangent = point.site.row, point.beta, point.tangent
    is_objective = problem.measures.is_objective(row)
    if is_objective or is_unmet or problem.is_free(row) or point.index < beta + CHECKED:
        turned = np.cos(TURN) * point.u + np.sin(TURN) * np.linalg.norm(point.u) * _aside(problem, row, point.u)
        found = inverse_search(problem, design, row, beta, replace(point, ahead=turned), tolerance=CHECK_TOLERANCE)
        enough = OTHER_POINT * tangent.slope + 2 * tangent.noise
        if not is_objective:
            enough += SLACK * abs(tangent.margin)
        is_lower = np.sign(beta) * (tangent.margin - found.tangent.margin) > enough
        if is_lower and (is_objective or is_unmet or found.index < beta + CHECKED):
            return found
    return None if is_objective else rival(problem, design, point, beta)
