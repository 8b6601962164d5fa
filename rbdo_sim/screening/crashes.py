"""The failed runs of any phase that the screen has yet to look into."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..evaluation.network import Network
from ..evaluation.wiring import Node
from .bench import Bench, Point

NEAREST = 4  # of them, which are tried again at the design


class Crashes:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._passed: set[str] = set()  # the keys of those that have been looked into

    def _new(self) -> Iterator[tuple[str, Node, Array]]:
        """The key, the node and the inputs of each. A fed model's inputs do not tell its point."""
        for node in (node for node in self._network.wiring.nodes if not node.upstream and not node.model.cheap):
            port = self._network.ports[node.model]
            for run in port.evaluator.asked():
                if run.key not in self._passed and not port.evaluator.usable(run):
                    yield run.key, node, np.array(port.inputs.vector(run.inputs))

    def pass_all(self) -> None:
        self._passed |= {key for key, _, _ in self._new()}

    def nearest(self, bench: Bench) -> list[Point]:
        """Of the models that the bench's rows need, as seen from its design."""
        nodes, found = bench.truth.nodes_of(bench.rows), []
        for _, node, inputs in self._new():
            if node in nodes:
                found.append(bench.space.means(bench.design))
                found[-1][bench.truth.inputs[node.inputs]] = inputs
        if not found:
            return []
        return sorted(bench.points_of(np.array(found)), key=lambda point: float(point.u @ point.u))[:NEAREST]
