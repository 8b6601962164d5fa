"""Importance densities in standard normal space."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Margins
from .subset import Subset, subset_simulation

# The shares of a mixture. The first is plain Monte Carlo, so no weight exceeds 1 / PLAIN and no region is left out.
PLAIN, WIDE, SHORT, AIMED = 0.1, 0.1, 0.15, 0.65
CLUSTERS = 8
CLUSTER_DIMENSIONS = 80  # clusters times dimensions; with more, the noise in their centres costs more than they gain
SCOUTS = 2_000  # for each level of the search for failure regions
SAME_REGION = 0.5  # centres this near give nearly the same samples
SHARE_POWER = 0.75  # of a region's probability. One is best if they are known, and small ones are the least sure.
MOST_REGIONS = 2_000  # each adds to the work of weighing every sample
STEP = 1e-3  # of a difference, in standard deviations
BLOCK = 2_000_000  # coordinates at a time
IN_CACHE = 2**16  # numbers that the processor's cache holds
NOISY_CENTRES = 20  # dimensions, beyond which the noise in a cluster's centre doubles the variance of the weights
ALIGNED = 3  # the share of a centre that is turned onto the gradient, against one for the centre as it was found
WIDE_SEARCH = 2.5  # the width of samples that look for a region anywhere; it reaches an index of 7


def leaders(points: Array, distance: float) -> Array:
    """For each point the nearest earlier leader within this distance. One that has none leads, and gets itself."""
    squares, found = (points**2).sum(axis=1), np.arange(len(points))
    kept: list[int] = []
    for i, point in enumerate(points):
        gaps = squares[kept] - 2 * points[kept] @ point + squares[i]
        if gaps.min(initial=np.inf) < distance**2:
            found[i] = kept[int(np.argmin(gaps))]
        else:
            kept.append(i)
    return found


def gradients_at(margin: Margins, u: Array) -> tuple[Array, Array]:
    """The margins and their gradients, by forward differences."""
    dimension, values = u.shape[1], []
    steps = np.vstack([np.zeros(dimension), STEP * np.eye(dimension)])
    for some in np.array_split(u, min(1 + u.size * dimension // BLOCK, len(u))):
        values.append(margin((some[:, None] + steps).reshape(-1, dimension)).reshape(len(some), -1))
    table = np.vstack(values)
    with np.errstate(invalid="ignore"):
        return table[:, 0], (table[:, 1:] - table[:, :1]) / STEP


def cluster_count(dimension: int) -> int:
    """For the regions of one margin."""
    return int(np.clip(CLUSTER_DIMENSIONS // dimension, 2, CLUSTERS))


def clusters(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """Their centres and sizes. So few points that each is a cluster have no sizes."""
    from scipy.cluster.vq import kmeans2

    distinct = np.unique(points, axis=0)
    if len(distinct) <= count:
        return distinct, None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of an empty cluster, which is dropped below
        centres, labels = kmeans2(points, count, minit="++", rng=rng)
    sizes = np.bincount(labels, minlength=count)
    return centres[sizes > 0], sizes[sizes > 0]


def centres_of(margin: Margins, points: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Of clusters of failures, with their shares. Small clusters get more than theirs, since their size is least sure.

    In many dimensions each centre comes twice: also without its part across the gradient, which is mostly noise.
    """
    centres, sizes = clusters(points, count, rng)
    shares = np.ones(len(centres)) if sizes is None else np.sqrt(sizes)
    if points.shape[1] <= NOISY_CENTRES:
        return centres, shares
    gradients = gradients_at(margin, centres)[1]
    squares = (gradients**2).sum(axis=1, keepdims=True)
    has_slope = np.isfinite(squares) & (squares > 0)
    aligned = gradients * (gradients * centres).sum(axis=1, keepdims=True) / np.where(has_slope, squares, 1)
    return np.vstack([centres, np.where(has_slope, aligned, centres)]), np.r_[shares, ALIGNED * shares]


