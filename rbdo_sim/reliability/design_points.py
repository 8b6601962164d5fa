"""The design points of all of a study's checks at one design."""

from ..arrays import Array
from ..probability.normal import beta_of
from ..problem import Problem, Quantile
from .form import direct_search
from .inverse import DesignPoint, inverse_search

REACH = (-3, 1.5)  # indices below zero and past the target, beyond which a design point changes no verdict
TOLERANCE = 0.03  # of an index that only aims the sampling


def design_points(problem: Problem, design: Array) -> dict[int, list[DesignPoint]]:
    """For each row and focal element. One far beyond its target is not followed to the end."""
    focal, points = problem.space.focal, {}
    boxes = focal.boxes if problem.space.intervals else [None]
    for event in problem.measures.events:
        beta = beta_of(event.target)
        reach = (REACH[0], max(beta, 0) + REACH[1])
        for row in event.rows:
            if isinstance(event, Quantile):
                points[row] = [inverse_search(problem, design, row, beta, box=box) for box in boxes]
            else:
                points[row] = [direct_search(problem, design, row, None, reach, b, tolerance=TOLERANCE) for b in boxes]
    return points
