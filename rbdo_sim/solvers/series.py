"""Sharing a limit state's target among its elements and cases, over any solver.

The limit state fails if any of its rows does. Their indices are raised together above the target, until the probability
of their union, to first order, meets it. Where another division of the target is cheaper, that is then tried.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..evaluation.record import follow_numbers, sketch_of
from ..probability.normal import FARTHEST, beta_of
from ..problem import Probability, Problem
from ..reliability.form import direct_search
from ..reliability.series import nearest, row_index, series_probability
from .base import Goal, Solution, Solver, target_rows
from .division import better_raises, bounded

MAX_SOLVES = 5  # the raise hardly changes with the design, so the second or third is usually the last
MAX_DIVISIONS = 3  # the first gains nearly all that there is
SETTLED = 0.005  # of an index: 1.5 % of the probability at beta = 3, and the accuracy of the union
INACTIVE = 0.05  # by which an index exceeds its target before it is sure to play no part
WORTH_DIVIDING = 0.03  # of an index. No division gains more than the union's index lies below its worst row's.
FAR_SHORT = 0.25  # of an index: so far its tangent holds, even toward the end of a bounded load
SAME_DESIGN = 0.03  # of the scales: a move that leaves the best division as it was


@dataclass(frozen=True)
class _Union:
    """A limit state at a solution. `spare` is the least by which the index of a row exceeds its own target."""

    index: float
    below_worst: float
    spare: float


def _union(problem: Problem, goal: Goal, solution: Solution, measure: Probability) -> _Union:
    points = [solution.points[row] for row in measure.rows]
    betas = np.clip([row_index(problem.space, some) for some in points], -FARTHEST, FARTHEST)
    below = 0.0
    if betas.min() > 0:  # deep in failure the union says nothing of the optimum
        below = max(float(betas.min()) - beta_of(series_probability(betas, [nearest(some) for some in points])), 0.0)
        # It is sampled, and among like rows a last digit moves a sample from one to another.
        below = float(follow_numbers("union", np.array([below]), sketch_of(betas))[0])
    worst = float(np.clip(solution.indices[measure.name], -FARTHEST, max(goal.betas[measure.name], FARTHEST)))
    targets = goal.betas[measure.name] + np.array([goal.raises.get(row, 0.0) for row in measure.rows])
    spare = worst - betas.min() + (betas - targets).min()
    return _Union(worst - below, below, float(spare))


def _with_true_indices(problem: Problem, goal: Goal, solution: Solution, series: Sequence[Probability]) -> Solution:
    """For the rows that an infeasible design leaves far short. An inverse search only extrapolates their indices."""
    points, indices, targets = dict(solution.points), dict(solution.indices), target_rows(problem, goal)
    for measure in series:
        if measure.name not in solution.blocking or problem.space.intervals:
            continue
        for row in sorted(set(measure.rows) - (solution.left_out or set())):
            if nearest(points[row]).index < targets[row] - FAR_SHORT:
                found = direct_search(problem, solution.design, row, nearest(points[row]), tolerance=SETTLED)
                points[row] = points[row] if found.trouble else (found,)
        indices[measure.name] = min(nearest(points[row]).index for row in measure.rows)
    return replace(solution, points=points, indices=indices)


def _raised(solver: Solver, problem: Problem, goal: Goal) -> tuple[Solution, Mapping[str, _Union]]:
    """With the goal's raises, moved together until each union meets its target. No unions if they are not known."""
    series = [measure for measure in problem.measures.probabilities if len(measure.rows) > 1]
    for _ in range(MAX_SOLVES):
        solution = solver(problem, goal)
        if not solution.points or not all(p.tangent.finite for some in solution.points.values() for p in some):
            return replace(solution, raises=goal.raises), {}
        solution = _with_true_indices(problem, goal, solution, series)
        unions = {measure.name: _union(problem, goal, solution, measure) for measure in series}
        moved: dict[int, float] = {}
        for measure in series:
            union, target = unions[measure.name], goal.betas[measure.name]
            shift = target - union.index + union.spare
            if abs(shift) > SETTLED and (union.spare < INACTIVE or union.index < target):
                for row in measure.rows:
                    moved[row] = bounded(goal.raises.get(row, 0.0) + shift, target, len(measure.rows))
        moved = {row: raised for row, raised in moved.items() if raised != goal.raises.get(row, 0.0)}
        goal = replace(goal, start=solution.design, warm=solution, raises={**goal.raises, **moved})
        if solution.trouble or not moved:
            break
    indices = {**solution.indices, **{name: union.index for name, union in unions.items()}}
    return replace(solution, indices=indices, raises=goal.raises), unions


def _may_gain(problem: Problem, goal: Goal, solution: Solution, unions: Mapping[str, _Union]) -> bool:
    """Whether another division may be cheaper, or feasible where this one is not."""
    if goal.once:
        return False
    if solution.trouble:
        blocking = [(union, goal.betas[name]) for name, union in unions.items() if name in solution.blocking]
        is_overraised = any(union.index - union.spare > target + SETTLED for union, target in blocking)
        return is_overraised or any(union.below_worst > WORTH_DIVIDING for union, _ in blocking)
    scales = problem.space.scales(solution.design)[: len(solution.design)]
    last = solution.divided_at
    if last is not None and (np.abs(solution.design - last) < SAME_DESIGN * scales).all():
        return False
    return any(union.spare < INACTIVE and union.below_worst > WORTH_DIVIDING for union in unions.values())


def _divided(problem: Problem, goal: Goal, solution: Solution) -> dict[int, float]:
    """Better raises, if there are any. Last digits move them as they do the union, so a replay takes its record's."""
    pairs = np.ravel(list((better_raises(problem, goal, solution) or {}).items()))
    scales = problem.space.scales(solution.design)[: len(solution.design)]
    pairs = follow_numbers("division", pairs, solution.design, SAME_DESIGN * scales)
    return {int(row): raised for row, raised in pairs.reshape(-1, 2).tolist()}


def sharing_targets(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    if all(len(measure.rows) == 1 for measure in problem.measures.probabilities):
        return solver(problem, goal)
    best, unions = _raised(solver, problem, replace(goal, raises=goal.warm.raises if goal.warm else {}))
    best = replace(best, divided_at=goal.warm.divided_at if goal.warm else None)
    for _ in range(MAX_DIVISIONS):
        if not _may_gain(problem, goal, best, unions):
            break
        best = replace(best, divided_at=best.design)
        if not (raises := _divided(problem, goal, best)):
            break
        other, unions = _raised(solver, problem, replace(goal, start=best.design, warm=best, raises=raises, once=True))
        if not best.trouble and (other.trouble or other.objective_margin <= best.objective_margin):
            break
        best = other
    return best
