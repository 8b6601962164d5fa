"""The runs of the expensive models: a space-filling design that grows in batches."""

import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..arrays import Array
from ..evaluation.network import Network
from ..evaluation.wiring import Node
from .inputs import Inputs
from .quantities import Quantities

# The design is wider than the distribution, since the tails hold much of the variance and few of the samples. By this
# over the root of the dimension, the points' weights leave an effective three quarters of them in any dimension.
STRETCH, MOST_STRETCH = 0.6, 0.4
WIDTH = 8  # batches are multiples of this, which keeps that many workers busy
FIRST_BATCH = 16
GROWTH = 4 / 3  # so that at most a quarter of the runs come after the answer could have been sure
EDGE = 2.0**-31  # half the spacing of the sequence's digits, which keeps a point off zero


def normal_points(engine: qmc.Sobol, count: int) -> Array:
    """The next of its sequence, in standard normal space."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any start of the sequence fills the space
        return np.asarray(ndtri(engine.random(count) + EDGE))


def batch_sizes(dimension: int) -> Iterator[int]:
    """The first shows the slope in every input, and the second tests what the first has taught."""
    total = max(FIRST_BATCH, WIDTH * (dimension // WIDTH + 2))
    yield total
    yield FIRST_BATCH
    total += FIRST_BATCH
    while True:
        yield (size := WIDTH * int(np.ceil(total * (GROWTH - 1) / WIDTH)))
        total += size


@dataclass(frozen=True)
class NodeRuns:
    """One node's own inputs and outputs. `weights` make the points stand for the distribution.

    A noisy model is run twice at each point, and `again` has the second outputs. The last batch begins at `latest`.
    """

    x: Array
    y: Array
    again: Array | None
    weights: Array
    latest: int

    def then(self, more: "NodeRuns") -> "NodeRuns":
        again = None if self.again is None or more.again is None else np.vstack([self.again, more.again])
        x, y, weights = np.vstack([self.x, more.x]), np.vstack([self.y, more.y]), np.r_[self.weights, more.weights]
        return NodeRuns(x, y, again, weights, len(self.x))


class Experiment:
    """The record of the runs. `values` are the quantities at each point, and `weights` are zero where one was not run.

    The first point is the means. It has no weight, since it was not drawn.
    """

    def __init__(self, network: Network, inputs: Inputs, quantities: Quantities, means: Array, seed: int) -> None:
        self._network, self._inputs, self._quantities, self._means = network, inputs, quantities, means
        self._engine = qmc.Sobol(max(inputs.controlled, 1), rng=np.random.default_rng([seed, 11]))
        self._stretch = 1 + min(STRETCH / np.sqrt(self._engine.d), MOST_STRETCH)
        self.runs: dict[Node, NodeRuns] = {}
        self.values = self.weights = np.empty((0, len(quantities.names)))

    def _next_points(self, count: int) -> tuple[Array, Array]:
        is_first = not len(self.values)
        u = self._stretch * normal_points(self._engine, count - is_first)
        weights = np.exp((self._stretch**-2 - 1) * (u**2).sum(axis=1) / 2 + self._engine.d * np.log(self._stretch))
        x = self._inputs.points(u)
        return (np.vstack([self._means, x]), np.r_[0, weights]) if is_first else (x, weights)

    def extend(self, count: int, nodes: Collection[Node]) -> None:
        """Run these nodes at the next points, each node in one batch. Those that feed them must be among them."""
        wiring, (x, weights) = self._network.wiring, self._next_points(count)
        y = np.full((count, wiring.width), np.nan)
        for node in (node for node in wiring.nodes if node in nodes):
            port, own = self._network.ports[node.model], wiring.own_inputs(node, x[:, wiring.inputs], y)
            is_fed = np.isfinite(own).all(axis=1)
            if not is_fed.any():
                continue
            y[np.ix_(is_fed, node.outputs)] = outputs = port.sample(own[is_fed])
            if not node.model.cheap:
                again = port.sample(own[is_fed]) if node.model.spec.seed else None
                batch = NodeRuns(own[is_fed], outputs, again, weights[is_fed], 0)
                self.runs[node] = self.runs[node].then(batch) if node in self.runs else batch
        was_run = [all(node in nodes for node in needed) for needed in self._quantities.nodes]
        self.values = np.vstack([self.values, self._quantities.at(x, y)])
        self.weights = np.vstack([self.weights, np.outer(weights, was_run)])

    def failed_shares(self) -> Array:
        """For each quantity, the probability that it is no number, as far as the runs show."""
        total = self.weights.sum(axis=0)
        return np.asarray((self.weights * np.isnan(self.values)).sum(axis=0) / np.where(total > 0, total, 1))
