"""Sharing a limit state's target among its elements and cases, over any solver.

The limit state fails if any of its rows does. They are all held to one index, which is raised above the target until
the probability of their union, to first order, meets it.
"""

from dataclasses import replace

import numpy as np

from ..probability.normal import FARTHEST, beta_of
from ..problem import Probability, Problem
from ..reliability.series import nearest, row_index, series_probability
from .base import Goal, Solution, Solver

MAX_SOLVES = 5  # the raise hardly changes with the design, so the second or third is usually the last
SETTLED = 0.005  # of an index: 1.5 % of the probability at beta = 3, and the accuracy of the union
INACTIVE = 0.05  # by which an index exceeds its target before it is sure to play no part


def _raise_needed(problem: Problem, solution: Solution, measure: Probability) -> float:
    """By how much the index of the union lies below that of its worst row."""
    points = [solution.points[row] for row in measure.rows]
    betas = np.clip([row_index(problem.space, some) for some in points], -FARTHEST, FARTHEST)
    if betas.min() <= 0:  # deep in failure the union says nothing of the optimum
        return 0.0
    return max(float(betas.min()) - beta_of(series_probability(betas, [nearest(some) for some in points])), 0.0)


def sharing_targets(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    series = [measure for measure in problem.measures.probabilities if len(measure.rows) > 1]
    if not series:
        return solver(problem, goal)
    raises, local = dict(goal.warm.raises) if goal.warm else {}, goal
    for _ in range(MAX_SOLVES):
        betas = {name: min(beta + raises.get(name, 0.0), FARTHEST) for name, beta in goal.betas.items()}
        solution = solver(problem, replace(local, betas=betas))
        if not solution.points or not all(p.tangent.finite for some in solution.points.values() for p in some):
            return replace(solution, raises=raises)
        needed = {measure.name: _raise_needed(problem, solution, measure) for measure in series}
        indices = {name: solution.indices[name] - needed[name] for name in needed}
        unsettled = [
            name
            for name in needed
            if abs(needed[name] - raises.get(name, 0.0)) > SETTLED
            and (solution.indices[name] < betas[name] + INACTIVE or indices[name] < goal.betas[name])
        ]
        raises = raises | {name: needed[name] for name in unsettled}
        if solution.trouble or not unsettled:
            break
        local = replace(goal, start=solution.design, warm=solution)
    return replace(solution, indices={**solution.indices, **indices}, raises=raises)
