"""Before true samples are paid for: sharpen the surrogate along the limit states that it knows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..learning import Learner
from ..learning.believer import believing
from ..learning.review import CLEAR, NOISE_FLOOR
from ..problem import FailureEvent, Quantile, array_of
from ..reliability.sampling import Mixture
from .events import Events
from .regions import regions

MISJUDGED = 0.12  # the share of a probability that the surrogate may expect to misjudge, in units of the precision
FILLING = MISJUDGED / 5  # the same for a run that fills a batch, and so costs no wait
CANDIDATES = 3_000
RELOCATE = 4  # picks of runs, after which the failure regions are sought afresh
RUNS_PER_ARRAY = 3
RUNS_PER_BATCH = 100  # in a fit, for each further run in a round
MOST_FAILURES = 6  # after which a round of nothing but failed runs ends the sharpening


class _Misjudged(NamedTuple):
    """The share of a probability that the surrogate expects to misjudge, and the runs that would teach it most."""

    share: float
    x: Array
    rows: Sequence[int]


def _anywhere_in_the_box(surrogate: Events, u: Array, rng: np.random.Generator) -> Array:
    """Values of the interval variables, mostly at the ends."""
    focal = surrogate.space.focal
    low, high = (ends[focal.drawn(u[:, -1])] for ends in (focal.lower, focal.upper))
    return np.asarray(low + np.clip(rng.uniform(-2, 3, low.shape), 0, 1) * (high - low))


def _batch(learner: Learner) -> int:
    """A large fit is slow, and one run changes it little."""
    return 1 + max((len(training.posterior.x) for training in learner.trainings.values()), default=0) // RUNS_PER_BATCH


def _misjudged(learner: Learner, surrogate: Events, mixture: Mixture, rng: np.random.Generator) -> _Misjudged:
    """A sample is also misjudged if it fails somewhere else in its box than at what seems its worst case."""
    u, weights, _ = mixture.draw(CANDIDATES, rng)
    random, z = surrogate.split(u)
    if z is not None:
        random, z = np.vstack([random, random]), np.vstack([z, _anywhere_in_the_box(surrogate, u, rng)])
    x, rows = surrogate.space.points(surrogate.design, random, z), surrogate.rows
    margins = surrogate.row_margins(random, rows, z)
    stds, noises = np.array([learner.std(row, x) for row in rows]).transpose(1, 0, 2)
    stds = np.where(stds > NOISE_FLOOR * noises, stds, 0)
    margin, up, down = (surrogate.combine(margins + side * stds)[0] for side in (0, 1, -1))
    std = np.fmax(np.abs(up - margin), np.abs(down - margin))
    fails = margin[:CANDIDATES] < 0
    pf, weights = weights @ fails / CANDIDATES, np.r_[weights, weights * ~fails][: len(x)]
    wrong = np.nan_to_num(weights / CANDIDATES * ndtr(-np.abs(margin) / np.maximum(std, 1e-300))) * (std > 0)
    if not wrong.any():
        return _Misjudged(0.0, x[:1], rows)
    drawn = rng.choice(len(x), (_batch(learner), 8), p=wrong / wrong.sum())
    best = drawn[np.arange(len(drawn)), np.argmax(std[drawn], axis=1)]
    event = surrogate.members[0]
    offset = surrogate.threshold if isinstance(event, Quantile) else 0.0
    clearances = np.nan_to_num(np.abs(margins[:, best] - offset) / stds[:, best], nan=np.inf).min(axis=1)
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


def sharpen(learner: Learner, groups: list[Events], precision: float, rng: np.random.Generator, size: int) -> None:
    """Add runs where samples would be misjudged, while that is cheaper than the extra samples.

    A round has up to about `size` runs, for as long as those before would leave too much misjudged.
    """
    alone = {event: group.only(event) for group in groups for event in group.members}
    mixtures: dict[FailureEvent, Mixture] = {}

    def unsure_of(events: Sequence[FailureEvent], relocate: bool, least: float) -> dict[FailureEvent, _Misjudged]:
        unsure = {}
        for event in events:
            if relocate:
                mixtures[event] = regions(alone[event], event, event.target / 2, rng).density
            found = _misjudged(learner, alone[event], mixtures[event], rng)
            if found.share > least * precision:
                unsure[event] = found
        return unsure

    pending, picks = list(alone), 0
    most, relocated_at = (20 + 6 * min(len(learner.problem.inputs), 10)) // _batch(learner), -RELOCATE
    while picks < most:
        relocate = picks >= relocated_at + RELOCATE
        if relocate:
            relocated_at = picks
        if not (unsure := unsure_of(pending, relocate, MISJUDGED)):
            break
        pending = list(unsure)
        with believing(learner) as batch:
            while unsure:
                picks += 1
                for found in _worst_of_each_array(unsure):
                    for x in found.x:
                        batch.add(x[learner.problem.inputs], found.rows)
                if len(batch) + len(unsure) > size:
                    break
                batch.believe()
                unsure = unsure_of(list(unsure), False, FILLING)
        if batch.run().all() and learner.failures > MOST_FAILURES:
            break
