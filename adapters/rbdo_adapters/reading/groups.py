"""The extremes of groups of rows. Each is smoother than the extreme of all, and there are never many."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_GROUPS = 100  # each may get a surrogate and a design point of its own


class Groups(NamedTuple):
    """Of so many `rows`, the largest or the least value in each run of `width` neighbours."""

    rows: int
    width: int
    extremes: NDArray[np.float64]

    def followed_by(self, later: "Groups", reduce: str) -> "Groups":
        """With groups twice as wide, as often as it takes."""
        rows, width = self.rows + later.rows, max(self.width, later.width)
        while rows > width * MOST_GROUPS:
            width *= 2
        own, others = (np.arange(len(part.extremes)) * part.width for part in (self, later))
        starts = np.flatnonzero(np.diff(np.concatenate([own, self.rows + others]) // width, prepend=-1))
        extreme = np.maximum if reduce == "max" else np.minimum
        with np.errstate(invalid="ignore"):
            return Groups(rows, width, extreme.reduceat(np.concatenate([self.extremes, later.extremes]), starts))


NO_ROWS = Groups(0, 1, np.zeros(0))
