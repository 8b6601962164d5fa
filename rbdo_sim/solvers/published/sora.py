"""SORA as Liu has it (2016, section 2.5): only the last MPP of each limit state is held, and no other sought."""

import numpy as np

from ...problem import Problem
from ..base import Goal, Iterate, Solution, least_indices, target_rows, troubles
from ..optimiser import GAIN_TOLERANCE
from ..shifted import Shifted, at_the_means
from ..sora import MAX_CYCLES, STALLED, inverse_mpp
from .sqp import sqp

SAME_OBJECTIVE = 10 * GAIN_TOLERANCE  # of the objective: two optimisations of one problem may differ by less


def sora(problem: Problem, goal: Goal) -> Solution:
    betas, design, shifts, objective = target_rows(problem, goal), goal.start, at_the_means(problem, goal), np.inf
    for cycle in range(MAX_CYCLES):
        # Deterministic optimisation, at the means and then at the last MPPs (equation 2.24).
        program = Shifted(problem, goal, shifts)
        optimum = sqp(program, design, goal.lower, goal.upper)
        moved = np.abs((optimum.x - design) / program.scales(design)).max(initial=0)
        design, before, objective = optimum.x, objective, program.objective_margin(optimum.margins)

        # Reliability assessment: the inverse MPPs, each from the last one (equation 2.18).
        shifts = {row: [inverse_mpp(problem, design, row, beta, shifts[row][0])] for row, beta in betas.items()}
        mpps = {row: some[0].points[0] for row, some in shifts.items()}
        quantiles = [mpp.lowest for row, mpp in mpps.items() if problem.measures.is_objective(row)]
        objective = min(quantiles, default=objective)
        limits = [some[0] for row, some in shifts.items() if not problem.measures.is_objective(row)]
        is_safe = not optimum.trouble and all(limit.lowest >= -limit.tolerance for limit in limits)
        goal.report(Iterate(design, objective, is_safe=is_safe and not goal.left_out))

        # It stops when all constraints hold and the objective has ceased to change. Liu asks for a stop if infeasible.
        points = {row: (mpp,) for row, mpp in mpps.items()}
        has_converged = is_safe and (abs(objective - before) <= SAME_OBJECTIVE * abs(objective) or moved == 0)
        is_stuck = optimum.trouble and cycle > 0 and moved < STALLED
        if (has_converged and cycle > 0) or is_stuck or not all(mpp.tangent.finite for mpp in mpps.values()):
            trouble = optimum.trouble or troubles(problem, points)
            break
    else:
        trouble = f"the cycles did not settle in {MAX_CYCLES}"
    indices = least_indices(problem, {row: mpp.index for row, mpp in mpps.items()})
    return Solution(design, objective, trouble, program.blocking(optimum), points, indices)
