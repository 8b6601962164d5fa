"""What the optimiser knows of each margin's second derivatives: whole matrices, or for many variables diagonals."""

from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np

from ..arrays import Array
from .base import Curvatures

WELL_POSED = 0.1  # the least cosine between a step and its miss, for the rank-one update
MOST_FACTOR = 2.0  # on a reciprocal's curvature, which gives that of an inverse cube
# Of the distance to an asymptote, after a variable has turned back or gone on: Svanberg's factors, and their limits.
NEARER, FARTHER, DISTANCES = 0.7, 1.2, (0.1, 10.0)


class Curvature(Protocol):
    """Steps and gradients are in units of the `scales`."""

    is_separable: bool

    def hessians(self, scales: Array, gradients: Array, exact: Array | None, objective: Array) -> Array:
        """By margin. `exact` are the objective's, in the design's own units."""

    def learn(self, scales: Array, step: Array, changes: Array) -> None:
        """From the gradients' changes over a step that was taken."""

    def allow_for(self, scales: Array, step: Array, misses: Array) -> None:
        """From the margins' excess over their models, at a step that was refused."""

    def forget(self) -> None: ...

    def remember(self) -> None:
        """For a later search of a like program."""


def _learnt(hessian: Array, step: Array, change: Array) -> Array:
    """The symmetric rank-one update, or Powell's where that would be ill-conditioned."""
    miss, length = change - hessian @ step, step @ step
    if abs(miss @ step) > WELL_POSED * np.sqrt(length * (miss @ miss)):
        return hessian + np.outer(miss, miss) / (miss @ step)
    return np.asarray(
        hessian + (np.outer(miss, step) + np.outer(step, miss) - np.outer(step, step) * (miss @ step) / length) / length
    )


class QuasiNewton:
    """A matrix for each margin, which takes about as many steps to learn as there are variables."""

    is_separable = False

    def __init__(self, known: Curvatures, keys: Sequence[Hashable], count: int) -> None:
        self._known, self._keys = known, keys
        self._hessians = np.array([known.get(key, np.zeros((count, count))) for key in keys])

    def hessians(self, scales: Array, gradients: Array, exact: Array | None, objective: Array) -> Array:
        if exact is not None:
            self._hessians[objective] = exact
        return np.asarray(self._hessians * np.outer(scales, scales))

    def learn(self, scales: Array, step: Array, changes: Array) -> None:
        squares = np.outer(scales, scales)
        for i, change in enumerate(changes):
            self._hessians[i] = _learnt(self._hessians[i] * squares, step, change) / squares

    def allow_for(self, scales: Array, step: Array, misses: Array) -> None:
        bend = 2 * misses / (step @ step) ** 2
        self._hessians += bend[:, None, None] * np.outer(step / scales, step / scales)

    def forget(self) -> None:
        self._hessians[:] = 0

    def remember(self) -> None:
        self._known.update(zip(self._keys, self._hessians))


class Reciprocal:
    """A margin that rises with a variable is taken to level off as its reciprocal does, and one that falls to go on.

    That is convex linearisation (CONLIN) as a diagonal quadratic, with the moving asymptotes of Svanberg's MMA.
    Each step scales a margin's curvatures to what it met, and adds a round part if that is not enough.
    """

    is_separable = True

    def __init__(self, margins: int, count: int) -> None:
        self._factors, self._round = np.ones(margins), np.zeros(margins)
        self._distances, self._last = np.ones(count), np.zeros(count)

    def hessians(self, scales: Array, gradients: Array, exact: Array | None, objective: Array) -> Array:
        self._shapes = 2 * np.maximum(gradients, 0) / self._distances
        if exact is not None:
            self._shapes[objective] = np.maximum(-exact * scales**2, 0)
        return np.asarray(-self._factors[:, None] * self._shapes - self._round[:, None])

    def _fit(self, step: Array, bends: Array) -> None:
        """To each margin's fall in slope over a step."""
        shaped = self._shapes @ step**2
        self._factors = np.where(shaped > 0, np.clip(bends / np.maximum(shaped, 1e-300), 0, MOST_FACTOR), self._factors)
        self._round = np.maximum(bends - self._factors * shaped, 0) / (step @ step)

    def learn(self, scales: Array, step: Array, changes: Array) -> None:
        self._fit(step, -changes @ step)
        turn, self._last = step * self._last, step
        self._distances = np.clip(self._distances * np.select([turn < 0, turn > 0], [NEARER, FARTHER], 1), *DISTANCES)

    def allow_for(self, scales: Array, step: Array, misses: Array) -> None:
        modelled = self._factors * (self._shapes @ step**2) + self._round * (step @ step)
        self._fit(step, modelled - 2 * np.minimum(misses, 0))

    def forget(self) -> None:
        self._factors[:], self._round[:], self._distances[:] = 0, 0, 1

    def remember(self) -> None:
        """A reciprocal is as good a start as what one search has learnt."""
