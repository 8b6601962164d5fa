"""Rays from the origin of standard normal space, and the probability along each of a margin below some level.

In many dimensions a point's distance from the origin hardly varies, so whole rays either fail or do not. There they run
within the few directions that lead to failure, and keep their other coordinates.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, chdtri

from ..arrays import Array, Margins

STEPS = 48  # along a ray; a margin is taken to be straight between them
FAINT = 1e-4  # a ray ends where this share of the probability beyond its point is left
NEAREST = 0.95  # the most probability beyond a point that is placed on a ray
# From twice to half a ray's probability, a straight margin changes by a quarter in each outer quarter of the way.
LEAST_QUARTER = 0.08
ONE_CROSSING = 0.95  # of the probability beyond a ray's first crossing, the share that must be below the level
LEADS_TO_FAILURE = 1.8  # the mean square of failures along a direction. It is one along any that plays no part.
DISTINCT = 0.3  # what the other events' directions must leave of one, for it to be added


def failure_subspace(u: Array, shares: Sequence[Array]) -> Array:
    """Orthonormal axes, one a column, along which some event's failures lie far out. `shares` weigh the points."""
    leading = []
    for share in shares:
        squares, axes = np.linalg.eigh((u[share > 0].T * share[share > 0]) @ u[share > 0] / share.sum())
        leading.append(axes[:, squares >= min(LEADS_TO_FAILURE, squares.max())])
    axes, sizes, _ = np.linalg.svd(np.hstack(leading), full_matrices=False)
    return np.asarray(axes[:, sizes > DISTINCT])


class Rays:
    """One through each of the points `u`. Only their parts along the orthonormal `axes` move."""

    def __init__(self, margin: Margins, u: Array, axes: Array) -> None:
        self._margin, self._axes, self._dimension = margin, axes, axes.shape[1]
        self._moving = u @ axes @ axes.T
        self._kept, self._lengths = u - self._moving, np.linalg.norm(self._moving, axis=1)
        ends = np.sqrt(chdtri(self._dimension, FAINT * self._tail(self._lengths)))
        self._radii = np.outer(np.linspace(0, 1, STEPS + 1), ends)
        self._margins = self._along(self._radii)

    def _tail(self, radii: Array) -> Array:
        return np.asarray(chdtrc(self._dimension, radii**2))

    def _points(self, radii: Array) -> Array:
        return np.asarray(self._kept + self._moving * (radii / self._lengths)[:, None])

    def _along(self, radii: Array) -> Array:
        """By step and ray."""
        return self._margin(np.vstack([self._points(step) for step in radii])).reshape(radii.shape)

    def _radius(self, tails: Array) -> Array:
        return np.asarray(np.sqrt(chdtri(self._dimension, np.clip(tails, 1e-300, NEAREST))))

    def point_with(self, tails: Array) -> Array:
        """On each ray, the point that has this probability beyond it."""
        return self._points(self._radius(tails))

    def beyond(self, u: Array) -> Array:
        """The probability beyond each of these points, on its own ray."""
        return self._tail(np.linalg.norm(u @ self._axes, axis=1))

    def _pieces(self, levels: Array | float) -> tuple[Array, Array]:
        """By step and ray, where the part of the step that lies below the level begins and ends."""
        inner, outer = self._margins[:-1] - levels, self._margins[1:] - levels
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.clip(np.nan_to_num(inner / (inner - outer)), 0, 1)
        crossings = self._radii[:-1] + share * np.diff(self._radii, axis=0)
        begins, ends = np.where(inner < 0, self._radii[:-1], crossings), np.where(outer < 0, self._radii[1:], crossings)
        ends[-1, outer[-1] < 0] = np.inf
        return begins, ends

    def below(self, levels: Array | float) -> Array:
        begins, ends = self._pieces(levels)
        return np.asarray((self._tail(begins) - self._tail(ends)).sum(axis=0))

    def are_regular(self, level: float) -> Array:
        """Which cross the level once, at a steady slope. Only there does a residual say how far a crossing moves."""
        (begins, ends), tails = self._pieces(level), self.below(level)
        first = np.where(ends > begins, begins, np.inf).min(axis=0)
        falls = -np.diff(self._along(self._radius(np.outer(2.0 ** np.array([1, 0.5, -0.5, -1]), tails))), axis=0)
        is_steady = np.minimum(falls[0], falls[-1]) > LEAST_QUARTER * np.abs(falls).sum(axis=0)
        return np.asarray(is_steady & (first > 0) & (tails >= ONE_CROSSING * self._tail(first)))
