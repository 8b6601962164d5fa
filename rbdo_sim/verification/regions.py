"""Where an event fails: an importance density over all its regions.

One subset simulation keeps only a few regions, and is led by whichever margin looks lowest on the way. So each element
and case of an event gets a simulation of its own. A margin over a random array may hide as many regions, as the largest
of its elements does, and those are sought from every axis.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array, Margins
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..problem import FailureEvent, Probability, Quantile, SystemProbability
from ..reliability.multistart import common_point, tangents_from
from ..reliability.sampling import CLUSTERS, SCOUTS, Mixture, clusters, importance_density
from ..reliability.subset import Subset, subset_simulation
from .events import Events
from .worst_case import WorstOf

DEEPER = 4  # the rows that are not followed as far as failure add up to this many times less than the floor
MANY_ROWS = 50  # beyond which each gets half the samples
CLUSTER_DIMENSIONS = 80  # clusters times dimensions; with more, the noise in their centres costs more than they gain
SAME_REGION = 0.5  # centres this near give nearly the same samples
SHARE_POWER = 0.75  # of a region's probability. One is best if they are known, and small ones are the least sure.
STARTS = 50  # of searches at random, and again in the regions already found
NEAR_ORIGIN = 0.1  # a start that is off any kink or symmetry at the means
DRAWS = 3_000  # of cut sets or of starts, where there are many regions
MOST_REGIONS = 500  # each adds to the work of weighing every sample
MOST_GRADIENTS = 100_000  # their components, for those starts
SELDOM = 0.02  # a component is drawn as failed no more often, so that most sets are minimal
FAINT = 1e-3  # the regions that are left out add up to this share of the likeliest
WIDE = 2.5  # the width of the samples that look for the edge of a plateau; it reaches an index of 7


class Regions(NamedTuple):
    """`units` are a row's change of margin for a unit of its index, near failure, where that was measured."""

    density: Mixture
    probability: float  # roughly, of what the density is aimed at
    fails: bool  # whether that is failure, or only the lowest margins
    units: Mapping[int, float]
    points: Array | None = None  # a fair sample of them all, where one simulation has given one

    def typical_weight(self, density: Mixture) -> float:
        """Of a failure that is drawn from a density. It is large if that leaves regions out, before any is drawn."""
        return 0.0 if self.points is None else float(density.weights(self.points).mean())


def _row_margin(events: Events, event: FailureEvent, row: int) -> Margins:
    alone: FailureEvent = replace(event, rows=(row,)) if isinstance(event, Quantile) else Probability("", (row,), 0.0)
    place = events.place.of_row(row) if isinstance(events.place, WorstOf) else events.place
    return replace(events, place=place).margin_of(alone)


def _beyond_plateau(
    margin: Margins, dimension: int, plateau: float, threshold: float, rng: np.random.Generator
) -> Subset | None:
    """For a margin that is constant until a gap closes, say. None if it is so everywhere."""
    u = WIDE * rng.standard_normal((5 * SCOUTS, dimension))
    margins = margin(u)
    lower = np.flatnonzero(margins < plateau)
    if not len(lower):
        return None
    level = threshold if (margins < threshold).any() else float(np.median(margins[lower]))
    inside = u[margins <= level]
    # The coordinates that these points share have led there. The others are wide only because the samples were.
    is_shared = np.abs(inside.mean(axis=0)) > WIDE
    points = np.where(is_shared, inside, inside / WIDE)
    probability = pf_of(float(np.linalg.norm(np.abs(inside[:, is_shared]).min(axis=0))))
    return Subset(points, level, probability, np.inf, len(u), ((plateau, min(10 * probability, 0.5)),))


def _unit(subset: Subset) -> float:
    """From the last level that lies at least one whole step above the end."""
    above = [(level, p) for level, p in subset.passed if p > 3 * subset.probability and level > subset.level]
    if not above:
        return np.nan
    level, probability = above[-1]
    return (level - subset.level) / (beta_of(subset.probability) - beta_of(probability))


def _merged(centres: Sequence[Array], weights: Sequence[float]) -> tuple[Array, Array]:
    """The centres and weights, with each centre joined to a weightier one of the same region."""
    kept = np.zeros((0, len(centres[0])))
    sums: list[float] = []
    for i in np.argsort(weights, kind="stable")[::-1]:
        gaps = np.linalg.norm(kept - centres[i], axis=1)
        if gaps.min(initial=np.inf) < SAME_REGION:
            sums[int(np.argmin(gaps))] += weights[i]
        else:
            kept, sums = np.vstack([kept, centres[i]]), [*sums, weights[i]]
    return kept, np.array(sums)


