"""What may break off the sampling of a design."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .events import Events


class Outdated(Exception):
    """The samples have shown the surrogate that aims them to lack a mode, or to be poor."""


class Review(NamedTuple):
    """A new mode, and with `can_relearn` a poor surrogate.

    `shows_a_mode` is given true samples: the rows, u, the interval variables, and the rows' margins. It also sees the
    `watched` rows, of checks that these samples are not drawn for.
    """

    shows_a_mode: Callable[[Sequence[int], Array, Array | None, Array], bool]
    can_relearn: bool
    watched: Sequence[int] = ()


def true_margins(truth: Events, u: Array, review: Review | None) -> Array:
    """By member and sample."""
    rows = sorted({*truth.rows, *(review.watched if review else ())})

    def reviewed(random: Array, z: Array | None) -> Array:
        by_row = truth.row_margins(random, rows, z)
        if review and review.shows_a_mode(rows, random, z, by_row):
            raise Outdated
        return np.asarray(by_row[[rows.index(row) for row in truth.rows]])

    return truth.at_worst(u, reviewed)
