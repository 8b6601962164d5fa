"""What a study asks of a design: measures, each taken of one or more scalar margins."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from rbdo_adapters.expressions import Expression

from ..arrays import Array
from ..probability.events import SystemEvent
from ..study.definition import OBJECTIVE
from .statistical import Statistical

# Stands for a limit state's margin of exactly zero, which is safe. A flag that is down, as in `broken <= 0`, then has a
# margin to lose, like any other.
BARELY = 1e-30
UNLOADED = 1e30  # stands for the infinite margin of capacity / load in an element that carries none


@dataclass(frozen=True)
class Row:
    """One scalar margin: of one element, in one load case. More is better.

    An objective's is minus the cost. The names in it are `constants`, and columns of `variables` and `responses`.
    """

    measure: str  # the name of the measure that it belongs to
    statement: str  # and of the objective, constraint or limit state in the study; it differs under `each`
    element: int | None
    case: str | None  # None if it is the same in all
    expression: Expression
    constants: Mapping[str, float]
    variables: Mapping[str, int]
    responses: Mapping[str, int]
    is_limit_state: bool

    @property
    def label(self) -> str:
        element = "" if self.element is None else f"[{self.element}]"
        return self.statement + element + (f" in {self.case}" if self.case else "")

    def margin(self, x: Array, y: Array) -> Array:
        """From variables and responses, one point a row."""
        values: dict[str, Any] = {**self.constants, **{name: x[:, i] for name, i in self.variables.items()}}
        values |= {name: y[:, i] for name, i in self.responses.items()}
        margin = self.expression(values)
        if self.element is not None and self.measure != OBJECTIVE:
            margin = np.minimum(margin, UNLOADED)
        if self.is_limit_state and not np.all(margin):
            margin = np.where(margin == 0, BARELY, margin)
        return np.broadcast_to(margin, len(x))


@dataclass(frozen=True)
class Nominal:
    """The least of some margins, at the means."""

    name: str
    rows: tuple[int, ...]


@dataclass(frozen=True)
class Probability:
    """The chance that any of some margins is negative. It must stay under `target`."""

    name: str
    rows: tuple[int, ...]
    target: float
    array: str | None = None  # the limit state of which it is one element, under `each`


@dataclass(frozen=True)
class SystemProbability:
    """The chance of a Boolean `event`, whose components are the `rows`. It must stay under `target`."""

    name: str
    rows: tuple[int, ...]
    target: float
    event: SystemEvent


@dataclass(frozen=True)
class Quantile:
    """The threshold that the least of some margins falls below with the probability `target`."""

    name: str
    rows: tuple[int, ...]
    target: float


FailureEvent = Probability | SystemProbability | Quantile  # what is verified by sampling


def rows_of(events: Iterable[FailureEvent]) -> list[int]:
    return sorted({row for event in events for row in event.rows})


def array_of(event: FailureEvent) -> str | None:
    return event.array if isinstance(event, Probability) else None


@dataclass(frozen=True)
class Measures:
    """The objective is a constant if the study has none, or a `statistical` one.

    `limit_states` also holds those that only feed a system."""

    rows: tuple[Row, ...]
    objective: Nominal | Quantile
    constraints: tuple[Nominal, ...]
    probabilities: tuple[Probability, ...]
    systems: tuple[SystemProbability, ...]
    limit_states: Mapping[str, tuple[int, ...]]
    statistical: Statistical | None = None

    @property
    def priced(self) -> list[str]:
        """The events that the objective reads. Their targets only aim the sampling, and no design need meet them."""
        return list(self.statistical.events.values()) if self.statistical else []

    def with_targets(self, targets: Mapping[str, float]) -> "Measures":
        """For those of its probabilities and systems that are named."""
        return replace(
            self,
            probabilities=tuple(replace(one, target=targets.get(one.name, one.target)) for one in self.probabilities),
            systems=tuple(replace(one, target=targets.get(one.name, one.target)) for one in self.systems),
        )

    def is_objective(self, row: int) -> bool:
        return self.rows[row].measure == self.objective.name

    @cached_property
    def nominal_rows(self) -> list[int]:
        measures = (self.objective, *self.constraints)
        return [row for measure in measures if isinstance(measure, Nominal) for row in measure.rows]

    @property
    def component_events(self) -> list[FailureEvent]:
        """Those that are no system."""
        if isinstance(self.objective, Quantile):
            return [self.objective, *self.probabilities]
        return [*self.probabilities]

    @property
    def events(self) -> list[FailureEvent]:
        return [*self.component_events, *self.systems]

    @property
    def targets(self) -> dict[str, float]:
        """The failure probability that each check must stay under."""
        return {event.name: event.target for event in self.events}
