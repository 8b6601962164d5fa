"""The single-loop method of Liang, Mourelatos and Tu (2008). That of Liu (2016) is another, and is in kkt.py.

The KKT condition of the inverse search, u = -beta * gradient / |gradient|, is applied once for each design, so the
design and the design points converge together.
"""

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site
from ..reliability.inverse import TOLERANCE, DesignPoint, inverse_search, step_in_ball
from .base import Goal, Solution
from .nested import Measured, double_loop

FIRST_TOLERANCE = 0.1  # of an index; the first direction need only be roughly right
SLACK = 0.02  # a point has settled when another step could change its margin by only this share
NO_STEP = 1e-6  # the square of a step too short to have a direction
STIFFEST = 20  # damping beyond this would stop a point that is still far off


def fixed_point_step(problem: Problem, design: Array, row: int, beta: float, last: Measured | None) -> Measured:
    if last is None or beta * last.point.beta <= 0:
        return Measured(
            inverse_search(problem, design, row, beta, tolerance=FIRST_TOLERANCE), "single-loop", settled=False
        )
    before = last.point
    u, sign = before.ahead * beta / before.beta, np.sign(beta)
    tangent = problem.tangent(design, Site(row, u))
    if not tangent.finite:
        return Measured(
            DesignPoint(Site(row, u), beta, tangent, np.nan, u, trouble="the model fails at its design point"),
            "single-loop",
        )
    # A step that turns back on the last one is an oscillation, and the next is damped by as much as it overshot.
    turned, previous = step_in_ball(u, sign * tangent.by_u, abs(beta), before.stiffness)[0] - u, before.ahead - before.u
    repeat = turned @ previous / (previous @ previous) if previous @ previous > NO_STEP else 0.0
    stiffness = float(np.clip((1 + before.stiffness) * (1 - np.clip(repeat, -1, 0.5)) - 1, 0, STIFFEST))
    ahead, gain = step_in_ball(u, sign * tangent.by_u, abs(beta), stiffness)
    settled = gain <= max(TOLERANCE * tangent.slope + tangent.noise, SLACK * abs(tangent.margin))
    return Measured(
        DesignPoint(Site(row, u), beta, tangent, tangent.margin - sign * gain, ahead, stiffness), "single-loop", settled
    )


def single_loop(problem: Problem, goal: Goal) -> Solution:
    return double_loop(problem, goal, fixed_point_step)
