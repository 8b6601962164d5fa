"""Moving the working targets until the sampled probabilities sit just under the real ones."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of
from ..reliability.sampling import Mixture, importance_density, weighted_quantile
from ..solvers import Solution
from .events import Events, FailureEvent

# A check passes if estimate + half-width <= target. One half-width is for the interval, and 0.8 of one
# (1.6 standard errors) for the estimate's own scatter.
ALLOWANCE = 1.8
CLOSE = 0.2  # how near its aim a probability is brought, in units of the precision
BLOCK = 50_000


def aim_for(target: float, precision: float) -> float:
    return target / (1 + ALLOWANCE * precision * math.sqrt(1 - target))


@dataclass(frozen=True)
class SampledEstimate:
    """A subject's probability by a free sampler; for the objective, the level that is passed with the aim."""

    pf: float
    level: float | None = None


@dataclass
class Correction:
    """Sampled with the same random numbers each time, so that the probabilities follow the design smoothly."""

    aims: dict[str, float]
    precisions: dict[str, float]
    seed: int
    _mixtures: dict[str, Mixture] = field(default_factory=dict)
    _last: dict[str, tuple[float, float]] = field(default_factory=dict)

    def gauge(self, surrogate: Events, subject: FailureEvent, as_level: bool = True) -> SampledEstimate:
        """A run that fails is no failure here: unknowns never move a target."""
        name, aim, raw = subject.name, self.aims[subject.name], surrogate.margin_of(subject)
        is_level = as_level and subject.rows == (0,)

        def margin(u: Array) -> Array:
            return np.nan_to_num(raw(u), nan=1e100)

        if name not in self._mixtures:
            rng = np.random.default_rng([self.seed, 2])
            mixture, subset = importance_density(
                margin, surrogate.dimension, aim if is_level else aim / 20, rng, -np.inf if is_level else 0.0
            )
            if subset.level > 0 and not is_level:
                return SampledEstimate(0.0)
            self._mixtures[name] = mixture
        rng, count = (
            np.random.default_rng([self.seed, 3]),
            int(np.clip(150 / self.precisions[name] ** 2, 30_000, 1_000_000)),
        )
        blocks = (self._mixtures[name].draw(min(BLOCK, count - first), rng) for first in range(0, count, BLOCK))
        margins, weights = np.hstack([(margin(u), weights / count) for u, weights, _ in blocks])
        if is_level:
            level = weighted_quantile(margins, weights, aim) + surrogate.level
            return SampledEstimate(aim, level - 1e-9 * abs(level))
        return SampledEstimate(min(float(weights @ (margins < 0)), 1.0))

    def forget(self) -> None:
        """The surrogate has changed, so the failure regions may have."""
        self._mixtures.clear()
        self._last.clear()

    def next_betas(
        self, betas: dict[str, float], solution: Solution, gauged: dict[str, SampledEstimate]
    ) -> dict[str, float]:
        """Each target moves by what first order is off at this design. Those that are close enough stay."""
        moved = dict(betas)
        for name, found in gauged.items():
            aim, working = self.aims[name], betas[name]
            if found.level is not None:
                slope = max(point.tangent.slope for point in solution.points[0])
                first_order, miss = working, (solution.level - found.level) / slope if slope > 0 else 0.0
            elif found.pf > 0:
                first_order, miss = min(solution.indices[name], working + 1.5), beta_of(aim) - beta_of(found.pf)
            elif solution.indices[name] < working + 0.05:  # it binds, and yet hardly ever fails
                first_order, miss = working, -0.7
            else:
                continue
            if (last := self._last.get(name)) and abs(first_order - last[0]) > 0.01:
                rate = float(np.clip((last[1] - miss) / (first_order - last[0]), 0.3, 3.0))
            else:
                rate = 1.0
            self._last[name] = first_order, miss
            wanted = float(
                np.clip(max(first_order, working - 3) + np.clip(miss / rate, -1.5, 1.5), -FARTHEST, FARTHEST)
            )
            slack = first_order > working + 0.02 and miss < 0 and wanted > working  # it would not bind even then
            if (
                abs(wanted - working) > beta_of(aim) - beta_of(aim * (1 + CLOSE * self.precisions[name] * (1 - aim)))
                and not slack
            ):
                moved[name] = wanted
                if abs(wanted - working) > 0.3:
                    self._mixtures.pop(name, None)
        return moved
