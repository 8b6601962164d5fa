"""From standard normal points to the quantities, through the cheap models and the emulators of the others."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..evaluation.network import Network
from ..evaluation.wiring import Node
from .emulation import Emulator
from .inputs import Inputs
from .quantities import Quantities

# Work is counted in covariances of kriging.
SINGLE_RUN = 4_000  # to call a cheap model on one point
SUMS = 3  # to draw one number, or add it to the sums


class Propagator:
    """Its `variants` are the best estimate, and then so many `draws` of what the true models may give in its place."""

    def __init__(
        self,
        network: Network,
        inputs: Inputs,
        quantities: Quantities,
        emulators: Mapping[Node, Emulator],
        draws: int = 0,
    ) -> None:
        self._network, self._wiring, self._quantities, self._emulators = network, network.wiring, quantities, emulators
        self.inputs, self.variants = inputs, 1 + draws
        self.width = self.variants * max(self._wiring.width, len(quantities.names)) + inputs.dimension

    def _is_exact(self, node: Node) -> bool:
        """Whether its inputs are the same in every variant."""
        return all(other.model.cheap for other in node.upstream)

    @property
    def work(self) -> int:
        """For one point, roughly."""
        work = SUMS * self.width
        for node in self._wiring.nodes:
            own = len(node.inputs) if node.model.takes_batches else SINGLE_RUN
            own = self._emulators[node].work if node in self._emulators else own
            work += own if self._is_exact(node) else own * self.variants
        return work

    def _respond(self, node: Node, own: Array, u: Array) -> Array:
        """By point, output and variant. A node that is fed a NaN gives NaN."""
        found = np.full((len(own), len(node.outputs), self.variants), np.nan)
        is_fed = np.isfinite(own).all(axis=1)
        if is_fed.any() and node in self._emulators:
            noise = u[is_fed, self.inputs.noise[node]] if node in self.inputs.noise else None
            found[is_fed] = self._emulators[node](own[is_fed], noise, self.variants - 1)
        elif is_fed.any() and node.model.cheap:
            found[is_fed] = self._network.ports[node.model].sample(own[is_fed])[:, :, None]
        return found

    def responses(self, x: Array, u: Array, nodes: list[Node]) -> Array:
        """By variant, point and response."""
        wiring, read = self._wiring, x[:, self._wiring.inputs]
        y = np.zeros((self.variants, len(x), wiring.width))
        for node in nodes:
            if self._is_exact(node):
                y[:, :, node.outputs] = self._respond(node, wiring.own_inputs(node, read, y[0]), u).transpose(2, 0, 1)
                continue
            for variant, own in enumerate(y):
                own[:, node.outputs] = self._respond(node, wiring.own_inputs(node, read, own), u)[:, :, variant]
        return y

    def own_inputs(self, node: Node, u: Array) -> Array:
        """Of one node, by the best estimate of those that feed it."""
        x = self.inputs.points(u)
        y = self.responses(x, u, list(self._wiring.with_upstream(node.upstream)))
        own = self._wiring.own_inputs(node, x[:, self._wiring.inputs], y[0])
        return np.asarray(own[np.isfinite(own).all(axis=1)])

    def __call__(self, u: Array) -> Array:
        """By variant, point and quantity."""
        x = self.inputs.points(u)
        return np.array([self._quantities.at(x, y) for y in self.responses(x, u, self._wiring.nodes)])
