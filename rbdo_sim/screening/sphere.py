"""Runs on a sphere at the target's distance. They see what lies inside the corners, and teach the surrogate."""

from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node
from ..learning import Learner
from ..learning.training import Training
from ..probability.normal import beta_of

BEYOND = 0.3  # how far past the target index the sphere lies: a third of the probability
MOST, OFF_AXES = 30, 6  # runs for a model, and those beside the two for each input
LOOKED_AT = 0.7  # runs within this many standard deviations of a point have already looked there
GLANCED_AT = 0.3  # the same for a run that fills a batch, and so costs no wait

PointsFor = Callable[[Node], Iterator[tuple[Array, Array]]]  # batches of u and z, at which to run a model


def sphere_radius(target: float) -> float:
    return max(beta_of(target), 1.0) + BEYOND


def has_axes(inputs: int) -> bool:
    """Whether there are runs for each of so many uncertain inputs alone, at both extremes."""
    return 2 * inputs + OFF_AXES <= MOST


def most_runs(inputs: int) -> int:
    """For a model with so many uncertain inputs."""
    return min(2 * inputs + OFF_AXES, MOST) if inputs else 0


def read_by(node: Node, inputs: Array) -> list[int]:
    return [inputs[column] for other in (node, *node.upstream) for column in other.inputs if column < len(inputs)]


def _far_apart(x: Array, training: Training, is_first: Array, batch: int) -> list[int]:
    """Of these inputs of a model, each time the farthest from all its runs, in standard deviations. Some go first."""
    varied = np.ptp(x, axis=0) > 0
    units = np.where(varied, x.std(axis=0), 0.1 * training.metric.scales)
    gaps = np.array([np.linalg.norm((x - known) / units, axis=1) for known in training.posterior.x]).min(axis=0)
    chosen: list[int] = []
    for _ in range(most_runs(int(varied.sum()))):
        if gaps.max() > (GLANCED_AT if len(chosen) % batch else LOOKED_AT):
            pending = gaps * is_first
            chosen.append(int(np.argmax(pending if pending.max() > LOOKED_AT else gaps)))
            gaps = np.minimum(gaps, np.linalg.norm((x - x[chosen[-1]]) / units, axis=1))
    return chosen


def sphere_points(learner: Learner, design: Array, radius: float, rng: np.random.Generator, batch: int) -> PointsFor:
    """Each is as far as can be from all its runs, whatever the surrogate believes.

    The axes go first if there are runs for all of them, since no corner has one variable extreme and the rest typical.
    """
    space, inputs = learner.smooth.space, learner.smooth.inputs
    directions = rng.standard_normal((1000, space.dimension))
    elements = space.focal.drawn(rng.standard_normal(len(directions)))
    widths = (space.focal.upper - space.focal.lower)[elements]
    z = space.focal.lower[elements] + np.clip(rng.uniform(-0.5, 1.5, widths.shape), 0, 1) * widths  # half at an end

    def points_for(node: Node) -> Iterator[tuple[Array, Array]]:
        is_read = np.isin(space.uncertain, read_by(node, inputs))
        u, axes = directions * is_read, np.eye(space.dimension)[is_read]
        is_axis = np.arange(len(u)) < 2 * len(axes) * has_axes(len(axes))
        u[is_axis] = np.vstack([axes, -axes])[: is_axis.sum()]
        u *= radius / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1e-9)
        own = learner.emulator.own_inputs(node, space.points(design, u, z)[:, inputs])
        sound = np.flatnonzero(np.isfinite(own).all(axis=1))
        if len(sound) and (chosen := _far_apart(own[sound], learner.trainings[node.model], is_axis[sound], batch)):
            yield u[sound[chosen]], z[sound[chosen]]

    return points_for
