"""Coordinates in which responses are nearly linear."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..study.definition import Definition


@dataclass(frozen=True)
class Warping:
    """Inputs about a centre in units of their scales; those with a `knee` by their logarithm.

    Stresses and frequencies are close to power laws, which are linear in logarithms. asinh(x / knee) is the
    logarithm above the knee, and stays defined if scatter takes x to zero or below.
    """

    centre: Array
    scales: Array
    knees: Array

    @classmethod
    def choices(cls, definition: Definition, design: Array) -> list["Warping"]:
        """The plain one; then logarithms of all inputs that keep their sign, and of such design variables alone."""
        space = definition.space
        centre, scales = space.means(design), space.scales(design)
        low, high = centre.copy(), centre.copy()
        low[: len(design)], high[: len(design)] = space.lower, space.upper
        low[space.interval_columns], high[space.interval_columns] = (
            space.focal.lower.min(axis=0),
            space.focal.upper.max(axis=0),
        )
        reach = np.zeros(len(centre))
        reach[space.uncertain] = space.stds(design)
        # Responses bend over distances like an input's own size, unless its scatter is a tiny part of that.
        scales = np.where(
            np.arange(len(centre)) < len(design),
            np.maximum(scales, 4 * reach),
            np.maximum(2 * scales, np.minimum(np.abs(centre), 8 * scales)),
        )
        signed = (low * high >= 0) & (np.abs(centre) > 3 * reach) & (centre != 0)
        columns = [space.names.index(name) for name in definition.model.inputs]
        nearest = np.minimum(np.abs(low), np.abs(high))
        knees = np.where(signed, np.maximum(np.abs(centre) / 20 * (nearest == 0), nearest / 50), 0)[columns]
        plain = cls(centre[columns], scales[columns], 0 * knees)
        sizes = knees * (np.array(columns) < len(design))  # power laws in the sizes, and linear in the loads
        distinct = {tuple(choice > 0): choice for choice in (plain.knees, knees, sizes)}
        return [cls(plain.centre, plain.scales, choice) for choice in distinct.values()]

    def __call__(self, x: Array) -> Array:
        t = x - self.centre
        if (logs := self.knees > 0).any():
            knees, centre = self.knees[logs], self.centre[logs]
            t[:, logs] = (np.arcsinh(x[:, logs] / knees) - np.arcsinh(centre / knees)) * np.hypot(centre, knees)
        return np.asarray(t / self.scales)

    def slopes(self, x: Array) -> Array:
        logs = self.knees > 0
        return np.asarray(
            np.where(logs, np.hypot(self.centre, self.knees) / np.where(logs, np.hypot(x, self.knees), 1), 1)
            / self.scales
        )

    def distances(self, x: Array, others: Array) -> Array:
        """Between points, in units of the inputs' scales."""
        from scipy.spatial.distance import cdist

        return np.asarray(cdist(self(x), self(others)))

    def spread_out(self, x: Array, centre: Array, count: int) -> list[int]:
        """Of these points: the nearest to the centre, and then each time the farthest from those chosen."""
        chosen, gaps = [int(np.argmin(self.distances(x, centre[None])))], np.full(len(x), np.inf)
        while len(chosen) < min(count, len(x)):
            gaps = np.minimum(gaps, self.distances(x, x[chosen[-1:]])[:, 0])
            chosen.append(int(np.argmax(gaps)))
        return sorted(set(chosen))
