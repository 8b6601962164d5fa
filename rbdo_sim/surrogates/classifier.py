"""A classifier for runs that only pass or fail: the union of a few regions, each bounded by a quadric.

Each region is a probit regression in the coordinates in which power laws are planes. A run that passes lies outside all
of them, and one that fails inside any, so a region may leave a failure to the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..reliability.sampling import clusters
from .halfspace import OUTLIERS, Probit, probit

BEND_PRIOR, OFFSET_PRIOR = 0.25, 1.0  # beside weights of about one; a sum of two power laws bends by an eighth
MOST_COUPLED = 12  # inputs, beyond which the products of two are left out
SOFTNESS = 0.015  # in indices: how far on the wrong side a run may lie
BLURS = np.geomspace(0.03, 3, 9)  # the same in noise. The length of the coefficients fills the gaps.
REMAINDER = 0.1  # of the cube of the distance from the design, which a quadric leaves out
UNFORESEEN = 0.004  # a failure that the other runs make less likely than this begins a region
SPLIT_GAIN = 3.0  # in the log probability of the runs that are left out, which a further region must bring
MOST_REGIONS = 8
WEAKEST = 0.15  # the share of the runs that pass with a size which counts as small
TURNS = 2  # of fitting each region to the failures that the others leave


def _features(t: Array) -> Array:
    count = t.shape[1]
    first, second = np.triu_indices(count) if count <= MOST_COUPLED else np.diag_indices(count)
    return np.column_stack([t, t[:, first] * t[:, second], -np.ones(len(t))])


class Frame(NamedTuple):
    """A design's `centre` in the coordinates, their standard deviations there, and a mask of the design's own."""

    centre: Array
    stds: Array
    is_design: Array


@dataclass(frozen=True, eq=False)
class Region:
    """`slope` is the rise of its regression over a unit of the index, with what is not yet known of that.

    `blur` is the standard deviation of the boundary from one run to the next, in indices.
    """

    centre: Array
    belief: Probit
    slope: float
    blur: float

    def depth(self, t: Array) -> Array:
        """How far inside each point is, roughly in units of the index."""
        return np.asarray(_features(t - self.centre) @ self.belief.mean / self.slope)

    def std(self, t: Array) -> Array:
        features = _features(t - self.centre)
        return np.asarray(
            np.sqrt(np.maximum(((features @ self.belief.covariance) * features).sum(axis=1), 0)) / self.slope
        )

    def chance(self, t: Array) -> Array:
        """Of being inside."""
        return np.asarray(ndtr(self.depth(t) / np.hypot(self.std(t), self.blur)))


class _Data:
    def __init__(self, t: Array, fails: Array, frame: Frame, blur: float) -> None:
        self.t, self.fails, self.frame, self._blur, count = t, fails, frame, blur, t.shape[1]
        self._signed = _features(t - frame.centre) * np.where(fails, 1.0, -1.0)[:, None]
        self._prior = np.r_[np.ones(count), np.full(self._signed.shape[1] - count - 1, BEND_PRIOR), OFFSET_PRIOR]
        self._remainder = REMAINDER * np.linalg.norm((t - frame.centre)[:, frame.is_design], axis=1) ** 3
        self.usual_slope = float(np.linalg.norm(frame.stds))

    def region(self, others: Array, slope: float) -> tuple[Region, Array]:
        """Given each run's chance of being in other regions. Also its chance of being in this one, if left out."""
        outliers = OUTLIERS + self.fails * others / np.maximum(1 - others, OUTLIERS**2)
        belief = probit(self._signed, np.hypot(self._blur * slope, self._remainder), self._prior, outliers)
        count, stds = len(self.frame.stds), self.frame.stds
        squares = belief.mean[:count] ** 2 + np.abs(np.diag(belief.covariance))[:count]
        found = max(float(np.sqrt(squares @ stds**2)), 1e-6 * self.usual_slope)
        region = Region(
            self.frame.centre, belief, found, self._blur * slope / found if self._blur > SOFTNESS else SOFTNESS
        )
        return region, np.where(self.fails, belief.left_out, 1 - belief.left_out)


class _Union(NamedTuple):
    """`left_out` is, by region and run, the chance of being inside as the other runs have it."""

    regions: list[Region]
    left_out: Array

    @property
    def chances(self) -> Array:
        return np.asarray(1 - np.prod(1 - self.left_out, axis=0))

    def score(self, fails: Array) -> float:
        return float(np.log(np.where(fails, self.chances, 1 - self.chances) + OUTLIERS).sum())


