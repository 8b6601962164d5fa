"""The design points of all of a study's checks at one design."""

from ..arrays import Array
from ..probability.normal import beta_of
from ..problem import FailureEvent, Problem, Quantile
from .form import direct_search
from .inverse import DesignPoint, inverse_search

REACH = (-3, 1.5)  # indices below zero and past the target, beyond which a design point changes no verdict
TOLERANCE = 0.03  # of an index that only aims the sampling


def design_points(problem: Problem, design: Array) -> dict[int, list[DesignPoint]]:
    """For each row and focal element. One far beyond its target is not followed to the end."""
    boxes = problem.space.focal.boxes if problem.space.intervals else [None]

    def search(pair: tuple[FailureEvent, int]) -> list[DesignPoint]:
        event, row = pair
        beta = beta_of(event.target)
        if isinstance(event, Quantile):
            return [inverse_search(problem, design, row, beta, box=box) for box in boxes]
        reach = (REACH[0], max(beta, 0) + REACH[1])
        return [direct_search(problem, design, row, None, reach, box, tolerance=TOLERANCE) for box in boxes]

    pairs = [(event, row) for event in problem.measures.events for row in event.rows]
    return {row: found for (_, row), found in zip(pairs, problem.across_models(search, pairs, lambda pair: pair[1]))}
