"""A system's plausibility on its components' planes, by samples that are held so that it is smooth in their margins.

Each sample is judged at the worst of a fixed set of places in its box, which all components share. What that misses
between the places is measured on some of the samples, and taken off every margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..probability.corners import box_corners
from ..probability.evidence import FocalElements
from ..probability.normal import FARTHEST, beta_of, density, pf_of
from .box_planes import BoxPlanes, SystemPlanes, senses_of
from .inverse import Box
from .minimax import minimax
from .sampling import Mixture, importance_density, weighted_quantile
from .series import normals_of
from .system_slopes import NEGLIGIBLE, Face, FirstOrder, deciding

ACROSS = {1: 25, 2: 9, 3: 4}  # places along each of so many shared variables
SCATTERED, PAIRS = 64, 16  # for more variables: places anywhere, and pairs of opposite corners
BLUR = 0.05  # of an index, by which failure is smoothed. At beta = 3 it adds 1 % to the probability.
WORK, FEWEST, MOST = 600_000, 4_096, 2**15  # samples times places and components; and samples
FOR_FIGURES = 16  # times as many samples, since they are judged only once
FOR_THE_GAP, GAP_TOLERANCE = 1_000, 1e-3  # samples that are searched between the places, and to what index
EACH_COMPONENT = 0.25  # samples about each component's own direction, against one about the system's regions


class Samples(NamedTuple):
    """The last coordinate of `u` picks the box. The `weights` sum to about one.

    `gap` is by how much their margins lie lower, on average, at the true worst case than at the worst of the places.
    """

    u: Array
    weights: Array
    gap: float = 0.0


class Level(NamedTuple):
    """The system's `margin`, in indices, that is undercut with a given plausibility.

    Also its derivative by the margin at each of the planes' points, and its change for a unit of the system's index.
    """

    margin: float
    by_point: Array
    slope: float


class _Judged(NamedTuple):
    """Of some samples: the system's margins, the components' at each one's worst place, and which place that is."""

    system: Array
    components: Array
    places: Array


def _places(planes: Sequence[BoxPlanes], box: Box) -> Array:
    """Only the variables that have lines are moved, since the planes ignore the others."""
    shared = sorted({line.variable for one in planes for line in one.lines})
    if not shared:
        return box[0][None]
    if len(shared) in ACROSS:
        axes = np.meshgrid(*[np.linspace(0, 1, ACROSS[len(shared)])] * len(shared))
        some = np.stack(axes, axis=-1).reshape(-1, len(shared))
    else:
        scattered = np.clip(np.random.default_rng(0).uniform(-0.25, 1.25, (SCATTERED, len(shared))), 0, 1)
        some = np.vstack([scattered, box_corners(np.ones(len(shared), bool), PAIRS)])
    shares = np.zeros((len(some), len(box[0])))
    shares[:, shared] = some
    return np.vstack([box[0] + shares * (box[1] - box[0]), np.unique([one.place for one in planes], axis=0)])


