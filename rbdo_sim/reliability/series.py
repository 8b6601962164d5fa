"""The first-order probability that any of many margins fails, as the elements and cases of one limit state do."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of
from ..probability.space import Space
from .inverse import DesignPoint

SAMPLES = 4_000  # each gives the answer to within the number of margins; together, to about 1 %
NEGLIGIBLE = 1e-6  # of the likeliest margin's probability


def series_probability(betas: Array, points: Sequence[DesignPoint]) -> float:
    """Of the union of the half-spaces at these indices, each normal to its design point's gradient.

    Each sample is drawn from one half-space, chosen by its probability, and counts as one over the number that hold
    it. The seed is fixed, so that the answer follows the indices smoothly.
    """
    chances = ndtr(-np.clip(betas, -FARTHEST, FARTHEST))
    kept = np.flatnonzero(chances > NEGLIGIBLE * chances.max()).tolist()
    if len(kept) == 1:
        return float(chances.max())
    chances, normals = chances[kept], np.array([-points[i].tangent.by_u / (points[i].tangent.slope or 1) for i in kept])
    rng = np.random.default_rng(0)
    chosen = np.searchsorted(np.cumsum(chances)[:-1], chances.sum() * (np.arange(SAMPLES) + 0.5) / SAMPLES)
    u = rng.standard_normal((SAMPLES, normals.shape[1]))
    depths = -ndtri(chances[chosen] * rng.uniform(1e-12, 1, SAMPLES))
    u += (depths - (u * normals[chosen]).sum(axis=1))[:, None] * normals[chosen]
    holders = np.maximum((u @ normals.T >= betas[kept]).sum(axis=1), 1)
    return float(np.clip(chances.sum() * np.mean(1 / holders), chances.max(), 1))


def nearest(points: Sequence[DesignPoint]) -> DesignPoint:
    return min(points, key=lambda point: point.index)


def row_index(space: Space, points: Sequence[DesignPoint]) -> float:
    """Of one margin. With interval variables its points begin with one for each focal element."""
    masses = space.focal.masses
    if len(masses) > 1 and len(points) >= len(masses):
        return beta_of(float(masses @ ndtr([-point.index for point in points[: len(masses)]])))
    return nearest(points).index
