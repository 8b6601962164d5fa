"""Moving the working targets until the sampled probabilities sit just under the real ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of
from ..problem import FailureEvent, Measures, Quantile
from ..reliability.sampling import Mixture, importance_density, weighted_quantile
from ..solvers import Solution
from .events import Events

# A check passes if estimate + half-width <= target. One half-width is for the interval, and 0.8 of one
# (1.6 standard errors) for the estimate's own scatter.
ALLOWANCE = 1.8
CLOSE = 0.2  # how near its aim a probability is brought, in units of the precision
NEGLIGIBLE = 20  # a probability this many times under its aim moves no target, and is not sampled
BLOCK = 50_000
LONGEST_STEP = 1.5  # of an index; first order is seldom off by more, and a secant is not to be trusted so far
STALE = 0.3  # a move of an index after which the failure regions are sought afresh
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

    def afresh(self) -> "Calibration":
        """For a surrogate that has changed, so that the failure regions may have."""
        return replace(self, densities={}, secants={})

    def with_aims(self, aims: Mapping[str, float]) -> "Calibration":
        return replace(self, aims={**self.aims, **aims})


def estimate(
    calibration: Calibration, surrogate: Events, event: FailureEvent, fixed_threshold: bool = False
) -> tuple[SampledEstimate, Calibration]:
    """Also the calibration with the importance density that was found. Failed runs never move a target."""
    name, aim, raw = event.name, calibration.aims[event.name], surrogate.margin_of(event)
    is_quantile = isinstance(event, Quantile) and not fixed_threshold

    def margin(u: Array) -> Array:
        return np.nan_to_num(raw(u), nan=1e100)

    if name not in calibration.densities:
        rng = np.random.default_rng([calibration.seed, 2])
        floor, threshold = (aim, -np.inf) if is_quantile else (aim / NEGLIGIBLE, 0.0)
        mixture, subset = importance_density(margin, surrogate.dimension, floor, rng, threshold)
        if subset.level > 0 and not is_quantile:
            return SampledEstimate(0.0), calibration
        calibration = replace(calibration, densities={**calibration.densities, name: mixture})
    rng = np.random.default_rng([calibration.seed, 3])
    count = int(np.clip(150 / calibration.precisions[name] ** 2, 30_000, 1_000_000))
    blocks = (calibration.densities[name].draw(min(BLOCK, count - first), rng) for first in range(0, count, BLOCK))
    margins, weights = np.hstack([(margin(u), weights / count) for u, weights, _ in blocks])
    if is_quantile:
        threshold = weighted_quantile(margins, weights, aim) + surrogate.threshold
        return SampledEstimate(aim, threshold - 1e-9 * abs(threshold)), calibration
    return SampledEstimate(min(float(weights @ (margins < 0)), 1.0)), calibration


def _secant(
    name: str, found: SampledEstimate, aim: float, working: float, solution: Solution, measures: Measures
) -> Secant | None:
    """None for a limit state that neither binds nor fails."""
    if found.threshold is not None:
        slope = max(point.tangent.slope for row in measures.objective.rows for point in solution.points[row])
        return Secant(working, (solution.objective_margin - found.threshold) / slope if slope > 0 else 0.0)
    if found.pf > 0:
        return Secant(min(solution.indices[name], working + LONGEST_STEP), beta_of(aim) - beta_of(found.pf))
    return Secant(working, UNSEEN_STEP) if solution.indices[name] < working + 0.05 else None


def next_betas(
    calibration: Calibration,
    measures: Measures,
    betas: Mapping[str, float],
    solution: Solution,
    estimates: Mapping[str, SampledEstimate],
) -> tuple[dict[str, float], Calibration]:
    """Each target moves by what first order is off at this design. Those that are close enough stay."""
    moved, densities, secants = dict(betas), dict(calibration.densities), dict(calibration.secants)
    for name, found in estimates.items():
        aim, working, last = calibration.aims[name], betas[name], secants.get(name)
        if not (now := _secant(name, found, aim, working, solution, measures)):
            continue
        secants[name], rate = now, 1.0
        if last and abs(now.first_order - last.first_order) > 0.01:
            rate = float(np.clip((last.miss - now.miss) / (now.first_order - last.first_order), 0.3, 3.0))
        step = np.clip(now.miss / rate, -LONGEST_STEP, LONGEST_STEP)
        wanted = float(np.clip(max(now.first_order, working - 2 * LONGEST_STEP) + step, -FARTHEST, FARTHEST))
        stays_inactive = now.first_order > working + 0.02 and now.miss < 0 and wanted > working
        close = beta_of(aim) - beta_of(aim * (1 + CLOSE * calibration.precisions[name] * (1 - aim)))
        if abs(wanted - working) > close and not stays_inactive:
            moved[name] = wanted
            if abs(wanted - working) > STALE:
                densities.pop(name, None)
    return moved, replace(calibration, densities=densities, secants=secants)
