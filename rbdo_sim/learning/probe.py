"""The true runs of one model from which its local surrogate is made: anchors, and stars about them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..evaluation.differences import rounding_of
from ..evaluation.network import Network
from ..evaluation.record import follow
from ..evaluation.wiring import Node
from ..probability.space import Space
from .emulator import Emulator
from .move_limits import Centre
from .stars import design_steps, scatter_steps, typical_points

HINT = 0.02  # in standard deviations: a step over which a gradient is right to about 1e-4
SAME_PROBE = 0.25  # of their scales: about a standard deviation. A run from farther off would misjudge a step.


class Runs(NamedTuple):
    """Of one model: its own inputs and its responses, one run a row."""

    x: Array
    y: Array

    @classmethod
    def joined(cls, parts: Iterable["Runs"]) -> "Runs":
        return cls(*map(np.vstack, zip(*parts)))

    def take(self, chosen: Array | list[int]) -> "Runs":
        return Runs(self.x[chosen], self.y[chosen])

    @property
    def failed(self) -> Array:
        return np.asarray(np.isnan(self.y).any(axis=1))


class Probe:
    """Points are whole, and the models that feed this one are run too. `uncertain` and `moving` are own inputs.

    A model that load cases feed differently cannot tell that from scatter.
    """

    def __init__(
        self, node: Node, space: Space, network: Network, emulator: Emulator, is_near_a_mode: Callable[[Array], Array]
    ) -> None:
        self.node, self.port, self._space, self._network = node, network.ports[node.model], space, network
        self._emulator, self._is_near_a_mode, self._inputs = emulator, is_near_a_mode, network.wiring.inputs
        self._reaches = np.zeros((len(node.inputs), len(space.names)), bool)  # by own input, what may change it
        by_column = np.vstack([np.eye(len(self._inputs), dtype=bool), network.wiring.reaches])
        self._reaches[:, self._inputs] = by_column[node.inputs]
        others = np.array([other.inputs for other in network.wiring.nodes if other.model is node.model])
        self.scattering = np.r_[space.uncertain, space.interval_columns]
        self.uncertain = np.flatnonzero(
            self._reaches[:, self.scattering].any(axis=1) | (others != node.inputs).any(axis=0)
        )
        self.moving = np.flatnonzero(self._reaches[:, np.flatnonzero(space.upper > space.lower)].any(axis=1))

    def run(self, points: Array) -> Runs:
        if not len(points):
            return Runs(np.zeros((0, len(self.node.inputs))), np.zeros((0, len(self.node.outputs))))
        wiring, scales = self._network.wiring, self._space.scales(points[0, : len(self._space.design)])
        x = follow("probes", points[:, self._inputs], SAME_PROBE * scales[self._inputs])
        y = self._network.values(x, wiring.with_upstream([self.node]))
        return Runs(wiring.own_inputs(self.node, x, y), y[:, self.node.outputs])

    def predicted_inputs(self, points: Array) -> Array:
        return self._emulator.own_inputs(self.node, points[:, self._inputs])

    def typical_inputs(self, design: Array) -> Array:
        return self.predicted_inputs(typical_points(self._space, design))

    def jacobian(self, anchor: Runs) -> Array:
        """The model's own, by response and input; NaN where it gives none."""
        if anchor.failed.any():
            return np.full((len(self.node.outputs), len(self.node.inputs)), np.nan)
        return np.asarray(self.port.jacobians(anchor.x)[0])

    def _lacking(self, jacobian: Array) -> Array:
        """A mask of the variables that reach an input by which there is no gradient."""
        return np.asarray(np.isnan(jacobian).any(axis=0) @ self._reaches)

    def _star(self, point: Array, moves: Array, can_turn: Array) -> Runs:
        """A step that fails, or comes near another mode, is made half as far the other way if it can be."""
        runs = self.run(point + moves)
        again = (runs.failed | self._is_near_a_mode(runs.x)) & can_turn
        return Runs.joined([runs.take(~again | runs.failed), self.run(point - moves[again] / 2)])

    def scatter_star(
        self, design: Array, point: Array, anchor: Runs, stepped: Array, carried: Array | None = None
    ) -> tuple[Runs, Runs]:
        """Runs for the `stepped` variables; and hints in their place, where slopes are given or `carried`."""
        jacobian = self.jacobian(anchor) if carried is None else carried
        moves = scatter_steps(point, typical_points(self._space, design), stepped[self._lacking(jacobian)[stepped]])
        runs = self._star(point, moves, np.asarray(~moves[:, self._space.interval_columns].any(axis=1)))
        steps = np.nanstd(self.typical_inputs(design), axis=0) * (HINT if carried is None else 1)
        known = [i for i in self.uncertain if np.isfinite(jacobian[:, i]).all() and steps[i] > 0]
        return runs, Runs(anchor.x + np.diag(steps)[known], anchor.y + (jacobian * steps).T[known])

    def design_star(self, centre: Centre, point: Array, anchor: Runs, known: Array) -> Runs:
        """`known` are earlier responses, which show how many digits are printed."""
        space, design = self._space, centre.design
        moves = design_steps(space, design, centre.heading, float(np.median(rounding_of(np.vstack([anchor.y, known])))))
        moves = moves[moves[:, self._lacking(self.jacobian(anchor))].any(axis=1)]
        turned = design - moves[:, : len(design)] / 2
        is_barred = (turned < space.lower) | (turned > space.upper) | [variable.discrete for variable in space.design]
        return self._star(point, moves, ~(is_barred & (turned != design)).any(axis=1))
