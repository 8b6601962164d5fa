"""Coordinates in which responses are nearly linear."""

from dataclasses import astuple, dataclass

import numpy as np

from ..arrays import Array
from ..probability.space import Space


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
    def of_variables(cls, space: Space, design: Array) -> "Warping":
        """With the logarithm of every variable that keeps its sign."""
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
        nearest = np.minimum(np.abs(low), np.abs(high))
        return cls(centre, scales, np.where(signed, np.maximum(np.abs(centre) / 20 * (nearest == 0), nearest / 50), 0))

    @classmethod
    def of_responses(cls, centre: Array, stepped: Array) -> "Warping":
        """For those that feed a model, from their values at the start and after a first step in each variable.

        A first step is about a fifth of a variable's scale, and the rules are those for a random variable.
        """
        change = np.linalg.norm(np.nan_to_num(stepped - centre), axis=0)
        scales = np.maximum(5 * change, np.minimum(np.abs(centre), 20 * change))
        scales = np.where(scales > 0, scales, np.where(centre != 0, np.abs(centre), 1.0))
        return cls(centre, scales, np.where(np.abs(centre) > 2 * change, np.abs(centre) / 50, 0))

    def beside(self, other: "Warping") -> "Warping":
        return Warping(*map(np.concatenate, zip(astuple(self), astuple(other))))

    def take(self, columns: Array) -> "Warping":
        return Warping(self.centre[columns], self.scales[columns], self.knees[columns])

    def choices(self, is_design: Array) -> list["Warping"]:
        """The plain one; this one; and one for power laws in the design variables that is linear in the loads."""
        distinct = {tuple(knees > 0): knees for knees in (0 * self.knees, self.knees, self.knees * is_design)}
        return [Warping(self.centre, self.scales, knees) for knees in distinct.values()]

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
