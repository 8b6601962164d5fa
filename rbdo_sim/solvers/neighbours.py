"""Many discrete choices under any solver, one choice at a time. It is a local search."""

from dataclasses import replace

from ..arrays import Array
from ..probability.choices import choices_of, nearest_allowed
from ..problem import Problem
from .base import Goal, Iterate, Solution, Solver, unreported

TRIED = 8  # options of one choice, the nearest first
MOST_SWEEPS = 30


def _merit(solution: Solution, goal: Goal) -> tuple[int, float, float]:
    """The fewest things that block it, then the least by which indices fall short, and then the objective."""
    short = sum(
        max(goal.betas[name] - solution.indices[name], 0) for name in solution.blocking if name in solution.indices
    )
    return -max(len(solution.blocking), bool(solution.trouble)), -short, solution.objective_margin


def by_neighbours(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    """Each choice in turn takes its best option nearby, with the continuous variables solved for, until none gains."""
    choices = choices_of(problem.space)
    discrete = [column for choice in choices for column in choice.columns]
    solved: dict[bytes, Solution] = {}

    def held_at(design: Array, warm: Solution | None) -> Solution:
        if (key := design[discrete].tobytes()) not in solved:
            lower, upper = goal.lower.copy(), goal.upper.copy()
            lower[discrete] = upper[discrete] = design[discrete]
            own = replace(goal, start=design, lower=lower, upper=upper, warm=warm, report=unreported)
            solved[key] = solver(problem, own)
        return solved[key]

    best = held_at(nearest_allowed(problem.space, goal.start), goal.warm)
    for _ in range(MOST_SWEEPS):
        before = best
        for choice in choices:
            for option in choice.around(best.design[choice.columns], TRIED):
                design = best.design.copy()
                design[choice.columns] = option
                if (goal.lower[discrete] <= design[discrete]).all() and (
                    design[discrete] <= goal.upper[discrete]
                ).all():
                    best = max(best, held_at(design, best), key=lambda solution: _merit(solution, goal))
        goal.report(Iterate(best.design, best.objective_margin, is_safe=not best.trouble))
        if best is before:
            return best
    return replace(best, trouble=best.trouble or f"the sizes were still changing after {MOST_SWEEPS} sweeps")
