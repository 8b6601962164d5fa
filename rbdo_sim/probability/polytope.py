"""An intersection of half-spaces in standard normal space: its design point, its probability, and points of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array

FARTHEST = 30.0  # of a design point; the density underflows not much farther out
SAMPLES = 8000  # about the design point; they give the probability of three facets to 5 %


@dataclass(frozen=True, eq=False)
class Polytope:
    """Where `normals @ u` passes all the `offsets`."""

    normals: Array
    offsets: Array

    def grown(self, distance: float) -> "Polytope":
        return replace(self, offsets=self.offsets - distance)

    @cached_property
    def multipliers(self) -> Array:
        """Of the facets at the design point, by least distance programming (Lawson and Hanson 1974, chapter 23)."""
        system = np.vstack([self.normals.T, self.offsets])
        found = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(self.offsets))[0]
        return np.asarray(found / max(1 - self.offsets @ found, 1 / (1 + FARTHEST**2)))

    @property
    def design_point(self) -> Array:
        """The nearest to the origin. It means nothing if the polytope is empty."""
        return np.asarray(self.multipliers @ self.normals)

    def _weighted(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """A basis of the space that the normals span, and points in it with their probabilities."""
        basis = np.linalg.qr(self.normals.T)[0]
        centre = self.design_point @ basis
        points = centre + rng.standard_normal((SAMPLES, len(centre)))
        is_inside = (points @ (self.normals @ basis).T > self.offsets).all(axis=1)
        return basis, points, is_inside * np.exp(centre @ centre / 2 - points @ centre) / SAMPLES

    @cached_property
    def probability(self) -> float:
        return min(float(self._weighted(np.random.default_rng(0))[2].sum()), 1.0)

    def on_the_boundary(self, count: int, rng: np.random.Generator) -> Array:
        """Points that are drawn by their probability, each moved to its nearest facet. None if it is empty."""
        basis, points, weights = self._weighted(rng)
        if not weights.any():
            return np.zeros((0, len(basis)))
        u = rng.standard_normal((count, len(basis)))
        u += (points[rng.choice(SAMPLES, count, p=weights / weights.sum())] - u @ basis) @ basis.T
        depths = u @ self.normals.T - self.offsets
        return np.asarray(u - depths.min(axis=1, keepdims=True) * self.normals[depths.argmin(axis=1)])
