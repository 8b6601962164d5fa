"""The wired models with surrogates in place of the expensive ones."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.differences import STEP_EXACT, STEP_SIMULATED
from ..evaluation.network import Network
from ..evaluation.wiring import Node, Respond
from ..problem import Row
from ..study.models import BoundModel
from ..surrogates import Uncertainty
from .training import Training


class Emulator:
    """A `Source`. A model without a training is cheap, and is called itself."""

    def __init__(self, network: Network, trainings: Mapping[BoundModel, Training]) -> None:
        self._network, self._wiring, self._trainings = network, network.wiring, trainings
        self.rounding = np.zeros(self._wiring.width)  # predictions are smooth, however their data were printed

    def _responder(self, nodes: Sequence[Node], only: Collection[int]) -> Respond:
        needed = {*only, *self._wiring.fed_responses(nodes)}

        def respond(node: Node, own: Array) -> Array:
            if node.model in self._trainings:
                return self._trainings[node.model].posterior.mean(own, _places(node, needed))
            return self._network.ports[node.model].sample(own)

        return respond

    def _forward(self, x: Array, nodes: Sequence[Node], only: Collection[int], y: Array | None = None) -> Array:
        return self._wiring.forward(x, nodes, self._responder(nodes, only), y)

    def disturbed(self, x: Array, only: Sequence[int], noise: Callable[[Node, Array], Array | float]) -> Array:
        """As `values`, with noise added to each node's responses before they feed another."""
        nodes = self._wiring.nodes_for(only)
        respond = self._responder(nodes, only)
        return self._wiring.forward(x, nodes, lambda node, own: respond(node, own) + noise(node, own))

    def given(self, known: Node, responses: Array, x: Array, only: Sequence[int]) -> Array:
        """As `values`, with the true responses of a model that none feeds."""
        nodes = self._wiring.nodes_for(only)
        respond = self._responder(nodes, only)
        return self._wiring.forward(x, nodes, lambda node, own: responses if node is known else respond(node, own))

    def values(self, x: Array, only: Sequence[int]) -> Array:
        return self._forward(x, self._wiring.nodes_for(only), only)

    sample = values

    def own_inputs(self, node: Node, x: Array) -> Array:
        """What a node would be given, as predicted."""
        y = self._forward(x, self._wiring.with_upstream(node.upstream), self._wiring.fed_responses([node]))
        return self._wiring.own_inputs(node, x, y)

    def gradients(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int]) -> Array:
        """By the chain rule."""
        wiring, count = self._wiring, x.shape[1]
        nodes = wiring.nodes_for(only)
        needed, slopes = {*only, *wiring.fed_responses(nodes)}, np.zeros((len(x), wiring.width, count))
        for node in nodes:
            own, is_direct = self.own_inputs(node, x), node.inputs < count
            training = self._trainings.get(node.model)
            if training and not node.upstream:
                places = _places(node, needed)
                found = training.posterior.jacobian(own, places)[:, places]
                slopes[:, node.outputs[places, None], node.inputs] = found
                continue
            by_input = np.zeros((len(x), len(node.inputs), count))
            by_input[:, is_direct, node.inputs[is_direct]] = 1
            by_input[:, ~is_direct] = slopes[:, node.inputs[~is_direct] - count]
            if training:
                slopes[:, node.outputs] = training.posterior.jacobian(own, _places(node, needed)) @ by_input
            else:
                slopes[:, node.outputs] = self._differences(node, own, by_input, scales)
        return slopes

    def _differences(self, node: Node, own: Array, by_input: Array, scales: Array) -> Array:
        """Central ones of a cheap model, along the way that its own inputs move with each of the wiring's."""
        steps = (STEP_EXACT if node.model.is_formulas else STEP_SIMULATED) * scales
        slopes = np.full((len(own), len(node.outputs), len(scales)), np.nan)
        is_sound = np.isfinite(own.sum(axis=1) + by_input.sum(axis=(1, 2)))
        slopes[is_sound] = 0
        points, inputs = np.nonzero(by_input.any(axis=1) & is_sound[:, None])
        if len(points):
            moves = by_input[points, :, inputs] * steps[inputs, None]
            up, down = (self._network.ports[node.model].sample(own[points] + side * moves) for side in (1, -1))
            slopes[points, :, inputs] = (up - down) / (2 * steps[inputs, None])
        return slopes

    def std(self, row: Row, x: Array) -> Uncertainty:
        """Of a row's margin at full points x: each prediction is moved by its own, and the effects add in squares."""
        wiring, inputs, responses = self._wiring, x[:, self._wiring.inputs], sorted(row.responses.values())
        nodes = wiring.nodes_for(responses)
        y = self._forward(inputs, nodes, responses)
        margin, variances = row.margin(x, y).copy(), np.zeros((2, len(x)))
        for node in (node for node in nodes if node.model in self._trainings):
            own, downstream = wiring.own_inputs(node, inputs, y), [other for other in nodes if node in other.upstream]
            for place in _places(node, {*responses, *wiring.fed_responses(downstream)}):
                column, mean = node.outputs[place], y[:, node.outputs[place]].copy()
                for variance, spread in zip(variances, self._trainings[node.model].posterior.std(own, place)):
                    y[:, column] = mean + spread  # in place, since there may be thousands of other columns
                    moved = self._forward(inputs, downstream, responses, y.copy()) if downstream else y
                    variance += (row.margin(x, moved) - margin) ** 2
                y[:, column] = mean
        return Uncertainty(*np.sqrt(np.nan_to_num(variances)))


def _places(node: Node, responses: Collection[int]) -> list[int]:
    """Among a node's outputs."""
    first = int(node.outputs[0]) if len(node.outputs) else 0
    return sorted(response - first for response in responses if first <= response < first + len(node.outputs))
