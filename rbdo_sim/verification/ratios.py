"""A check's probability from the ratios that single rays give, and how many rays that takes."""

import math
from dataclasses import dataclass

import numpy as np

from ..probability.normal import beta_of
from .intervals import EARLY, EXTENSION, MISS_PRECISION, Bounds, StoppingRule, betting_bounds

CAP = 2.0  # no ray is taken to give more than this many times the surrogate's probability,
LEAST_CAP = 1.5  # or this many times the target if that is more
FEWEST = 8  # rays, before which the cap itself is the upper bound
RIPPLE = 2.0  # standard deviations of the values; a sawtooth reaches 1.73
MOST = 4  # times the rays that a perfect surrogate would need for the precision


@dataclass(frozen=True)
class Ratios:
    """`pf` is the surrogate's, with its standard `error`. Each of the `values` is that as one ray corrects it."""

    rule: StoppingRule
    pf: float
    error: float = 0.0
    fewest: int = FEWEST
    values: tuple[float, ...] = ()

    @property
    def mean(self) -> float:
        return float(np.mean(self.values or self.pf))

    def bounds(self, risk: float, count: int | None = None) -> Bounds:
        """With a `count`, had so many rays been like these. Two more errors add in squares.

        One is the surrogate's own. The other is that the values' scatter may lie along the rays, as under rounding or a
        ripple. It then does not average out, since only the residual at the crossing counts.

        The rays of a rare event do not reach its limit state, so they set it no lower bound.
        """
        count, mean = len(self.values) if count is None else count, self.mean
        cap = max(CAP * self.pf, LEAST_CAP * self.rule.target)
        own = math.hypot(beta_of(risk) * self.error, RIPPLE * float(np.std(self.values or 0.0)))
        low, high = betting_bounds(np.array(self.values or [self.pf]), cap, count, risk)
        low, high = mean - math.hypot(mean - low, own), mean + math.hypot(high - mean, own)
        high = min(high if count >= self.fewest else max(high, cap), 1.0)
        return Bounds(max(low, 0.0) if self.pf >= self.rule.target / 4 else 0.0, high, high)

    def _is_enough(self, count: int) -> bool:
        """The bounds hold whenever sampling stops, so a look costs no risk.

        A precision that the user gave is reached unless the target is clearly met.
        """
        rule, (low, high, _) = self.rule, self.bounds(self.rule.risk, count)
        if (high if rule.is_thrifty else self.bounds(EARLY * rule.risk, count).high) <= rule.target:
            return True
        if low > rule.target and rule.decisive:
            return True
        precision = rule.precision
        if low > rule.target and rule.is_thrifty:
            precision = MISS_PRECISION
        elif self.mean < rule.target < high:
            precision /= EXTENSION
        return (high - low) / 2 <= precision * max(self.mean, rule.target / 2)

    def needed(self) -> int | None:
        """Rays in all; None if the values scatter too much for the precision."""
        least, most = max(len(self.values), self.fewest), -MOST * math.log(self.rule.risk) / self.rule.precision
        return next(filter(self._is_enough, range(least, max(math.ceil(most), least) + 1)), None)
