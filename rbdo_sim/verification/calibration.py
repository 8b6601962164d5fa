"""Moving the working targets until the sampled probabilities sit just under the real ones."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of
from ..problem import FailureEvent, Measures, Quantile, array_of
from ..reliability.sampling import Mixture, weighted_quantile
from ..solvers import Solution
from .events import Events
from .regions import FEW_SCOUTS, regions, widely

# A check passes if estimate + half-width <= target. One half-width is for the interval, and 0.8 of one
# (1.6 standard errors) for the estimate's own scatter.
ALLOWANCE = 1.8
NOISE_ROOM = 2.0  # times that
CLOSE = 0.2  # how near its aim a probability is brought, in units of the precision
NEGLIGIBLE = 20  # a probability this many times under its aim moves no target, and is not sampled
BLOCK, SHARED_BLOCK = 50_000, 5_000  # samples at a time: for one event, and for all elements of an array
AS_GOOD = 1.25  # times the error of an element's own samples, which is a fifth of the precision
ROUGH = 0.15  # a relative error that is enough for a probability under half its aim
OFF_AIM = 0.05  # of the distance to its aim: an error at which a probability is known well enough to move a target
MANY_EVENTS, FAR = 30, 1.0  # an index so much above its aim is that of a probability `NEGLIGIBLE` beside it
LONGEST_STEP = 1.5  # of an index; first order is seldom off by more, and a secant is not to be trusted so far
STALE = 0.3  # a move of an index after which the failure regions are sought afresh
SECANT_BASE = 0.01  # a move of an index over which sampled probabilities show a slope through their noise
RATES = (0.3, 3.0)  # of the sampled index by the first-order one; beyond these a secant is noise
INACTIVE, NEARLY_ACTIVE = (
    0.02,
    0.05,
)  # by which an index exceeds its working target: surely, and so little that it binds
UNSEEN_STEP = -0.7  # for a limit state that binds and yet hardly ever fails: about a factor of ten


def aim_for(target: float, precision: float) -> float:
    return target / (1 + ALLOWANCE * precision * math.sqrt(1 - target))


@dataclass(frozen=True)
class SampledEstimate:
    """An event's probability by a free sampler; for the objective, the threshold that is passed with the aim."""

    pf: float
    threshold: float | None = None


class Secant(NamedTuple):
    """A first-order index, and by how much the sampled index fell short of its aim there."""

    first_order: float
    miss: float


@dataclass(frozen=True)
class Calibration:
    """Sampled with the same random numbers each time, so that the probabilities follow the design smoothly."""

    aims: Mapping[str, float]
    precisions: Mapping[str, float]
    seed: int
    densities: Mapping[str, Mixture] = field(default_factory=dict)
    secants: Mapping[str, Secant] = field(default_factory=dict)
    searches_widely: bool = False  # as a check of a cheap model does, once one has failed

    def afresh(self) -> "Calibration":
        """For a surrogate that has changed, so that the failure regions may have."""
        return replace(self, densities={}, secants={})

    def in_noise(self, targets: Mapping[str, float], precisions: Mapping[str, float]) -> "Calibration":
        """For these checks. Their intervals are lopsided, and the noise is itself estimated, so they get more room."""
        aims = {name: aim_for(targets[name], NOISE_ROOM * precision) for name, precision in precisions.items()}
        return replace(self.with_aims(aims).afresh(), precisions={**self.precisions, **precisions})

    def with_aims(self, aims: Mapping[str, float]) -> "Calibration":
        return replace(self, aims={**self.aims, **aims})


def _with_density(calibration: Calibration, surrogate: Events, event: FailureEvent, is_quantile: bool) -> Calibration:
    """Unchanged, if the event is too rare to matter."""
    if event.name in calibration.densities:
        return calibration
    aim, rng = calibration.aims[event.name], np.random.default_rng([calibration.seed, 2])
    floor, threshold = (aim, -np.inf) if is_quantile else (aim / NEGLIGIBLE, 0.0)
    # A region that is missed here costs a round and no safety: the check makes a full search of its own.
    surrogate, weight = replace(surrogate, unknown_is_safe=True), 0.0
    found = regions(surrogate, event, floor, rng, threshold, FEW_SCOUTS)
    if calibration.searches_widely and not is_quantile:
        found, weight = widely(found, surrogate, event, floor, rng)
    if not (found.fails or weight or is_quantile):
        return calibration
    return replace(calibration, densities={**calibration.densities, event.name: found.density})


def _count(calibration: Calibration, name: str) -> int:
    return int(np.clip(150 / calibration.precisions[name] ** 2, 30_000, 1_000_000))


def _samples(calibration: Calibration, name: str, block: int) -> Iterator[tuple[Array, Array]]:
    """Points, and weights that sum to about one over all blocks."""
    rng = np.random.default_rng([calibration.seed, 3])
    count = _count(calibration, name)
    for first in range(0, count, block):
        u, weights, _ = calibration.densities[name].draw(min(block, count - first), rng)
        yield u, weights / count


