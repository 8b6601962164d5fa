"""A model seen between catalogue sizes without ever being run there."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..probability.distributions import LAST_SCORE
from ..probability.space import DesignVariable, Space
from .differences import TrueModels

_ENDS = (-LAST_SCORE, LAST_SCORE)


def catalogue_inputs(space: Space, inputs: Array) -> dict[int, DesignVariable]:
    """Those of the inputs that a model may be given only at listed values, or as counts, by their place."""
    listed = {column: v for column, v in enumerate(space.design) if v.discrete and not v.scatter}
    for column in space.counts:
        least, most = (space.quantiles(space.lower, np.full(space.dimension, z))[column] for z in _ENDS)
        listed[column] = DesignVariable(space.names[column], least, most, least, integer=True)
    return {i: listed[column] for i, column in enumerate(inputs) if column in listed}


class Interpolated:
    """Piecewise linear in the discrete inputs, over the simplices of Freudenthal's triangulation.

    It equals the model at every allowed design, which is all that branch and bound asks of a relaxation.
    The columns of a table's row go to the model as they are, and have no slope.
    """

    def __init__(self, model: TrueModels, variables: Mapping[int, DesignVariable]) -> None:
        self._model, self.sample, self._held = model, model.sample, model.row_inputs
        self._variables = {i: variable for i, variable in variables.items() if i not in self._held}

    @property
    def rounding(self) -> Array:
        return self._model.rounding

    def _simplex(self, point: Array) -> tuple[Array, Array, list[int]]:
        """Its corners, their weights, and the input that each edge runs along."""
        ends = {i: variable.neighbours(point[i]) for i, variable in self._variables.items()}
        shares = {i: (point[i] - low) / (high - low) for i, (low, high) in ends.items() if high > low}
        order = sorted(shares, key=lambda i: -shares[i])
        corners = np.tile(point, (len(order) + 1, 1))
        for i, (low, high) in ends.items():
            corners[:, i] = low
            if i in shares:
                corners[order.index(i) + 1 :, i] = high
        return corners, -np.diff([1.0, *(shares[i] for i in order), 0.0]), order

    def values(self, x: Array, only: Sequence[int]) -> Array:
        if all(map(self._are_allowed, self._variables.values(), x[:, list(self._variables)].T)):
            return self._model.values(x, only)
        rows = []
        for corners, weights, _ in map(self._simplex, x):
            rows.append(weights[weights > 0] @ self._model.values(corners[weights > 0], only))
        return np.array(rows)

    def _are_allowed(self, variable: DesignVariable, values: Array) -> bool:
        return all(variable.nearest(value) == value for value in set(values.tolist()))

    def gradients(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int]) -> Array:
        wanted = [np.array([i for i in columns if i not in self._held], int) for columns in wanted]
        if not self._variables:
            return self._model.gradients(x, wanted, scales, only)
        slopes = []
        for (corners, weights, order), columns in zip(map(self._simplex, x), wanted):
            smooth, used = np.array([i for i in columns if i not in self._variables], int), weights > 0
            slope = np.tensordot(
                weights[used], self._model.gradients(corners[used], [smooth] * used.sum(), scales, only), 1
            )
            if len(smooth) < len(columns):
                for i, rise, run in zip(
                    order, np.diff(self._model.values(corners, only), axis=0), np.diff(corners, axis=0)
                ):
                    slope[:, i] = rise / run[i]
            slopes.append(slope)
        return np.array(slopes)
