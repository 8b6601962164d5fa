"""A system's components to first order, over the focal boxes of the interval variables.

Each component has a tangent plane at the place in a box that is worst for the system: its own worst case, or under a
negation its best. Where components must share a variable and want it in different places, each also gets planes at
knots along that variable, each at the design point for that place. A spline joins those, and the variables' effects
are added.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..problem import SystemProbability
from .inverse import Box, DesignPoint

SAME_PLACE = 0.02  # of a box's width
STEADY = 1e-3  # of its change over the box, or over the design: the unit of a margin that hardly scatters


@dataclass(frozen=True)
class Line:
    """The knots along one interval variable, and the number of the point at each."""

    variable: int
    knots: Array
    points: Array

    @cached_property
    def spline(self) -> Callable[..., Array]:
        """From values of the variable, and the order of a derivative, to the weight of each knot."""
        from scipy.interpolate import CubicSpline

        spline: Callable[..., Array] = CubicSpline(self.knots, np.eye(len(self.knots)))
        return spline

    @cached_property
    def hermite(self) -> Callable[[Array], Array]:
        """From values of the variable to the weight of each knot's slope, which counts only up to the next knots."""
        from scipy.interpolate import CubicHermiteSpline

        each = np.eye(len(self.knots))
        hermite: Callable[[Array], Array] = CubicHermiteSpline(self.knots, 0 * each, each)
        return hermite


@dataclass(frozen=True)
class BoxPlanes:
    """Of one row in one box. All `lines` pass through the first of the `points`.

    `units` are the margins for an index at each point. The planes are divided by them before they are joined.
    """

    points: Sequence[DesignPoint]
    units: Array
    lines: Sequence[Line] = ()

    @property
    def place(self) -> Array:
        return np.asarray(self.points[0].site.z)

    @cached_property
    def missed_slopes(self) -> list[Array]:
        """By line and knot: the model's slope along the line less the spline's, in indices."""
        missed = []
        for line in self.lines:
            points = [self.points[i] for i in line.points.tolist()]
            planes = (self.on_planes(np.array([point.u for point in points])) / self.units[:, None])[line.points]
            slopes = np.array([point.tangent.by_z[line.variable] for point in points]) / self.units[line.points]
            missed.append(slopes - np.einsum("ij,ji->i", line.spline(line.knots, 1), planes))
        return missed

    def weights(self, z: Array) -> Array:
        """What the margin on each point's plane counts, in indices, by place."""
        weights = np.zeros((len(z), len(self.points)))
        weights[:, 0] = 1 - len(self.lines)
        for line in self.lines:
            weights[:, line.points] += line.spline(z[:, line.variable])
        return np.asarray(weights / self.units)

    def bends(self, z: Array) -> Array:
        """What gives the splines the model's slope at each knot. A knot that is far off then spoils only its spans."""
        parts = (line.hermite(z[:, line.variable]) @ missed for line, missed in zip(self.lines, self.missed_slopes))
        return sum(parts, np.zeros(len(z)))

    def unit_at(self, z: Array) -> Array:
        logs = np.log(self.units / self.units[0])
        parts = (np.interp(z[:, line.variable], line.knots, logs[line.points]) for line in self.lines)
        return np.asarray(self.units[0] * np.exp(sum(parts, np.zeros(len(z)))))

    def on_planes(self, u: Array) -> Array:
        """Margins by point and sample."""
        at_origin = np.array([point.tangent.margin - point.tangent.by_u @ point.u for point in self.points])
        return np.asarray(at_origin[:, None] + np.array([point.tangent.by_u for point in self.points]) @ u.T)

    def indices(self, u: Array, z: Array) -> Array:
        return np.asarray(np.einsum("ij,ji->i", self.weights(z), self.on_planes(u)) + self.bends(z))

    def margins(self, u: Array, z: Array) -> Array:
        """Of the model's own size, near its limit surface."""
        return np.asarray(self.indices(u, z) * self.unit_at(z))

    def gradients(self, z: Array) -> Array:
        """Of the `indices` by u, at these places."""
        return np.asarray(self.weights(z) @ np.array([point.tangent.by_u for point in self.points]))


@dataclass(frozen=True)
class SystemPlanes:
    """`planes` are by box and component. As a sampler it stands in for the model, at the design where it was made."""

    system: SystemProbability
    boxes: Sequence[Box]
    planes: Sequence[Sequence[BoxPlanes]]

    @cached_property
    def points(self) -> list[DesignPoint]:
        return [point for some in self.planes for one in some for point in one.points]

    @property
    def first_points(self) -> dict[int, list[DesignPoint]]:
        """By row and box."""
        return {row: [some[i].points[0] for some in self.planes] for i, row in enumerate(self.system.rows)}

    @property
    def is_finite(self) -> bool:
        return all(point.tangent.finite for point in self.points)

    def with_points(self, points: Sequence[DesignPoint]) -> "SystemPlanes":
        """In place of its `points`."""
        rest = iter(points)
        planes = [[replace(one, points=[next(rest) for _ in one.points]) for one in some] for some in self.planes]
        return replace(self, planes=planes)

    def only(self, box: int) -> "SystemPlanes":
        return replace(self, boxes=[self.boxes[box]], planes=[self.planes[box]])

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array:
        """Of the boxes that hold a place, that one answers whose first point is nearest."""
        assert z is not None
        z, (lows, highs) = np.broadcast_to(z, (len(u), z.shape[-1])), np.transpose(self.boxes, (1, 0, 2))
        if len(self.boxes) == 1:
            return np.array([self.planes[0][self.system.rows.index(row)].margins(u, z) for row in rows])
        spans, found = np.maximum(highs.max(axis=0) - lows.min(axis=0), 1e-300), np.empty((len(rows), len(u)))
        outside = [np.abs((z - np.clip(z, *box)) / spans).sum(axis=1) for box in self.boxes]
        for margins, row in zip(found, rows):
            own = [some[self.system.rows.index(row)] for some in self.planes]
            away = [
                out + SAME_PLACE * STEADY * np.abs((z - one.place) / spans).sum(axis=1)
                for out, one in zip(outside, own)
            ]
            nearest = np.argmin(away, axis=0)
            for box in np.unique(nearest).tolist():
                margins[nearest == box] = own[box].margins(u[nearest == box], z[nearest == box])
        return found


def senses_of(system: SystemProbability) -> Array:
    """By component: 1 if its failure harms the system, -1 if its survival does, and 0 if either may."""
    if not system.event.has_negation:
        return np.ones(len(system.rows))
    sets = system.event.all_cut_sets
    return np.bincount(sets.components, sets.signs)
