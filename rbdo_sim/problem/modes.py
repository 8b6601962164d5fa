"""Ways to fail that a smooth surrogate does not hold: beyond a plane or several, or in a band about one."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..probability.polytope import Polytope
from ..probability.scores import Scores
from .measures import Row

SHOULDER = 1.25  # in units of the index: this near to a mode, a response may already follow it
LINES = 2000  # across a bent boundary, which give its probability
PIN = 8.0  # in units of the index, by which a pinned mode recedes over an interval's width
GROWTH = (0.3, 3.0)  # the factors by which a dip is extrapolated at most
BAND_SHOULDER = 12.0  # the same for a band, in its half-widths
CLIFF_STEP, CLIFF_ITERATIONS = 1e-3, 7  # in u, for differences; and enough to find its design point to a percent


@dataclass(frozen=True, eq=False)
class Mode:
    """The `rows` fail where `normal @ scores(x)` passes `offset`, with the quadratic form `bend` if there is one.

    The normal is of unit length in u, and `slopes` give each row's margin for a unit of that. A row fails below
    `level`. A crash `is_unknown` if the study does not say what it means. At a jump, the first row's margin falls by
    about `drop`. One that lies inside the interval variables' box is `pinned` to the values at which it was seen.
    """

    scores: Scores
    normal: Array
    offset: float
    rows: tuple[int, ...]
    slopes: tuple[float, ...]
    level: float = 0.0
    is_crash: bool = False
    is_unknown: bool = False
    bend: Array | None = None
    drop: float = np.inf
    pinned: Array | None = None

    def _distance(self, t: Array) -> Array:
        return np.asarray(self.offset - t @ self.normal - (0 if self.bend is None else (t @ self.bend * t).sum(axis=1)))

    def distance(self, x: Array) -> Array:
        """To the boundary along the normal, in units of the index; negative beyond it."""
        distance = self._distance(self.scores(x))
        if self.pinned is not None:
            space = self.scores.space
            widths = np.maximum(space.focal.upper.max(axis=0) - space.focal.lower.min(axis=0), 1e-300)
            distance = distance + PIN * (((x[:, space.interval_columns] - self.pinned) / widths) ** 2).sum(axis=1)
        return np.asarray(distance)

    def is_near(self, x: Array) -> Array:
        return self.distance(x) < SHOULDER

    def lowered(self, row: int, margin: Array, distance: Array) -> Array:
        own = self.level + self.slopes[self.rows.index(row)] * distance
        return np.where(distance < 0, np.fmin(margin, own), np.minimum(margin, own))

    def _indices(self, design: Array) -> tuple[Array, Array]:
        """Of the boundary's vertex, and then along typical lines beside it. Also the unit normal in u."""
        origin, by_u = self.scores.frame(design)
        normal, is_interval = self.normal @ by_u, np.isin(self.scores.columns, self.scores.space.interval_columns)
        length = max(float(np.linalg.norm(normal)), 1e-12)
        distances = np.full(2, self.offset - self.normal @ origin - np.abs(self.normal[is_interval]).sum())
        if self.bend is not None:
            u = np.vstack([0 * normal, np.random.default_rng(0).standard_normal((LINES, len(normal)))])
            t = origin + u @ by_u.T
            distances = distances[0] - (t @ self.bend * t).sum(axis=1)
        return np.clip(distances / length, -FARTHEST, 10 * FARTHEST), normal / length

    def design_point(self, design: Array) -> tuple[float, Array]:
        """The index, with the interval variables at their worst, and the unit normal in u.

        Few runs lie near a sharp vertex, so it is taken to be no nearer than the mode's probability says.
        """
        indices, normal = self._indices(design)
        least = -np.inf if self.bend is None else min(beta_of(self.probability(design)), FARTHEST)
        return max(float(indices[0]), least), normal

    def probability(self, design: Array) -> float:
        """Roughly, and by itself."""
        return float(ndtr(-self._indices(design)[0][1:]).mean())

    def for_a_solver(self) -> "Mode":
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class Wedge(Mode):
    """The rows fail where `normals @ scores(x)` passes all the `offsets`. Its boundary is known to within `blur`.

    The `normal` is that of its tip, and the `offset` gives a plane of the same probability, at one design.
    """

    normals: Array
    offsets: Array
    blur: float = 0.0

    @classmethod
    def of(cls, scores: Scores, planes: Array, design: Array) -> "Wedge":
        """Of no row. Each of the `planes` is weights and then an offset. One that u hardly crosses is not scaled up."""
        weights = planes[:, :-1]
        lengths = np.linalg.norm(weights @ scores.frame(design)[1], axis=1)
        planes = planes / np.maximum(lengths, np.linalg.norm(weights, axis=1) / 10 + 1e-12)[:, None]
        normals, offsets = planes[:, :-1], planes[:, -1]
        return cls(scores, normals.mean(axis=0), 0.0, (), (), normals=normals, offsets=offsets).seen_from(design)

    def _distance(self, t: Array) -> Array:
        return np.asarray((self.offsets - t @ self.normals.T).max(axis=1))

    def _frame(self, design: Array) -> tuple[Array, Array]:
        """As that of the scores, with the interval variables at their worst."""
        origin, by_u = self.scores.frame(design)
        is_interval = np.isin(self.scores.columns, self.scores.space.interval_columns)
        return np.where(is_interval, np.sign(self.normal), origin), by_u

    def polytope(self, design: Array) -> Polytope:
        origin, by_u = self._frame(design)
        return Polytope(self.normals @ by_u, self.offsets - self.normals @ origin)

    def seen_from(self, design: Array) -> "Wedge":
        """With the normal and the offset that it has at this design."""
        polytope = self.polytope(design)
        shares = polytope.multipliers
        if not np.linalg.norm(shares @ polytope.normals) > 1e-6:  # it holds the origin, or nothing
            shares = np.eye(len(shares))[np.argmax(polytope.offsets)]
        normal = shares @ self.normals / max(float(np.linalg.norm(shares @ polytope.normals)), 0.1 * shares.max())
        turned = replace(self, normal=normal)
        index = float(np.clip(beta_of(turned.probability(design)), -FARTHEST, FARTHEST))
        return replace(turned, offset=index + float(normal @ turned._frame(design)[0]))

    def design_point(self, design: Array) -> tuple[float, Array]:
        polytope, (index, normal) = self.polytope(design), super().design_point(design)
        length = float(np.linalg.norm(polytope.design_point))
        return (length, polytope.design_point / length) if polytope.probability and length else (index, normal)

    def probability(self, design: Array) -> float:
        return self.polytope(design).probability

    def for_a_solver(self) -> Mode:
        """Its plane. No search for a design point converges at a tip."""
        return Mode(**{field.name: getattr(self, field.name) for field in fields(Mode)})


