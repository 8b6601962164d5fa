"""The surrogates with their models' own noise, as further standard normal coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node
from ..study.models import BoundModel
from ..surrogates.noise import Noise
from .learner import Learner
from .stars import typical_points
from .training import Training

REACH = 0.3  # of the design's scales, over which the noise of earlier runs speaks for a design
TAIL = 3.0  # in standard normal units: about as far as the noise goes in a failure
FAINT = 1e-4  # the least weight of a run


def weights_near(learner: Learner, node: Node, design: Array) -> Array:
    """Of the runs in a node's fit."""
    problem, training = learner.smooth, learner.trainings[node.model]
    centre = training.metric(learner.emulator.own_inputs(node, problem.space.means(design)[None, problem.inputs]))
    gaps = (training.metric(training.posterior.x) - centre)[:, problem.design_inputs(node)]
    return np.asarray(np.maximum(np.exp(-(gaps**2).sum(axis=1) / (2 * REACH**2)), FAINT))


def _noise_of(training: Training, weights: Array) -> Noise:
    """A run that the others can hardly predict, by its leverage, says little of the noise."""
    posterior = training.posterior
    spreads = np.array([posterior.std(posterior.x, i) for i in range(posterior.y.shape[1])])
    freedoms = np.clip(1 - np.nan_to_num(spreads[:, 0] / spreads[:, 1]).T ** 2, FAINT, 1)
    residuals = (posterior.y - posterior.left_out()) * np.sqrt(freedoms)
    return Noise.of(training.metric(posterior.x), residuals, weights * freedoms.max(axis=1) ** 2)


@dataclass(frozen=True)
class Noisy:
    """A `Sampler` whose points have the coordinates of each node's noise after their own."""

    learner: Learner
    noises: Mapping[Node, Noise]

    @classmethod
    def near(cls, learner: Learner, design: Array) -> "Noisy":
        fitted: dict[BoundModel, Noise] = {}
        nodes = learner.approximated(range(len(learner.smooth.rows)))
        nodes = [node for node in nodes if learner.trainings[node.model].port.evaluator.is_noisy]
        for node in (node for node in nodes if node.model not in fitted):
            fitted[node.model] = _noise_of(learner.trainings[node.model], weights_near(learner, node, design))
        return cls(learner, {node: fitted[node.model] for node in nodes})

    @property
    def dimension(self) -> int:
        return sum(noise.dimension for noise in self.noises.values())

    def _margins(self, x: Array, e: Array, rows: Sequence[int]) -> Array:
        problem, ends = self.learner.smooth, np.cumsum([noise.dimension for noise in self.noises.values()])
        parts = dict(zip(self.noises, np.split(e, ends, axis=1)))

        def noise(node: Node, own: Array) -> Array | float:
            if node not in parts:
                return 0.0
            return self.noises[node].at(self.learner.trainings[node.model].metric(own), parts[node])

        y = self.learner.emulator.disturbed(x[:, problem.inputs], problem.responses_of(rows), noise)
        return np.array([problem.rows[row].margin(x, y) for row in rows])

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array:
        space = self.learner.smooth.space
        random, e = np.split(u, [space.dimension], axis=1)
        return self._margins(space.points(design, random, z), e[:, : self.dimension], rows)

    def stds(self, design: Array, rows: Sequence[int]) -> dict[int, float]:
        """Of the margins that have noise, over typical points. A long tail counts as a normal one as long."""
        x = np.repeat(typical_points(self.learner.smooth.space, design), 16, axis=0)
        e = np.random.default_rng(0).standard_normal((len(x), self.dimension))
        quiet = self._margins(x, 0 * e, rows)
        losses = quiet - self._margins(x, e * TAIL / np.linalg.norm(e, axis=1, keepdims=True), rows)
        stds = np.maximum((quiet - self._margins(x, e, rows)).std(axis=1), np.quantile(losses, 0.75, axis=1) / TAIL)
        for cliff in self.learner.cliffs.modes:
            slopes = dict(zip(cliff.rows, cliff.slopes))
            stds = np.maximum(stds, [cliff.blur * slopes.get(row, 0.0) for row in rows])
        return {row: std for row, std in zip(rows, stds.tolist()) if std > 0}
