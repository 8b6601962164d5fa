"""The checks of a design, as margins over standard normal space."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from ..arrays import Array, Margins
from ..probability.space import Space
from ..problem import FailureEvent, Mode, Probability, Quantile, SystemProbability, rows_of, with_modes
from .rivals import VISITS, Judged


class Sampler(Protocol):
    """A problem, or anything that stands in for one."""

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array: ...


class Placement(Protocol):
    """Where in its focal box each sample is judged."""

    @property
    def cost(self) -> int:
        """Calls of the sampler for each sample, the last one included."""

    def __call__(self, u: Array, elements: Array) -> Array: ...


@runtime_checkable
class SharedPlacement(Placement, Protocol):
    """One that lies where two components are equal, and so shifts with the design and with a surrogate's errors."""

    def at(self, design: Array) -> "SharedPlacement": ...

    def corrected(self, events: "Events", u: Array, elements: Array, z: Array, margins: Array) -> Array | None: ...


FAILED = -1e100  # the margin of a crash that counts as unsafe
NEAREST, NUDGE = 16, 0.05  # pilot points nearest to a limit, and the share of the scatter by which they are moved
LEEWAY = 3.0  # twice what turns a median change into a standard deviation, so that a linear margin keeps its own
PILOT = 256  # samples that give a margin's scatter to 5 %
BLOCK, FEWEST_IN_BLOCK = 2**20, 4096  # numbers, and points, at a time: memory stays small whatever is asked
STEADY = 1e6  # in units of scatter: the margin of a safe row that does not scatter


def _least(margins: Array) -> Array:
    """A row that has failed decides, whatever is unknown of the others."""
    least = np.fmin.reduce(margins)
    return np.where(np.isnan(margins).any(axis=0) & (least >= 0), np.nan, least)


