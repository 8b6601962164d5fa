"""The single loop of Liu (2016, section 2.4, equation 2.21), in which the MPPs are design variables.

    minimise    f(d)                                         over d and u_1, ..., u_m
    subject to  g_i(d, u_i) >= 0
                u_i + beta_i * grad g_i / |grad g_i| = 0     the KKT conditions of the inverse MPP search

No reliability analysis runs inside the optimisation. The conditions also hold at a saddle or at a lesser minimum of
the margin, so searches check the points at which it ends.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site, Tangent
from ..reliability.inverse import OTHER_POINT, DesignPoint, Points, directions, inverse_search, rival
from .base import Curvatures, Goal, Solution, SolverState, least_indices, target_rows
from .kkt_conditions import kkt_gap
from .kkt_sqp import SLACK, Search
from .optimiser import FIRST_RADIUS
from .shifted import launch
from .sora import confirmed_blocking

MAX_RESTARTS = 6  # from the MPPs that the check finds in place of wrong KKT points
NEAR_RADIUS = 0.2  # of the trust region, from a start that has covered most of the way
TURN = 0.3  # an angle off a KKT point from which a search returns to a minimum, and leaves a saddle
OTHER_MPP = 1.0  # an angle beyond which a lower point belongs to another MPP, and not to the same one found better
CHECKED = 1.0  # in indices: a limit state with more to spare gets only the four runs that look for another MPP
CHECK_TOLERANCE = 1e-3  # of an index. The check need not find the same minimum again closely.


@dataclass(frozen=True)
class KktState(SolverState):
    points: Points


def kkt(problem: Problem, goal: Goal) -> Solution:
    betas = target_rows(problem, goal)
    design, rows, mpps, curvatures = _start(problem, goal, betas)
    search = Search(problem, goal, rows, curvatures)
    radius = FIRST_RADIUS if goal.cautious or goal.as_published else NEAR_RADIUS
    was_blocked = False
    for _ in range(1 if goal.as_published else MAX_RESTARTS):
        # The one optimisation, over the design and the MPPs together.
        if rows != search.rows:
            search = Search(problem, goal, rows, curvatures)
        optimum = search.run(design, mpps, radius)
        design, here, first = optimum.x, search.here, len(search.means)
        points = [
            _design_point(Site(row, u), betas[row], tangent)
            for row, u, tangent in zip(rows, here.u[first:], here.tangents[first:])
        ]

        # The check that each KKT point is the MPP.
        if optimum.trouble and not (optimum.blocking or search.unmet):
            break
        points, wrong = _checked(problem, design, points, search.unmet)
        # A lower margin cannot make a design feasible, so a search that is blocked from two sets of points is over.
        if not wrong or (optimum.blocking and was_blocked):
            break
        was_blocked = was_blocked or bool(optimum.blocking)
        rows, mpps = [point.site.row for point in points], [point.u for point in points]
        if not search.unmet:
            label = problem.rows[wrong[0]].label
            trouble = f"{label}: its KKT point is not its MPP, since another point at that index has a lower margin"
            optimum = replace(optimum, trouble=trouble, blocking=())
    if goal.as_published and optimum.blocking and not confirmed_blocking(problem, goal):
        trouble = (
            f"{', '.join(search.blocking(optimum))}: the slopes at this design show no way out of failure, though the "
            "method sora is not blocked. Start from a safe design"
        )
        optimum = replace(optimum, trouble=trouble, blocking=())
    by_row = _by_row(points)
    return Solution(
        design,
        search.objective_margin(optimum.margins),
        optimum.trouble,
        search.blocking(optimum),
        by_row,
        least_indices(problem, {row: some[0].index for row, some in by_row.items()}),
        state=KktState(curvatures, by_row),
        is_stalled=optimum.is_stalled,
    )


def _start(
    problem: Problem, goal: Goal, betas: Mapping[int, float]
) -> tuple[Array, list[int], list[Array], Curvatures]:
    """The first design, the rows and their points, and the curvatures that are known there."""
    design, state = np.clip(goal.start, goal.lower, goal.upper), goal.warm_state
    known: Points = {}
    curvatures: Curvatures = {}
    if isinstance(state, KktState):
        known, curvatures = state.points, state.curvatures
    elif not (goal.cautious or goal.as_published):
        design, launched = launch(problem, goal, curvatures)
        known = _by_row(list(launched.values()))
        curvatures = {key: np.pad(hessian, (0, problem.space.dimension)) for key, hessian in curvatures.items()}
    rows, mpps = [], []
    for row, beta in betas.items():
        own = [point.ahead * beta / point.beta for point in known.get(row, ()) if point.beta and point.tangent.finite]
        own = own or [_first_guess(problem, design, row, beta)]
        rows += [row] * len(own)
        mpps += own
    return design, rows, mpps, curvatures


def _by_row(points: Sequence[DesignPoint]) -> dict[int, tuple[DesignPoint, ...]]:
    """The worst of each row first."""
    worst_first = sorted(points, key=lambda point: point.lowest)
    rows = dict.fromkeys(point.site.row for point in points)
    return {row: tuple(point for point in worst_first if point.site.row == row) for row in rows}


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


def _checked(
    problem: Problem, design: Array, points: Sequence[DesignPoint], unmet: Sequence[int]
) -> tuple[list[DesignPoint], list[int]]:
    """The points with the MPPs that searches find for them, and the rows that had a wrong one.

    A point far from the new MPP is kept beside it, or the design would swing between the two.
    """
    by_row, checked, wrong = _by_row(points), [], []
    for i, point in enumerate(points):
        is_due = i in unmet or point is by_row[point.site.row][0]
        if not (is_due and (lower := _lower_point(problem, design, point, i in unmet))):
            checked.append(point)
            continue
        wrong.append(point.site.row)
        checked.append(lower)
        if point.beta > 0 and np.linalg.norm(lower.u - point.u) > OTHER_MPP * point.beta and i not in unmet:
            checked.append(point)
    return checked, wrong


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
