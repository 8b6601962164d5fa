"""Sequential optimisation and mixed uncertainty analysis, with inverse design points (iMPP-SOMUA).

It is SORA with one design point for each focal element, at the worst case in its box. The paper shares the target
by subtracting the excess from each element's plausibility, which can go negative. Here each share is an index, set
so that all elements have the same margin. The paper's own cycles are in published/somua.py.
"""

import numpy as np

from ..arrays import Array
from ..probability.normal import pf_of
from ..problem import Problem
from ..reliability.inverse import inverse_search
from ..reliability.plausibility import common_margin
from .base import Goal, Solution
from .shifted import Pooled, ShiftedConstraint, with_reserve
from .sora import slack_of, sora

SHARE_TOLERANCE = 0.05  # of an element's index. The margin is extrapolated over it, with an error of second order.
REACH = 3.0  # an element this far beyond the target has no part in it
MAX_SHARINGS = 12  # each is a Newton step on the shares, and two or three are usual


def focal_points(
    problem: Problem, design: Array, row: int, beta: float, last: ShiftedConstraint | None
) -> ShiftedConstraint:
    focal = problem.space.focal
    boxes, masses = focal.boxes, focal.masses
    starts = list(last.points) if last and last.points else [None] * len(boxes)
    shares = np.array([start.beta if start and len(boxes) > 1 else beta for start in starts])
    for _ in range(MAX_SHARINGS):
        slack = slack_of(problem, row)
        points = [
            inverse_search(problem, design, row, b, s, box, slack=slack) for b, s, box in zip(shares, starts, boxes)
        ]
        margins, slopes = np.array([p.tangent.margin for p in points]), np.array([p.tangent.slope for p in points])
        lowest, wanted, weights = common_margin(margins, shares, slopes, masses, pf_of(beta))
        used, shares = shares, np.clip(wanted, -REACH, max(beta, 0) + REACH)
        if not np.abs(shares - used).max() > SHARE_TOLERANCE:
            break
        starts = list(points)

    def pool(design: Array, margins: Array) -> Pooled:
        common, _, weights = common_margin(margins, used, slopes, masses, pf_of(beta))
        return Pooled(common, weights)

    noise = max(point.tangent.noise for point in points)
    shift = ShiftedConstraint(
        tuple(p.site for p in points),
        lowest,
        float(weights @ slopes),
        noise,
        tuple(points),
        pool,
        len(boxes) == 1 and beta > 0,
    )
    return with_reserve(problem, design, shift)


def somua(problem: Problem, goal: Goal) -> Solution:
    return sora(problem, goal, focal_points)
