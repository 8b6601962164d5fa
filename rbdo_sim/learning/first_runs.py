"""Where a surrogate's first runs go: the start, and one step in each input."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..probability.choices import choices_of
from ..probability.normal import FARTHEST
from ..probability.space import Space
from .stars import OTHER_ROWS

FIRST_STEP = 0.15  # in a design variable, as a share of its scale
FIRST_REACH = 1.6  # in a random variable, in standard normal units


@dataclass(frozen=True)
class Star:
    """One row of `stepped` for each input, and of `retried` for the half step the other way, if that one fails."""

    centre: Array
    stepped: Array
    retried: Array


def _ends(space: Space, design: Array, fixed: bool, rng: np.random.Generator) -> list[Array]:
    """A value above and one below the start for each variable, within its bounds or its support."""
    centre, size, count = space.means(design), rng.uniform(0.8, 1.2, len(space.names)), len(design)
    ends = []
    for side, box in ((1, space.focal.upper.max(axis=0)), (-1, space.focal.lower.min(axis=0))):
        end = space.quantiles(design, side * FIRST_REACH * size[space.uncertain])
        end[space.interval_columns] += 0.8 * (box - space.focal.centre)
        if space.counts:  # a rare one is zero at both of those quantiles
            last = space.quantiles(design, np.full(space.dimension, side * FARTHEST))
            next_one = centre + side * np.minimum(np.abs(last - centre), 1)
            end[space.counts] = np.where(end == centre, next_one, end)[space.counts]
        if not fixed:
            step = np.maximum(np.abs(end - centre), FIRST_STEP * size * space.scales(design))[:count]
            gaps = [np.diff(v.values or [0, 1]).max(initial=0) if v.discrete else 0 for v in space.design]
            end[:count] = np.clip(design + side * np.maximum(step, gaps), space.lower, space.upper)
        ends.append(end)
    return ends


def star(space: Space, inputs: Array, design: Array, fixed: bool, rng: np.random.Generator) -> Star:
    """With `fixed` the design will not move, and only its scatter is stepped through."""
    centre = space.means(design)[inputs]
    up, down = (end[inputs] - centre for end in _ends(space, design, fixed, rng))
    upward = np.where(np.minimum(up, -down) > np.maximum(up, -down) / 2, rng.random(len(up)) < 0.5, up > -down)
    stepped, retried = centre + np.diag(np.where(upward, up, down)), centre + np.diag(np.where(upward, down, up)) / 2
    for choice in (choice for choice in choices_of(space) if len(choice.columns) > 1 and not fixed):
        places, rows = (
            np.flatnonzero(np.isin(inputs, choice.columns)),
            choice.around(design[choice.columns], 2 * OTHER_ROWS),
        )
        for i, place in enumerate(places):  # a step in one column would lead to no row
            for points, row in ((stepped, min(i, OTHER_ROWS - 1) + 1), (retried, i + 1 + OTHER_ROWS)):
                whole = design.copy()
                whole[choice.columns] = rows[min(row, len(rows) - 1)]
                points[place, places] = whole[inputs[places]]
    return Star(centre, stepped, retried)


def spanning(moves: Array) -> Array:
    """Of some moves, one a row: no more than they have dimensions, chosen to span those as well as can be."""
    from scipy.linalg import qr

    return np.sort(qr(np.nan_to_num(moves).T, mode="r", pivoting=True)[1][: moves.shape[1]])
