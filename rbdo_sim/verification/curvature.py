"""How much of a failure probability tangent planes leave out, where a limit state bends toward the origin.

A design that is corrected on the planes alone may then land just under its target, where a verdict is dearest.
"""

import numpy as np
from scipy.special import ndtr
from scipy.stats import norm

from ..problem import Probability
from ..reliability.inverse import DesignPoint
from .planes import Planes

DIRECTIONS = 4  # in a plane, each run to both sides
MATTERS = 0.1  # of the target: a plane that holds less is left as it is
LEAST_SHARE = 0.5  # a sharper bend may be a kink or a jump, which the screen and the samples judge better


def _factor(planes: Planes, point: DesignPoint, rng: np.random.Generator) -> float:
    """Of the plane's probability, by Hohenbichler's second-order formula with the mean curvature."""
    problem, design, (row, normal) = planes.problem, planes.design, (point.site.row, point.tangent.by_u)
    used = np.flatnonzero(normal)
    free = len(used) - 1
    if free < 1:
        return 1.0
    steps = np.zeros((min(free, DIRECTIONS), len(normal)))
    basis, _ = np.linalg.qr(np.column_stack([normal[used], rng.standard_normal((len(used), len(steps)))]))
    steps[:, used] = basis.T[1:]
    u = point.u + np.sqrt(free) * np.vstack([steps, -steps])
    losses = planes.sample(design, u, [row]) - problem.sample(design, u, [row])
    if not np.isfinite(losses).all():
        return 1.0
    curvature = 2 * np.mean(losses) / (free * point.tangent.slope)
    hazard_rate = norm.pdf(point.index) / ndtr(-point.index)
    return float(max(1 - hazard_rate * curvature, LEAST_SHARE ** (2 / free)) ** (-free / 2))


def share_in_planes(planes: Planes, event: Probability, rng: np.random.Generator) -> float:
    """At most one, since a design with more room than it needs is cheap to verify."""
    points = [point for row in event.rows if planes.planes.get(row) for point in planes.points[row]]
    points = [point for point in points if point.tangent.finite and ndtr(-point.index) > MATTERS * event.target]
    if not points:
        return 1.0
    pfs, factors = np.array([(ndtr(-point.index), _factor(planes, point, rng)) for point in points]).T
    return float(pfs.sum() / max(pfs @ factors, pfs.sum()))
