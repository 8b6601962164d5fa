"""Rival worst cases: values of the interval variables at which the true model dips and the surrogate does not.

A sample is run where the surrogate takes it to be worst, so no number of samples would show such a dip.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .bench import Bench, Point

SHARE = 0.5  # of a dip: a variable that changes it by less is left to the surrogate


def intervals_of(bench: Bench, place: int) -> Array:
    return np.flatnonzero(bench.used([place])[bench.space.interval_columns])


def rival_at(bench: Bench, place: int, points: Sequence[Point], size: float) -> Array | None:
    """Each variable is moved to its ends at these points. One that changes the dip gets its worst value there.

    The others are NaN. Dips are taken from the margin at the origin, which the scans have taught the surrogate.
    """
    ends = np.array([bench.ends(np.array(side)) for side in (-1, 1)])
    rival = np.full(ends.shape[1], np.nan)
    for point, variable in itertools.product(points, intervals_of(bench, place)):
        values = np.array([*dict.fromkeys([point.z[variable], *ends[:, variable]])])
        u, z = np.tile(point.u, (len(values), 1)), np.tile(point.z, (len(values), 1))
        z[:, variable] = values
        dips = (bench.guessed(0 * u, z) - bench.run(u, z).margins)[:, place]
        deeper = np.nan_to_num(dips - dips[0]) / (SHARE * size)
        if np.abs(deeper).max() > 1:
            rival[variable] = values[np.argmax(deeper) if deeper.max() > 1 else 0]
    return None if np.isnan(rival).all() else rival
