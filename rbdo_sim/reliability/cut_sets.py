"""The failure regions of a system whose components must fail together: one for each cut set."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array, Margins
from ..probability.events import SystemEvent
from ..probability.normal import FARTHEST
from .multistart import tangents_from
from .sampling import DRAWS, MOST_REGIONS, SHARE_POWER, Mixture

NEAR_ORIGIN = 0.1  # a start that is off any kink or symmetry at the means
SELDOM = 0.02  # a component is drawn as failed no more often, so that most sets are minimal
REACHABLE = -1e-6  # the last residual of planes that share a point is -1 / (1 + its distance squared)


class Components(NamedTuple):
    """A tangent plane for each. One that is flat near the means has no slope, and the farthest index."""

    normals: Array
    indices: Array
    slopes: Array


def linearised(margins: Sequence[Margins], dimension: int, radius: float, rng: np.random.Generator) -> Components:
    normals, indices = np.zeros((len(margins), dimension)), np.full(len(margins), FARTHEST)
    slopes, start = np.zeros(len(margins)), NEAR_ORIGIN * rng.standard_normal((1, dimension))
    for i, margin in enumerate(margins):
        found = tangents_from(margin, start, radius)
        if len(found.normals):
            normals[i], indices[i], slopes[i] = found.normals[0], min(found.indices(0)[0], FARTHEST), found.slopes[0]
    return Components(normals, indices, slopes)


def _common_point(normals: Array, indices: Array) -> Array | None:
    """The nearest point beyond all these planes, if there is one, by Lawson and Hanson's least distance method."""
    from scipy.optimize import nnls

    matrix, unit = np.vstack([normals.T, indices]), np.eye(normals.shape[1] + 1)[-1]
    residual = matrix @ nnls(matrix, unit)[0] - unit
    return -residual[:-1] / residual[-1] if residual[-1] < REACHABLE else None


def about_cut_sets(event: SystemEvent, components: Components, rng: np.random.Generator) -> Mixture | None:
    """A density about the nearest of the sets that are drawn. None if no set can fail."""
    normals, indices, _ = components
    sets = event.cut_sets(np.minimum(ndtr(-indices), SELDOM), DRAWS, rng)
    points = (_common_point(normals[some], indices[some]) for some in sets if some.any())
    centres = np.array([point for point in points if point is not None])
    if not len(centres):
        return None
    distances = np.minimum(np.linalg.norm(centres, axis=1), 2 * FARTHEST)
    nearest = np.argsort(distances, kind="stable")[:MOST_REGIONS]
    return Mixture.merged(centres[nearest], ndtr(-distances[nearest]) ** SHARE_POWER)
