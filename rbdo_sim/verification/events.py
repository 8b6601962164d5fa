"""The checks of a design, as margins over standard normal space."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ..arrays import Array, Margins
from ..probability.events import SystemEvent
from ..probability.space import Space
from ..study.definition import Definition


class Sampler(Protocol):
    """A problem, or anything that stands in for one."""

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array: ...


@dataclass(frozen=True)
class FailureEvent:
    """What one check is about: a row, or an event over several."""

    name: str
    target: float
    rows: tuple[int, ...]
    event: SystemEvent | None = None


def failure_events(definition: Definition) -> list[FailureEvent]:
    single = [FailureEvent(q.name, q.target, (row,)) for row, q in enumerate(definition.quantities) if q.target]
    return single + [FailureEvent(s.name, s.target, s.rows, s.event) for s in definition.systems]


@dataclass(frozen=True)
class Events:
    """Called with points, it gives one row of margins for each subject, NaN where a run failed.

    With several focal elements a last coordinate picks one. `place` gives the interval variables' values for each
    point and element. `units` make a system's components comparable, and `level` is the objective's.
    """

    sampler: Sampler
    space: Space
    design: Array
    subjects: tuple[FailureEvent, ...]
    level: float = 0.0
    units: Mapping[int, float] = field(default_factory=dict)
    place: Callable[[Array, Array], Array] | None = None
    failure_is_unsafe: bool = False

    @property
    def dimension(self) -> int:
        return self.space.dimension + (len(self.space.focal.masses) > 1 or not self.space.dimension)

    @property
    def rows(self) -> list[int]:
        return sorted({row for subject in self.subjects for row in subject.rows})

    def split(self, u: Array) -> tuple[Array, Array | None]:
        """The random coordinates, and the values of the interval variables."""
        random = u[:, : self.space.dimension]
        return random, self.place(random, self.space.focal.drawn(u[:, -1])) if self.place else None

    def combine(self, margins: Array) -> Array:
        """From the rows' margins to the subjects'."""
        if self.failure_is_unsafe:
            margins = np.where(np.isnan(margins), -1e100, margins)
        by_row, found = dict(zip(self.rows, margins)), []
        for subject in self.subjects:
            if subject.event:
                found.append(
                    subject.event.margin(np.array([by_row[row] / self.units.get(row, 1.0) for row in subject.rows]))
                )
            else:
                found.append(by_row[subject.rows[0]] - self.level if subject.rows == (0,) else by_row[subject.rows[0]])
        return np.array(found)

    def __call__(self, u: Array) -> Array:
        random, z = self.split(u)
        return self.combine(self.sampler.sample(self.design, random, self.rows, z))

    def only(self, *subjects: FailureEvent) -> "Events":
        return replace(self, subjects=subjects)

    def margin_of(self, subject: FailureEvent) -> Margins:
        alone = self.only(subject)
        return lambda u: alone(u)[0]

    def with_units(self) -> "Events":
        """Each component of a system in units of its own scatter."""
        rows = sorted({row for subject in self.subjects if subject.event for row in subject.rows})
        if not rows:
            return self
        margins = self.sampler.sample(
            self.design, np.random.default_rng(0).standard_normal((256, self.space.dimension)), rows
        )
        spreads = [np.std(known) if len(known := m[np.isfinite(m)]) else 0.0 for m in margins]
        return replace(self, units={row: float(spread) or 1.0 for row, spread in zip(rows, spreads)})
