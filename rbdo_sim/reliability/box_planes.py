"""A system's components to first order, over the focal boxes of the interval variables.

Each component has a tangent plane at the place in a box that is worst for the system: its own worst case, or under a
negation its best. Where components must share a variable and want it in different places, each also gets planes at
knots along that variable. A spline joins those, and the variables' effects are added.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST
from ..problem import Problem, Site, SystemProbability
from .form import direct_search
from .inverse import Box, DesignPoint, Points, step_in_ball

KNOTS = np.linspace(0, 1, 5)  # across a box. A cubic spline through them follows one hump.
MOST_KNOTS, AT_A_TIME = 24, 4  # of a line that is tested between its knots, and those that are added in one round
OFF_THE_SPLINE = 0.02  # of an index: 6 % of the probability at beta = 3, and only at that place
SAME_PLACE = 0.02  # of a box's width
TOLERANCE = 0.02  # of a search, whose index has the square of this as its error
STEADY = 1e-3  # of its change over the box, or over the design: the unit of a margin that hardly scatters

Reach = tuple[float, float]  # the indices between which a failure's design point is followed


@dataclass(frozen=True)
class Line:
    """The knots along one interval variable, and the number of the point at each."""

    variable: int
    knots: Array
    points: Array

    @cached_property
    def spline(self) -> Callable[[Array], Array]:
        """From values of the variable to the weight of each knot."""
        from scipy.interpolate import CubicSpline

        spline: Callable[[Array], Array] = CubicSpline(self.knots, np.eye(len(self.knots)))
        return spline


@dataclass(frozen=True)
class BoxPlanes:
    """Of one row in one box. All `lines` pass through the first of the `points`. `unit` is its margin for an index."""

    points: Sequence[DesignPoint]
    unit: float
    lines: Sequence[Line] = ()

    @property
    def place(self) -> Array:
        return np.asarray(self.points[0].site.z)

    def weights(self, z: Array) -> Array:
        """Of each point's plane, by place."""
        weights = np.zeros((len(z), len(self.points)))
        weights[:, 0] = 1 - len(self.lines)
        for line in self.lines:
            weights[:, line.points] += line.spline(z[:, line.variable])
        return weights

    def on_planes(self, u: Array) -> Array:
        """Margins by point and sample."""
        at_origin = np.array([point.tangent.margin - point.tangent.by_u @ point.u for point in self.points])
        return np.asarray(at_origin[:, None] + np.array([point.tangent.by_u for point in self.points]) @ u.T)

    def margins(self, u: Array, z: Array) -> Array:
        return np.asarray(np.einsum("ij,ji->i", self.weights(z), self.on_planes(u)))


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


def reach_for(beta: float) -> Reach:
    """For a system with this index. Beyond, a component has as good as failed, or adds next to nothing."""
    return -2.0, min(max(beta, 0) + 1.5, FARTHEST)


def senses_of(system: SystemProbability) -> Array:
    """By component: 1 if its failure harms the system, -1 if its survival does, and 0 if either may."""
    if not system.event.has_negation:
        return np.ones(len(system.rows))
    sets = system.event.all_cut_sets
    return np.bincount(sets.components, sets.signs)


def _unit(problem: Problem, design: Array, point: DesignPoint, box: Box) -> float:
    tangent = point.tangent
    unit = max(tangent.slope, STEADY * float(np.abs(tangent.by_z) @ (box[1] - box[0])))
    if unit == 0:
        by_design = problem.tangent(design, point.site, by_design=True).by_design
        unit = STEADY * float(np.abs(by_design) @ problem.space.scales(design)[: len(design)])
    return unit or abs(tangent.margin) / FARTHEST or 1.0


def _at_knots(problem: Problem, design: Array, sites: Sequence[Site], reach: Reach) -> list[DesignPoint]:
    """One Hasofer-Lind step from each site, whose u is a design point elsewhere in the box."""
    moved, radii = [], []
    for site, tangent in zip(sites, problem.tangents(design, sites, by_design=False)):
        u = np.asarray(site.u)
        radius = float(np.linalg.norm(u))
        if tangent.finite and tangent.slope > 0:
            radius = float(np.clip((tangent.margin - tangent.by_u @ u) / tangent.slope, *reach))
            u = step_in_ball(u, np.sign(radius) * tangent.by_u, abs(radius), 0.0)[0] if radius else 0 * u
        moved.append(replace(site, u=u))
        radii.append(radius)
    found = zip(moved, radii, problem.tangents(design, moved, by_design=False))
    return [DesignPoint(site, radius, t, t.margin, np.asarray(site.u)) for site, radius, t in found]


def _moved(site: Site, variable: int, value: float) -> Site:
    z = np.array(site.z)
    z[variable] = value
    return replace(site, z=z)


