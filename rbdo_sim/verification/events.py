"""The checks of a design, as margins over standard normal space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ..arrays import Array, Margins
from ..probability.space import Space
from ..problem import FailureEvent, Quantile, SystemProbability


class Sampler(Protocol):
    """A problem, or anything that stands in for one."""

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array: ...


class Placement(Protocol):
    """Where in its focal box each sample is judged."""

    @property
    def cost(self) -> int:
        """Calls of the sampler for each sample, the last one included."""

    def __call__(self, u: Array, elements: Array) -> Array: ...


FAILED = -1e100  # the margin of a crash that counts as unsafe
PILOT = 256  # samples that give a margin's scatter to 5 %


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

    @property
    def dimension(self) -> int:
        return self.space.dimension + (len(self.space.focal.masses) > 1 or not self.space.dimension)

    @property
    def rows(self) -> list[int]:
        return sorted({row for event in self.members for row in event.rows})

    def split(self, u: Array) -> tuple[Array, Array | None]:
        """The random coordinates, and the values of the interval variables."""
        random = u[:, : self.space.dimension]
        return random, self.place(random, self.space.focal.drawn(u[:, -1])) if self.place else None

    def combine(self, margins: Array) -> Array:
        """From the rows' margins to the members'."""
        by_row = {
            row: np.where(np.isnan(margin), FAILED, margin) if row in self.unsafe_rows else margin
            for row, margin in zip(self.rows, margins)
        }
        return np.array([self._margin(event, [by_row[row] for row in event.rows]) for event in self.members])

    def _margin(self, event: FailureEvent, margins: Sequence[Array]) -> Array:
        if isinstance(event, Quantile):
            return margins[0] - self.threshold
        if isinstance(event, SystemProbability):
            return event.event.margin(np.array([m / self.units.get(row, 1.0) for row, m in zip(event.rows, margins)]))
        return margins[0]

    def __call__(self, u: Array) -> Array:
        random, z = self.split(u)
        return self.combine(self.sampler.sample(self.design, random, self.rows, z))

    def only(self, *members: FailureEvent) -> "Events":
        return replace(self, members=members)

    def margin_of(self, event: FailureEvent) -> Margins:
        alone = self.only(event)
        return lambda u: alone(u)[0]

    def with_units(self) -> "Events":
        """Each component of a system in units of its own scatter."""
        rows = sorted({row for event in self.members if isinstance(event, SystemProbability) for row in event.rows})
        if not rows:
            return self
        margins = self.sampler.sample(
            self.design, np.random.default_rng(0).standard_normal((PILOT, self.space.dimension)), rows
        )
        spreads = [np.std(known) if len(known := m[np.isfinite(m)]) else 0.0 for m in margins]
        return replace(self, units={row: float(spread) or 1.0 for row, spread in zip(rows, spreads)})
