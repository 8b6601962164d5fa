"""The direct MPP search of the papers: the nearest point of u at which the margin is zero, however far away.

This is the iteration of Hasofer, Lind, Rackwitz and Fiessler (Liu 2016, equation 2.16). It oscillates on curved limit
states, so its move along the surface is damped by the curvature that the last step showed, and a step is shortened
until it lowers a merit function (Zhang and Der Kiureghian 1995).
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site, Tangent
from .inverse import MAX_STEPS, TOLERANCE, DesignPoint

HALVINGS = 12  # of one step; a first step from a gentle slope can overshoot a thousandfold
USUAL_INDEX = 3.0  # an index beyond it is inactive, and its tolerance grows with it
NEAR = 0.1  # of an index: a search that has come this near has shown that the limit state exists
NO_START = "its margin is level at the origin, so the direct search for its reliability index cannot start"
NO_POINT = "the direct search finds no point at which its margin is zero"


def _on_tangent_plane(site: Site, tangent: Tangent) -> DesignPoint:
    """Its `index` is the plane's signed distance from the origin, and `ahead` is the plane's nearest point."""
    u = np.asarray(site.u)
    if not (tangent.finite and tangent.slope > 0):
        return DesignPoint(site, float(np.copysign(np.linalg.norm(u), tangent.margin)), tangent, tangent.margin, u)
    index = float(tangent.margin - tangent.by_u @ u) / tangent.slope
    radius = float(np.copysign(np.linalg.norm(u), index))
    return DesignPoint(site, radius, tangent, (index - radius) * tangent.slope, -index * tangent.by_u / tangent.slope)


def _has_arrived(point: DesignPoint) -> bool:
    """Whether it lies on the limit state, and on the gradient's line through the origin."""
    tangent, radius = point.tangent, abs(point.beta)
    off_the_line = radius * tangent.slope - abs(float(tangent.by_u @ point.u))
    allowed = TOLERANCE * max(1.0, radius / USUAL_INDEX) * tangent.slope + tangent.noise
    return bool(max(abs(tangent.margin), off_the_line) <= allowed)


def _stiffness(before: DesignPoint, point: DesignPoint) -> float:
    """The curvature along the last step, times the index. A move along the surface overshoots by that share."""
    moved, turned = point.u - before.u, point.tangent.by_u - before.tangent.by_u
    return max(point.index * float(turned @ moved / (moved @ moved)) / point.tangent.slope, 0.0)


def _next_site(problem: Problem, design: Array, point: DesignPoint, stiffness: float) -> tuple[Site | None, bool]:
    """As far toward the plane's nearest point as lowers |u|^2 / 2 + penalty * |g|; and whether a run failed."""
    u, tangent = point.u, point.tangent
    onto_plane = -tangent.margin * tangent.by_u / tangent.slope**2
    step = onto_plane + (point.ahead - u - onto_plane) / (1 + stiffness)
    penalty = 2 * max(abs(point.beta), abs(point.index)) / tangent.slope  # above |u| / slope the step is a descent
    has_failed = False
    for halvings in range(HALVINGS):
        trial = u + step / 2**halvings
        site = Site(point.site.row, trial)
        if not np.isfinite(problem.point(design, site)).all():
            continue
        margin = problem.margins(design, [site])[0]
        has_failed |= bool(np.isnan(margin))
        if trial @ trial / 2 + penalty * abs(margin) < u @ u / 2 + penalty * abs(tangent.margin):
            return site, has_failed
    return None, has_failed


def hlrf_search(problem: Problem, design: Array, row: int) -> DesignPoint:
    """From the origin."""
    site, path = Site(row, np.zeros(problem.space.dimension)), list[DesignPoint]()
    has_failed = False
    for _ in range(MAX_STEPS):
        point = _on_tangent_plane(site, problem.tangent(design, site))
        if not point.tangent.finite:
            return replace(point, trouble="the model fails at its design point")
        if point.tangent.slope == 0:
            break
        if _has_arrived(point):
            return point
        ahead, has_failed = _next_site(problem, design, point, _stiffness(path[-1], point) if path else 0.0)
        path.append(point)
        if not ahead:
            break
        site = ahead
    if has_failed:
        return replace(point, trouble="the model fails near its design point")
    if not point.u.any():
        return replace(point, lowest=np.nan, trouble=NO_START)
    has_crossed = len({one.tangent.margin > 0 for one in [*path, point]}) > 1
    if has_crossed or abs(point.tangent.margin) < NEAR * point.tangent.slope:
        return replace(point, trouble="the search for its design point did not converge")
    return replace(point, trouble=NO_POINT)
