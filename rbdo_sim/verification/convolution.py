"""A check in noise, by the size of its runs' residuals: each is tried on the whole population of points.

That takes the noise to have one shape wherever the margin is about to fail, and a size that changes steadily with the
margin. It needs about half the runs of counting.
"""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of
from ..surrogates.noise import log_size
from .intervals import Bounds, weighted_bounds

TAIL = 0.05  # the share of the residuals to whose excesses a generalised Pareto tail is fitted
TAIL_ERRORS = 1.5  # standard errors that are added to its shape, so that few runs stand for a long tail
SHAPES = (-0.15, 0.5)  # that are believed: from that of a normal tail to that of no variance
SHOCK = 5.0  # times the size that four in five residuals keep within: 6.4 normal standard deviations
MARGIN_UNIT = 8.0  # standard deviations of the margin, in which the noise's size has a slope of about one at most


def has_shocks(residuals: Array) -> bool:
    """A residual that is not a number is one too."""
    sizes = np.abs(residuals - np.median(residuals)) if len(residuals) else np.zeros(1)
    return not sizes.max() <= SHOCK * np.quantile(sizes, 0.8)


def chances_beyond(levels: Array, residuals: Array) -> Array:
    """Of a residual above each level: as often as they were, and beyond the largest of them by a wary tail."""
    from scipy.stats import genpareto

    ordered, count = np.sort(residuals), max(math.ceil(TAIL * len(residuals)), 1)
    threshold = ordered[max(len(ordered) - count - 1, 0)]
    excesses = ordered[-count:] - threshold + 1e-300
    # By probability-weighted moments.
    mean, weighted = excesses.mean(), np.mean(excesses * (1 - (np.arange(count) + 0.65) / count))
    shape = float(np.clip(2 - mean / (mean - 2 * weighted), *SHAPES))
    wary = shape + TAIL_ERRORS / math.sqrt(count)
    tail = count / len(ordered) * genpareto.sf(levels - threshold, max(wary, 0.0), scale=mean * (1 - max(shape, 0)))
    return np.asarray(np.maximum(1 - np.searchsorted(ordered, levels) / len(ordered), tail * (levels > threshold)))


def convolved(
    margins: Array, weights: Array, drawn: Array, true: Array, shares: Array
) -> tuple[float, Callable[[float], Bounds]]:
    """The probability and its bounds, from a population and the true margins of some, which count by `shares`."""
    residuals, shares = margins[drawn] - true, shares / shares.sum()
    centred = (margins - shares @ margins[drawn]) / (MARGIN_UNIT * margins[drawn].std() or 1.0)
    centred = np.clip(centred, centred[drawn].min(), centred[drawn].max())
    # The surrogate may be off in its level and its slope. Shocks would hide that, so they are cut.
    tame = np.clip(residuals, *np.quantile(residuals, [TAIL / 2, 1 - TAIL / 2]))
    slope = (shares * centred[drawn]) @ tame / ((shares @ centred[drawn] ** 2) or 1.0)
    bias = shares @ tame + slope * centred
    sizes = np.exp(log_size(centred[drawn, None], residuals - bias[drawn], shares * len(shares))[1] * centred)
    levels, standard = (margins - bias) / sizes, (residuals - bias[drawn]) / sizes[drawn]
    order = np.argsort(levels, kind="stable")
    below = np.r_[0, np.cumsum(weights[order])]
    hits = shares * below[np.searchsorted(levels[order], standard)]

    # One more residual from the tail, as large as those that would make most of the failures.
    beyond = chances_beyond(levels[order], standard)
    parts = -np.diff(np.r_[beyond, 0]) * below[1:]
    unseen = min(float(parts @ below[1:] / max(parts.sum(), 1e-300) * (shares @ shares)), float(parts.sum()))
    error = math.sqrt(float(np.sum((weights[order] * beyond) ** 2)))

    def bounds(risk: float) -> Bounds:
        (low, high), pf, own = weighted_bounds(hits, unseen, risk), float(hits.sum()), beta_of(risk) * error
        high = min(pf + math.hypot(high - pf, own), 1.0)
        return Bounds(max(pf - math.hypot(pf - low, own), 0.0), high, high)

    return min(float(hits.sum()), 1.0), bounds
