"""The many design points of a margin that costs next to nothing, such as the least of an array's elements."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Margins

STEP = 1e-3  # in standard deviations
STEPS = 3  # of the advanced mean value method; a sampler needs a design point only roughly
SAME_DIRECTION = 0.98  # a cosine: at an index of 5, one standard deviation apart
BLOCK = 2_000_000  # coordinates at a time


class Tangents(NamedTuple):
    """Planes at a `radius`: their unit normals toward failure, and the margin and its slope there."""

    radius: float
    normals: Array
    margins: Array
    slopes: Array

    def indices(self, level: float) -> Array:
        return np.asarray(self.radius + (self.margins - level) / self.slopes)


def _gradients(margin: Margins, u: Array) -> tuple[Array, Array]:
    dimension, values = u.shape[1], []
    steps = np.vstack([np.zeros(dimension), STEP * np.eye(dimension)])
    for some in np.array_split(u, min(1 + u.size * dimension // BLOCK, len(u))):
        values.append(margin((some[:, None] + steps).reshape(-1, dimension)).reshape(len(some), -1))
    table = np.vstack(values)
    with np.errstate(invalid="ignore"):
        return table[:, 0], (table[:, 1:] - table[:, :1]) / STEP


def _distinct(normals: Array) -> list[int]:
    kept: list[int] = []
    for i, normal in enumerate(normals):
        if (normals[kept] @ normal).max(initial=-1) < SAME_DIRECTION:
            kept.append(i)
    return kept


def tangents_from(margin: Margins, starts: Array, radius: float) -> Tangents:
    """Where inverse searches end that start at these points. Those that meet, or find no slope, are dropped."""
    u = starts
    for _ in range(STEPS):
        values, gradients = _gradients(margin, u)
        slopes = np.linalg.norm(gradients, axis=1)
        sound = np.flatnonzero(np.isfinite(values + slopes) & (slopes > 0))
        kept = sound[_distinct(-gradients[sound] / slopes[sound, None])]
        normals = -gradients[kept] / slopes[kept, None]
        ahead = values[kept] + (gradients[kept] * (radius * normals - u[kept])).sum(axis=1)
        found, u = Tangents(radius, normals, ahead, slopes[kept]), radius * normals
        if not len(kept):
            break
    return found


def common_point(normals: Array, indices: Array) -> Array | None:
    """The nearest point beyond all these planes, if there is one, by Lawson and Hanson's least distance method."""
    from scipy.optimize import nnls

    matrix, unit = np.vstack([normals.T, indices]), np.eye(normals.shape[1] + 1)[-1]
    residual = matrix @ nnls(matrix, unit)[0] - unit
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-6 else None
