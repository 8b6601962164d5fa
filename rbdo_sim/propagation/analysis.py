"""The loop: run a batch, fit, sample, and go on until every figure is sure or the budget is spent."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import BudgetSpent
from ..evaluation.network import Network, Port
from ..evaluation.wiring import Node
from ..problem import Problem
from .emulation import DRAWS, FEWEST_RUNS, Emulator
from .inputs import Inputs
from .propagator import Propagator
from .quantities import Quantities
from .runs import Experiment, batch_sizes
from .sobol import REPLICATES, Sampler, Statistics

POINTS, POINTS_PER_INPUT = 250, 10  # the default budget; ten runs an input is the usual rule for kriging
MOST_POINTS = 1_000  # beyond which fitting takes many minutes
MOST_WORK = 400_000_000  # of one sampling, in the propagator's units: some seconds
FIRST_WORK = 3_000_000  # so little that there is no point in starting with less
SOME_WORK = 30_000_000  # what is spent on the emulators' error, and on sharpening figures that are already sure
MOST_DRAWN = 256  # samples of a replicate for that error: 4,096 in all, beside which the runs are the few
FINE = 0.2  # of the precision or the emulators' error: a sampling error that widens an interval by a fiftieth
MOST_VALUES = 20_000_000  # samples times quantities, which are kept for the quantiles
FEWEST_SAMPLES, FIRST_SAMPLES = 4, 32  # of a replicate: that a budget must allow, and that are taken if it does
REFERENCE_SAMPLES = 1_024  # over which the draws of an emulator's error are scaled
MOST_FAILED = 0.01  # of the probability: more may hold a noticeable part of the variance
SURELY_FAILING = 3  # failed runs, after which their share is not put down to chance


@dataclass(frozen=True)
class Findings:
    """By quantity: the probability that it has `failed`, and whether fresh runs have tested its surrogates."""

    sampler: Sampler
    statistics: Statistics
    failed: Array
    is_tested: Array
    precision: float

    @property
    def is_precise(self) -> Array:
        return np.asarray((self.statistics.widest("half_width") <= self.precision) & self.is_tested)

    @property
    def by_surrogates(self) -> Array:
        """The part of each quantity's widest interval that only runs can narrow."""
        return np.asarray(self.statistics.widest("surrogate") + self.statistics.widest("bias"))


