"""Coordinates of a point that are linear in its standard normal ones, and that do not change with the design."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .normal import FARTHEST
from .space import Space

DESIGN_UNIT = 0.1  # of its scale, for a design variable without scatter
_GRID = np.linspace(-FARTHEST, FARTHEST, 161)
_SECANT = 2.0  # in standard deviations: about as far as one variable goes toward a design point


class Scores:
    """For some `columns` of x: a random variable's normal score, and the others about their values at `design`.

    An interval variable goes from -1 to 1, and a design variable that scatters is in its standard deviations.
    """

    def __init__(self, space: Space, design: Array, columns: Array) -> None:
        from scipy.interpolate import PchipInterpolator

        self.space, self.columns = space, columns
        centre, units = space.means(design), DESIGN_UNIT * space.scales(design)
        units[space.uncertain] = space.stds(design)
        low, high = space.focal.lower.min(axis=0), space.focal.upper.max(axis=0)
        centre[space.interval_columns], units[space.interval_columns] = (low + high) / 2, (high - low) / 2
        self._centre, self.units = centre[columns], np.where(units > 0, units, 1.0)[columns]
        self._curves: dict[int, tuple[Array, Callable[[Array], Array]]] = {}
        for i, column in enumerate(columns):
            if marginal := space.skewed_marginal(column, design):
                values, first = np.unique(marginal.relaxed(_GRID), return_index=True)
                is_finite = np.isfinite(values)
                self._curves[i] = values[is_finite], PchipInterpolator(values[is_finite], _GRID[first][is_finite])

    def __call__(self, x: Array) -> Array:
        t = (x[:, self.columns] - self._centre) / self.units
        for i, (values, curve) in self._curves.items():
            t[:, i] = curve(np.clip(x[:, self.columns[i]], values[0], values[-1]))
        return np.asarray(t)

    def frame(self, design: Array) -> tuple[Array, Array]:
        """The scores at the origin, with the intervals at their middles, and their derivatives by u."""
        steps = _SECANT * np.eye(self.space.dimension)
        t = self(self.space.points(design, np.vstack([np.zeros(len(steps)), steps, -steps]), relaxed=True))
        t[:, np.isin(self.columns, self.space.interval_columns)] = 0
        return t[0], (t[1 : len(steps) + 1] - t[len(steps) + 1 :]).T / (2 * _SECANT)

    def nearest_u(self, x: Array, design: Array) -> Array:
        """The standard normal points at which this design has the uncertain variables of x."""
        origin, by_u = self.frame(design)
        return np.asarray((self(x) - origin) @ np.linalg.pinv(by_u, 1e-6).T)
