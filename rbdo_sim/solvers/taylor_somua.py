"""Taylor-SOMUA: in the optimisation, each focal element's margin is its mean less beta standard deviations.

The mean is taken with the intervals at their worst case, so limit states share their points and a cycle is cheap.
The standard deviation is held through a cycle, so the optimum is off where it depends strongly on the design.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site
from .base import FEASIBLE, Goal, Solution
from .shifted import ShiftedConstraint
from .somua import focal_points
from .sora import sora


def _moments(
    problem: Problem, design: Array, row: int, beta: float, last: ShiftedConstraint | None
) -> ShiftedConstraint:
    searched = focal_points(problem, design, row, beta, last)
    sites = tuple(Site(row, 0 * point.u, point.site.z) for point in searched.points)
    shifts = []
    for point, at_mean in zip(searched.points, problem.tangents(design, sites, by_design=False)):
        # The check of normality: does mean - beta * std give the margin that the search found? If not, std is revised.
        first_order, revised = point.beta * at_mean.slope, at_mean.margin - point.tangent.margin
        shifts.append(first_order if abs(first_order - revised) <= FEASIBLE / 2 * point.tangent.slope else revised)
    return replace(searched, sites=sites, pool=lambda means: searched.pool(means - np.array(shifts)), lasting=False)


def taylor_somua(problem: Problem, goal: Goal) -> Solution:
    return sora(problem, goal, _moments)
