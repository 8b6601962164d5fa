"""A place at which several margins are all negative, sought by their signs alone.

Flags, and margins that level off, show a search no slope. If some fail at one place and the rest at another, then the
line between those has a place where all do, or one where neither set does. Halving it finds which.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

HALVINGS = 12


def bisected(values_at: Callable[[Array, Array], Array], starts: Array, at_starts: Array) -> tuple[Array, Array]:
    """Places, and the greatest margin at each; infinite where none was found. The arguments are as for `minimax`.

    `starts` and `at_starts` are by start, and then by problem.
    """
    fails, each = at_starts < 0, np.arange(starts.shape[1])
    first = fails.sum(axis=2).argmax(axis=0)
    left, fails_left = starts[first, each], fails[first, each]
    completes = (fails | fails_left).all(axis=2)
    second = np.where(completes, np.abs(starts - left).max(axis=2), np.inf).argmin(axis=0)
    right, fails_right = starts[second, each], fails[second, each]
    places, values, pending = left.copy(), np.full(len(each), np.inf), np.flatnonzero(completes.any(axis=0))
    for _ in range(HALVINGS):
        if not len(pending):
            break
        middle = (left[pending] + right[pending]) / 2
        margins = values_at(middle, pending)
        is_found = (margins < 0).all(axis=1)
        places[pending[is_found]], values[pending[is_found]] = middle[is_found], margins[is_found].max(axis=1)
        as_left, as_right = (((margins < 0) | other[pending]).all(axis=1) for other in (fails_right, fails_left))
        left[pending[as_left]], right[pending[as_right]] = middle[as_left], middle[as_right]
        pending = pending[as_left != as_right]
    return places, values
