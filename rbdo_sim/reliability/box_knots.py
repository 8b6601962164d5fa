"""Making a system's planes over the boxes: the knots, the design point at each, and the runs that test them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from ..arrays import Array
from ..probability.corners import box_corners
from ..probability.normal import FARTHEST
from ..problem import Problem, Site, SystemProbability, Tangent
from .box_planes import SAME_PLACE, STEADY, BoxPlanes, Line, SystemPlanes, senses_of
from .form import direct_search
from .inverse import BOX_PAIRS, Box, DesignPoint, Points

KNOTS = np.linspace(0, 1, 5)  # across a box. A cubic spline through them follows one hump.
MOST_KNOTS, AT_A_TIME = 24, 4  # of a line that is tested between its knots, and those that are added in one round
OFF_THE_SPLINE = 0.02  # of an index: 6 % of the probability at beta = 3, and only at that place
BELIED = 1.5  # times by which a run may put a component's probability at one place off what its planes say
TOLERANCE = 0.02  # of a search, whose index has the square of this as its error
ON_THE_SURFACE = 0.02  # of an index: a knot's first step that ends farther from its design point is searched on

Reach = tuple[float, float]  # the indices between which a failure's design point is followed


def reach_for(beta: float) -> Reach:
    """For a system with this index. Beyond, a component has as good as failed, or adds next to nothing."""
    return -2.0, min(max(beta, 0) + 1.5, FARTHEST)


def _unit(problem: Problem, design: Array, point: DesignPoint, box: Box) -> float:
    tangent = point.tangent
    unit = max(tangent.slope, STEADY * float(np.abs(tangent.by_z) @ (box[1] - box[0])))
    if unit == 0:
        by_design = problem.tangent(design, point.site, by_design=True).by_design
        unit = STEADY * float(np.abs(by_design) @ problem.space.scales(design)[: len(design)])
    return unit or abs(tangent.margin) / FARTHEST or 1.0


def _own_units(points: Sequence[DesignPoint], box: Box, common: float) -> Array:
    """Each point's slope, so that the planes give indices however the margin is written.

    A margin that levels off beyond the reach would give any index there. So none lies farther out than the index
    changes across the box.
    """
    slopes, sizes = np.array([(point.tangent.slope, abs(point.tangent.margin)) for point in points]).T
    changes = np.abs([point.tangent.by_z for point in points]) @ (box[1] - box[0])
    scatters = slopes > STEADY * changes
    if not scatters.any():
        return np.full(len(points), common)
    farthest = max(float((changes[scatters] / slopes[scatters]).max()), FARTHEST)
    units = np.max([slopes, STEADY * changes, sizes / farthest], axis=0)
    return np.where(units > 0, units, common)


def _in_best_units(planes: BoxPlanes, box: Box, common: float) -> BoxPlanes:
    """Any positive units leave the limit surface at the knots as it is. Those are best that foretell its slopes there.

    A `common` unit is exact for a load times an interval variable, whose index is no polynomial.
    """
    own = _own_units(planes.points, box, common)

    def misfit(one: BoxPlanes) -> float:
        lines = zip(one.lines, one.missed_slopes)
        return sum(np.ptp(line.knots) * np.abs(missed) @ (one.units / own)[line.points] for line, missed in lines)

    return min((replace(planes, units=units) for units in (np.full(len(own), common), own)), key=misfit)


def _step(u: Array, tangent: Tangent, reach: Reach) -> tuple[Array, float]:
    """Hasofer and Lind's, to the design point of a tangent plane. Also its signed radius."""
    if not (tangent.finite and tangent.slope > 0):
        return u, float(np.copysign(np.linalg.norm(u), tangent.margin))
    radius = float(np.clip((tangent.margin - tangent.by_u @ u) / tangent.slope, *reach))
    return -radius * tangent.by_u / tangent.slope, radius


def _searched_on(problem: Problem, design: Array, point: DesignPoint, reach: Reach) -> DesignPoint:
    """The design point at the same place, unless this is it already."""
    row, z, tangent = point.site.row, np.asarray(point.site.z), point.tangent
    if not (tangent.finite and problem.depends[row][problem.space.uncertain].any()):
        return point
    ahead, radius = _step(point.u, tangent, reach)
    gain = tangent.by_u @ (point.u - ahead)
    if max(abs(gain), abs(radius - point.beta) * tangent.slope) < ON_THE_SURFACE * tangent.slope + tangent.noise:
        return point
    found = direct_search(problem, design, row, point, reach, (z, z), tolerance=TOLERANCE)
    return found if found.tangent.finite else replace(point, trouble=found.trouble)


def _at_knots(problem: Problem, design: Array, sites: Sequence[Site], reach: Reach) -> list[DesignPoint]:
    """The design point at the place of each site. The first steps go together, and a linear margin takes no more."""
    tangents = problem.tangents(design, sites, by_design=False)
    steps = [_step(np.asarray(site.u), tangent, reach) for site, tangent in zip(sites, tangents)]
    moved = [replace(site, u=u) for site, (u, _) in zip(sites, steps)]
    found = zip(moved, steps, problem.tangents(design, moved, by_design=False))
    points = [DesignPoint(site, radius, tangent, tangent.margin, u) for site, (u, radius), tangent in found]
    return [_searched_on(problem, design, point, reach) for point in points]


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
    return replace(planes, points=[*planes.points, *found], lines=[*planes.lines, line])


