"""Without kriging, the surrogate that aims the sampling is the model's tangent planes at the design points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of
from ..problem import Problem, Site, SystemProbability, rows_of
from ..reliability.box_knots import reach_for, system_planes
from ..reliability.box_planes import SystemPlanes, senses_of
from ..reliability.inverse import Box, DesignPoint, Points, corner_sites, directions, inverse_search
from .events import Events, Placement
from .line_search import lowest_along
from .worst_case import WorstOf, placed

PROBES = 12
UNKNOWN = 1e100  # the margin of a failed run, which is no worst case
WORSE = 0.01  # in indices: a margin that is lower by less changes no verdict


class _Plane(NamedTuple):
    """A row's responses, and their slopes, at some inputs."""

    inputs: Array
    responses: Array
    slopes: Array


def _plane_at(problem: Problem, design: Array, site: Site) -> list[_Plane]:
    """None for a row that uses no response."""
    if not (responses := problem.responses_of([site.row])):
        return []
    space, x = problem.space, problem.point(design, site)[None, problem.inputs]
    is_uncertain = np.isin(problem.inputs, [*space.uncertain, *space.interval_columns])
    varied = np.flatnonzero(problem.depends[site.row, problem.inputs] & is_uncertain)
    slopes = problem.source.gradients(x, [varied], space.scales(design)[problem.inputs], responses)
    return [_Plane(x, problem.source.values(x, responses)[:, responses], slopes[0, responses])]


def _planes_at(problem: Problem, design: Array, points: Points) -> dict[int, list[_Plane]]:
    return {row: [p for point in some for p in _plane_at(problem, design, point.site)] for row, some in points.items()}


def _system_planes(problem: Problem, design: Array, system: SystemProbability, starts: Points) -> SystemPlanes:
    return system_planes(problem, design, system, reach_for(beta_of(system.target)), starts, everywhere=True)


@dataclass(frozen=True)
class _AtDesignPoints:
    """A placement that takes each element's worst case to be where the first-order search found it."""

    worst: Array
    cost: int = 1

    def __call__(self, u: Array, elements: Array) -> Array:
        return np.asarray(self.worst[elements])


