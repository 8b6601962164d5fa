"""The inverse MPP search: the least margin within a distance beta of the origin (Tu, Choi and Park 1999).

The plain iteration u = -beta * gradient / |gradient| oscillates on concave limit states. Here it is a projected
gradient step with a secant estimate of the curvature, which is the plain iteration where that is zero, and a step
is taken only if it lowers the margin. Interval variables move within their box in the same step.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.corners import box_corners
from ..problem import Problem, Site, Tangent

TOLERANCE = 2e-4  # of the index. The margin is of second order in the angle, so this is half a degree at beta = 3.
MAX_STEPS = 60
KEPT_PROMISE = 0.05  # the share of its expected gain that a step must make, as in Armijo's rule
OTHER_POINT = 5 * TOLERANCE  # a margin must be this much lower, in indices, to belong to another design point
MAX_RESTARTS = 3  # from lower places that a look around finds
MAX_TURNS = 6  # between u and z, where they pull opposite ways
BOX_PAIRS = 8  # of opposite corners: all those of four interval variables
Box = tuple[Array, Array]


@dataclass(frozen=True)
class DesignPoint:
    """A most probable point (MPP), as far as a search has come.

    `lowest` is the margin expected one step on, at `ahead`, where the next search starts.
    """

    site: Site
    beta: float
    tangent: Tangent
    lowest: float
    ahead: Array
    stiffness: float = 0.0  # curvature, in units of slope / beta; the step is damped by 1 / (1 + stiffness)
    trouble: str | None = None

    @property
    def u(self) -> Array:
        assert self.site.u is not None
        return self.site.u

    @property
    def index(self) -> float:
        """The signed reliability index, extrapolated from here."""
        if self.tangent.slope == 0:
            return float(np.copysign(np.inf, self.lowest))
        return self.beta + self.lowest / self.tangent.slope


Points = Mapping[int, Sequence[DesignPoint]]  # by row


@functools.cache
def directions(dimension: int, count: int) -> Array:
    """Fixed unit vectors in opposite pairs, along no axis of symmetry."""
    half = np.random.default_rng(dimension).standard_normal((count // 2, dimension))
    half /= np.maximum(np.linalg.norm(half, axis=1, keepdims=True), 1e-300)
    return np.stack([half, -half], axis=1).reshape(count, dimension)


def step_in_ball(u: Array, gradient: Array, radius: float, stiffness: float) -> tuple[Array, float]:
    """The least point in the ball of a quadratic model of the margin, and how much lower the model is there."""
    slope = np.linalg.norm(gradient)
    if slope == 0 or radius == 0:
        return u, 0.0
    curvature = stiffness * slope / radius
    aim = curvature * u - gradient
    ahead = aim / max(np.linalg.norm(aim) / radius, curvature, 1e-300)
    return ahead, float(-gradient @ (ahead - u) - curvature * (ahead - u) @ (ahead - u) / 2)


def _projected_gradient(
    problem: Problem,
    design: Array,
    site: Site,
    beta: float,
    box: Box | None,
    sign: float,
    stiffness: float,
    tolerance: float,
    slack: float,
) -> DesignPoint:
    """Lower sign * margin, over u if beta is not zero and over z if there is a box."""
    radius, tangent = abs(beta), problem.tangent(design, site)
    u, z = np.asarray(site.u), np.zeros(0) if site.z is None else site.z
    low, high = box or (z, z)
    bending, failures, trouble = np.zeros(len(z)), 0, "the search for its design point did not converge"
    ahead, gain = u, 0.0
    for _ in range(MAX_STEPS if tangent.finite else 0):
        by_u, by_z = sign * tangent.by_u, sign * tangent.by_z[: len(z)]
        ahead, u_gain = step_in_ball(u, by_u, radius, stiffness)
        z_ahead = np.clip(z - by_z / np.maximum(bending, 1e-200), low, high)
        gain = u_gain + float(-by_z @ (z_ahead - z) - bending @ (z_ahead - z) ** 2 / 2)
        scale = tangent.slope if radius else 0.0
        scale = max(scale, 0.1 * float(np.abs(by_z) @ (high - low)))
        # Far from zero the margin need not be known closely.
        if gain <= max(tolerance * scale + tangent.noise, slack * abs(tangent.margin)):
            trouble = "the model fails near its design point" if failures else ""
            break
        trial = Site(site.row, ahead, z_ahead if len(z) else None)
        change = sign * (problem.margins(design, [trial])[0] - tangent.margin)
        found = problem.tangent(design, trial) if change < -KEPT_PROMISE * gain else None
        if found and found.finite:
            moved, z_moved = ahead - u, z_ahead - z
            if moved @ moved > 1e-12 and found.slope > 0 and u.any():
                stiffness = max(
                    float((sign * found.by_u - by_u) @ moved / (moved @ moved)) * radius / found.slope, -0.6
                )
            z_change = sign * found.by_z[: len(z)] - by_z
            bending = np.where(z_moved != 0, np.maximum(z_change / np.where(z_moved != 0, z_moved, 1), 0), bending)
            site, u, z, tangent, failures = trial, ahead, z_ahead, found, max(failures - 1, 0)
        else:
            if np.isnan(change) or found:
                failures += 2
            # Damping u for the overshoot of z would hide its gain, and end the search. One run tells them apart.
            is_u_sound = u_gain == 0
            if not is_u_sound and (z_ahead != z).any():
                u_change = sign * (problem.margins(design, [replace(site, u=ahead)])[0] - tangent.margin)
                is_u_sound = not found and u_change < -KEPT_PROMISE * u_gain
            if not is_u_sound:
                stiffness = max(2.5 * stiffness + 1.5, 1.0)
            bending = np.maximum(
                2.5 * bending, 2 * np.abs(by_z) / np.maximum(np.abs(z_ahead - z), 1e-200) * (z_ahead != z)
            )
    if not tangent.finite:
        trouble = "the model fails at its design point"
    return DesignPoint(site, beta, tangent, tangent.margin - sign * gain, ahead, min(stiffness, 10.0), trouble or None)


def corner_sites(problem: Problem, point: DesignPoint, box: Box) -> list[Site]:
    """The point at the corners of its box, which no move of one variable may lead to."""
    row, (low, high) = point.site.row, box
    used = problem.depends[row][problem.space.interval_columns] & (high > low)
    places = np.where(used, low + box_corners(used, BOX_PAIRS) * (high - low), np.asarray(point.site.z))
    return [Site(row, point.u, z) for z in places]


def _lower_site(
    problem: Problem, design: Array, point: DesignPoint, box: Box | None, sign: float, cold: bool
) -> Site | None:
    """A place with a lower margin than the local search found, among those worth their cost."""
    row, u, z, radius = point.site.row, point.u, point.site.z, abs(point.beta)
    free, sites = problem.is_free(row), []
    if box is not None and z is not None and (cold or free):  # the search cannot leave a crest or a corner
        used = problem.depends[row][problem.space.interval_columns] & (box[1] > box[0])
        for i in np.flatnonzero(used):
            for share in np.linspace(0, 1, 9 if free else 3):
                sites.append(Site(row, u, np.where(np.arange(len(z)) == i, box[0] + share * (box[1] - box[0]), z)))
        sites += corner_sites(problem, point, box) if free else []
    uncertain = radius > 0 and problem.depends[row][problem.space.uncertain].any()
    if uncertain and not free and cold and point.tangent.slope == 0:
        sites += [Site(row, radius * direction, z) for direction in directions(len(u), 4)]
    margins = list(problem.margins(design, sites)) if sites else []
    if uncertain and free:
        known = [mode.design_point(design)[1] for mode in problem.modes if row in mode.rows]
        around = radius * np.vstack([directions(len(u), 64), -u / radius, *known])
        sampled = sign * problem.sample(design, around, [row], z)[0]
        best = int(np.argmin(np.where(np.isnan(sampled), np.inf, sampled)))
        sites, margins = [*sites, Site(row, around[best], z)], [*margins, sign * sampled[best]]
    drops = np.nan_to_num(sign * (point.lowest - np.array(margins)), nan=-np.inf)
    enough = OTHER_POINT * point.tangent.slope + 2 * point.tangent.noise + 1e-12 * abs(point.lowest)
    return sites[int(np.argmax(drops))] if sites and drops.max() > enough else None


def _least(
    problem: Problem,
    design: Array,
    site: Site,
    beta: float,
    box: Box | None,
    sign: float,
    start: DesignPoint | None,
    tolerance: float,
    slack: float,
) -> DesignPoint:
    point = _projected_gradient(
        problem, design, site, beta, box, sign, start.stiffness if start else 0.0, tolerance, slack
    )
    if not point.tangent.finite and np.any(site.u):  # a warm start may lie where the model fails
        point = _projected_gradient(
            problem, design, replace(site, u=0 * point.u), beta, box, sign, 0.0, tolerance, slack
        )
    for _ in range(MAX_RESTARTS):
        cold = start is None or start.beta == 0
        if not point.tangent.finite or not (lower := _lower_site(problem, design, point, box, sign, cold)):
            break
        point = _projected_gradient(problem, design, lower, beta, box, sign, 0.0, tolerance, slack)
    return point


def inverse_search(
    problem: Problem,
    design: Array,
    row: int,
    beta: float,
    start: DesignPoint | None = None,
    box: Box | None = None,
    best_case: bool = False,
    tolerance: float = TOLERANCE,
    slack: float = 0.0,
) -> DesignPoint:
    """The margin that is undercut with probability Phi(-beta), to first order, at the box's worst or best case.

    The search may stop once it expects to gain less than the share `slack` of the margin.
    """
    u = start.ahead * beta / start.beta if start and start.beta else np.zeros(problem.space.dimension)
    z = None if box is None else start.site.z if start else (box[0] + box[1]) / 2
    u_sign, z_sign = 1.0 if beta >= 0 else -1.0, -1.0 if best_case else 1.0
    if box is None or u_sign == z_sign:
        return _least(problem, design, Site(row, u, z), beta, box, u_sign, start, tolerance, slack)
    point = None
    for _ in range(MAX_TURNS):  # u and z pull opposite ways, so they take turns
        moved = _least(problem, design, Site(row, u, z), 0.0, box, z_sign, None, tolerance, 0.0)  # or z may never move
        if point:
            held = point.tangent
            enough = max(10 * tolerance * held.slope + held.noise, slack * abs(held.margin))
            if abs(moved.tangent.margin - held.margin) <= enough:
                return point
        point = _least(problem, design, moved.site, beta, None, u_sign, point or start, tolerance, slack)
        u, z = point.u, point.site.z
    assert point
    return replace(point, trouble="the search over its intervals did not settle")


def rival_in_box(problem: Problem, design: Array, point: DesignPoint, box: Box) -> DesignPoint | None:
    """A start toward a lower margin, where the worst case in the box changes with the side that u is on.

    The slopes by z at the point and at the origin give those opposite the point. Only if they lead to another corner is
    a series taken there.
    """
    if point.trouble or point.beta <= 0 or not point.u.any():
        return None
    origin, enough = replace(point.site, u=0 * point.u), OTHER_POINT * point.tangent.slope + 2 * point.tangent.noise
    opposite = 2 * problem.tangent(design, origin).by_z - point.tangent.by_z
    corner = np.select([opposite > 0, opposite < 0], box, np.asarray(origin.z))
    if not opposite @ (origin.z - corner) > enough:
        return None
    series = problem.tangent(design, replace(origin, z=corner))
    ahead, fall = step_in_ball(0 * point.u, series.by_u, point.beta, 0.0)
    if not series.margin - fall < point.lowest - enough:
        return None
    return DesignPoint(Site(origin.row, ahead, corner), point.beta, series, series.margin - fall, ahead)


def rival(problem: Problem, design: Array, point: DesignPoint, beta: float) -> DesignPoint | None:
    """A search that follows a design point from design to design can miss a new one. Four runs look for that.

    They go opposite the point, to both sides of it, and to the origin. What is returned has a negative margin.
    """
    if beta <= 0 or not point.u.any() or problem.is_free(point.site.row):  # free searches look around anyway
        return None
    unit = point.u / np.linalg.norm(point.u)
    used = problem.depends[point.site.row][problem.space.uncertain]
    side = directions(len(unit), 2)[0] * used
    side -= (side @ unit) * unit
    side *= np.sqrt(0.75) / max(np.linalg.norm(side), 1e-9)
    sites = [replace(point.site, u=beta * u) for u in (0 * unit, -unit, unit / 2 + side, unit / 2 - side)]
    margins = np.nan_to_num(problem.margins(design, sites), nan=np.inf)
    if margins.min() >= min(point.lowest, 0) - OTHER_POINT * point.tangent.slope - 2 * point.tangent.noise:
        return None
    return _projected_gradient(problem, design, sites[int(np.argmin(margins))], beta, None, 1.0, 0.0, TOLERANCE, 0.0)
