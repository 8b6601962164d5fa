"""Before true samples are paid for: look for failure regions, and sharpen the surrogate along those it knows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..learning import Learner
from ..learning.review import CLEAR, NOISE_FLOOR
from ..learning.training import Training
from ..problem import FailureEvent, Quantile, array_of
from ..reliability.sampling import Mixture
from .events import Events
from .regions import regions

MISJUDGED = 0.12  # the share of a probability that the surrogate may expect to misjudge, in units of the precision
CANDIDATES = 3_000
RELOCATE = 4  # rounds after which the failure regions are sought afresh
LOOKED_AT = 0.7  # runs within this many standard deviations of a point have already looked there
RUNS_PER_ARRAY = 3
MOST_FAILURES = 6  # after which a round of nothing but failed runs ends the sharpening


def _far_apart(x: Array, training: Training) -> list[int]:
    """Of these inputs of a model, each time the farthest from all its runs, in standard deviations."""
    varied = np.ptp(x, axis=0) > 0
    units = np.where(varied, x.std(axis=0), 0.1 * training.metric.scales)
    gaps = np.array([np.linalg.norm((x - known) / units, axis=1) for known in training.posterior.x]).min(axis=0)
    chosen = []
    for _ in range(min(2 * varied.sum() + 6, 30) if varied.any() else 0):
        if gaps.max() > LOOKED_AT:
            chosen.append(int(np.argmax(gaps)))
            gaps = np.minimum(gaps, np.linalg.norm((x - x[chosen[-1]]) / units, axis=1))
    return chosen


def explore(learner: Learner, surrogate: Events, radius: float, rng: np.random.Generator) -> None:
    """Runs of each model on a sphere, each as far as can be from all others, whatever the surrogate believes."""
    space, inputs = surrogate.space, learner.problem.inputs
    directions = rng.standard_normal((1000, space.dimension))
    elements = space.focal.drawn(rng.standard_normal(len(directions)))
    widths = (space.focal.upper - space.focal.lower)[elements]
    z = space.focal.lower[elements] + rng.uniform(size=widths.shape) * widths
    for node in learner.approximated(surrogate.rows):
        read = [inputs[column] for other in (node, *node.upstream) for column in other.inputs if column < len(inputs)]
        u = directions * np.isin(space.uncertain, read)
        u *= radius / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1e-9)
        x = space.points(surrogate.design, u, z)[:, inputs]
        own = learner.emulator.own_inputs(node, x)
        sound = np.isfinite(own).all(axis=1)
        if sound.any() and (chosen := _far_apart(own[sound], learner.trainings[node.model])):
            learner.run_nodes(x[sound][chosen], [[node]] * len(chosen))


class _Misjudged(NamedTuple):
    """The share of a probability that the surrogate expects to misjudge, and the run that would teach it most."""

    share: float
    x: Array
    rows: Sequence[int]


def _misjudged(learner: Learner, surrogate: Events, mixture: Mixture, rng: np.random.Generator) -> _Misjudged:
    u, weights, _ = mixture.draw(CANDIDATES, rng)
    random, z = surrogate.split(u)
    x, rows = surrogate.space.points(surrogate.design, random, z), surrogate.rows
    margins = surrogate.sampler.sample(surrogate.design, random, rows, z)
    stds, noises = np.array([learner.std(row, x) for row in rows]).transpose(1, 0, 2)
    stds = np.where(stds > NOISE_FLOOR * noises, stds, 0)
    margin, up, down = (surrogate.combine(margins + side * stds)[0] for side in (0, 1, -1))
    std = np.fmax(np.abs(up - margin), np.abs(down - margin))
    wrong = np.nan_to_num(weights / CANDIDATES * ndtr(-np.abs(margin) / np.maximum(std, 1e-300))) * (std > 0)
    if not wrong.any():
        return _Misjudged(0.0, x[0], rows)
    drawn = rng.choice(CANDIDATES, 8, p=wrong / wrong.sum())
    best, pf = drawn[np.argmax(std[drawn])], weights @ (margin < 0) / CANDIDATES
    event = surrogate.members[0]
    offset = surrogate.threshold if isinstance(event, Quantile) else 0.0
    clearances = np.nan_to_num(np.abs(margins[:, best] - offset) / stds[:, best], nan=np.inf)
    unsure = [row for row, clearance in zip(rows, clearances) if clearance <= max(CLEAR, clearances.min())]
    return _Misjudged(float(wrong.sum() / max(pf, event.target)), x[best], unsure)


def _worst_of_each_array(found: Mapping[FailureEvent, _Misjudged]) -> list[_Misjudged]:
    """One run teaches every element of an array, so only a few of them get one in a round."""
    taken: Counter[str | None] = Counter()
    chosen = set()
    for event in sorted(found, key=lambda event: -found[event].share):
        array = array_of(event)
        taken[array] += 1
        if array is None or taken[array] <= RUNS_PER_ARRAY:
            chosen.add(event)
    return [one for event, one in found.items() if event in chosen]


def sharpen(learner: Learner, groups: list[Events], precision: float, rng: np.random.Generator) -> None:
    """Add runs where samples would be misjudged, while that is cheaper than the extra samples."""
    alone = {event: group.only(event) for group in groups for event in group.members}
    mixtures: dict[FailureEvent, Mixture] = {}
    pending = list(alone)
    for round_ in range(20 + 6 * min(len(learner.problem.inputs), 10)):
        unsure = {}
        for event in pending:
            surrogate = alone[event]
            if round_ % RELOCATE == 0 or event not in mixtures:
                mixtures[event] = regions(surrogate, event, event.target / 2, rng).density
            found = _misjudged(learner, surrogate, mixtures[event], rng)
            if found.share > MISJUDGED * precision:
                unsure[event] = found
        if not unsure:
            break
        pending, runs = list(unsure), _worst_of_each_array(unsure)
        failed = learner.run(np.array([run.x[learner.problem.inputs] for run in runs]), [run.rows for run in runs])
        if failed.all() and learner.failures > MOST_FAILURES:
            break
