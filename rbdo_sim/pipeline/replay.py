"""Solves that end where the study's record says that they did."""

from dataclasses import replace

import numpy as np

from ..evaluation.record import follow_search
from ..problem import Problem
from ..solvers import Goal, Solution, Solver

SAME_DESIGN = (
    0.05  # of its scales: in a flat valley, such as a system's, last digits move the optimum by a fifth of this
)


def as_recorded(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    """The design is then the very one whose samples were run."""
    solution = solver(problem, goal)
    design, scales = solution.design, problem.space.scales(solution.design)[: len(solution.design)]
    own = np.r_[design, solution.objective_margin]
    if (found := follow_search("solution", own, design, SAME_DESIGN * scales)) is own:
        return solution
    return replace(solution, design=found[:-1], objective_margin=float(found[-1]))