def _first_knots(first: Site, variable: int, box: Box) -> list[Site]:
    """The first point stands for the knot that is nearest to it, and for an end only if it lies there."""
    knots = box[0][variable] + KNOTS * (box[1] - box[0])[variable]
    gaps = np.abs(knots - np.asarray(first.z)[variable]) / np.ptp(knots)
    nearest = np.argmin(np.where((KNOTS % 1 == 0) & (gaps > SAME_PLACE), np.inf, gaps))
    return [_moved(first, variable, knot) for knot in np.delete(knots, nearest)]


def _is_lost(point: DesignPoint) -> bool:
    """Whether its search failed on a margin that is level in u, as beside a jump. More knots would not mend that."""
    return bool(point.trouble) and point.tangent.slope == 0


def _middles(planes: BoxPlanes, line: Line) -> Array:
    z = np.tile(planes.place, (len(line.knots) - 1, 1))
    z[:, line.variable] = (line.knots[1:] + line.knots[:-1]) / 2
    return z


def _tried(
    problem: Problem, design: Array, planes: BoxPlanes, z: Array, reach: Reach
) -> tuple[list[Site], Array, Array]:
    """A run at the planes' design point for each place. The sites, the planes' index and the model's."""
    first, gradients = planes.points[0], planes.gradients(z)
    slopes = np.linalg.norm(gradients, axis=1)
    slopes[slopes == 0] = 1
    expected = planes.indices(0 * gradients, z) / slopes
    u = -(np.clip(expected, *reach) / slopes)[:, None] * gradients
    sites = [Site(first.site.row, *site) for site in zip(u, z)]
    errors = problem.margins(design, sites) - planes.margins(u, z)
    errors -= np.clip(errors, -4 * first.tangent.noise, 4 * first.tangent.noise)
    return sites, expected, expected + errors / (slopes * planes.unit_at(z))


def _missed(problem: Problem, design: Array, planes: BoxPlanes, reach: Reach) -> list[Site]:
    """The middles between the knots of its last line at which the model is not as the spline says, the worst first."""
    sites, expected, found = _tried(problem, design, planes, _middles(planes, planes.lines[-1]), reach)
    errors = FARTHEST * np.abs(np.arcsinh(found / FARTHEST) - np.arcsinh(expected / FARTHEST))  # relative, far out
    errors[errors <= OFF_THE_SPLINE] = np.nan
    nearest = np.maximum(np.abs(np.clip(0, np.minimum(found, expected), np.maximum(found, expected))), 1)
    return [sites[i] for i in np.argsort(-errors / nearest**2, kind="stable").tolist() if errors[i] > 0]


def _is_belied(problem: Problem, design: Array, planes: BoxPlanes, box: Box, reach: Reach, sense: float) -> bool:
    """The runs are between the knots, and at the corners, where the variables' effects may not add."""
    if any(point.trouble and (reach[0] < point.beta < reach[1] or _is_lost(point)) for point in planes.points):
        return True
    if not planes.lines:
        return False
    places = [_middles(planes, line) for line in planes.lines]
    if len(planes.lines) > 1:
        used = np.isin(np.arange(len(box[0])), [line.variable for line in planes.lines])
        places.append(np.where(used, box[0] + box_corners(used, BOX_PAIRS) * (box[1] - box[0]), planes.place))
    _, expected, found = _tried(problem, design, planes, np.vstack(places), reach)
    is_beyond = (expected <= reach[0]) | (expected >= reach[1])
    indices = np.clip([expected, np.where(np.isnan(found) & is_beyond, expected, found)], *reach)
    logs = np.array([log_ndtr(-side * indices) for side in ([sense] if sense else [1, -1])])
    return not (np.abs(logs[:, 0] - logs[:, 1]) < np.log(BELIED)).all()


def belied_row(problem: Problem, design: Array, planes: SystemPlanes, beta: float) -> int | None:
    """A component whose planes the model contradicts, at an index that matters to a system with this one."""
    low, high = reach_for(beta)
    reaches = {1: (low, high), -1: (-high, -low), 0: (-high, high)}
    for box, some in zip(planes.boxes, planes.planes):
        for row, one, sense in zip(planes.system.rows, some, senses_of(planes.system).astype(int).tolist()):
            if _is_belied(problem, design, one, box, reaches[sense], sense):
                return row
    return None


def _box_planes(
    problem: Problem, design: Array, first: DesignPoint, box: Box, along: Array, reach: Reach, is_tested: bool
) -> BoxPlanes:
    """With lines `along` the variables of this mask. If each `is_tested`, it gets more knots where it needs them."""
    unit = _unit(problem, design, first, box)
    planes = BoxPlanes([first], np.array([unit]))
    for variable in np.flatnonzero(along).tolist() if first.tangent.finite else ():
        before, sites = planes, _first_knots(first.site, variable, box)
        found: list[DesignPoint] = []
        while sites:
            found += _at_knots(problem, design, sites, reach)
            if (joined := _joined(before, variable, found)) is before:
                break
            planes = _in_best_units(joined, box, unit)
            if not is_tested or any(_is_lost(point) for point in found):
                break
            sites = _missed(problem, design, planes, reach)[: min(MOST_KNOTS - len(found), AT_A_TIME)]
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
    boxes, planes = focal.boxes, []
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
