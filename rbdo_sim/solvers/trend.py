"""How a positive quantity, such as a standard deviation, changes with the design near one at which it was measured."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.space import Space
from .curvatures import WELL_POSED

MOST_GROWTH = 3.0  # the logarithm of the factor beyond which no trend is believed
SHORTEST = 1e-3  # a step, as a share of the scales, over which the change of a gradient is more than its error


@dataclass(frozen=True)
class Trend:
    """The quantity's logarithm as a quadratic in the logarithms of the positive variables, and in the others.

    So it is exact for a product of powers of sizes. The gradient and the curvature are by those coordinates.
    """

    centre: Array
    is_positive: Array
    units: Array
    gradient: Array
    curvature: Array

    @classmethod
    def new(cls, space: Space, design: Array, growth: Array) -> "Trend":
        """From the gradient of its logarithm by the design."""
        is_positive = space.lower > 0
        units = np.where(is_positive, design, space.upper - space.lower)
        units = np.where(units > 0, units, 1.0)
        return cls(design, is_positive, units, growth * units, np.zeros((len(design), len(design))))

    def _step(self, design: Array) -> Array:
        return np.log(design / self.units, out=(design - self.centre) / self.units, where=self.is_positive)

    def after(self, earlier: "Trend") -> "Trend":
        """With the curvature that the change of its gradient shows, by the BFGS update.

        A sum of powers curves upward. Without that, a design swings between the terms from cycle to cycle.
        """
        step, change, known = earlier._step(self.centre), self.gradient - earlier.gradient, earlier.curvature
        if not (self.gradient.any() and earlier.gradient.any()) or np.abs(step).max() < SHORTEST:
            return replace(self, curvature=known)
        if (bend := step @ known @ step) > 0:
            known = known - np.outer(known @ step, known @ step) / bend
        if change @ step > WELL_POSED * np.linalg.norm(change) * np.linalg.norm(step):
            known = known + np.outer(change, change) / (change @ step)
        return replace(self, curvature=known)

    def at(self, design: Array) -> tuple[float, Array]:
        """The factor on the quantity at the centre, and the factor's gradient."""
        step = self._step(design)
        limited = np.tanh((self.gradient + self.curvature @ step / 2) @ step / MOST_GROWTH)
        factor = float(np.exp(MOST_GROWTH * limited))
        by_step = factor * (1 - limited**2) * (self.gradient + self.curvature @ step)
        return factor, by_step / np.where(self.is_positive, design, self.units)
