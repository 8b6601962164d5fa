"""Confidence intervals, and when enough has been sampled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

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


class Bounds(NamedTuple):
    low: float
    high: float
    known_high: float  # what `high` would be if no run had failed


class ControlVariate(NamedTuple):
    """A surrogate's own failure probability, and how many true samples it judged wrongly."""

    pf: float
    disagreements: int


@dataclass(frozen=True)
class Estimate:
    """`bounds` takes the risk on each side."""

    pf: float
    bounds: Callable[[float], Bounds]
    sampling: Literal["mcs", "importance", "subset"]
    samples: int
    failed: int
    plain: tuple[int, int]  # failures, failed runs included, and samples of the plain Monte Carlo among them
    control: ControlVariate | None = None


@dataclass(frozen=True)
class StoppingRule:
    """What one check must reach. With `decisive`, the design can still change, and only the verdict matters."""

    target: float
    precision: float
    risk: float = RISK
    decisive: bool = False
    to_precision: bool = False  # go on even if the target is clearly met
    is_extended: bool = False

    def clearly_missed(self, estimate: Estimate) -> bool:
        return self.decisive and estimate.bounds(EARLY * self.risk).low > self.target

    def shortfall(self, estimate: Estimate) -> float:
        """The interval's width over the width wanted; at most one when sampling may stop."""
        early = estimate.bounds(EARLY * self.risk)
        if early.high <= self.target and not self.to_precision:
            return 0.0
        low, high, known_high = estimate.bounds(self.risk)
        if early.known_high <= self.target < high - early.known_high:  # the failed runs alone outweigh the target
            return 0.0
        return (known_high - low) / 2 / (self.precision * max(estimate.pf, self.target / 2))

    def after(self, estimate: Estimate) -> "StoppingRule":
        """The rule for the next look. A precise and yet undecided interval is narrowed once, at half the risk."""
        if self.is_extended or not self.decisive or not 0 < self.shortfall(estimate) <= 1:
            return self
        if not estimate.pf < self.target < estimate.bounds(self.risk).high:
            return self
        return replace(self, precision=self.precision / EXTENSION, risk=self.risk / 2, is_extended=True)


class Measurement(NamedTuple):
    """An estimate, and the rule that it ended under."""

    estimate: Estimate
    rule: StoppingRule

    @property
    def hangs_on_failed_runs(self) -> bool:
        """Whether the target would be met, had no run failed."""
        return bool(self.estimate.failed) and self.estimate.bounds(self.rule.risk).known_high <= self.rule.target

    def check(self) -> Check:
        estimate, rule = self
        low, high, known_high = estimate.bounds(rule.risk)
        verdict = "met" if high <= rule.target else "missed" if low > rule.target else "undecided"
        pf = float(np.clip(estimate.pf, low, high))
        details = {
            "confidence": 1 - 2 * rule.risk,
            "failed_runs": estimate.failed,
            "high_from_failed_runs": high - known_high,
            "plain_samples_needed": plain_samples_needed(rule.target, rule.precision),
        }
        if estimate.control:
            details = {"guide_pf": estimate.control.pf, "disagreements": estimate.control.disagreements} | details
        free = max(high, binomial_bounds(*estimate.plain, rule.risk)[1])
        beta = beta_of(pf) if 0 < pf < 1 else None
        return Check(rule.target, pf, beta, low, high, verdict, estimate.sampling, estimate.samples, free, details)


def unmeasured(target: float) -> Check:
    return Check(target, None, None, 0.0, 1.0, "undecided", "none", 0, 1.0)