def _joined(planes: BoxPlanes, variable: int, found: Sequence[DesignPoint]) -> BoxPlanes:
    """With a line through these points. A knot at which the model fails is left out."""
    if not (found := [point for point in found if point.tangent.finite]):
        return planes
    knots = np.array([np.asarray(point.site.z)[variable] for point in (planes.points[0], *found)])
    numbers = np.r_[0, len(planes.points) + np.arange(len(found))]
    line = Line(variable, np.sort(knots), numbers[np.argsort(knots)])
    return BoxPlanes([*planes.points, *found], planes.unit, [*planes.lines, line])


def _first_knots(first: Site, variable: int, box: Box) -> list[Site]:
    """The first point stands for the knot that is nearest to it, and for an end only if it lies there."""
    knots = box[0][variable] + KNOTS * (box[1] - box[0])[variable]
    gaps = np.abs(knots - np.asarray(first.z)[variable]) / np.ptp(knots)
    nearest = np.argmin(np.where((KNOTS % 1 == 0) & (gaps > SAME_PLACE), np.inf, gaps))
    return [_moved(first, variable, knot) for knot in np.delete(knots, nearest)]


def _missed(problem: Problem, design: Array, planes: BoxPlanes) -> list[Site]:
    """The middles between the knots of its last line at which the model is not as the spline says, the worst first."""
    line, first = planes.lines[-1], planes.points[0]
    u = np.array([planes.points[i].u for i in line.points.tolist()])
    u, middles = (u[1:] + u[:-1]) / 2, (line.knots[1:] + line.knots[:-1]) / 2
    sites = [_moved(replace(first.site, u=own), line.variable, middle) for own, middle in zip(u, middles)]
    errors = np.abs(problem.margins(design, sites) - planes.margins(u, np.array([site.z for site in sites])))
    allowed = OFF_THE_SPLINE * planes.unit + 4 * first.tangent.noise
    return [sites[i] for i in np.argsort(-errors, kind="stable").tolist() if errors[i] > allowed]


def _box_planes(
    problem: Problem, design: Array, first: DesignPoint, box: Box, along: Array, reach: Reach, is_tested: bool
) -> BoxPlanes:
    """With lines `along` the variables of this mask. If each `is_tested`, it gets more knots where it needs them."""
    planes = BoxPlanes([first], _unit(problem, design, first, box))
    for variable in np.flatnonzero(along).tolist() if first.tangent.finite else ():
        before, sites = planes, _first_knots(first.site, variable, box)
        found: list[DesignPoint] = []
        while sites:
            found += _at_knots(problem, design, sites, reach)
            planes = _joined(before, variable, found)
            if not is_tested or planes is before:
                break
            sites = _missed(problem, design, planes)[: min(MOST_KNOTS - len(found), AT_A_TIME)]
    return planes


def _contested(system: SystemProbability, firsts: Sequence[DesignPoint], reads: Array, box: Box) -> Array:
    """By component and variable: whether it must share that variable with one that wants it elsewhere."""
    shares = np.zeros_like(reads)
    if system.event.is_series:
        return shares
    joint = system.event.all_cut_sets.joint
    shares[joint] = reads[joint]
    places = np.array([np.asarray(point.site.z) for point in firsts])
    spread = np.where(shares, places, -np.inf).max(axis=0) - np.where(shares, places, np.inf).min(axis=0)
    is_torn = shares[senses_of(system) == 0].any(axis=0)
    return np.asarray(shares & ((spread > SAME_PLACE * (box[1] - box[0])) | is_torn))


def system_planes(
    problem: Problem, design: Array, system: SystemProbability, reach: Reach, starts: Points, everywhere: bool = False
) -> SystemPlanes:
    """`starts` begin with a point for each box, if a row has any.

    With `everywhere` the planes are to stand in for the model: all variables get lines, and those are tested.
    """
    focal, is_negated = problem.space.focal, senses_of(system) < 0
    boxes, planes = list(zip(focal.lower, focal.upper)), []
    reaches = [(-reach[1], -reach[0]) if negated else reach for negated in is_negated]
    for k, box in enumerate(boxes):
        firsts = []
        for row, own_reach, negated in zip(system.rows, reaches, is_negated.tolist()):
            start = starts[row][k] if row in starts and starts[row][k].tangent.finite else None
            firsts.append(direct_search(problem, design, row, start, own_reach, box, negated, tolerance=TOLERANCE))
        reads = problem.depends[list(system.rows)][:, problem.space.interval_columns] & (box[1] > box[0])
        along = reads if everywhere else _contested(system, firsts, reads, box)
        planes.append(
            [_box_planes(problem, design, p, box, a, r, everywhere) for p, a, r in zip(firsts, along, reaches)]
        )
    return SystemPlanes(system, boxes, planes)
