"""The discrete parts of a design: an integer, one of some listed values, or a row of a catalogue."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .space import Space

SPACING, MOST_STEPS = 1.3, 150  # which reach every whole number that a double holds


@dataclass(frozen=True, eq=False)
class Choice:
    """Its `columns` are places in the design. `rows` are their allowed values, or for an integer its two bounds."""

    columns: Array
    rows: Array
    is_range: bool = False

    def _distances(self, values: Array) -> Array:
        """Sizes are compared by their ratios. A NaN among the values stands for any."""
        is_size = (self.rows > 0).all(axis=0) & ~(values <= 0)
        rows, own = (np.where(is_size, np.log(np.where(is_size, x, 1)), x) for x in (self.rows, values))
        return np.asarray(
            np.nansum(((rows - own) / np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)) ** 2, axis=1)
        )

    def nearest(self, values: Array) -> Array:
        return self.around(values, 1)[0]

    def around(self, values: Array, count: int) -> Array:
        """So many of its options, the nearest first. Of a range they lie ever farther apart."""
        if not self.is_range:
            return np.asarray(self.rows[np.argsort(self._distances(values), kind="stable")[:count]])
        (low,), (high,) = self.rows
        middle = np.clip(np.round(values[0]), low, high)
        steps = np.r_[0, np.round(SPACING ** np.arange(min(count, MOST_STEPS) + 4))]
        options = np.unique(np.clip(np.r_[middle - steps, middle + steps], low, high))
        return np.asarray(options[np.argsort(np.abs(options - values[0]), kind="stable")[:count], None])


def choices_of(space: Space) -> list[Choice]:
    found = [Choice(np.array(one.columns), one.rows) for one in space.catalogues if one.columns]
    in_tables = {column for one in space.catalogues for column in one.columns}
    for i, variable in enumerate(space.design):
        if variable.discrete and i not in in_tables:
            values = variable.values or (variable.lower, variable.upper)
            found.append(Choice(np.array([i]), np.array(values)[:, None], not variable.values))
    return found


def nearest_allowed(space: Space, design: Array) -> Array:
    design = design.copy()
    for choice in choices_of(space):
        design[choice.columns] = choice.nearest(design[choice.columns])
    return design