def _by_row(
    events: Events, event: FailureEvent, floor: float, rng: np.random.Generator, threshold: float
) -> Regions | None:
    """None if no row varies."""
    dimension, size = events.dimension, SCOUTS // 2 if len(event.rows) > MANY_ROWS else SCOUTS
    if np.isfinite(threshold):
        floor /= DEEPER * len(event.rows)
    centres, weights, units, subsets = [], [], {}, []
    for row in event.rows:
        margin = _row_margin(events, event, row)
        subset: Subset | None = subset_simulation(margin, dimension, size, rng, threshold, floor)
        if subset and not subset.probability and not subset.passed:
            subset = _beyond_plateau(margin, dimension, subset.level, threshold, rng)
        if not subset:
            continue
        if np.isfinite(unit := _unit(subset)) and unit > 0:
            units[row] = unit
        own, sizes = clusters(subset.points, int(np.clip(CLUSTER_DIMENSIONS // dimension, 2, CLUSTERS)), rng)
        shares = np.ones(len(own)) if sizes is None else np.sqrt(sizes)
        centres += list(own)
        weights += list(max(subset.probability, floor) ** SHARE_POWER * shares / shares.sum())
        subsets.append(subset)
    if not subsets:
        return None
    failing = [subset for subset in subsets if subset.level <= threshold]
    probability = min(sum(subset.probability for subset in failing or subsets), 1.0)
    return Regions(Mixture.about(*_merged(centres, weights)), probability, bool(failing), units)


def _has_cut_sets(event: FailureEvent) -> bool:
    return isinstance(event, SystemProbability) and not event.event.is_series


def _by_subsets(
    events: Events, event: FailureEvent, floor: float, rng: np.random.Generator, threshold: float
) -> Regions:
    is_long_system = isinstance(event, SystemProbability) and len(event.rows) > CLUSTERS
    has_parts = len(event.rows) > 1 and (is_long_system or not events.parts.isdisjoint(event.rows))
    by_row = _by_row(events, event, floor, rng, threshold) if has_parts else None
    if by_row and not _has_cut_sets(event):
        return by_row
    units = by_row.units if by_row else {}
    whole = replace(events, units={**events.units, **units})
    density, subset = importance_density(whole.margin_of(event), events.dimension, floor, rng, threshold)
    if by_row and isinstance(event, SystemProbability):
        density = Mixture.joined([density, _about_cut_sets(events, event, rng) or by_row.density], [1, 3])
    return Regions(density, subset.probability, subset.level <= threshold, units, subset.points)


def _about_cut_sets(events: Events, event: SystemProbability, rng: np.random.Generator) -> Mixture | None:
    """Where components must fail together there is a region for each set of them. None if no set can fail."""
    normals, indices = np.zeros((len(event.rows), events.dimension)), np.full(len(event.rows), FARTHEST)
    start = NEAR_ORIGIN * rng.standard_normal((1, events.dimension))
    for i, row in enumerate(event.rows):
        found = tangents_from(_row_margin(events, event, row), start, max(beta_of(event.target) / np.sqrt(2), 1))
        if len(found.normals):
            normals[i], indices[i] = found.normals[0], min(found.indices(0)[0], FARTHEST)
    sets = event.event.cut_sets(np.minimum(ndtr(-indices), SELDOM), DRAWS, rng)
    points = (common_point(normals[some], indices[some]) for some in sets if some.any())
    if not len(centres := np.array([point for point in points if point is not None])):
        return None
    distances = np.minimum(np.linalg.norm(centres, axis=1), 2 * FARTHEST)
    nearest = np.argsort(distances, kind="stable")[:MOST_REGIONS]
    return Mixture.about(*_merged(list(centres[nearest]), list(ndtr(-distances[nearest]) ** SHARE_POWER)))


def _with_searches(
    found: Regions, margin: Margins, floor: float, rng: np.random.Generator, threshold: float
) -> Regions:
    """With the regions about the design points that searches from all sides end at."""
    dimension = found.density.centres.shape[1]
    radius = max(beta_of(max(found.probability, floor) / dimension), 1.0)
    axes, anywhere = radius * np.eye(dimension), WIDE * rng.standard_normal((STARTS, dimension))
    starts = np.vstack([axes, -axes, anywhere, found.density.draw(STARTS, rng)[0]])
    tangents = tangents_from(margin, starts, radius)
    if len(tangents.normals) > max(2 * dimension, STARTS):  # more than the axes explain, as of pairs of elements
        more = WIDE * rng.standard_normal((min(DRAWS, MOST_GRADIENTS // dimension), dimension))
        tangents = tangents_from(margin, np.vstack([starts, more]), radius)
    if not len(tangents.normals):
        return found
    at_threshold = float(ndtr(-tangents.indices(threshold)).sum())
    fails = found.fails or at_threshold >= floor
    # Short of the threshold, the level at which the likeliest lies at the radius.
    level = threshold if fails else float(tangents.margins.min())
    indices = np.clip(tangents.indices(level), 0, FARTHEST)
    chances = ndtr(-indices)
    kept = np.argsort(-chances, kind="stable")[: max(MOST_REGIONS, 2 * dimension)]
    kept = kept[chances[kept] > FAINT * chances.max() / len(chances)]
    searched = Mixture.about(indices[kept, None] * tangents.normals[kept], chances[kept] ** SHARE_POWER)
    density, probability = Mixture.joined([found.density, searched], [1, 1]), max(found.probability, at_threshold)
    return found._replace(density=density, probability=min(probability, 1.0), fails=fails)


def regions(
    events: Events, event: FailureEvent, floor: float, rng: np.random.Generator, threshold: float = 0.0
) -> Regions:
    """Those with a margin below `threshold`, widened until their probability is `floor`."""
    found = _by_subsets(events, event, floor, rng, threshold)
    is_over_array = not events.over_arrays.isdisjoint(event.rows)
    if not (is_over_array or _has_cut_sets(event)):
        return found
    margin = replace(events, units={**events.units, **found.units}).margin_of(event)
    if not _has_cut_sets(event):
        found = _with_searches(found, margin, floor, rng, threshold)
    # The samples that the density was fitted to cannot show what it leaves out.
    return found._replace(points=subset_simulation(margin, events.dimension, SCOUTS, rng, threshold, floor).points)
