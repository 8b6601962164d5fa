"""Gradients through models of which some give their own: the chain rule, with differences for what is left."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from ..arrays import Array
from .network import Network, Port
from .wiring import Node

SHORTEST_STEP = 1e-9  # relative; a fed input keeps twelve digits

# Differences through a node and all that feeds it: from points and the inputs wanted at each, to the node's slopes.
Through = Callable[[Node, Array, Sequence[Array]], Array]


def _chained(jacobian: Array, tangent: Array) -> Array:
    """Their product, which is NaN only where a derivative that is not known meets one that is not zero."""
    product = np.nan_to_num(jacobian) @ np.nan_to_num(tangent)
    unknown = np.isnan(jacobian).astype(float) @ (tangent != 0) + (jacobian != 0).astype(float) @ np.isnan(tangent)
    return np.where(unknown > 0, np.nan, product)


def _local_slopes(port: Port, own: Array, base: Array, steps: Array, columns: Array, upper: Array) -> Array:
    """Of one model by some of its own inputs. NaN for one whose step fails or is lost in a deck's format."""
    steps = np.where(own + steps > upper, -steps, steps)
    moves, slopes = np.diag(steps)[columns], np.full((len(base), len(columns)), np.nan)
    is_resolved = np.array([not port.model.adapter.rereads or port.tells_apart(own, move / 20) for move in moves], bool)
    if is_resolved.any():
        slopes[:, is_resolved] = (port.values(own + moves[is_resolved]) - base).T / steps[columns[is_resolved]]
    return slopes


class Chain:
    """Forward accumulation over some nodes, for the `needed` responses. The others' slopes are zero if not given.

    `shares` has the nodes in order, each with its step as a share of an input's scale.
    """

    def __init__(
        self, network: Network, shares: Mapping[Node, float], needed: Collection[int], upper: Array, through: Through
    ) -> None:
        self._network, self._wiring, self._shares, self._through = network, network.wiring, shares, through
        self._needed = np.isin(np.arange(self._wiring.width), [*needed, *self._wiring.fed_responses(shares)])
        self._upper = np.concatenate([upper, np.full(self._wiring.width, np.inf)])

    def gradients(self, x: Array, y: Array, wanted: Sequence[Array], scales: Array) -> Array:
        """By point, response and input, from the responses `y` there; zero for the inputs that are not wanted."""
        count = x.shape[1]
        tangents = np.zeros((len(x), count + y.shape[1], count))  # of the inputs, and then of the responses
        for tangent, columns in zip(tangents, wanted):
            tangent[columns, columns] = 1
        for node, share in self._shares.items():
            port, own, outputs = self._network.ports[node.model], self._wiring.own_inputs(node, x, y), node.outputs
            worked = np.flatnonzero(np.isfinite(y[:, outputs]).any(axis=1))
            slopes = np.zeros((len(x), len(outputs), count))
            for p, jacobian in zip(worked, port.jacobians(own[worked])):
                tangent, is_good = tangents[p, node.inputs], np.isfinite(y[p, outputs])
                jacobian[np.isnan(jacobian) & ~(self._needed[outputs] & is_good)[:, None]] = 0
                if node.upstream:
                    self._fill_locally(node, own[p], y[p, outputs], jacobian, tangent, scales, share)
                slopes[p] = np.where(self._wiring.reaches[outputs], _chained(jacobian, tangent), 0)
            if (unknown := np.isnan(slopes)).any():
                some = np.flatnonzero(unknown.any(axis=(1, 2)))
                found = self._through(node, x[some], [np.flatnonzero(unknown[p].any(axis=0)) for p in some])
                slopes[some] = np.where(unknown[some], found, slopes[some])
            tangents[:, count + outputs] = slopes
        return tangents[:, count:]

    def _fill_locally(
        self, node: Node, own: Array, base: Array, jacobian: Array, tangent: Array, scales: Array, share: float
    ) -> None:
        """Step a fed model's own inputs, where that takes fewer paid runs than to step the variables behind them."""
        spans = np.abs(np.nan_to_num(tangent) * scales).max(axis=1, initial=0)
        columns = np.flatnonzero(np.isnan(jacobian).any(axis=0) & (spans > 0))
        behind = np.count_nonzero(tangent[columns].any(axis=0))
        runs_behind = behind * sum(not other.model.cheap for other in (node, *node.upstream))
        if len(columns) and (node.model.cheap or len(columns) <= runs_behind):
            steps = np.maximum(share * spans, SHORTEST_STEP * np.abs(own))
            port, upper = self._network.ports[node.model], self._upper[node.inputs]
            found = _local_slopes(port, own, base, steps, columns, upper)
            jacobian[:, columns] = np.where(np.isnan(jacobian[:, columns]), found, jacobian[:, columns])