@dataclass(frozen=True)
class Mixture:
    """Round normal densities, of which the first is the standard normal itself."""

    centres: Array
    widths: Array
    shares: Array

    @classmethod
    def about(cls, centres: Array, shares: Array | None = None) -> "Mixture":
        """At the centres, part of the way out to them, and a wide one that reaches as far in all directions."""
        count, dimension = centres.shape
        shares = np.full(count, 1 / count) if shares is None else shares / shares.sum()
        width = np.sqrt(1 + shares @ (centres**2).sum(axis=1) / max(dimension, 1))
        return cls(
            np.vstack([np.zeros((2, dimension)), 0.6 * centres, centres]),
            np.array([1.0, width, *np.ones(2 * count)]),
            np.concatenate([[PLAIN, WIDE], SHORT * shares, AIMED * shares]),
        )

    @classmethod
    def merged(cls, centres: Array, shares: Array) -> "Mixture":
        """About the centres, each joined to a weightier one of the same region."""
        order = np.argsort(shares, kind="stable")[::-1]
        kept, owners = np.unique(leaders(centres[order], SAME_REGION), return_inverse=True)
        return cls.about(centres[order][kept], np.bincount(owners, shares[order]))

    @classmethod
    def joined(cls, parts: Sequence["Mixture"], weights: Sequence[float]) -> "Mixture":
        shares = np.array(weights) / sum(weights)
        return cls(
            np.vstack([parts[0].centres[:1], *(part.centres[1:] for part in parts)]),
            np.concatenate([[1.0], *(part.widths[1:] for part in parts)]),
            np.concatenate([[PLAIN], *(share * part.shares[1:] for part, share in zip(parts, shares))]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Points, their weights (true density over this one), and which of them are plain Monte Carlo."""
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        u, weights = rng.standard_normal((count, self.centres.shape[1])), np.empty(count)
        size = max(IN_CACHE // max(self.centres.shape), 64)
        for block in (slice(first, first + size) for first in range(0, count, size)):
            u[block] *= self.widths[chosen[block], None]
            u[block] += self.centres[chosen[block]]
            weights[block] = self.weights(u[block])
        return u, weights, chosen == 0

    def weights(self, u: Array) -> Array:
        logs = np.column_stack([u, np.einsum("ij,ij->i", u, u), np.ones(len(u))]) @ self._log_ratios
        return np.asarray(1 / (np.exp(np.minimum(logs, 700, out=logs), out=logs) @ np.ones(len(self.shares))))

    @cached_property
    def _log_ratios(self) -> Array:
        """Of each part's density to the standard normal's: the coefficients of u, of its square and of one."""
        precisions, dimension = self.widths**-2, self.centres.shape[1]
        constant = (
            np.log(self.shares) - dimension * np.log(self.widths) - precisions * (self.centres**2).sum(axis=1) / 2
        )
        return np.vstack([self.centres.T * precisions, (1 - precisions) / 2, constant])


class Regions(NamedTuple):
    """Where an event fails. `units` are a margin's change for a unit of its index, near failure, where measured."""

    density: Mixture
    probability: float  # roughly, of what the density is aimed at
    fails: bool  # whether that is failure, or only the lowest margins
    units: Mapping[int, float]


def importance_density(
    margin: Margins, dimension: int, floor: float, rng: np.random.Generator, level: float = 0.0
) -> tuple[Mixture, Subset]:
    """A density over all regions with a margin below `level`, widened until their probability is `floor`."""
    subset = subset_simulation(margin, dimension, SCOUTS, rng, level, floor)
    return Mixture.about(*centres_of(margin, subset.points, CLUSTERS, rng)), subset


def weighted_quantile(values: Array, weights: Array, probability: float) -> float:
    """The value below which the weights sum to the probability."""
    order = np.argsort(values)
    return float(values[order[min(int(np.searchsorted(np.cumsum(weights[order]), probability)), len(values) - 1)]])