def estimate(
    calibration: Calibration, surrogate: Events, event: FailureEvent, fixed_threshold: bool = False
) -> tuple[SampledEstimate, Calibration]:
    """Also the calibration with the importance density that was found. Failed runs never move a target."""
    is_quantile = isinstance(event, Quantile) and not fixed_threshold
    margin = replace(surrogate, unknown_is_safe=True).margin_of(event)
    calibration = _with_density(calibration, surrogate, event, is_quantile)
    if event.name not in calibration.densities:
        return SampledEstimate(0.0), calibration
    aim, count = calibration.aims[event.name], _count(calibration, event.name)
    if is_quantile:
        margins, weights = np.hstack([(margin(u), weights) for u, weights in _samples(calibration, event.name, BLOCK)])
        threshold = weighted_quantile(margins, weights, aim) + surrogate.threshold
        return SampledEstimate(aim, threshold - 1e-9 * abs(threshold)), calibration
    terms = np.zeros(0)
    for u, weights in _samples(calibration, event.name, BLOCK if count <= BLOCK else SHARED_BLOCK):
        terms = np.r_[terms, count * weights * (margin(u) < 0)]
        if terms.std() / math.sqrt(len(terms)) < OFF_AIM * min(abs(terms.mean() - aim), terms.mean()):
            break
    return SampledEstimate(min(float(terms.mean()), 1.0)), calibration


def _shared_estimates(calibration: Calibration, elements: Events) -> dict[str, SampledEstimate]:
    """Of the first element, and of those others that its samples measure well enough."""
    first, pf, variance = elements.members[0], np.zeros(len(elements.members)), np.zeros(len(elements.members))
    for u, weights in _samples(calibration, first.name, SHARED_BLOCK):
        fails = elements(u) < 0
        pf, variance = pf + fails @ weights, variance + fails @ weights**2
    errors = np.sqrt(variance) / np.maximum(pf, 1e-300)
    is_far = (errors < ROUGH) & (pf < np.array([calibration.aims[event.name] for event in elements.members]) / 2)
    is_served = (pf > 0) & (is_far | (errors <= AS_GOOD * errors[0]))
    found = zip(elements.members, pf, is_served)
    return {event.name: SampledEstimate(min(float(one), 1.0)) for event, one, ok in found if ok or event is first}


def estimates_of(
    calibration: Calibration, surrogate: Events, indices: Mapping[str, float]
) -> tuple[dict[str, SampledEstimate], Calibration]:
    """Of every member. A model gives all elements of an array at once, so those share samples where they can.

    Of many, those that are far from their aims by their first-order `indices` are left out until a check has failed.
    """
    found: dict[str, SampledEstimate] = {}
    if len(surrogate.members) > MANY_EVENTS and not calibration.searches_widely:
        names = (event.name for event in surrogate.members if event.name in indices)
        found = {name: SampledEstimate(0.0) for name in names if indices[name] > beta_of(calibration.aims[name]) + FAR}
    for event in (event for event in surrogate.members if event.name not in found):
        if array_of(event) is None:
            found[event.name], calibration = estimate(calibration, surrogate, event)
            continue
        calibration = _with_density(calibration, surrogate, event, is_quantile=False)
        pending = [
            other for other in surrogate.members if array_of(other) == array_of(event) and other.name not in found
        ]
        if event.name in calibration.densities:
            found |= _shared_estimates(calibration, surrogate.only(*pending))
        else:
            found[event.name] = SampledEstimate(0.0)
    return found, calibration


def _secant(
    name: str, found: SampledEstimate, aim: float, working: float, solution: Solution, measures: Measures
) -> Secant | None:
    """None for a limit state that neither binds nor fails."""
    if found.threshold is not None:
        slope = max(point.tangent.slope for row in measures.objective.rows for point in solution.points[row])
        return Secant(working, (solution.objective_margin - found.threshold) / slope if slope > 0 else 0.0)
    if found.pf > 0:
        return Secant(min(solution.indices[name], working + LONGEST_STEP), beta_of(aim) - beta_of(found.pf))
    return Secant(working, UNSEEN_STEP) if solution.indices[name] < working + NEARLY_ACTIVE else None


def next_betas(
    calibration: Calibration,
    measures: Measures,
    betas: Mapping[str, float],
    solution: Solution,
    estimates: Mapping[str, SampledEstimate],
    dimension: int,
) -> tuple[dict[str, float], Calibration]:
    """Each target moves by what first order is off at this design. Those that are close enough stay.

    Samples lie about the root of their `dimension` from the origin, and so does a limit state that curves all round it.
    """
    farthest = max(FARTHEST, math.sqrt(dimension) + FARTHEST / 2)
    moved, densities, secants = dict(betas), dict(calibration.densities), dict(calibration.secants)
    for name, found in estimates.items():
        aim, working, last = calibration.aims[name], betas[name], secants.get(name)
        if not (now := _secant(name, found, aim, working, solution, measures)):
            continue
        secants[name], rate = now, 1.0
        if last and abs(now.first_order - last.first_order) > SECANT_BASE:
            rate = float(np.clip((last.miss - now.miss) / (now.first_order - last.first_order), *RATES))
        step = np.clip(now.miss / rate, -LONGEST_STEP, LONGEST_STEP)
        wanted = float(np.clip(max(now.first_order, working - 2 * LONGEST_STEP) + step, -FARTHEST, farthest))
        stays_inactive = now.first_order > working + INACTIVE and now.miss < 0 and wanted > working
        close = beta_of(aim) - beta_of(aim * (1 + CLOSE * calibration.precisions[name] * (1 - aim)))
        if abs(wanted - working) > close and not stays_inactive:
            moved[name] = wanted
            if abs(wanted - working) > STALE:
                densities.pop(name, None)
    return moved, replace(calibration, densities=densities, secants=secants)