@dataclass(frozen=True)
class Planes:
    """Responses linear in the model's own inputs, so the distributions' shapes are followed exactly.

    Components that share the interval variables need their margins all over a box, which the `systems` give.
    """

    problem: Problem
    design: Array
    points: Mapping[int, Sequence[DesignPoint]]
    planes: Mapping[int, Sequence[_Plane]]
    systems: Sequence[SystemPlanes] = ()
    added: tuple[DesignPoint, ...] = ()  # by exploring, to those of the solver

    @classmethod
    def at(cls, problem: Problem, design: Array, points: Points) -> "Planes":
        systems = [
            _system_planes(problem, design, system, points)
            for system in problem.measures.systems
            if problem.space.intervals and not system.event.is_series
        ]
        return cls(problem, design, points, _planes_at(problem, design, points), systems)

    def _with(self, point: DesignPoint) -> "Planes":
        row, plane = point.site.row, _plane_at(self.problem, self.design, point.site)
        points, planes = {row: [*self.points[row], point]}, {row: [*self.planes[row], *plane]}
        return replace(
            self, points={**self.points, **points}, planes={**self.planes, **planes}, added=(*self.added, point)
        )

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array:
        margins = self.sample_at(self.problem.space.points(design, u, z), rows)
        for planes in self.systems:
            if own := [i for i, row in enumerate(rows) if row in planes.system.rows]:
                margins[own] = planes.sample(design, u, [rows[i] for i in own], z)
        return margins

    def sample_at(self, x: Array, rows: Sequence[int]) -> Array:
        problem = self.problem
        inputs, y, found = x[:, problem.inputs], np.empty((problem.wiring.width, len(x))).T, []
        for row in rows:
            margins = [] if self.planes[row] else [problem.rows[row].margin(x, y)]
            for plane in self.planes[row]:
                y[:, problem.responses_of([row])] = plane.responses + (inputs - plane.inputs) @ plane.slopes.T
                margins.append(problem.rows[row].margin(x, y).copy())
            found.append(np.fmin.reduce(margins))
        return np.array(found)

    def _worst_along(self, site: Site, variable: int, low: float, high: float, sign: float) -> Site:
        def moved(share: float) -> Site:
            z = np.array(site.z)
            z[variable] = low + share * (high - low)
            return Site(site.row, site.u, z)

        def margins(shares: Array, _: Array) -> Array:
            return np.nan_to_num(sign * self.problem.margins(self.design, [*map(moved, shares)]), nan=UNKNOWN)

        return moved(lowest_along(margins, 1)[0])

    def _worst_in(self, point: DesignPoint, box: Box, sign: float) -> Site:
        """The worst of the point and the corners of its box, then along each variable in turn."""
        problem, (low, high) = self.problem, box
        sites = [point.site, *corner_sites(problem, point, box)]
        site = sites[int(np.argmin(np.nan_to_num(sign * problem.margins(self.design, sites), nan=UNKNOWN)))]
        for i in np.flatnonzero(problem.depends[site.row][problem.space.interval_columns] & (high > low)):
            site = self._worst_along(site, int(i), low[i], high[i], sign)
        return site

    def _at_worst_cases(
        self, known: Sequence[DesignPoint], earlier: Points | None, sign: float = 1.0
    ) -> list[DesignPoint]:
        """Each focal element's design point, sought again from elsewhere in its box if that is worse.

        The box is searched, unless the place of an `earlier` point is to be tried. With a `sign` of -1 a higher margin
        is worse, as under a negation.
        """
        problem, focal, points, row = self.problem, self.problem.space.focal, list(known), known[0].site.row
        for i, (point, box) in enumerate(zip(points, focal.boxes)):
            site = replace(point.site, z=earlier[row][i].site.z) if earlier else self._worst_in(point, box, sign)
            margin = problem.margins(self.design, [site])[0]
            if sign * (margin - point.tangent.margin) < -WORSE * point.tangent.slope:
                start = replace(point, site=site, ahead=point.u, stiffness=0.0)
                found = inverse_search(problem, self.design, row, point.beta, start, box, sign < 0, tolerance=WORSE)
                points[i] = found if found.tangent.finite else point
        return points

    def _over_boxes(self, planes: SystemPlanes, earlier: Points | None) -> SystemPlanes:
        """Made again, if a component is worse for the system elsewhere in a box."""
        system, known = planes.system, planes.first_points
        signs = dict(zip(system.rows, np.where(senses_of(system) < 0, -1.0, 1.0).tolist()))
        points = {row: self._at_worst_cases(some, earlier, signs[row]) for row, some in known.items()}
        if all(new is old for row in known for new, old in zip(points[row], known[row])):
            return planes
        return _system_planes(self.problem, self.design, system, points)

    def _with_worst_cases(self, earlier: "Planes | None") -> "Planes":
        problem, shared = self.problem, [planes.system for planes in self.systems]
        alone = rows_of(event for event in problem.measures.events if event not in shared)
        points = dict(self.points)
        for row in (row for row in self.points if row in alone and problem.rows[row].responses):
            points[row] = self._at_worst_cases(points[row], earlier.points if earlier else None)
        systems = [
            self._over_boxes(planes, earlier.systems[i].first_points if earlier else None)
            for i, planes in enumerate(self.systems)
        ]
        return Planes(problem, self.design, points, _planes_at(problem, self.design, points), systems)

    def recalling(self, earlier: "Planes") -> "Planes":
        """With what exploring found at an earlier design, followed to this one. The solver's searches miss it again."""
        if self.problem.space.intervals:
            return self._with_worst_cases(earlier)
        planes = self
        for point in earlier.added:
            found = inverse_search(self.problem, self.design, point.site.row, point.beta, point, tolerance=WORSE)
            planes = planes._with(found if found.tangent.finite else point)
        return planes

    def explored(self, radius: float) -> "Planes":
        """Run the model around a sphere, and add a plane wherever a margin is far below what these say.

        With interval variables it is run at the corners of their boxes, and across them, instead.
        """
        problem, planes = self.problem, self
        rows = [row for row in self.points if problem.rows[row].responses]
        if problem.space.intervals:
            return self._with_worst_cases(None)
        if not rows or not problem.space.dimension:
            return self
        u = radius * directions(problem.space.dimension, PROBES)
        for row, true in zip(rows, problem.sample(self.design, u, rows)):
            if problem.measures.is_objective(row):
                continue
            for i in np.argsort(true)[:4]:
                slope = self.points[row][0].tangent.slope
                if true[i] < min(slope, planes.sample(self.design, u[i : i + 1], [row])[0, 0] - slope):
                    start = replace(self.points[row][0], ahead=u[i], beta=radius, stiffness=0.0)
                    found = inverse_search(problem, self.design, row, radius, start, tolerance=WORSE)
                    # Past a jump the tangent says that everything fails. That is left to the screen's corners.
                    if found.tangent.finite and found.tangent.margin + radius * found.tangent.slope > 0:
                        planes = planes._with(found)
        return planes

    def _placement(self, surrogate: Events, rows: tuple[int, ...]) -> Placement:
        count = len(surrogate.space.focal.masses)
        worst = np.array([[np.asarray(point.site.z) for point in self.points[row][:count]] for row in rows])
        places, owners = np.unique(worst, axis=0, return_inverse=True)
        parts = [
            (tuple(np.array(rows)[owners.ravel() == i].tolist()), _AtDesignPoints(z)) for i, z in enumerate(places)
        ]
        return parts[0][1] if len(parts) == 1 else WorstOf(surrogate, parts)

    def placed(self, surrogate: Events) -> list[Events]:
        if not surrogate.space.intervals:
            return [surrogate]
        if surrogate.modes:  # each has a worst case of its own
            return placed(surrogate, False)
        shared = [e for e in surrogate.members if isinstance(e, SystemProbability) and not e.event.is_series]
        unions = (event for event in surrogate.members if event not in shared)
        alone = [replace(surrogate, members=(e,), place=self._placement(surrogate, e.rows)) for e in unions]
        return alone + placed(surrogate.only(*shared), False)
