"""Second-order reliability, by the formula of Hohenbichler and Rackwitz (1988)."""

import numpy as np
from scipy.special import log_ndtr

from ..arrays import Array
from ..probability.normal import pf_of
from ..problem import Problem, Site
from .inverse import DesignPoint

STEP = 0.2  # in u: long enough for rounded output, and short beside the distance over which the density falls


def curvatures(problem: Problem, design: Array, point: DesignPoint) -> Array:
    """The principal curvatures at the design point; positive where the surface bends towards the failure region."""
    normal = point.tangent.by_u / point.tangent.slope
    plane = np.linalg.svd(normal[None])[2][1:]
    sites = [Site(point.site.row, point.u + side * STEP * axis, point.site.z) for side in (1, -1) for axis in plane]
    if not sites:
        return np.zeros(0)
    up, down = np.split(np.array([tangent.by_u for tangent in problem.tangents(design, sites, by_design=False)]), 2)
    hessian = (up - down) @ plane.T / (2 * STEP * point.tangent.slope)
    return np.linalg.eigvalsh(hessian + hessian.T) / 2 if np.isfinite(hessian).all() else np.full(len(plane), np.nan)


def second_order_pf(beta: float, kappa: Array) -> float | None:
    """None where the surface curls round the origin so much that the formula does not hold."""
    hazard = np.exp(-(beta**2) / 2 - log_ndtr(-abs(beta))) / np.sqrt(2 * np.pi)
    factors = 1 + hazard * kappa * (1 if beta >= 0 else -1)
    if not (factors > 0.01).all():
        return None
    far_side = pf_of(abs(beta)) / float(np.sqrt(factors).prod())
    return None if far_side > 1 else far_side if beta >= 0 else 1 - far_side
