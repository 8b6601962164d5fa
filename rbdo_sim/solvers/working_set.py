"""Solving with only those elements and cases of a limit state that may govern, over any solver.

The others are screened at each optimum, all with the same few runs. Those that are violated join the next solve.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..evaluation.record import follow_choice
from ..problem import Problem, Site, Tangent
from ..reliability.inverse import DesignPoint
from ..reliability.linearised import linearised_points
from .base import Goal, Solution, Solver, least_indices, target_rows

FEW = 12  # rows of one limit state that are all solved for, which costs less than screening them
MAX_SOLVES = 25  # each adds a row for every way in which the design is too weak
BLOCKED_SOLVES = 2  # more that are made, if they cost no run, of a design that is infeasible in any case
VIOLATED = 0.005  # of an index: the accuracy of the screen, and 1.5 % of the probability at beta = 3
# Cosines between design gradients above which one row stands for another: at the start, and near the optimum.
ALIKE_AT_FIRST, ALIKE = 0.9, 0.99


def _screened_rows(problem: Problem, goal: Goal) -> dict[int, float]:
    """With their working indices. The screen does not search intervals, and an index must be positive to aim it."""
    rows = {row: beta for row, beta in target_rows(problem, goal).items() if not problem.measures.is_objective(row)}
    counts = Counter(problem.rows[row].statement for row in rows)
    in_systems = {row for system in problem.measures.systems for row in system.rows}
    long = {
        row: beta for row, beta in rows.items() if counts[problem.rows[row].statement] > FEW and row not in in_systems
    }
    return {} if problem.space.intervals or min(long.values(), default=0) <= 0 else long


def _screen(
    problem: Problem, design: Array, betas: Mapping[int, float]
) -> tuple[dict[int, DesignPoint], dict[int, Tangent]]:
    origin = np.zeros(problem.space.dimension)
    at_origin = dict(zip(betas, problem.tangents(design, [Site(row, origin) for row in betas])))
    return linearised_points(problem, design, betas, at_origin), at_origin


def _unlike(rows: Sequence[int], tangents: Mapping[int, Tangent], scales: Array, alike: float) -> set[int]:
    """Of rows in order of need, those that pull the design another way than the ones before."""
    chosen: dict[int, Array] = {}
    for row in rows:
        pull = np.nan_to_num(tangents[row].by_design * scales)
        pull = np.r_[pull / np.linalg.norm(pull), 0] if pull.any() else np.r_[pull, 1]
        if len(chosen) < 3 * len(scales) + FEW and all(pull @ other < alike for other in chosen.values()):
            chosen[row] = pull
    return set(follow_choice("working set", list(chosen), rows))


def _by_need(points: Mapping[int, DesignPoint], betas: Mapping[int, float]) -> dict[int, float]:
    """By how much each index falls short, the most first. One that is not known may be any."""
    shortfalls = {row: betas[row] - point.index if point.tangent.finite else np.inf for row, point in points.items()}
    return dict(sorted(shortfalls.items(), key=lambda item: -item[1]))


def on_working_set(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    if not (betas := _screened_rows(problem, goal)):
        return solver(problem, goal)
    scales = problem.space.scales(goal.start)[: len(goal.start)]
    left_out = goal.warm.left_out if goal.warm else None
    if left_out is None:
        points, tangents = _screen(problem, goal.start, betas)
        left_out = frozenset(betas) - _unlike(list(_by_need(points, betas)), tangents, scales, ALIKE_AT_FIRST)
    local = goal
    for solves in range(MAX_SOLVES):
        solution = replace(solver(problem, replace(local, left_out=left_out)), left_out=left_out)
        points, tangents = _screen(problem, solution.design, {row: betas[row] for row in sorted(left_out)})
        violated = [row for row, shortfall in _by_need(points, betas).items() if shortfall > VIOLATED]
        # A step that falls short of feasibility must not get there at the cost of rows that it does not see.
        is_step = solution.blocking and solves < BLOCKED_SOLVES and (solution.design != local.start).any()
        is_free = problem.definition.cheap or all(map(problem.is_free, violated))
        if not violated or (solution.trouble and not (is_step and is_free)):
            break
        left_out -= _unlike(violated, tangents, scales, ALIKE)
        local = replace(goal, start=solution.design, warm=solution)
    else:
        solution = replace(solution, trouble=f"other elements were still violated after {MAX_SOLVES} solves")
    if not solution.points:
        return solution
    screened = least_indices(problem, {row: point.index for row, point in points.items()})
    indices = {name: min(index, solution.indices.get(name, np.inf)) for name, index in screened.items()}
    every_point = {**solution.points, **{row: (point,) for row, point in points.items()}}
    return replace(solution, points=dict(sorted(every_point.items())), indices={**solution.indices, **indices})
