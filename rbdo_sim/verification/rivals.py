"""Judging samples at a rival worst case too, and at the edge of a step on the way to it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

HALVINGS = 3  # of the way to a rival, which leave an eighth of what the margin changes along it
ROOM = 1.25  # by which a step may be larger than where it was measured
VISITS = 2 + HALVINGS  # the most for one sample and rival


@dataclass(frozen=True)
class Judged:
    """Samples with their `own` margins, by member, at the places `z`. `steps` are by member.

    `margins_at` takes the numbers of some samples, and other places for them.
    """

    margins_at: Callable[[Array, Array], Array]
    z: Array
    own: Array
    steps: Array

    def _at(self, places: Array, is_wanted: Array) -> Array:
        found = self.own.copy()
        if len(some := np.flatnonzero((places != self.z).any(axis=1) & is_wanted.any(axis=0))):
            found[:, some] = self.margins_at(some, places[some])
        return found

    def at_rival(self, rival: Array, usual: Array) -> list[Array]:
        """Further margins. A step is worst at its edge toward the `usual` place, which is the worst at the origin.

        Members with a step are counted, so a sample that has failed needs no more runs.
        """
        steps, near, far = self.steps[:, None], usual.copy(), rival.copy()
        past = self._at(rival, ~((self.own < 0) & (steps > 0)))
        is_open = (past >= 0) & (self.own >= 0) & (past < ROOM * steps) & (usual != rival).any(axis=1)
        short = self._at(usual, is_open)
        is_open &= (past < short) & (short < ROOM * steps)
        found, midway = [past, short], (short + past) / 2
        for _ in range(HALVINGS):
            middle = (near + far) / 2
            found.append(self._at(middle, is_open))
            is_past = (is_open & (found[-1] < midway)).any(axis=0)
            far[is_past], near[~is_past] = middle[is_past], middle[~is_past]
            is_open &= found[-1] >= 0
        return found
