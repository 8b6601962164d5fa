"""The many design points of a margin that costs next to nothing, such as the least of an array's elements."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array, Margins
from ..probability.normal import FARTHEST, beta_of
from .sampling import MOST_REGIONS, SHARE_POWER, WIDE_SEARCH, Mixture, Regions, gradients_at, leaders

STEPS = 3  # of the advanced mean value method; a sampler needs a design point only roughly
SAME_DIRECTION = 0.2  # between unit normals: at an index of 5, one standard deviation apart
STARTS = 50  # of searches at random, and again in the regions already found
MOST_STARTS, MOST_GRADIENTS = 3_000, 100_000  # where there are many regions; the second counts their components
FAINT = 1e-3  # the regions that are left out add up to this share of the likeliest


class Tangents(NamedTuple):
    """Planes at a `radius`: their unit normals toward failure, and the margin and its slope there."""

    radius: float
    normals: Array
    margins: Array
    slopes: Array

    def indices(self, level: float) -> Array:
        return np.asarray(self.radius + (self.margins - level) / self.slopes)


def tangents_from(margin: Margins, starts: Array, radius: float) -> Tangents:
    """Where inverse searches end that start at these points. Those that meet, or find no slope, are dropped."""
    u = starts
    for _ in range(STEPS):
        values, gradients = gradients_at(margin, u)
        slopes = np.linalg.norm(gradients, axis=1)
        sound = np.flatnonzero(np.isfinite(values + slopes) & (slopes > 0))
        kept = sound[np.unique(leaders(gradients[sound] / slopes[sound, None], SAME_DIRECTION))]
        normals = -gradients[kept] / slopes[kept, None]
        ahead = values[kept] + (gradients[kept] * (radius * normals - u[kept])).sum(axis=1)
        found, u = Tangents(radius, normals, ahead, slopes[kept]), radius * normals
        if not len(kept):
            break
    return found


def with_searches(found: Regions, margin: Margins, floor: float, rng: np.random.Generator, threshold: float) -> Regions:
    """With the regions about the design points that searches from all sides end at."""
    dimension = found.density.centres.shape[1]
    radius = max(beta_of(max(found.probability, floor) / dimension), 1.0)
    axes, anywhere = radius * np.eye(dimension), WIDE_SEARCH * rng.standard_normal((STARTS, dimension))
    starts = np.vstack([axes, -axes, anywhere, found.density.draw(STARTS, rng)[0]])
    tangents = tangents_from(margin, starts, radius)
    if len(tangents.normals) > max(2 * dimension, STARTS):  # more than the axes explain, as of pairs of elements
        more = WIDE_SEARCH * rng.standard_normal((min(MOST_STARTS, MOST_GRADIENTS // dimension), dimension))
        tangents = tangents_from(margin, np.vstack([starts, more]), radius)
    if not len(tangents.normals):
        return found
    at_threshold = float(ndtr(-tangents.indices(threshold)).sum())
    fails = found.fails or at_threshold >= floor
    # Short of the threshold, the level at which the likeliest lies at the radius.
    level = threshold if fails else float(tangents.margins.min())
    indices = np.clip(tangents.indices(level), 0, FARTHEST)
    chances = ndtr(-indices)
    kept = np.argsort(-chances, kind="stable")[: max(MOST_REGIONS, 2 * dimension)]
    kept = kept[chances[kept] > FAINT * chances.max() / len(chances)]
    searched = Mixture.about(indices[kept, None] * tangents.normals[kept], chances[kept] ** SHARE_POWER)
    density, probability = Mixture.joined([found.density, searched], [1, 1]), max(found.probability, at_threshold)
    return found._replace(density=density, probability=min(probability, 1.0), fails=fails)