def _fitted(data: _Data, chances: Array, slopes: Sequence[float]) -> _Union:
    """From first guesses, by region and run, of which holds which failure."""
    chances, slopes, regions, left_out = chances.copy(), list(slopes), {}, np.zeros(chances.shape)
    for i in list(range(len(chances))) * (TURNS if len(chances) > 1 else 1):
        others = 1 - np.prod(1 - np.delete(chances, i, axis=0), axis=0)
        regions[i], left_out[i] = data.region(others, slopes[i])
        chances[i], slopes[i] = regions[i].chance(data.t), regions[i].slope
    return _Union(list(regions.values()), left_out)


def _refitted(data: _Data, regions: Sequence[Region], *more: Array) -> _Union:
    """With further regions, each for a mask of failures."""
    chances = np.array([*(region.chance(data.t) * ~np.any(more, axis=0) for region in regions), *more], float)
    slopes = [region.slope for region in regions]
    return _fitted(data, chances, [*slopes, *[min(slopes, default=data.usual_slope)] * len(more)])


def _without_idle(data: _Data, union: _Union) -> _Union:
    """A region stays if it holds a failure that no other does."""
    inside = np.array([region.depth(data.t[data.fails]) > 0 for region in union.regions])
    kept = list(range(len(inside)))
    for i in np.argsort(inside.sum(axis=1), kind="stable").tolist():
        if not (inside[i] & (inside[kept].sum(axis=0) == 1)).any():
            kept.remove(i)
    return _Union([union.regions[i] for i in kept], union.left_out[kept])


def _split(data: _Data, union: _Union, i: int, rng: np.random.Generator) -> _Union:
    """With one region in two, by the ways in which it slopes at its failures. A quadric can mimic two planes."""
    region, others = union.regions[i], union.regions[:i] + union.regions[i + 1 :]
    own = np.flatnonzero(data.fails & (np.argmax([one.depth(data.t) for one in union.regions], axis=0) == i))
    if len(own) <= data.t.shape[1]:
        return union
    steps = 1e-4 * np.eye(data.t.shape[1])
    normals = np.column_stack([region.depth(data.t[own] + step) - region.depth(data.t[own]) for step in steps])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    centres, _ = clusters(normals, 2, rng)
    sides = np.argmax(normals @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)
    halves = (np.isin(np.arange(len(data.t)), own[sides == side]) for side in (0, 1))
    return _refitted(data, others, *halves)


def _weakest_links(data: _Data, union: _Union) -> list[Array]:
    """For each design variable, the failures in which it is at its weakest. A member often fails by its size alone."""
    sizes, passes = data.t[:, data.frame.is_design], ~data.fails
    if sizes.shape[1] < 2 or not passes.any():
        return []
    below = (data.fails & (size < np.quantile(size[passes], WEAKEST)) for size in sizes.T)
    return [own for own in below if own.sum() > 1]


def classify_in_noise(t: Array, fails: Array, frame: Frame) -> list[Region]:
    """One region, with the blur that explains the runs best. In noise, no single failure speaks of another."""
    unions = [_refitted(_Data(t, fails, frame, blur), [], fails) for blur in BLURS]
    return max(unions, key=lambda union: union.score(fails)).regions


def classify(
    t: Array, fails: Array, frame: Frame, last: Sequence[Region], may_split: bool, rng: np.random.Generator
) -> list[Region]:
    """The regions that hold the failures, starting from the `last` that were fitted."""
    data = _Data(t, fails, frame, SOFTNESS)
    union = _refitted(data, last) if last else _refitted(data, [], fails)
    unforeseen = fails & (union.chances < UNFORESEEN)
    if unforeseen.any() and len(union.regions) < MOST_REGIONS:
        union = _refitted(data, union.regions, np.arange(len(t)) == np.flatnonzero(unforeseen)[-1])
    union = _without_idle(data, union)
    if may_split and 0 < len(union.regions) < MOST_REGIONS:
        splits = [_split(data, union, i, rng) for i in range(len(union.regions))]
        splits += [_refitted(data, union.regions, own) for own in _weakest_links(data, union)]
        best = max((_without_idle(data, one) for one in splits), key=lambda one: one.score(fails))
        if best.score(fails) > union.score(fails) + SPLIT_GAIN:
            union = best
    return union.regions
