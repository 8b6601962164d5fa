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
FIRST_BATCH = 24
TAIL = 3.2  # standard deviations; a kink beyond it has too little probability to hold much of the variance
SHARING = 4  # coordinates that may be so far out in one run
CORNER_PAIRS, CORNER = 8, 2.2  # standard deviations in every variable at once
FARTHEST_CORNER = 7.0  # from the origin; a fit would be bent by runs that lie much farther out than its samples
GROWTH = 1 / 3  # so that about a quarter of the runs come after the answer could have been sure
EDGE = 2.0**-31  # half the spacing of the sequence's digits, which keeps a point off zero


def normal_points(engine: qmc.Sobol, count: int) -> Array:
    """The next of its sequence, in standard normal space."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any start of the sequence fills the space
        return np.asarray(ndtri(engine.random(count) + EDGE))


def _corner_pairs(dimension: int) -> int:
    return min(2 ** (dimension - 1), CORNER_PAIRS) if dimension > 1 else 0


def first_batch(dimension: int) -> int:
    """Enough to show the slope in every input, and the corners."""
    return max(FIRST_BATCH, WIDTH * (dimension // WIDTH + 2)) + WIDTH * (2 * _corner_pairs(dimension) // WIDTH)


def batch_sizes(dimension: int) -> Iterator[int]:
    yield (total := first_batch(dimension))
    while True:
        yield (size := WIDTH * int(np.ceil(round(total * GROWTH) / WIDTH)))
        total += size


def _tail_points(dimension: int, rng: np.random.Generator) -> Array:
    """Opposite pairs, in which each coordinate is far out once on either side. Many coordinates share a pair."""
    pairs = max(min(dimension, SHARING), -(-dimension // SHARING))
    u = np.zeros((pairs, dimension))
    u[np.arange(dimension) % pairs, np.arange(dimension)] = TAIL * rng.choice([-1, 1], dimension)
    return np.vstack([u, -u])


def _corners(dimension: int, rng: np.random.Generator) -> Array:
    """Opposite pairs, for what takes several variables at once. Of few variables they are all the corners."""
    pairs, free = _corner_pairs(dimension), min(dimension, WIDTH) - 1
    signs = rng.choice([-1.0, 1.0], (pairs, dimension))
    codes = rng.choice(2**free, pairs, replace=False)  # so that no two pairs are the same
    signs[:, : free + 1] = 1 - 2.0 * (codes[:, None] >> np.arange(free + 1) & 1)
    return min(CORNER, FARTHEST_CORNER / np.sqrt(dimension)) * np.vstack([signs, -signs])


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

    The first batch has the means, the tails and the corners too. They have no weight, since they were not drawn.
    """

    def __init__(self, network: Network, inputs: Inputs, quantities: Quantities, means: Array, seed: int) -> None:
        self._network, self._inputs, self._quantities, self._means = network, inputs, quantities, means
        self._rng = np.random.default_rng([seed, 11])
        self._engine = qmc.Sobol(max(inputs.controlled, 1), rng=self._rng)
        self._stretch = 1 + min(STRETCH / np.sqrt(self._engine.d), MOST_STRETCH)
        self.runs: dict[Node, NodeRuns] = {}
        self.values = self.weights = np.empty((0, len(quantities.names)))

    def _drawn(self, count: int) -> tuple[Array, Array]:
        u = self._stretch * normal_points(self._engine, count)
        weights = np.exp((self._stretch**-2 - 1) * (u**2).sum(axis=1) / 2 + self._engine.d * np.log(self._stretch))
        return self._inputs.points(u), weights

    def _next_points(self, count: int) -> tuple[Array, Array]:
        if len(self.values):
            return self._drawn(count)
        far = [make(self._engine.d, self._rng) for make in (_tail_points, _corners)]
        tails = self._inputs.far_points(np.vstack(far))
        x, weights = self._drawn(first_batch(self._engine.d) - 1 - len(tails))
        return np.vstack([self._means, x, tails])[:count], np.r_[0, weights, np.zeros(len(tails))][:count]

    def extend(self, count: int, nodes: Collection[Node]) -> None:
        """Run these nodes at the next points, each node in one batch. Those that feed them must be among them."""
        wiring, (x, weights) = self._network.wiring, self._next_points(count)
        y = np.full((count, wiring.width), np.nan)
        batches: dict[Node, NodeRuns] = {}

        def run(node: Node) -> None:
            port, own = self._network.ports[node.model], wiring.own_inputs(node, x[:, wiring.inputs], y)
            is_fed = np.isfinite(own).all(axis=1)
            if not is_fed.any():
                return
            y[np.ix_(is_fed, node.outputs)] = outputs = port.sample(own[is_fed])
            if not node.model.cheap:
                again = port.sample(own[is_fed]) if node.model.spec.seed else None
                batches[node] = NodeRuns(own[is_fed], outputs, again, weights[is_fed], 0)

        self._network.each(run, [node for node in wiring.nodes if node in nodes])
        for node in (node for node in wiring.nodes if node in batches):
            self.runs[node] = self.runs[node].then(batches[node]) if node in self.runs else batches[node]
        was_run = [all(node in nodes for node in needed) for needed in self._quantities.nodes]
        self.values = np.vstack([self.values, self._quantities.at(x, y)])
        self.weights = np.vstack([self.weights, np.outer(weights, was_run)])

    def failed_shares(self) -> Array:
        """For each quantity, the probability that it is no number, as far as the runs show."""
        total = self.weights.sum(axis=0)
        return np.asarray((self.weights * np.isnan(self.values)).sum(axis=0) / np.where(total > 0, total, 1))
