"""Before true samples are paid for: look for failure regions, and sharpen the surrogate along those it knows."""

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..learning import Learner
from ..problem import FailureEvent
from ..reliability.sampling import Mixture, importance_density
from .events import Events

MISJUDGED = 0.12  # the share of a probability that the surrogate may expect to misjudge, in units of the precision
CANDIDATES = 3_000
RELOCATE = 4  # rounds after which the failure regions are sought afresh


def explore(learner: Learner, surrogate: Events, radius: float, rng: np.random.Generator) -> None:
    """Runs on a sphere, each as far as can be from all others, whatever the surrogate believes."""
    space, inputs = surrogate.space, learner.problem.inputs
    fed = np.isin(space.uncertain, inputs)
    u = rng.standard_normal((1000, space.dimension)) * fed
    u *= radius / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1e-9)
    elements = space.focal.drawn(rng.standard_normal(len(u)))
    z = (
        space.focal.lower[elements]
        + rng.uniform(size=(len(u), len(space.intervals))) * (space.focal.upper - space.focal.lower)[elements]
    )
    x = space.points(surrogate.design, u, z)[:, inputs]
    varied = np.ptp(x, axis=0) > 0
    units = np.where(varied, x.std(axis=0), 0.1 * learner.metric.scales)
    gaps = np.array([np.linalg.norm((x - known) / units, axis=1) for known in learner.kriging.x]).min(axis=0)
    chosen = []
    for _ in range(min(2 * varied.sum() + 6, 30) if varied.any() else 0):
        if gaps.max() > 0.7:  # runs within that many standard deviations have already looked there
            chosen.append(x[np.argmax(gaps)])
            gaps = np.minimum(gaps, np.linalg.norm((x - chosen[-1]) / units, axis=1))
    if chosen:
        learner.run(np.array(chosen))


def _misjudged(learner: Learner, surrogate: Events, mixture: Mixture, rng: np.random.Generator) -> tuple[float, Array]:
    """The share of the probability that the surrogate expects to misjudge, and the point that would teach it most."""
    u, weights, _ = mixture.draw(CANDIDATES, rng)
    random, z = surrogate.split(u)
    x, margins = (
        surrogate.space.points(surrogate.design, random, z),
        surrogate.sampler.sample(surrogate.design, random, surrogate.rows, z),
    )
    stds, noises = np.array([learner.std(row, x) for row in surrogate.rows]).transpose(1, 0, 2)
    stds = np.where(stds > 1.2 * noises, stds, 0)
    margin, up, down = (surrogate.combine(margins + side * stds)[0] for side in (0, 1, -1))
    std = np.fmax(np.abs(up - margin), np.abs(down - margin))
    wrong = np.nan_to_num(weights / CANDIDATES * ndtr(-np.abs(margin) / np.maximum(std, 1e-300))) * (std > 0)
    if not wrong.any():
        return 0.0, x[0]
    drawn = rng.choice(CANDIDATES, 8, p=wrong / wrong.sum())
    pf = weights @ (margin < 0) / CANDIDATES
    return float(wrong.sum() / max(pf, surrogate.members[0].target)), x[drawn[np.argmax(std[drawn])]]


def sharpen(learner: Learner, groups: list[Events], precision: float, rng: np.random.Generator) -> None:
    """Add runs where samples would be misjudged, while that is cheaper than the extra samples."""
    alone = {event: group.only(event) for group in groups for event in group.members}
    mixtures: dict[FailureEvent, Mixture] = {}
    pending = list(alone)
    for round_ in range(20 + 6 * min(len(learner.problem.inputs), 10)):
        points, sure = [], []
        for event in pending:
            surrogate = alone[event]
            if round_ % RELOCATE == 0 or event not in mixtures:
                mixtures[event], _ = importance_density(
                    surrogate.margin_of(event), surrogate.dimension, event.target / 2, rng
                )
            share, x = _misjudged(learner, surrogate, mixtures[event], rng)
            points.append(x[learner.problem.inputs]) if share > MISJUDGED * precision else sure.append(event)
        if not points:
            break
        pending = [event for event in pending if event not in sure]
        if np.isnan(learner.run(np.array(points))).any(axis=1).all() and len(learner.failed) > 6:
            break
