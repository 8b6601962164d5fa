"""The first-order probability that any of many margins fails, as the elements and cases of one limit state do."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of, density
from ..probability.space import Space
from .inverse import DesignPoint

SAMPLES = 4_000  # each gives the answer to within the number of margins; together, to about 1 %
NEGLIGIBLE = 1e-6  # of the likeliest margin's probability


def normals_of(points: Sequence[DesignPoint]) -> Array:
    """Toward failure, one a row. Zero for a margin that does not scatter."""
    return np.array([-point.tangent.by_u / (point.tangent.slope or 1) for point in points])


class HalfSpaces:
    """The union of half-spaces, each normal to a design point's gradient, as a smooth function of their indices.

    Each half-space gets samples of its own. One that lies in several is shared among them by its depth in each, so the
    parts add up to the union. The seed is fixed. Those that are negligible at the first `betas` stay left out.
    """

    def __init__(self, betas: Array, points: Sequence[DesignPoint]) -> None:
        chances = ndtr(-np.clip(betas, -FARTHEST, FARTHEST))
        self._kept = np.flatnonzero(chances > NEGLIGIBLE * chances.max())
        normals = normals_of([points[i] for i in self._kept.tolist()])
        # By the root, because the unlikely ones are those whose indices will move most.
        roots = np.sqrt(chances[self._kept])
        counts = np.ceil(SAMPLES * roots / roots.sum()).astype(int)
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._counts = counts[self._owners]
        rng = np.random.default_rng(0)
        self._tails = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
        u = rng.standard_normal((len(self._owners), normals.shape[1]))
        u -= (u * normals[self._owners]).sum(axis=1, keepdims=True) * normals[self._owners]
        self._across, self._cosines = u @ normals.T, normals[self._owners] @ normals.T

    def probability(self, betas: Array) -> tuple[float, Array]:
        """And its derivative by each index."""
        own, owners = np.clip(betas[self._kept], -FARTHEST, FARTHEST), self._owners
        chances = ndtr(-own)[owners]
        along = -ndtri(chances * self._tails)
        depths = np.maximum(self._across + along[:, None] * self._cosines - own, 0)
        own_depth = np.maximum(along - own[owners], 1e-300)
        depths[np.arange(len(owners)), owners] = own_depth
        totals, inside = depths.sum(axis=1), depths > 0
        weights, shares = chances / self._counts, own_depth / totals

        # A higher index makes its half-space less likely and shallower, and moves its own samples outward.
        densities = density(own[owners])
        outward = self._tails * np.exp((along**2 - own[owners] ** 2) / 2)
        deeper = outward * (1 - shares * (self._cosines * inside).sum(axis=1)) - 1
        by_owner = weights * deeper / totals - densities * shares / self._counts
        gradient = np.zeros(len(betas))
        gradient[self._kept] = np.bincount(owners, by_owner) + (weights * shares / totals) @ inside
        return float(weights @ shares), gradient


def series_probability(betas: Array, points: Sequence[DesignPoint]) -> float:
    """Of the union of the half-spaces at these indices."""
    likeliest = float(ndtr(-np.clip(betas, -FARTHEST, FARTHEST)).max())
    return float(np.clip(HalfSpaces(betas, points).probability(betas)[0], likeliest, 1))


def nearest(points: Sequence[DesignPoint]) -> DesignPoint:
    return min(points, key=lambda point: point.index)


def row_index(space: Space, points: Sequence[DesignPoint]) -> float:
    """Of one margin. With interval variables its points begin with one for each focal element."""
    masses = space.focal.masses
    if len(masses) > 1 and len(points) >= len(masses):
        return beta_of(float(masses @ ndtr([-point.index for point in points[: len(masses)]])))
    return nearest(points).index
