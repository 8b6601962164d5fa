"""Importance sampling of the true model itself, with a defensive share of plain Monte Carlo."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Margins
from ..reliability.sampling import Mixture
from .intervals import Bounds, Estimate, Measurement, StoppingRule, weighted_bounds

BLOCK = 50_000
MOST_SAMPLES = 20_000_000
MOST_TERMS = 10_000_000_000  # samples times parts of the mixture: weighing them takes a few minutes


def _estimate(failing: Array, unknown: Array, unseen: float, samples: int, plain: Array) -> Estimate:
    def bounds(risk: float) -> Bounds:
        low, high = weighted_bounds(failing, unseen, risk)
        with_unknown = weighted_bounds(np.r_[failing, unknown], unseen, risk)[1] if len(unknown) else high
        return Bounds(min(low, 1), min(max(with_unknown, high), 1), min(high, 1))

    return Estimate(
        min(float(failing.sum()), 1.0), bounds, "importance", samples, len(unknown), (int(plain[0]), int(plain[1]))
    )


def sample_by_importance(
    margin: Margins,
    mixture: Mixture,
    rule: StoppingRule,
    rng: np.random.Generator,
    affordable: Callable[[], float],
    typical_weight: float = 0.0,
    most: int = MOST_SAMPLES,
) -> Measurement | None:
    """The bounds allow for one more failure, of at least the `typical_weight`."""
    failing, unknown, samples, plain, estimate = np.zeros(0), np.zeros(0), 0, np.zeros(2, int), None
    most = min(most, MOST_TERMS // len(mixture.shares))
    if -np.log(rule.risk) * typical_weight / most > rule.target:  # it cannot be met, and only a clear miss can be shown
        most = min(most, BLOCK)
    wanted = max(int(10 / rule.precision**2), 100)
    while (more := int(min(wanted, most - samples))) > 0 and affordable() >= 1:
        for first in range(0, more, BLOCK):
            drawn = mixture.draw(min(BLOCK, more - first), rng)
            u, weights, is_plain = (part[: int(min(affordable(), BLOCK))] for part in drawn)
            if len(u):
                margins = margin(u)
                failing, unknown = np.r_[failing, weights[margins < 0]], np.r_[unknown, weights[np.isnan(margins)]]
                plain, samples = plain + np.sum([is_plain & ~(margins >= 0), is_plain], axis=1), samples + len(u)
        # The mixture covers at least half the target's probability with about a quarter of its samples.
        unseen = max(2 * rule.target, typical_weight)
        estimate = _estimate(failing / samples, unknown / samples, unseen / samples, samples, plain)
        rule = rule.after(estimate)
        if (shortfall := rule.shortfall(estimate)) <= 1 or rule.clearly_missed(estimate):
            break
        wanted = int(samples * min(1.1 * shortfall**2 - 1, 2.0)) + 1
    return Measurement(estimate, rule) if estimate else None