class Analysis:
    """`earlier` gives a model's runs from the cache. Only the record of runs grows."""

    def __init__(
        self,
        problem: Problem,
        network: Network,
        design: Array,
        precision: float,
        seed: int,
        earlier: Callable[[Port], tuple[Array, Array]],
    ) -> None:
        self._network, self._ledger, self._precision, self._seed = network, network.ledger, precision, seed
        self.inputs, self.quantities = Inputs(problem.definition, design, network.wiring.nodes), Quantities(problem)
        self.paid = [node for node in network.wiring.nodes if not node.model.cheap]
        self._earlier = {node: earlier(network.ports[node.model]) for node in self.paid}
        self.experiment = Experiment(network, self.inputs, self.quantities, problem.space.means(design), seed)
        self.emulators: Mapping[Node, Emulator] = {}
        self.most_points = MOST_POINTS
        if self._ledger.budget is None:
            self.most_points = min(max(POINTS, POINTS_PER_INPUT * self.inputs.controlled), MOST_POINTS)

    def _emulated(self) -> dict[Node, Emulator]:
        """Each after those that feed it. One that has no new runs keeps its fit."""
        emulators: dict[Node, Emulator] = {}
        u = np.random.default_rng([self._seed, 13]).standard_normal((REFERENCE_SAMPLES, self.inputs.dimension))
        for i, node in enumerate(node for node in self.paid if node in self.experiment.runs):
            runs = self.experiment.runs[node]
            if node in self.emulators and self.emulators[node].runs is runs:
                emulators[node] = self.emulators[node]
                continue
            samples = Propagator(self._network, self.inputs, self.quantities, emulators).own_inputs(node, u)
            names = [name.partition("[")[0] for name in self._network.ports[node.model].names]
            rng = np.random.default_rng([self._seed, 14, i])
            emulators[node] = Emulator(runs, self._earlier[node], names, samples, rng)
        return emulators

    def _sample_sizes(self, sampler: Sampler, propagator: Propagator) -> list[int]:
        """Powers of two, as far as the work, the memory and the budget allow."""
        points = REPLICATES * sampler.passes
        most = min(MOST_WORK / (points * propagator.work), MOST_VALUES / (2 * REPLICATES * len(self.quantities.names)))
        most = max(most, FIRST_SAMPLES)
        if charged := sum(node.model.cheap and self._ledger.charges(node.model) for node in self._network.wiring.nodes):
            most = min(most, self._ledger.remaining / (points * charged))
        if most < FEWEST_SAMPLES:
            fewest = FEWEST_SAMPLES * points * charged
            raise BudgetSpent(f"the fewest samples take {fewest:,} calls, and {self._ledger.complaint}")
        first = min(max(FIRST_WORK / (points * propagator.work), FIRST_SAMPLES), most)
        return [2**power for power in range(int(np.log2(first)), int(np.log2(most)) + 1)]

    def _drawn(self) -> Sampler | None:
        """Samples of the emulators' error."""
        if not self.emulators:
            return None
        propagator = Propagator(self._network, self.inputs, self.quantities, self.emulators, DRAWS)
        sampler = Sampler(propagator, self._seed)
        size = SOME_WORK / (REPLICATES * sampler.passes * propagator.work)
        sampler.grow(2 ** int(np.log2(np.clip(size, FIRST_SAMPLES, MOST_DRAWN))))
        return sampler

    def _sampled(self) -> Findings:
        """Until the sampling error is small beside the precision, or it is clear that runs must come first."""
        propagator = Propagator(self._network, self.inputs, self.quantities, self.emulators)
        sampler = Sampler(propagator, self._seed, self._drawn())
        untested = {node for node, emulator in self.emulators.items() if not emulator.is_tested}
        is_tested = np.array([untested.isdisjoint(nodes) for nodes in self.quantities.nodes])
        for size in self._sample_sizes(sampler, propagator):
            sampler.grow(size)
            statistics = sampler.statistics()
            failed = np.maximum(statistics.failed, self.experiment.failed_shares())
            found = Findings(sampler, statistics, failed, is_tested, self._precision)
            is_coarse = statistics.widest("sampling") > FINE * np.maximum(self._precision, found.by_surrogates)
            wanting = self._behind(~is_tested | (found.by_surrogates > self._precision))
            is_premature = wanting and self._affordable(wanting) and set(self._behind(is_coarse)) <= set(wanting)
            is_dear = REPLICATES * size * sampler.passes * propagator.work > SOME_WORK
            if is_premature or not (is_coarse & ~(found.is_precise & is_dear)).any():
                break
        return found

    def _behind(self, quantities: Array) -> tuple[Node, ...]:
        """The nodes to run for those of the quantities, by a mask, that need an expensive one."""
        needs = [self.quantities.nodes[i] for i in np.flatnonzero(quantities)]
        paid = (nodes for nodes in needs if not all(node.model.cheap for node in nodes))
        return self._network.wiring.with_upstream(node for nodes in paid for node in nodes)

    def wanting_runs(self, found: Findings) -> tuple[Node, ...]:
        """The nodes behind each quantity that more runs may make sure."""
        failures = (np.isnan(self.experiment.values) & (self.experiment.weights > 0)).sum(axis=0)
        is_rough = ~found.is_precise & (found.by_surrogates > self._precision / 2)
        may_be_chance = (found.failed > MOST_FAILED) & (failures > 0) & (failures < SURELY_FAILING)
        return self._behind(is_rough | ~found.is_tested | may_be_chance)

    def _affordable(self, nodes: tuple[Node, ...]) -> int:
        """Of more points for these nodes. A noisy model is run twice at each."""
        calls = sum(2 if node.model.spec.seed else 1 for node in nodes if not node.model.cheap)
        return int(min(self.most_points - len(self.experiment.values), self._ledger.remaining / calls))

    def looks(self) -> Iterator[Findings]:
        """The findings after each batch of runs. The last are the answer."""
        if not self.paid:
            yield self._sampled()
            return
        nodes = tuple(self._network.wiring.nodes)
        if self._affordable(nodes) < FEWEST_RUNS:
            raise BudgetSpent(self._ledger.complaint)
        for size in batch_sizes(self.inputs.controlled):
            self.experiment.extend(min(size, self._affordable(nodes)), nodes)
            self.emulators = self._emulated()
            yield (found := self._sampled())
            nodes = self.wanting_runs(found)
            if not nodes or self._affordable(nodes) < 1:
                return
