"""The true models and their surrogate side by side, at one design, for checks that need the same runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of
from ..probability.scores import Scores
from ..probability.space import Space
from ..problem import Band, FailureEvent, Mode, Problem, SystemProbability, rows_of, with_modes

BEYOND = 20  # the screen reaches as far as a probability this many times under the target
LEAST_RADIUS = 2.0  # a lax target still leaves room for a second mode
OVERSHOOT = 1.5  # by which a follow-up may take a coordinate past the corners
FLATTEST = 6.0  # a margin that hardly slopes is taken to be used up at this index
NOISE_SIGMAS = 5.0  # a residual within this many standard deviations of the noise is no surprise


class Guess(Protocol):
    def sample_at(self, x: Array, rows: Sequence[int]) -> Array: ...


class Point(NamedTuple):
    """Standard normal coordinates, and the values of the interval variables."""

    u: Array
    z: Array


class Runs(NamedTuple):
    """Points, one a row, and their true margins over the bench's `level`, by point and row. A crash is NaN."""

    u: Array
    z: Array
    margins: Array

    def points(self) -> Iterator[Point]:
        return map(Point, self.u, self.z)

    def take(self, chosen: Array) -> "Runs":
        return Runs(self.u[chosen], self.z[chosen], self.margins[chosen])

    @classmethod
    def joined(cls, parts: Sequence["Runs"]) -> "Runs":
        return cls(*map(np.vstack, zip(*parts)))


def radius_for(target: float) -> float:
    return max(beta_of(target / BEYOND), LEAST_RADIUS)


@dataclass(frozen=True, eq=False)
class Bench:
    """Margins are by point and then by place in `rows`. `threshold` is the objective's, and `noise` is by place.

    Within `tolerant` a crash cannot end the study. A search may make up to `batch` runs where one would do.
    """

    truth: Problem
    guess: Guess
    design: Array
    events: tuple[FailureEvent, ...]
    threshold: float
    tolerant: Callable[[], AbstractContextManager[object]]
    noise: Array | float = 0.0
    batch: int = 1

    @property
    def space(self) -> Space:
        return self.truth.space

    @cached_property
    def rows(self) -> list[int]:
        return rows_of(self.events)

    @cached_property
    def levels(self) -> Array:
        """The margin below which each row fails."""
        return np.array([self.threshold if self.truth.measures.is_objective(row) else 0.0 for row in self.rows])

    @property
    def radius(self) -> float:
        return radius_for(min(event.target for event in self.events))

    def target_of(self, places: Sequence[int]) -> float:
        rows = {self.rows[place] for place in places}
        return min(event.target for event in self.events if not rows.isdisjoint(event.rows))

    def union_with(self, place: int) -> list[int]:
        """The rows whose failure is the same event as this one's."""
        row = self.rows[place]
        for event in self.events:
            if row in event.rows and (not isinstance(event, SystemProbability) or event.event.is_series):
                return [self.rows.index(other) for other in event.rows]
        return [place]

    def used(self, places: Sequence[int] | None = None) -> Array:
        """A mask of the variables that these rows may depend on."""
        rows = self.rows if places is None else [self.rows[place] for place in places]
        return np.asarray(self.truth.depends[rows].any(axis=0))

    def coordinates(self, places: Sequence[int] | None = None) -> Array:
        """The same for u. Correlation lets a coordinate move a variable that is not its own."""
        used = self.used(places)[self.space.uncertain]
        return np.asarray((np.abs(self.space.factor(self.design)[used]) > 1e-9).any(axis=0))

    def scores(self, places: Sequence[int], design_moves: bool) -> Scores:
        used = self.used(places)
        if not design_moves:
            used = used & np.isin(np.arange(len(used)), [*self.space.uncertain, *self.space.interval_columns])
        return Scores(self.space, self.design, np.flatnonzero(used))

    def x(self, u: Array, z: Array) -> Array:
        return self.space.points(self.design, np.atleast_2d(u), z)

    def peak_of(self, band: Band) -> Array:
        return self.x(np.multiply(*band.design_point(self.design)), self.space.focal.centre)

    def moves_to(self, x: Array) -> Array:
        """The farthest that each point lies from this design, in the scales of the variables that do not scatter."""
        count = len(self.design)
        moves = np.abs(x[:, :count] - self.design) / self.space.scales(self.design)[:count]
        return np.asarray(moves[:, ~np.isin(np.arange(count), self.space.uncertain)].max(axis=1, initial=0))

    def points_of(self, x: Array, overshoot: float = 0.0) -> list[Point]:
        """At this design, as near as can be, and no farther than this past the corners."""
        reach = self.radius + overshoot
        u = Scores(self.space, self.design, self.space.uncertain).nearest_u(x, self.design)
        return list(map(Point, np.clip(u, -reach, reach), x[:, self.space.interval_columns]))

    def ends(self, signs: Array) -> Array:
        """The interval variables at the ends of their range that these point to; those without a sign at the centre."""
        focal = self.space.focal
        return np.where(signs > 0, focal.upper.max(axis=0), np.where(signs < 0, focal.lower.min(axis=0), focal.centre))

    def within_reach(self, u: Array) -> Array:
        return np.asarray(np.clip(u, -self.radius - OVERSHOOT, self.radius + OVERSHOOT))

    def true_at(self, x: Array) -> Array:
        with self.tolerant():
            return np.asarray(self.truth.sample_at(x, self.rows).T - self.levels)

    def run(self, u: Array, z: Array) -> Runs:
        u = np.atleast_2d(u)
        z = np.broadcast_to(z, (len(u), len(self.space.intervals)))
        return Runs(u, z, self.true_at(self.x(u, z)) if len(u) else np.zeros((0, len(self.rows))))

    def guessed_at(self, x: Array, modes: Sequence[Mode] = ()) -> Array:
        return np.asarray(with_modes(self.guess.sample_at(x, self.rows), self.rows, modes, x).T - self.levels)

    def guessed(self, u: Array, z: Array, modes: Sequence[Mode] = ()) -> Array:
        return self.guessed_at(self.x(u, z), modes)

    @cached_property
    def nominal(self) -> Array:
        """The margins at the origin. A row that has failed there has no room for another mode, and gets NaN."""
        margins = self.guessed(np.zeros(self.space.dimension), self.space.focal.centre)[0]
        return np.where(margins > 0, margins, np.nan)

    @cached_property
    def gradients(self) -> Array:
        """By coordinate and row, over two standard deviations to each side."""
        steps, centre = 2 * np.eye(self.space.dimension), self.space.focal.centre
        margins = self.guessed(np.vstack([steps, -steps, np.zeros(len(steps))]), centre)
        return np.nan_to_num(margins[: len(steps)] - margins[len(steps) : -1]) / 4

    @cached_property
    def slopes(self) -> Array:
        """Each margin's change for a unit of its index."""
        slopes = np.fmax(np.linalg.norm(self.gradients, axis=0), self.nominal / FLATTEST)
        return np.where(slopes > 0, slopes, 1.0)

    @cached_property
    def clear(self) -> Array:
        """A margin that no error near the known limit state could use up. A failure in spite of it is another mode."""
        return np.asarray(np.maximum(self.nominal / 2, NOISE_SIGMAS * self.noise))
