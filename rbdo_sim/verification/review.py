"""What may break off the sampling of a design."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .events import Events


class Outdated(Exception):
    """The samples have shown the surrogate that aims them to lack a mode, or to be poor."""


class Review(NamedTuple):
    """A new mode, and with `can_relearn` a poor surrogate.

    `shows_a_mode` is given true samples: the rows, u, the interval variables, and the margins by row. The rows include
    the `watched` ones, of checks that these samples are not drawn for. It also gets the margins of the `bystanders`,
    which are of other groups and need no further run.
    """

    shows_a_mode: Callable[[Sequence[int], Array, Array | None, Mapping[int, Array]], bool]
    can_relearn: bool
    watched: Sequence[int] = ()
    bystanders: Sequence[int] = ()


def true_margins(truth: Events, u: Array, review: Review | None) -> Array:
    """By member and sample."""
    rows = sorted({*truth.rows, *(review.watched if review else ())})
    every = [*rows, *(row for row in (review.bystanders if review else ()) if row not in rows)]

    def reviewed(random: Array, z: Array | None) -> Array:
        by_row = truth.row_margins(random, every, z)
        if review and review.shows_a_mode(rows, random, z, dict(zip(every, by_row))):
            raise Outdated
        return np.asarray(by_row[[rows.index(row) for row in truth.rows]])

    return truth.at_worst(u, reviewed)
