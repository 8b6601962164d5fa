"""The failure regions of several margins, with a subset simulation for each.

A single simulation of their least keeps only a few regions, and is led by whichever margin looks lowest on the way.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array, Margins
from ..probability.normal import FARTHEST, beta_of, pf_of
from .sampling import SCOUTS, SHARE_POWER, Mixture, Regions, centres_of, cluster_count, clusters
from .subset import Subset, subset_simulation
from .wide import settled, wide_samples

DEEPER = 4  # the margins that are not followed as far as failure add up to this many times less than the floor
ALIKE = 0.4  # of their scatter, by which two margins may differ at worst. Planes then lie within 7 degrees.
LOW = 0.05  # the quantile of wide samples that lies at about an index of 4


def _beyond_plateau(
    margin: Margins, dimension: int, plateau: float, threshold: float, rng: np.random.Generator
) -> Subset | None:
    """For a margin that is constant until a gap closes, say. None if it is so everywhere."""
    u, margins = wide_samples(margin, dimension, rng)
    level = threshold if (margins < threshold).any() else plateau
    points = settled(margin, u, margins, level, rng)
    if not len(points):
        return None
    samples, weights, _ = Mixture.about(clusters(points, cluster_count(dimension), rng)[0]).draw(SCOUTS, rng)
    probability = max(float(np.mean(weights * (margin(samples) < level))), pf_of(FARTHEST))
    return Subset(points, level, probability, np.inf, len(u), ((plateau, min(10 * probability, 0.5)),))


def simulated(
    margin: Margins, dimension: int, size: int, floor: float, rng: np.random.Generator, threshold: float
) -> Subset | None:
    """A subset simulation that a plateau about the means does not stop. None if the margin never varies."""
    subset = subset_simulation(margin, dimension, size, rng, threshold, floor)
    if subset.probability or subset.passed:
        return subset
    return _beyond_plateau(margin, dimension, subset.level, threshold, rng)


def _unit(subset: Subset) -> float:
    """From the last level that lies at least one whole step above the end."""
    above = [(level, p) for level, p in subset.passed if p > 3 * subset.probability and level > subset.level]
    if not above:
        return np.nan
    level, probability = above[-1]
    return (level - subset.level) / (beta_of(subset.probability) - beta_of(probability))


def stand_ins(margins: Array) -> tuple[Array, Array]:
    """From margins by row and wide sample: for each row, one that is no safer and moves alike at every sample.

    Also the ratio of their scatters. A row that is constant or unknown somewhere stands for itself.
    """
    with np.errstate(invalid="ignore"):
        means, stds = margins.mean(axis=1), margins.std(axis=1)
    varied, found = np.flatnonzero(np.isfinite(stds) & (stds > 0)), np.arange(len(margins))
    shapes = (margins[varied] - means[varied, None]) / stds[varied, None]
    kept: list[int] = []
    for i in np.argsort(np.quantile(margins[varied], LOW, axis=1) / stds[varied], kind="stable"):
        likest = kept[int(np.argmax(shapes[kept] @ shapes[i]))] if kept else None
        if likest is not None and np.abs(shapes[likest] - shapes[i]).max() < ALIKE:
            found[varied[i]] = varied[likest]
        else:
            kept.append(i)
    return found, np.where(found == np.arange(len(found)), 1.0, stds / np.where(stds[found] > 0, stds[found], 1))


def regions_of_each(
    margins: Mapping[int, Margins], dimension: int, size: int, floor: float, rng: np.random.Generator, threshold: float
) -> Regions | None:
    """With `size` samples for each level of each margin. None if no margin varies."""
    if np.isfinite(threshold):
        floor /= DEEPER * len(margins)
    centres: list[Array] = []
    weights, units, subsets = [], {}, []
    for row, margin in margins.items():
        subset = simulated(margin, dimension, size, floor, rng, threshold)
        if not subset:
            continue
        if np.isfinite(unit := _unit(subset)) and unit > 0:
            units[row] = unit
        own, shares = centres_of(margin, subset.points, cluster_count(dimension), rng)
        centres.append(own)
        weights.append(max(subset.probability, floor) ** SHARE_POWER * shares / shares.sum())
        subsets.append(subset)
    if not subsets:
        return None
    failing = [subset for subset in subsets if subset.level <= threshold]
    probability = min(sum(subset.probability for subset in failing or subsets), 1.0)
    return Regions(Mixture.merged(np.vstack(centres), np.concatenate(weights)), probability, bool(failing), units)