@dataclass(frozen=True, eq=False)
class Band(Mode):
    """A narrow dip in one row's margin along the plane, as at a resonance.

    `dip` gives its depth by the distance, and is about half its greatest at `half_width`. That holds where the margin
    is the `usual` one, and it deepens by the share `growth` for each unit less. The share `failing` of the band fails.
    """

    half_width: float = 0.0
    dip: Callable[[Array], Array] = np.zeros_like
    usual: float = 0.0
    growth: float = 0.0
    failing: float = 1.0

    def is_near(self, x: Array) -> Array:
        return np.abs(self.distance(x)) < BAND_SHOULDER * self.half_width

    def lowered(self, row: int, margin: Array, distance: Array) -> Array:
        return np.asarray(margin - self.dip(distance) * np.clip(1 + self.growth * (self.usual - margin), *GROWTH))

    def probability(self, design: Array) -> float:
        index = abs(self.design_point(design)[0])
        return self.failing * (pf_of(index - self.half_width) - pf_of(index + self.half_width))

    def from_its_edge(self) -> Mode:
        """As if everything beyond it failed too. A solver can work with that."""
        return Mode(self.scores, self.normal, self.offset - self.half_width, self.rows, self.slopes, self.level)


@dataclass(frozen=True, eq=False, kw_only=True)
class Cliff(Mode):
    """The rows fail where a classifier's `depth` is positive, in units of the index. It follows the design too.

    `z` are the interval variables at their worst. The `normal` is that at the design point of one design. In a noisy
    model, the edge moves from run to run with the standard deviation `blur`.
    """

    depth: Callable[[Array], Array]
    z: Array
    blur: float = 0.0

    def distance(self, x: Array) -> Array:
        return -self.depth(x)

    def for_rows(self, rows: Collection[int]) -> "Cliff":
        own = {row: slope for row, slope in zip(self.rows, self.slopes) if row in rows}
        return replace(self, rows=tuple(own), slopes=tuple(own.values()))

    def _depths(self, design: Array, u: Array) -> Array:
        return self.depth(self.scores.space.points(design, u, self.z))

    def design_point(self, design: Array) -> tuple[float, Array]:
        """By the iteration of Hasofer and Lind, damped, since a depth that bends may have no zero nearby."""
        u = np.zeros(self.scores.space.dimension)
        steps = np.vstack([u, CLIFF_STEP * np.eye(len(u))])
        for damping in (1.0, *[0.5] * CLIFF_ITERATIONS):
            depth, *stepped = self._depths(design, u + steps)
            gradient = (np.array(stepped) - depth) / CLIFF_STEP
            slope = max(float(np.linalg.norm(gradient)), 1e-12)
            index = float(np.clip((gradient @ u - depth) / slope, -FARTHEST, FARTHEST))
            u += damping * (index * gradient / slope - u)
        return index, gradient / slope

    def probability(self, design: Array) -> float:
        """By samples about its design point."""
        index, normal = self.design_point(design)
        centre = max(index, 0) / (1 + self.blur**2) * normal
        z = np.random.default_rng(0).standard_normal((LINES, len(normal)))
        return float(
            np.mean(
                ndtr(self._depths(design, centre + z) / max(self.blur, 1e-9))
                * np.exp(-z @ centre - centre @ centre / 2)
            )
        )


def with_modes(margins: Array, rows: Sequence[int], modes: Sequence[Mode], x: Array, e: Array | float = 0.0) -> Array:
    """The rows' margins at x, lowered by the modes. `e` is the standard normal noise that moves a blurred cliff."""
    margins = margins.copy()
    for mode in modes:
        if places := [i for i, row in enumerate(rows) if row in mode.rows]:
            distance = mode.distance(x) - (mode.blur * e if isinstance(mode, Cliff) else 0.0)
            for i in places:
                margins[i] = mode.lowered(rows[i], margins[i], distance)
    return margins


@dataclass(frozen=True)
class ModalRow(Row):
    """The row of that `number`, with its modes."""

    number: int
    modes: tuple[Mode, ...]

    def margin(self, x: Array, y: Array) -> Array:
        return np.asarray(with_modes(super().margin(x, y)[None], [self.number], self.modes, x)[0])
