"""Confidence intervals, and when enough has been sampled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import betaincinv, gammaincinv

from ..arrays import Array
from ..probability.normal import beta_of
from ..result import Check

RISK = 0.025  # on each side of a 95 % interval
EARLY = 0.08  # a verdict before the precision is reached takes only this share of the risk, as it has many chances
EXTENSION = 1.5  # how much narrower an undecided interval is made, once, before a design is given up


def binomial_bounds(count: int, samples: int, risk: float) -> tuple[float, float]:
    """Clopper and Pearson's, which are exact."""
    low = betaincinv(count, samples - count + 1, risk) if count else 0.0
    return float(low), float(betaincinv(count + 1, samples - count, 1 - risk) if count < samples else 1.0)


def weighted_bounds(weights: Array, unseen: float, risk: float) -> tuple[float, float]:
    """On a sum of weighted rare hits (Fay and Feuer 1997).

    The upper one allows for one more hit, as heavy as any seen and at least `unseen`. So no hit is not certainty.
    """
    total, square, extra = float(weights.sum()), float(weights @ weights), max(float(weights.max(initial=0)), unseen)
    low = square / total * gammaincinv(total**2 / square, risk) if square > 0 else 0.0
    total, square = total + extra, square + extra**2
    return float(low), float(square / total * gammaincinv(total**2 / square, 1 - risk)) if square > 0 else 0.0


def plain_samples_needed(pf: float, precision: float, risk: float = RISK) -> int:
    return math.ceil(beta_of(risk) ** 2 * (1 - pf) / (precision**2 * pf))


@dataclass(frozen=True)
class Estimate:
    """`bounds(risk)` gives low, high, and what high would be if no run had failed."""

    pf: float
    bounds: Callable[[float], tuple[float, float, float]]
    sampling: str
    samples: int
    failed: int
    plain: tuple[int, int]  # failures, failed runs included, and samples of the plain Monte Carlo among them
    details: dict[str, Any] = field(default_factory=dict)


@dataclass
class StoppingRule:
    """What one check must reach. With `decisive`, the design can still change, and only the verdict matters."""

    target: float
    precision: float
    risk: float = RISK
    decisive: bool = False
    to_precision: bool = False  # go on even if the target is clearly met
    _extended: bool = False

    def clearly_missed(self, estimate: Estimate) -> bool:
        return self.decisive and estimate.bounds(EARLY * self.risk)[0] > self.target

    def shortfall(self, estimate: Estimate) -> float:
        """The interval's width over the width wanted; at most one when sampling may stop."""
        _, high, known_high = estimate.bounds(EARLY * self.risk)
        if high <= self.target and not self.to_precision:
            return 0.0
        low, high, _ = estimate.bounds(self.risk)
        if known_high <= self.target < high - known_high:  # the failed runs alone outweigh the target
            return 0.0
        ratio = (estimate.bounds(self.risk)[2] - low) / 2 / (self.precision * max(estimate.pf, self.target / 2))
        if ratio <= 1 and self.decisive and not self._extended and estimate.pf < self.target < high:
            self._extended, self.precision, self.risk = True, self.precision / EXTENSION, self.risk / 2
            return self.shortfall(estimate)
        return ratio

    def check(self, estimate: Estimate) -> Check:
        low, high, known_high = estimate.bounds(self.risk)
        verdict = "met" if high <= self.target else "missed" if low > self.target else "undecided"
        pf = float(np.clip(estimate.pf, low, high))
        details = estimate.details | {
            "confidence": 1 - 2 * self.risk,
            "failed_runs": estimate.failed,
            "high_from_failed_runs": high - known_high,
            "plain_samples_needed": plain_samples_needed(self.target, self.precision),
        }
        free = max(high, binomial_bounds(*estimate.plain, self.risk)[1])
        return Check(
            self.target,
            pf,
            beta_of(pf) if 0 < pf < 1 else None,
            low,
            high,
            verdict,
            estimate.sampling,
            estimate.samples,
            free,
            details,
        )


def unmeasured(target: float) -> Check:
    return Check(target, None, None, 0.0, 1.0, "undecided", "none", 0, 1.0)
