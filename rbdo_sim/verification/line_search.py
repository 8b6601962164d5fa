"""Where between zero and one each of many functions is lowest: a grid, halvings about its best point, a parabola."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

GRID = np.linspace(0, 1, 9)
STEPS = GRID[1] / 2 ** np.arange(1, 9)  # the last resolves a resonance a thousandth as wide as the range
RESOLVED = 0.01  # of a function's range on the grid: with no more bend over a step, a parabola finds its lowest point
MOST_CALLS = len(GRID) + 2 * len(STEPS) + 2


def lowest_along(values: Callable[[Array, Array], Array], count: int) -> Array:
    """`values` takes a place for each of some of the functions, and their numbers."""
    everyone = np.arange(count)
    scanned = np.array([values(np.full(count, place), everyone) for place in GRID])
    best, least, ranges = GRID[scanned.argmin(axis=0)], scanned.min(axis=0), np.ptp(scanned, axis=0)
    vertices, is_pending = best.copy(), np.ones(count, bool)
    if len(at_an_end := np.flatnonzero((best == 0) | (best == 1))):
        is_pending[at_an_end] = values(np.abs(best[at_an_end] - STEPS[-1]), at_an_end) < least[at_an_end]
    pending = np.flatnonzero(is_pending)
    for step in STEPS:
        if not len(pending):
            break
        # At an end, both new points lie inward.
        centre = np.clip(best[pending], step, 1 - step)
        places = centre + step * np.array([[-1], [0], [1]])
        found, known = np.tile(least[pending], (3, 1)), np.rint((best[pending] - centre) / step).astype(int) + 1
        columns = np.arange(len(pending))
        for new in ((known + 1) % 3, (known + 2) % 3):
            found[new, columns] = values(places[new, columns], pending)
        left, middle, right = found
        bend, lowest = left - 2 * middle + right, found.argmin(axis=0)
        vertices[pending] = np.clip(centre + step * (left - right) / (2 * np.where(bend > 0, bend, np.inf)), 0, 1)
        best[pending], least[pending] = places[lowest, columns], found[lowest, columns]
        pending = pending[(bend > RESOLVED * ranges[pending]) | (lowest != 1)]
    return np.where(values(vertices, everyone) < least, vertices, best)