@dataclass(frozen=True)
class Events:
    """Called with points, it gives one row of margins for each of its `members`, NaN where a run failed.

    With several focal elements a last coordinate picks one. `place` gives the interval variables' values for each
    point and element. `units` make the rows of one event comparable, and `threshold` is the objective's quantile.
    """

    sampler: Sampler
    space: Space
    design: Array
    members: tuple[FailureEvent, ...]
    threshold: float = 0.0
    units: Mapping[int, float] = field(default_factory=dict)
    place: Placement | None = None
    unsafe_rows: frozenset[int] = frozenset()  # those for which a failed run is a failure
    seeded_rows: frozenset[int] = frozenset()  # those that need a model with a seed
    parts: frozenset[int] = frozenset()  # the rows that are an element or a case of a statement
    over_arrays: frozenset[int] = frozenset()  # the rows that may depend on several random elements of an array
    unknown_is_safe: bool = False
    modes: tuple[Mode, ...] = ()  # that the screen found, beside a surrogate
    noise: Mapping[int, float] = field(default_factory=dict)  # by row, the standard deviation of a model's own
    steps: Mapping[int, float] = field(default_factory=dict)  # by row, a sudden drop that the surrogate does not hold
    rivals: Mapping[int, Array] = field(default_factory=dict)  # by row, other worst cases; NaN leaves a variable be
    near_a_pole: Callable[[Array], Array] | None = None  # by whole point, if the surrogate has fitted a resonance
    noises: int = 0  # coordinates after the random ones, which the sampler turns into a model's own noise

    @property
    def dimension(self) -> int:
        random = self.space.dimension + self.noises
        return random + (len(self.space.focal.masses) > 1 or not random)

    @cached_property
    def rows(self) -> list[int]:
        return rows_of(self.members)

    def split(self, u: Array) -> tuple[Array, Array | None]:
        """The random coordinates, and the values of the interval variables."""
        random = u[:, : self.space.dimension + self.noises]
        if not self.place:
            return random, None
        return random, self.place(random[:, : self.space.dimension], self.space.focal.drawn(u[:, -1]))

    def points(self, random: Array, z: Array | None) -> Array:
        return self.space.points(self.design, random[:, : self.space.dimension], z)

    def _rivals(self) -> list[Array]:
        return list({self.rivals[row].tobytes(): self.rivals[row] for row in self.rows if row in self.rivals}.values())

    @property
    def visits(self) -> int:
        """The most places at which a sample is judged."""
        return 1 + VISITS * len(self._rivals())

    def at_worst(self, u: Array, rows_at: Callable[[Array, Array | None], Array]) -> Array:
        """The members' least margins, of those at each sample's own place and at the rivals."""
        random, z = self.split(u)
        by_row = rows_at(random, z)
        own = self._combined(random, z, by_row)
        if z is None or not self.place:
            return own
        if isinstance(self.place, SharedPlacement):
            moved = self.place.corrected(
                self, random[:, : self.space.dimension], self.space.focal.drawn(u[:, -1]), z, by_row
            )
            own = own if moved is None else np.where(np.isnan(own), own, np.fmin(own, self.combine(moved)))
        if not self._rivals():
            return own

        def margins_at(some: Array, places: Array) -> Array:
            return self._combined(random[some], places, rows_at(random[some], places))

        focal, steps, found = self.space.focal, np.array([*map(self.step_of, self.members)]), [own]
        judged = Judged(margins_at, z, own, steps)
        elements = focal.drawn(u[:, -1])
        usual = self.place(0 * random, elements)
        for rival in self._rivals():
            moved = np.clip(rival, focal.lower[elements], focal.upper[elements])
            found += judged.at_rival(*(np.where(np.isnan(rival), z, places) for places in (moved, usual)))
        return _least(np.array(found))

    def combine(self, margins: Array) -> Array:
        """From the rows' margins to the members'."""
        by_row = {
            row: np.where(np.isnan(margin), FAILED, margin) if row in self.unsafe_rows else margin
            for row, margin in zip(self.rows, margins)
        }
        found = np.array([self._margin(event, [by_row[row] for row in event.rows]) for event in self.members])
        for i in self._negated():  # a failed component may save such a system, and a crash must not
            own = margins[[self.rows.index(row) for row in self.members[i].rows]]
            crashed = np.isnan(own[[row in self.unsafe_rows for row in self.members[i].rows]]).any(axis=0)
            found[i, crashed & np.isnan(self._margin(self.members[i], list(own)))] = FAILED
        return found

    def _negated(self) -> list[int]:
        return [i for i, e in enumerate(self.members) if isinstance(e, SystemProbability) and e.event.has_negation]

    def row_margins(self, u: Array, rows: Sequence[int], z: Array | None) -> Array:
        margins = self.sampler.sample(self.design, u, rows, z)
        if not self.modes:
            return margins
        has_noise = u.shape[1] > self.space.dimension
        return with_modes(margins, rows, self.modes, self.points(u, z), u[:, -1] if has_noise else 0.0)

    def _largest(self, by_row: Mapping[int, float], event: FailureEvent) -> float:
        """In the units of its margin."""
        has_units = isinstance(event, SystemProbability) or (isinstance(event, Probability) and len(event.rows) > 1)
        units = self.units if has_units else {}
        return max(by_row.get(row, 0.0) / (units.get(row) or 1.0) for row in event.rows)

    def noise_of(self, event: FailureEvent) -> float:
        return self._largest(self.noise, event)

    def step_of(self, event: FailureEvent) -> float:
        return self._largest(self.steps, event)

    def with_known_modes(self) -> "Events":
        """Without the crashes whose meaning is unknown."""
        return replace(self, modes=tuple(mode for mode in self.modes if not mode.is_unknown))

    def in_units(self, rows: Sequence[int], margins: Iterable[Array]) -> Array:
        """A margin that does not scatter gives only its sign. Its value would be a plateau that hides the others."""
        scaled = []
        for row, margin in zip(rows, margins):
            unit = self.units.get(row, 1.0)
            scaled.append(margin / unit if unit else np.where(margin >= 0, STEADY, np.sign(margin)))
        return np.array(scaled)

    def _margin(self, event: FailureEvent, margins: Sequence[Array]) -> Array:
        if isinstance(event, SystemProbability):
            return event.event.margin(self.in_units(event.rows, margins))
        if isinstance(event, Quantile):
            return _least(np.array(margins) - self.threshold)
        return margins[0] if len(margins) == 1 else _least(self.in_units(event.rows, margins))

    def _rows_at(self, random: Array, z: Array | None) -> Array:
        return self.row_margins(random, self.rows, z)

    def _combined(self, random: Array, z: Array | None, by_row: Array) -> Array:
        margins = self.combine(by_row)
        for i, mode in itertools.product(self._negated(), self.modes):
            if mode.is_crash and not set(mode.rows).isdisjoint(self.members[i].rows):
                margins[i] = np.fmin(margins[i], mode.distance(self.points(random, z)))
        return margins

    def __call__(self, u: Array) -> Array:
        size = max(BLOCK // (len(self.space.names) + len(self.rows)), FEWEST_IN_BLOCK)
        margins = np.hstack([self.at_worst(u[i : i + size], self._rows_at) for i in range(0, len(u) or 1, size)])
        return np.nan_to_num(margins, nan=-FAILED) if self.unknown_is_safe else margins

    def at(self, design: Array) -> "Events":
        place = self.place.at(design) if isinstance(self.place, SharedPlacement) else self.place
        return replace(self, design=design, place=place)

    def only(self, *members: FailureEvent) -> "Events":
        return replace(self, members=members)

    def margin_of(self, event: FailureEvent) -> Margins:
        alone = self.only(event)
        return lambda u: alone(u)[0]

    def in_new_units(self, units: Mapping[int, float]) -> "Events":
        """The rows that are not named keep theirs."""
        return replace(self, units={**self.units, **units})

    def with_units(self) -> "Events":
        """With the rows of each system, and of each limit state that has several, in units of their own scatter."""
        compared = (
            e
            for e in self.members
            if isinstance(e, SystemProbability) or (isinstance(e, Probability) and len(e.rows) > 1)
        )
        rows = rows_of(compared)
        if not rows:
            return self
        rng, focal, z = np.random.default_rng(0), self.space.focal, None
        u = rng.standard_normal((PILOT, self.space.dimension))
        if self.space.intervals:
            elements = focal.drawn(rng.standard_normal(PILOT))
            z = rng.uniform(focal.lower[elements], focal.upper[elements])
        by_row = dict(zip(rows, self.row_margins(u, rows, z)))
        margins = (margin[np.isfinite(margin)] for margin in by_row.values())
        spreads = [float(np.std(known)) if len(known) and np.ptp(known) else 0.0 for known in margins]
        units = dict(zip(rows, spreads))
        if z is not None:
            for row in rows_of(e for e in self.members if isinstance(e, SystemProbability)):
                nearest = np.argsort(np.abs(by_row[row]))[:NEAREST]
                local = self._local_spread(row, u[nearest], z[nearest], elements[nearest], by_row[row][nearest])
                units[row] = min(units[row], local or np.inf)
        return replace(self, units=units)

    def _local_spread(self, row: int, u: Array, z: Array, elements: Array, margins: Array) -> float:
        """The scatter that a margin would have with its slopes at these points; zero if they show none.

        Across a box a life or a gain may span decades, and its scatter is then no measure of it near its limit.
        """
        focal, rng = self.space.focal, np.random.default_rng(0)
        low, high = focal.lower[elements], focal.upper[elements]
        moved = u + NUDGE * rng.standard_normal(u.shape), z + NUDGE * (rng.uniform(low, high) - z)
        changes = (self.row_margins(moved[0], [row], moved[1])[0] - margins) / NUDGE
        return float(LEEWAY * np.nan_to_num(np.median(np.abs(changes))))
