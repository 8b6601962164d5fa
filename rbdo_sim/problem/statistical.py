"""An objective with statistics in it, over rows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..study.constants import Case
from ..study.statistics import MOMENTS, Statistics, Term


class Values(NamedTuple):
    """What the terms are made of: by row, or for `indices` by failure event. Each is a number, or many alike."""

    nominal: Mapping[int, Any]
    expected: Mapping[int, Any]
    std: Mapping[int, Any]
    indices: Mapping[str, Any]

    def with_index(self, name: str, index: float) -> "Values":
        return self._replace(indices={**self.indices, name: index})


@dataclass(frozen=True)
class Statistical:
    """`rows` are by a term's subject and a load case: one, or of an array a list. `events` are by subject too."""

    statistics: Statistics
    cases: tuple[Case, ...]
    rows: Mapping[tuple[str, Case], int | list[int]]
    events: Mapping[str, str]

    def _rows_of(self, kinds: Collection[str]) -> list[int]:
        found = (self.rows[term.subject, case] for term in self.statistics.of_kinds(kinds) for case in self.cases)
        return sorted({int(row) for some in found for row in np.atleast_1d(some)})

    @property
    def moment_rows(self) -> list[int]:
        return self._rows_of(MOMENTS)

    @property
    def nominal_rows(self) -> list[int]:
        return self._rows_of(["nominal"])

    def value_of(self, term: Term, case: Case, values: Values) -> Array:
        """By variant of the values; of an array, by element and variant."""
        if term.subject in self.events and term.argument is None:
            index = np.atleast_1d(values.indices[self.events[term.subject]])
            return np.asarray(index if term.kind == "beta" else ndtr(-index))
        by_row, rows = getattr(values, term.kind), self.rows[term.subject, case]
        if isinstance(rows, int):
            return np.atleast_1d(by_row[rows])
        return np.array(np.broadcast_arrays(*(np.atleast_1d(by_row[row]) for row in rows)))

    def margins(self, values: Values) -> Array:
        """Minus the cost, by load case and variant of the values."""
        formula, terms = self.statistics.formula, self.statistics.terms
        found = (formula({term.text: self.value_of(term, case, values) for term in terms}) for case in self.cases)
        return np.array(np.broadcast_arrays(*map(np.atleast_1d, found)), float)

    def margin(self, values: Values) -> float:
        """In the worst case."""
        return float(self.margins(values).min())
