"""Failure regions that no slope leads to, as beyond a gap: wide samples find them, and Markov chains settle there."""

import numpy as np

from ..arrays import Array, Margins
from .sampling import SCOUTS, WIDE_SEARCH, Mixture, cluster_count, clusters
from .subset import FIRST_STRIDE, Chains

SAMPLES = 5 * SCOUTS
CHAINS, STEPS = 200, 80  # each step takes a wide sample about 3 % nearer to the origin
UNCOVERED = 1_000  # times the probability. A failure near a centre weighs some 20 times it, or 200 in a corner.
KEPT_SHARE = 4  # against one for each addition, so that the density keeps half its samples
ADDITIONS = 3  # of clusters, each for the samples that those before left uncovered


def wide_samples(margin: Margins, dimension: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """With their margins."""
    u = WIDE_SEARCH * rng.standard_normal((SAMPLES, dimension))
    return u, margin(u)


def settled(margin: Margins, u: Array, margins: Array, level: float, rng: np.random.Generator) -> Array:
    """Samples from the likeliest part of each region below the level that these points reach. None may."""
    inside = np.flatnonzero(margins < level)
    if not len(inside):
        return u[inside]
    seeds = np.resize(inside, CHAINS)
    chains = Chains(u[seeds], margins[seeds], FIRST_STRIDE)
    for _ in range(STEPS):
        chains = chains.moved(margin, level, rng)
    return chains.u


def failures_anywhere(margin: Margins, dimension: int, rng: np.random.Generator) -> Array:
    return settled(margin, *wide_samples(margin, dimension, rng), 0.0, rng)


def covering_also(density: Mixture, probability: float, failures: Array, rng: np.random.Generator) -> Mixture:
    """With more centres, about those failures that it would seldom draw."""
    for _ in range(ADDITIONS):
        uncovered = failures[density.weights(failures) > UNCOVERED * probability]
        if not len(uncovered):
            break
        centres, _ = clusters(uncovered, cluster_count(failures.shape[1]), rng)
        density = Mixture.joined([density, Mixture.about(centres)], [KEPT_SHARE, 1])
    return density