@dataclass(frozen=True)
class Plausibility:
    """`shifts` are what is added to the margin at each of the planes' points."""

    planes: SystemPlanes
    focal: FocalElements

    @cached_property
    def _z(self) -> list[Array]:
        return [*map(_places, self.planes.planes, self.planes.boxes)]

    @cached_property
    def _weights(self) -> list[list[Array]]:
        """By box and component: what each point's margin counts at each place, in indices."""
        return [[one.weights(z) for one in some] for some, z in zip(self.planes.planes, self._z)]

    @cached_property
    def _bends(self) -> list[Array]:
        """By box, component and place."""
        return [np.array([one.bends(z) for one in some]) for some, z in zip(self.planes.planes, self._z)]

    @cached_property
    def _numbers(self) -> list[list[Array]]:
        """By box and component, the numbers of its points."""
        rest = iter(range(len(self.planes.points)))
        return [[np.array([next(rest) for _ in one.points]) for one in some] for some in self.planes.planes]

    def _judged(self, u: Array, shifts: Array) -> _Judged:
        event, boxes = self.planes.system.event, self.focal.drawn(u[:, -1])
        found = _Judged(np.empty(len(u)), np.empty((len(event.components), len(u))), np.empty(len(u), int))
        for box in np.unique(boxes).tolist():
            own, weights = np.flatnonzero(boxes == box), self._weights[box]
            for some in np.array_split(own, 1 + len(own) * len(weights) * len(weights[0]) // WORK):
                parts = zip(self.planes.planes[box], weights, self._numbers[box])
                margins = np.array([w @ (one.on_planes(u[some, :-1]) + shifts[n, None]) for one, w, n in parts])
                margins += self._bends[box][..., None]
                system = event.margin(margins)
                found.system[some], found.places[some] = system.min(axis=0), system.argmin(axis=0)
                found.components[:, some] = margins[:, found.places[some], np.arange(len(some))]
        return found

    def _pulls(self, samples: Samples, judged: _Judged, level: float) -> tuple[Array, Array, Array]:
        """The density of the system's margin at a level, shared out among the components that decide it.

        With a sign for which way each does. Also the samples that have a part in it, and their deciding components.
        """
        near = np.flatnonzero(np.abs(judged.system - level) < FARTHEST * BLUR)
        system, components = judged.system[near], judged.components[:, near]
        owners = deciding(components, system)
        signs = np.where(components[owners, np.arange(len(near))] * system < 0, -1, 1)
        return signs * samples.weights[near] * density((system - level) / BLUR) / BLUR, near, owners

    def _by_point(self, samples: Samples, judged: _Judged, level: float) -> tuple[Array, Array, float]:
        """The fall of the plausibility with each point's margin, and the centroid of the samples that tell it.

        Also its rise with the level.
        """
        pulls, near, owners = self._pulls(samples, judged, level)
        u, places = samples.u[near], judged.places[near]
        falls, centroids = np.zeros(len(self.planes.points)), np.array([point.u for point in self.planes.points])
        boxes = self.focal.drawn(u[:, -1])
        for box, owner in np.unique([boxes, owners], axis=1).T.tolist():
            own, numbers = (boxes == box) & (owners == owner), self._numbers[box][owner]
            parts = pulls[own, None] * self._weights[box][owner][places[own]]
            falls[numbers], sizes = parts.sum(axis=0), np.abs(parts).sum(axis=0)
            centroids[numbers[sizes > 0]] = (np.abs(parts).T @ u[own, :-1])[sizes > 0] / sizes[sizes > 0, None]
        return falls, centroids, float(np.abs(pulls).sum())

    def _gaps_in(self, box: int, u: Array, places: Array) -> Array:
        """For samples of one box, each searched on from its worst place in the cut set that decides it there."""
        planes, (low, high) = self.planes.planes[box], self.planes.boxes[box]
        if not any(one.lines for one in planes):
            return np.zeros(len(u))
        sets = self.planes.system.event.all_cut_sets

        def literals(shares: Array, some: Array) -> Array:
            z = low + shares * (high - low)
            return sets.literals(np.array([one.indices(u[some], z) for one in planes])).T

        start = (self._z[box][places] - low) / np.where(high > low, high - low, 1)
        at_start = literals(start, np.arange(len(u)))
        members = sets.members[at_start[:, sets.members].max(axis=2).argmin(axis=1)]

        def values_at(shares: Array, some: Array) -> Array:
            return np.take_along_axis(literals(shares, some), members[some], axis=1)

        values = np.take_along_axis(at_start, members, axis=1)
        return np.asarray(values.max(axis=1) - minimax(values_at, start, values, GAP_TOLERANCE)[1])

    def _gap(self, samples: Samples, pf: float | None) -> float:
        """Of the samples that lie nearest to the margin that matters."""
        some = Samples(samples.u[:MOST], samples.weights[:MOST] * max(len(samples.u) / MOST, 1))
        judged = self._judged(some.u, np.zeros(len(self.planes.points)))
        level = weighted_quantile(judged.system, some.weights, pf) if pf else 0.0
        near = np.argsort(np.abs(judged.system - level), kind="stable")[:FOR_THE_GAP]
        boxes, gaps = self.focal.drawn(some.u[near, -1]), np.zeros(len(near))
        for box in np.unique(boxes).tolist():
            own = near[boxes == box]
            gaps[boxes == box] = self._gaps_in(box, some.u[own, :-1], judged.places[own])
        return float(some.weights[near] @ gaps / max(some.weights[near].sum(), 1e-300))

    def samples(self, pf: float | None, times: int = 1) -> Samples:
        """About where the plausibility would be `pf`, or without one about failure."""
        rng, still = np.random.default_rng(0), np.zeros(len(self.planes.points))
        firsts = [points[int(np.argmax(self.focal.masses))] for points in self.planes.first_points.values()]
        normals = np.pad(normals_of(firsts), ((0, 0), (0, 1))) * senses_of(self.planes.system)[:, None]
        floor, level = (pf, -np.inf) if pf else (pf_of(FARTHEST), 0.0)
        regions, found = importance_density(
            lambda u: self._judged(u, still).system, normals.shape[1], floor, rng, level
        )
        radius = beta_of(float(np.clip(found.probability, floor, 0.5)))
        mixture = Mixture.joined(
            [regions, Mixture.merged(radius * normals, np.ones(len(normals)))], [1, EACH_COMPONENT]
        )
        width = len(normals) * max(len(weights[0]) for weights in self._weights)
        count = times * int(np.clip(WORK // max(width, normals.shape[1]), FEWEST, MOST))
        u, weights, _ = mixture.draw(count, rng)
        drawn = Samples(u, weights / count)
        return drawn._replace(gap=self._gap(drawn, pf))

    def level(self, samples: Samples, pf: float, shifts: Array) -> Level:
        from scipy.optimize import brentq

        if not np.isfinite(shifts).all():
            return Level(np.nan, np.full(len(shifts), np.nan), np.nan)
        judged, pf = self._judged(samples.u, shifts), min(pf, 0.999 * samples.weights.sum())
        low, high = judged.system.min() - 1, judged.system.max() + 1
        level = brentq(lambda t: samples.weights @ ndtr((t - judged.system) / BLUR) - pf, low, high, disp=False)
        falls, _, rise = self._by_point(samples, judged, level)
        rise = max(rise, 1e-300)
        return Level(
            float(level) - samples.gap, falls / rise, min(float(density(np.array(beta_of(pf)))) / rise, 1 / BLUR)
        )

    def first_order(self) -> FirstOrder:
        """A component counts as failed if it is so at the place that is worst for the system."""
        samples, points = self.samples(None, FOR_FIGURES), self.planes.points
        judged = self._judged(samples.u, np.zeros(len(points)))
        failing = samples.weights * (judged.system < samples.gap)
        falls, centroids, _ = self._by_point(samples, judged, samples.gap)
        by_beta = -falls * [point.tangent.slope for point in points]
        owners = [self.planes.system.rows.index(point.site.row) for point in points]
        faces = [
            Face(point, replace(point.site, u=centroid), slope)
            for point, centroid, slope in zip(points, centroids, by_beta.tolist())
            if abs(slope) > NEGLIGIBLE * np.abs(by_beta).max()
        ]
        pf, has_failed = float(failing.sum()), judged.components < samples.gap * senses_of(self.planes.system)[:, None]
        return FirstOrder(min(pf, 1.0), np.bincount(owners, by_beta), has_failed @ failing / (pf or 1), faces)
