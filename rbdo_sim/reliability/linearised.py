"""Approximate design points of many margins at once, from gradients that they share."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..evaluation.record import follow_choice
from ..problem import Problem, Site, Tangent
from .inverse import DesignPoint

NEAR = 2.0  # a mean-value index within this of its target may be the one that governs
# Cosines above which two margins share a point. A tangent plane's index is off by the square of the angle.
CLOSE_IF_NEAR, CLOSE_IF_FAR = 0.995, 0.9


def _from_tangent(site: Site, tangent: Tangent) -> DesignPoint:
    """With the index of the tangent plane."""
    u = np.asarray(site.u)
    radius = float(np.linalg.norm(u))
    lowest = tangent.margin - tangent.by_u @ u - radius * tangent.slope
    return DesignPoint(site, radius, tangent, float(lowest), -radius * tangent.by_u / (tangent.slope or 1))


def linearised_points(
    problem: Problem, design: Array, betas: Mapping[int, float], at_origin: Mapping[int, Tangent]
) -> dict[int, DesignPoint]:
    """One step of the inverse search from the origin, to a point that is shared with the rows that point alike."""
    first = {row: _from_tangent(Site(row, np.zeros(problem.space.dimension)), at_origin[row]) for row in betas}
    sloping = [row for row in betas if at_origin[row].finite and at_origin[row].slope > 0]
    units = {row: -at_origin[row].by_u / at_origin[row].slope for row in sloping}
    directions, leaders, leader_of = np.zeros((0, problem.space.dimension)), [], {}
    for row in sorted(sloping, key=lambda row: first[row].index - betas[row]):
        cosines = directions @ units[row]
        if cosines.max(initial=-1) < (CLOSE_IF_NEAR if first[row].index < betas[row] + NEAR else CLOSE_IF_FAR):
            directions, cosines = np.vstack([directions, units[row]]), np.r_[cosines, 1]
            leaders.append(row)
        leader_of[row] = leaders[int(np.argmax(cosines))]
    leader_of |= zip(sloping, follow_choice("shared points", [leader_of[row] for row in sloping], sloping))
    shared = {leader: betas[leader] * units[leader] for leader in set(leader_of.values())}
    sites = [Site(row, shared[leader]) for row, leader in leader_of.items()]
    tangents = problem.tangents(design, sites, by_design=False)
    return first | {site.row: _from_tangent(site, tangent) for site, tangent in zip(sites, tangents)}
