"""Sequential optimisation and reliability assessment (Du and Chen 2004; Liu 2016, chapter 3).

Each cycle optimises deterministically with every limit state held at its last inverse design point, and then finds
those points anew. They are held in standard normal space, so the shift follows scatter that scales with the design.
"""

from collections.abc import Callable, Hashable

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..reliability.inverse import DesignPoint, inverse_search, rival
from .base import Goal, Solution, target_rows, troubles
from .optimiser import GAIN_TOLERANCE, optimise
from .shifted import ROUGH, Shifted, ShiftedConstraint, at_the_means

MAX_CYCLES = 40
KEPT = 6  # earlier design points of one limit state
SAME_POINT, OTHER_POINT = 0.01, 0.3  # angles. Within the first, two points give the same margin.
SLACK = 0.05  # a search may stop when it could change the margin by only this share

Assess = Callable[[Problem, Array, int, float, ShiftedConstraint | None], ShiftedConstraint]


def inverse_point(
    problem: Problem, design: Array, row: int, beta: float, last: ShiftedConstraint | None
) -> ShiftedConstraint:
    start = last.points[0] if last and last.points else None
    return _shift_to(inverse_search(problem, design, row, beta, start, slack=SLACK * (row > 0)))


def _shift_to(point: DesignPoint) -> ShiftedConstraint:
    return ShiftedConstraint(
        (point.site,), point.tangent.margin, point.tangent.slope, point.tangent.noise, (point,), lasting=point.beta > 0
    )


def _apart(first: ShiftedConstraint, second: ShiftedConstraint, angle: float) -> bool:
    return any(np.linalg.norm(a.u - b.u) > angle * abs(a.beta) for a, b in zip(first.points, second.points))


def _distinct(shifts: list[ShiftedConstraint]) -> list[ShiftedConstraint]:
    """Those from which a search might find another design point than from the ones before."""
    return [a for i, a in enumerate(shifts) if all(_apart(a, other, OTHER_POINT) for other in shifts[:i])]


def sora(problem: Problem, goal: Goal, assess: Assess = inverse_point) -> Solution:
    betas, design = target_rows(problem, goal), goal.start
    shifts = at_the_means(problem, goal)
    curvatures: dict[Hashable, Array] = {}
    if goal.cautious or (goal.warm and goal.warm.memory):
        earlier, curvatures = goal.warm.memory if goal.warm and goal.warm.memory else (shifts, {})
        warm = {
            row: [assess(problem, design, row, beta, a) for a in _distinct(earlier[row])[:2]]
            for row, beta in betas.items()
        }
        if all(np.isfinite(shift.lowest) for some in warm.values() for shift in some):
            shifts = {row: _distinct(some) for row, some in warm.items()}
    misses = dict.fromkeys(betas, np.inf)
    for cycle in range(MAX_CYCLES):
        at_means = any(not some[0].points for some in shifts.values())
        program = Shifted(problem, goal, shifts)
        optimum = optimise(program, design, goal.lower, goal.upper, curvatures, ROUGH if at_means else GAIN_TOLERANCE)
        moved, design = np.abs((optimum.x - design) / program.scales(design)).max(initial=0), optimum.x
        held, agreed = iter(optimum.margins[len(program.means) :]), not at_means
        for row, beta in betas.items():
            old = [(shift, next(held)) for shift in shifts[row]]
            expected = min(margin for _, margin in old)
            near = _distinct([a for a, margin in old if not margin > expected + 0.5 * a.slope])
            new = min((assess(problem, design, row, beta, shift) for shift in near), key=lambda shift: shift.lowest)
            miss = abs(expected - new.lowest)
            binding = row == 0 or min(expected, new.lowest) < new.tolerance
            agreed &= not binding or miss <= new.tolerance
            # Where the design point jumps about, holding the earlier ones too stops the cycles from oscillating.
            jumpy = len(old) > 1 or (binding and (miss > misses[row] / 4 or problem.free(row)))
            shifts[row] = [new, *(a for a, _ in old if jumpy and a.lasting and _apart(a, new, SAME_POINT))][:KEPT]
            misses[row] = np.inf if at_means else miss
        for row, beta in betas.items() if agreed and not optimum.trouble and not problem.space.intervals else ():
            if row and (other := rival(problem, design, shifts[row][0].points[0], beta)):
                shifts[row], agreed = [_shift_to(other), *shifts[row]][:KEPT], False
        level = shifts[0][0].lowest if 0 in shifts else program.level(optimum.margins)
        goal.report(design, level, {})
        points = {row: tuple(p for shift in _distinct(some) for p in shift.points) for row, some in shifts.items()}
        trouble = troubles(problem, {row: some[0].points for row, some in shifts.items()})
        stuck = optimum.trouble is not None and not at_means and (moved < 1e-2 or cycle > 5)
        if agreed or stuck or not all(np.isfinite(some[0].lowest) for some in shifts.values()):
            trouble = optimum.trouble or trouble
            break
    else:
        trouble = f"the cycles did not settle in {MAX_CYCLES}"
    indices = {problem.quantities[row].name: _index(some[0], betas[row]) for row, some in shifts.items() if row}
    return Solution(design, level, trouble, program.blocking(optimum), points, indices, memory=(shifts, curvatures))


def _index(shift: ShiftedConstraint, beta: float) -> float:
    return beta + shift.lowest / shift.slope if shift.slope > 0 else float(np.copysign(np.inf, shift.lowest))
