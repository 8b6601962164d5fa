"""Kriging over the whole span of some runs, in coordinates that the runs themselves suggest."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from . import kriging
from .kriging import Kriging
from .warping import Warping

KNEE = 50  # an input's least size, over that below which its logarithm gives way to a line
CLEAR_OF_ZERO = 4  # standard deviations; or else skewed by more than SKEWED, for a logarithm to be natural
SKEWED = 0.5
FIRST_STAGE = 32  # runs; fewer would drop a transform by chance


def warpings_of(x: Array) -> list[Warping]:
    """Plain; with the logarithm of each input that keeps its sign; and of only those that keep clear of zero.

    An input's scale is its standard deviation, since a response may well bend within the span of the runs.
    """
    centre, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 0)
    scales = np.where(spread > 0, spread, np.maximum(np.abs(centre), 1))
    is_signed = (x * np.sign(centre) > 0).all(axis=0) & (spread > 0)
    skewness = np.sign(centre) * np.mean(((x - centre) / scales) ** 3, axis=0)
    is_natural = (np.abs(centre) > CLEAR_OF_ZERO * spread) | (skewness > SKEWED)
    return Warping(centre, scales, np.where(is_signed, np.abs(x).min(axis=0) / KNEE, 0)).choices(is_natural)


def scattered(x: Array, count: int) -> Array:
    """The places of so many points, each as far as can be from those before it. Repeated points come last."""
    t = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    chosen, gaps = [int(np.argmin((t**2).sum(axis=1)))], np.full(len(x), np.inf)
    while len(chosen) < min(count, len(x)):
        gaps = np.minimum(gaps, ((t - t[chosen[-1]]) ** 2).sum(axis=1))
        gaps[chosen[-1]] = -1
        chosen.append(int(np.argmax(gaps)))
    return np.array(chosen)


def fit_spanning(x: Array, y: Array, count: int, noise: Array | None = None) -> Kriging:
    """To the first `count` runs, of one response or the elements of one array, in coordinates that suit all runs.

    The runs are taken in by doubling, so that the transforms which have no chance are dropped while fits are quick.
    """
    fitted = replace(kriging.prior(warpings_of(x), [""] * y.shape[1]), noise=noise)
    ends = [count]
    while ends[0] >= 2 * FIRST_STAGE:
        ends.insert(0, ends[0] // 2)
    for start, end in zip([0, *ends], ends):
        fitted = fitted.fit(x[start:end], y[start:end])
    return fitted
