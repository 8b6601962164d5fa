"""The KKT conditions of one inverse MPP search, as equality constraints on a design d and a point u.

    c(d, u) = u + beta * grad g / |grad g| = 0,  with the gradient taken by u.

That is stationarity, grad g + multiplier * u = 0, and |u| = |beta|, with the multiplier eliminated. Where the least
margin lies inside the sphere, the multiplier is zero and the conditions are grad g = 0.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

LEAST_SINGULAR = 0.1  # of the conditions' Jacobian by u, which is singular where a minimum turns into a saddle
FLAT = 1e-6  # of the largest curvature: a direction with less has none


def kkt_gap(u: Array, gradient: Array, beta: float) -> float:
    """The conditions' residual as a margin. It is zero only where they hold, and on the sphere it goes as |c|^2."""
    return float(abs(beta) * np.linalg.norm(gradient) + np.sign(beta) * gradient @ u)


@dataclass(frozen=True)
class Linearised:
    """The conditions hold, to first order, at `u + restoring + following @ (a step of the design)`."""

    restoring: Array
    following: Array
    is_on_sphere: bool


def linearised(u: Array, gradient: Array, beta: float, by_u: Array, by_design: Array) -> Linearised:
    """`by_u` and `by_design` are the derivatives of the gradient."""
    slope = np.linalg.norm(gradient)
    if beta == 0:
        return Linearised(-u, 0 * by_design, False)
    if inside := _inside_the_sphere(u, gradient, beta, by_u, by_design):
        return inside
    if slope == 0:
        return Linearised(0 * u, 0 * by_design, False)
    normal = gradient / slope
    turning = beta / slope * (np.eye(len(u)) - np.outer(normal, normal))  # of beta * normal, by the gradient
    left, singular, right = np.linalg.svd(np.eye(len(u)) + turning @ by_u)
    inverse = right.T / np.maximum(singular, LEAST_SINGULAR) @ left.T
    return Linearised(-inverse @ (u + beta * normal), -inverse @ turning @ by_design, True)


def _inside_the_sphere(u: Array, gradient: Array, beta: float, by_u: Array, by_design: Array) -> Linearised | None:
    """The conditions with a zero multiplier, if the curvatures put a minimum within the sphere."""
    curvatures = np.linalg.eigvalsh(np.sign(beta) * by_u)
    if curvatures.max(initial=0) <= 0 or curvatures.min() < -FLAT * curvatures.max():
        return None
    inverse = np.linalg.pinv(by_u, FLAT)
    restoring = -inverse @ gradient
    slope_remains = np.linalg.norm(gradient + by_u @ restoring) > np.sqrt(FLAT) * np.linalg.norm(gradient)
    if slope_remains or np.linalg.norm(u + restoring) >= abs(beta):
        return None
    return Linearised(restoring, -inverse @ by_design, False)
