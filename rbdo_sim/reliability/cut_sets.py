"""The failure regions of a system whose components must fail together: one for each cut set."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array, Margins
from ..probability.events import SystemEvent
from ..probability.normal import FARTHEST, beta_of, pf_of
from .multistart import tangents_from
from .sampling import MOST_REGIONS, SCOUTS, SHARE_POWER, Mixture, Regions, cluster_count, clusters
from .unions import simulated

NEAR_ORIGIN = 0.1  # a start that is off any kink or symmetry at the means
DRAWS = 5 * MOST_REGIONS  # of so many equally likely sets, under 1 % are then missed
SELDOM = 0.02  # a component is drawn as failed no more often, so that most sets are minimal
REACHABLE = -1e-6  # the last residual of planes that share a point is -1 / (1 + its distance squared)


class Component(NamedTuple):
    """The planes beyond which it fails, such as two for a tolerance. One that is flat near the means has no `slope`."""

    normals: Array
    indices: Array
    slope: float


def linearised(margin: Margins, dimension: int, radius: float, rng: np.random.Generator) -> Component:
    start = NEAR_ORIGIN * rng.standard_normal(dimension)
    found = tangents_from(margin, np.array([start, -start]), radius)
    if len(found.normals):
        indices = np.minimum(found.indices(0), FARTHEST)
        return Component(found.normals, indices, float(found.slopes[np.argmin(indices)]))
    subset = simulated(margin, dimension, SCOUTS, pf_of(FARTHEST), rng, 0.0)
    if not subset or subset.level > 0:
        return Component(np.zeros((1, dimension)), np.array([FARTHEST]), 0.0)
    centres, _ = clusters(subset.points, cluster_count(dimension), rng)
    normals = centres / np.linalg.norm(centres, axis=1, keepdims=True)
    return Component(normals, np.full(len(normals), beta_of(subset.probability / len(normals))), 0.0)


def _common_point(normals: Array, indices: Array) -> Array | None:
    """The nearest point beyond all these planes, if there is one, by Lawson and Hanson's least distance method."""
    from scipy.optimize import nnls

    matrix, unit = np.vstack([normals.T, indices]), np.eye(normals.shape[1] + 1)[-1]
    residual = matrix @ nnls(matrix, unit)[0] - unit
    return -residual[:-1] / residual[-1] if residual[-1] < REACHABLE else None


def about_cut_sets(
    event: SystemEvent, components: Sequence[Component], floor: float, rng: np.random.Generator
) -> Regions | None:
    """About the nearest of the sets that are drawn, each with one plane of each member. None if no set can fail."""
    chances = [ndtr(-component.indices) for component in components]
    failed = event.cut_sets(np.minimum([own.sum() for own in chances], SELDOM), DRAWS, rng)
    firsts = np.cumsum([0, *map(len, chances)])
    planes = np.array([first + rng.choice(len(p), DRAWS, p=p / p.sum()) for first, p in zip(firsts, chances)]).T
    normals, indices = np.vstack([c.normals for c in components]), np.concatenate([c.indices for c in components])
    sets = (some[some >= 0] for some in np.unique(np.where(failed, planes, -1), axis=0))
    points = (_common_point(normals[some], indices[some]) for some in sets if len(some))
    centres = np.array([point for point in points if point is not None])
    if not len(centres):
        return None
    distances = np.minimum(np.linalg.norm(centres, axis=1), 2 * FARTHEST)
    nearest = np.argsort(distances, kind="stable")[:MOST_REGIONS]
    tails = ndtr(-distances[nearest])
    return Regions(Mixture.merged(centres[nearest], tails**SHARE_POWER), float(tails[0]), tails.sum() >= floor, {})
