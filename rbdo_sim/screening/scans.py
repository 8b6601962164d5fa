"""Runs along each interval variable, so that the surrogate sees a hump between its ends, and how high that is."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node
from ..learning import Learner
from .sphere import PointsFor, read_by

ACROSS, ALONE = 7, 4  # runs between a variable's ends, and the variables that have their own; more share them
HALVINGS, PEAKS = 3, 2  # of the step about a peak, and the sharpest peaks of a variable that get those runs
SHARP = 0.05  # of the margin at a peak: with more bend over a step, its height is not known


def expected_runs(intervals: int) -> int:
    return ACROSS * min(intervals, ALONE)


def _peaks(margins: Array) -> Array:
    """Of margins by row and place, the places between the ends where some row is sharply lowest."""
    lowest = np.nan_to_num(margins, nan=np.inf).argmin(axis=1)
    rows = np.flatnonzero((lowest > 0) & (lowest < margins.shape[1] - 1))
    left, middle, right = (margins[rows, lowest[rows] + side] for side in (-1, 0, 1))
    sharpness = (left - 2 * middle + right) / np.maximum(np.abs(middle), 1e-300)
    sharpest = lowest[rows][np.argsort(-sharpness, kind="stable")][: np.sum(sharpness > SHARP)]
    return np.array([*dict.fromkeys(sharpest.tolist())][:PEAKS], int)


def scan_points(learner: Learner, design: Array, rows: Sequence[int]) -> PointsFor:
    """Each batch must have been learnt before the next is asked for."""
    space = learner.smooth.space
    low, high = space.focal.lower.min(axis=0), space.focal.upper.max(axis=0)
    grid = np.linspace(0, 1, ACROSS + 2)

    def along(variables: Array, places: Array) -> tuple[Array, Array]:
        shares = np.full((len(places), len(low)), 0.5)
        for k, variable in enumerate(variables):
            shares[:, variable] = np.roll(places, 3 * k)
        return np.zeros((len(places), space.dimension)), low + shares * (high - low)

    def points_for(node: Node) -> Iterator[tuple[Array, Array]]:
        read = np.flatnonzero(np.isin(space.interval_columns, read_by(node, learner.smooth.inputs)))
        lines = [read[first::ALONE] for first in range(min(len(read), ALONE))]
        own = [row for row in rows if node in learner.smooth.nodes_of([row])]
        if lines:
            u, z = map(np.vstack, zip(*(along(line, grid[1:-1]) for line in lines)))
            yield u, z
        for line in (line for line in lines if len(line) == 1):
            places = grid
            for step in grid[1] / 2 ** np.arange(1, HALVINGS + 1):
                peaks = places[_peaks(learner.smooth.sample_at(space.points(design, *along(line, places)), own))]
                if not len(peaks):
                    break
                beside = np.unique([peaks - step, peaks + step])
                yield along(line, beside)
                places = np.union1d(places, beside)

    return points_for
