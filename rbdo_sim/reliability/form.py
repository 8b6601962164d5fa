"""Direct FORM: the signed reliability index, and the design point."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST
from ..problem import Problem
from .inverse import TOLERANCE, Box, DesignPoint, inverse_search, rival_in_box

MAX_STEPS = 40
SLACK = 0.1  # far from the threshold, an inner search need know its margin only to this share
RETREAT = 0.05  # of an index: a failed run this near a safe radius cannot be stepped back from


def direct_search(
    problem: Problem,
    design: Array,
    row: int,
    start: DesignPoint | None = None,
    reach: tuple[float, float] = (-FARTHEST, FARTHEST),
    box: Box | None = None,
    best_case: bool = False,
    threshold: float = 0.0,
    tolerance: float = 1e-3,
) -> DesignPoint:
    """The radius at which the least margin is `threshold`. Its `index` has the square of `tolerance` as its error.

    This is the Hasofer-Lind step, as Newton's method on the radius. The least margin can only fall as the radius
    grows, so a bracket makes it safe. If no radius within `reach` gives it, the point at that end is returned.
    """
    safe, failed, slack = -np.inf, np.inf, SLACK if threshold == 0 else 0.0
    point, beta = start, float(np.clip(start.beta if start else 0.0, *reach))
    for _ in range(MAX_STEPS):
        found = inverse_search(
            problem, design, row, beta, point, box, best_case, min(TOLERANCE, tolerance / 100), slack
        )
        if found.trouble:
            if not found.beta or abs(beta - max(safe, 0)) < RETREAT:
                return found
            failed, beta = (beta, (max(safe, 0) + beta) / 2) if beta > 0 else (failed, beta / 2)  # step back from it
            continue
        point, excess = found, found.lowest - threshold
        slope = point.tangent.slope
        if abs(excess) <= tolerance * slope + point.tangent.noise or beta == reach[excess > 0]:
            return point
        if excess <= 0:
            failed = beta
        elif point.u.any() or beta <= 0:  # a search that never left the origin has only extrapolated to this radius
            safe = beta
        if failed - safe < tolerance / 10:
            break
        step = excess / slope if slope else np.copysign(3.0, excess)
        beta = float(np.clip(beta + np.clip(step, -5, 5), *reach))
        if not safe < beta < failed:
            beta = (safe + failed) / 2
    return replace(point or found, trouble="the search for its design point did not converge")


def nearest_in_box(
    problem: Problem,
    design: Array,
    point: DesignPoint,
    box: Box,
    threshold: float,
    search: Callable[[DesignPoint], DesignPoint],
) -> DesignPoint:
    """The point of a direct `search`, or a nearer one that it finds from another corner of the box."""
    if not (start := rival_in_box(problem, design, point, box)) or (other := search(start)).trouble:
        return point
    return min(point, other, key=lambda found: reliability_index(found, threshold))


def reliability_index(point: DesignPoint, threshold: float = 0.0) -> float:
    """The index that a direct search found, no farther out than the transforms reach."""
    return float(np.clip(replace(point, lowest=point.lowest - threshold).index, -FARTHEST, FARTHEST))


def importance_factors(problem: Problem, point: DesignPoint) -> dict[str, float]:
    """Each variable's share of the margin's variance at the design point. They sum to one."""
    if not point.tangent.slope > 0:
        return {}
    shares = (point.tangent.by_u / point.tangent.slope) ** 2
    return {problem.space.names[column]: float(share) for column, share in zip(problem.space.uncertain, shares)}


def physical(problem: Problem, design: Array, point: DesignPoint) -> dict[str, float]:
    return dict(zip(problem.space.names, problem.point(design, point.site).tolist()))
