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
# The other chances to be met take these shares of it. With the screen's, all of them add up to less than 5 %.
EARLY = 0.08  # the first look before the precision is reached; the k-th takes 1 / k^2 of that
EXTENDED = 0.1  # the look after an extension
ROUNDS = (1.0, 0.045, 0.015, 0.007)  # each with a design of its own
ATTEMPTS = (1.0, *[0.0065] * 6)  # to sample one design; all but the last may be broken off
TRIALS = (0.4, 0.1)  # of residuals, before any attempt
AFTER_TRIALS = 0.6  # what those leave to the attempts
LATE_TRIALS = (0.001,) * 4  # before later attempts, for which the surrogate has learnt

MISS_PRECISION, MISS_SAMPLES = 0.17, 600  # either is enough for a design that surely misses its target
EXTENSION = 1.5  # how much narrower an undecided interval is made, once, before a design is given up


class Look(NamedTuple):
    """Which sampling this is: of which design, and after how many attempts, and trials of residuals."""

    round: int = 0
    attempt: int = 0
    trial: int = 0
    late_trial: int = 0

    @property
    def risk(self) -> float:
        return RISK * ROUNDS[self.round] * ATTEMPTS[self.attempt] * (AFTER_TRIALS if self.trial else 1)

    @property
    def trial_risk(self) -> float:
        """Zero if no trial is left."""
        left = LATE_TRIALS[self.late_trial :] if self.attempt else TRIALS[self.trial :]
        return RISK * ROUNDS[self.round] * left[0] if left else 0.0

    def after_attempt(self) -> "Look":
        return self._replace(attempt=self.attempt + 1)

    def after_trial(self) -> "Look":
        return self._replace(late_trial=self.late_trial + 1) if self.attempt else self._replace(trial=self.trial + 1)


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


def betting_bounds(values: Array, cap: float, count: int, risk: float) -> tuple[float, float]:
    """On the mean of independent values between zero and `cap`, from `count` of them that are like these.

    Under a true mean m, the products of value / m and of (cap - value) / (cap - m) are martingales, so by Ville's
    inequality each ever passes 1 / risk with at most that risk. The bounds hold wherever sampling stops.
    """
    share = risk ** (1 / count) if count else 0.0
    with np.errstate(divide="ignore"):
        below, above = np.exp(np.log(np.maximum([values, cap - values], 0)).mean(axis=1))
    return float(share * below), float(cap - share * above)


def plain_samples_needed(pf: float, precision: float, risk: float = RISK) -> int:
    return math.ceil(beta_of(risk) ** 2 * (1 - pf) / (precision**2 * pf))


class Bounds(NamedTuple):
    low: float
    high: float
    known_high: float  # what `high` would be if no run had failed


class ControlVariate(NamedTuple):
    """A surrogate's own failure probability, how many true samples it judged wrongly, and how they corrected it."""

    pf: float
    disagreements: int
    estimator: Literal["stratified", "residuals", "screen", "convolution"] = "stratified"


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
    to_precision: bool = False  # go on even if the target is clearly met, since the probability itself is wanted
    is_extended: bool = False
    is_thrifty: bool = False  # a certain miss need be measured only roughly
    looks: int = 0
    enough: float = math.inf  # samples, after which the interval is judged however wide it is

    @property
    def _early_risk(self) -> float:
        return EARLY * self.risk / max(self.looks, 1) ** 2

    def _early(self, estimate: Estimate) -> Bounds:
        return estimate.bounds(self._early_risk)

    def _is_sure_miss(self, estimate: Estimate) -> bool:
        """Risk is saved up against a wrong `met`, and this cannot be one."""
        return replace(self, risk=RISK)._early(estimate).low > self.target

    def clearly_missed(self, estimate: Estimate) -> bool:
        return self.decisive and self._is_sure_miss(estimate)

    def risk_of(self, estimate: Estimate) -> float:
        return RISK if self.is_thrifty and self._is_sure_miss(estimate) else self.risk

    def shortfall(self, estimate: Estimate) -> float:
        """The interval's width over the width wanted; at most one when sampling may stop."""
        early = self._early(estimate)
        if early.high <= self.target and not self.to_precision:
            return 0.0
        low, high, known_high = estimate.bounds(self.risk_of(estimate))
        if early.known_high <= self.target < high - early.known_high:  # the failed runs alone outweigh the target
            return 0.0
        is_miss = self.is_thrifty and self._is_sure_miss(estimate)
        if is_miss and estimate.samples >= MISS_SAMPLES:
            return 0.0
        precision = MISS_PRECISION if is_miss else self.precision
        width = (known_high - low) / 2 / (precision * max(estimate.pf, self.target / 2))
        return min(width, self.enough / max(estimate.samples, 1))

    def cut_short(self, estimate: Estimate) -> "StoppingRule":
        """A budget that ends the sampling must not pass a check that would have been sampled further."""
        rule = replace(self, looks=self.looks + 1)
        if rule.shortfall(estimate) <= 1 or estimate.bounds(rule.risk).high > rule.target:
            return rule
        return replace(rule, risk=rule._early_risk)

    def after(self, estimate: Estimate) -> "StoppingRule":
        """The rule with this look counted. A precise and yet undecided interval is narrowed once, at less risk."""
        rule = replace(self, looks=self.looks + 1)
        if rule.is_extended or not rule.decisive or not 0 < rule.shortfall(estimate) <= 1:
            return rule
        if not estimate.pf < rule.target < estimate.bounds(rule.risk).high:
            return rule
        narrower = replace(rule, precision=rule.precision / EXTENSION, enough=rule.enough * EXTENSION**2)
        return replace(narrower, risk=EXTENDED * rule.risk, is_extended=True)


class Measurement(NamedTuple):
    """An estimate, and the rule that it ended under."""

    estimate: Estimate
    rule: StoppingRule

    @property
    def hangs_on_failed_runs(self) -> bool:
        """Whether the target would be met had no run failed, or might be, while those runs alone outweigh it."""
        (low, high, known_high), target = self.estimate.bounds(self.rule.risk), self.rule.target
        return bool(self.estimate.failed) and (known_high <= target or low <= target < high - known_high)

    def check(self) -> Check:
        estimate, rule = self
        risk = rule.risk_of(estimate)
        low, high, known_high = estimate.bounds(risk)
        verdict = "met" if high <= rule.target else "missed" if low > rule.target else "undecided"
        pf = float(np.clip(estimate.pf, low, high))
        details: dict[str, float | str] = {
            "confidence": 1 - 2 * risk,
            "failed_runs": estimate.failed,
            "high_from_failed_runs": high - known_high,
            "plain_samples_needed": plain_samples_needed(rule.target, rule.precision),
        }
        if control := estimate.control:
            aimed = {"guide_pf": control.pf, "disagreements": control.disagreements}
            details = {"estimator": control.estimator, **aimed, **details}
        free = max(high, binomial_bounds(*estimate.plain, risk)[1])
        beta = beta_of(pf) if 0 < pf < 1 else None
        return Check(rule.target, pf, beta, low, high, verdict, estimate.sampling, estimate.samples, free, details)


def unmeasured(target: float) -> Check:
    return Check(target, None, None, 0.0, 1.0, "undecided", "none", 0, 1.0)
