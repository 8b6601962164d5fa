"""Means and standard deviations on the true model, with a surrogate as the control variate if there is one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Array
from ..probability.space import Space
from .events import Sampler

FEWEST_RUNS, MOST_RUNS, MOST_NOISY_RUNS = 60, 200, 1_000  # the first meet a region of 5 % nineteen times in twenty
BATCHES, BATCH, MOST_BATCHES = 64, 2**12, 1_024  # of a cheap model's samples
RESAMPLES = 2_000  # of the bootstrap
SCRAMBLES, SCRAMBLED = 16, 2**13  # sets of quasi-random points for a surrogate's own moments, and their size
UNSEEN = 2.0  # times the largest error seen, which keeps 95 % for the mean of a kink that the surrogate lacks
POOL = 2**15  # samples of a surrogate, among which the runs are drawn
LARGEST_SHARE = 0.4  # of a variance, that one of its sets of samples may hold
WIDENING = 4.0  # the wide samples have a variance of 1 + this over their dimension to the power 0.75


def quasi_random(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """Standard normal points. `count` is a power of two."""
    from scipy.stats import qmc

    return np.asarray(special.ndtri(np.clip(qmc.Sobol(dimension, rng=rng).random(count), 1e-12, 1 - 1e-12)))


def reaching_out(u: Array, space: Space, design: Array) -> tuple[Array, Array]:
    """With the second half of these points moved outward, where a variance is decided; and their weights.

    Any coordinates after the space's own are a model's noise.
    """
    dimension = u.shape[1]
    variance = 1 + WIDENING / max(dimension, 1) ** 0.75
    u = u * np.where(np.arange(len(u)) < len(u) / 2, 1.0, math.sqrt(variance))[:, None]
    ratios = np.exp((u**2).sum(axis=1) * (1 - 1 / variance) / 2 - dimension * math.log(variance) / 2)
    u[:, : space.dimension] = space.with_finite_moments(design, u[:, : space.dimension])
    return u, 2 / (1 + ratios)


def telling_samples(
    surrogate: Sampler, space: Space, design: Array, rows: Sequence[int], count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points worth a run, and their weights, at most three.

    A third follow the distribution. The others follow each point's share in the variance of the predictions, and in
    that of the input which it takes farthest: a surrogate that falls short in a tail does not point there itself.
    """
    u, weights = reaching_out(rng.standard_normal((POOL, space.dimension)), space, design)
    chances = weights / weights.sum()
    for values in (surrogate.sample(design, u, rows), space.points(design, u).T[space.uncertain]):
        means, stds = weighted_moments(values, weights)
        squares = np.nan_to_num(((values - means[:, None]) / np.where(stds > 0, stds, 1)[:, None]) ** 2)
        shares = weights * (squares.max(axis=0, initial=0) + 1e-9)
        chances = chances + shares / shares.sum()
    drawn = rng.choice(POOL, count, p=chances / 3)
    return u[drawn], (3 * weights / weights.sum() / chances)[drawn]


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Of each row, over its finite values."""
    weights = weights * np.isfinite(values)
    values, weights = np.where(weights > 0, values, 0), weights / weights.sum(axis=1, keepdims=True)
    means = (weights * values).sum(axis=1)
    return means, np.sqrt((weights * (values - means[:, None]) ** 2).sum(axis=1))


def _sums(values: Array, weights: Array, centres: Array) -> Array:
    """By sample, power and row: the weighted powers from zero to two of the distance from the centres."""
    gaps = (values - centres[:, None]).T
    return np.asarray(weights[:, None, None] * np.stack([np.ones_like(gaps), gaps, gaps**2], axis=1))


@dataclass(frozen=True)
class Moments:
    """The samples of some `rows` so far. A unit is a true run less its prediction, or a batch of cheap samples.

    `units` and `guide` hold the powers of `_sums`, the latter for each set of samples of the surrogate.
    """

    truth: Sampler
    surrogate: Sampler | None
    space: Space
    design: Array
    rows: Sequence[int]
    centres: Array
    guide: Array
    units: Array
    samples: int = 0
    failed: int = 0
    failed_weight: float = 0.0

    @classmethod
    def begun(
        cls,
        truth: Sampler,
        surrogate: Sampler | None,
        space: Space,
        design: Array,
        rows: Sequence[int],
        rng: np.random.Generator,
    ) -> "Moments":
        """It costs no expensive run."""
        free, sets = surrogate or truth, []
        pilot, weights = reaching_out(quasi_random(space.dimension, SCRAMBLED // 8, rng), space, design)
        centres = weighted_moments(free.sample(design, pilot, rows), weights)[0]
        for _ in range(SCRAMBLES if surrogate else 0):
            u, weights = reaching_out(quasi_random(space.dimension, SCRAMBLED, rng), space, design)
            values = free.sample(design, u, rows)
            is_finite = np.isfinite(values).all(axis=0)
            sums = _sums(values[:, is_finite], weights[is_finite], centres).sum(axis=0)
            sets.append(sums / sums[0])
        empty = np.zeros((0, 3, len(rows)))
        return cls(truth, surrogate, space, design, rows, centres, np.array(sets) if sets else empty, empty)

    def with_units(self, count: int, size: int, rng: np.random.Generator) -> "Moments":
        """With so many more, of `size` fresh samples each. Those that fail are counted, and left out."""
        found, failed, lost = [], 0, 0.0
        for together in [count] if size == 1 else [size] * count:
            if self.surrogate:
                u, weights = telling_samples(self.surrogate, self.space, self.design, self.rows, together, rng)
            else:
                u, weights = reaching_out(
                    rng.standard_normal((together, self.space.dimension)), self.space, self.design
                )
            sums = _sums(self.truth.sample(self.design, u, self.rows), weights, self.centres)
            if self.surrogate:
                sums[:, 1:] -= _sums(self.surrogate.sample(self.design, u, self.rows), weights, self.centres)[:, 1:]
            works = np.isfinite(sums).all(axis=(1, 2))
            failed, lost = failed + int((~works).sum()), lost + float(weights[~works].sum())
            found.append(sums[works] if size == 1 else sums[works].sum(axis=0, keepdims=True) / size)
        return replace(
            self,
            units=np.concatenate([self.units, *found]),
            samples=self.samples + count * size,
            failed=self.failed + failed,
            failed_weight=self.failed_weight + lost,
        )

    @property
    def heavy_rows(self) -> list[int]:
        """Those whose variance comes so much from a few samples that more would only raise it."""
        seconds = (self.guide if self.surrogate else self.units)[:, 2]
        is_heavy = ~(seconds.max(axis=0) <= LARGEST_SHARE * seconds.sum(axis=0))
        return [row for row, heavy in zip(self.rows, is_heavy) if heavy]

    def _moments(self, units: Array, guide: Array) -> tuple[Array, Array]:
        """By row and variant, from the means of the units and of the guide's sets."""
        first, second = (units[:, power] / units[:, 0] + guide[:, power] for power in (1, 2))
        return (self.centres + first).T, np.sqrt(np.maximum(second - first**2, 0)).T

    def estimate(self) -> tuple[Array, Array]:
        """The means and the standard deviations, by row."""
        guide = self.guide.mean(axis=0) if len(self.guide) else 0 * self.units[0]
        means, stds = self._moments(self.units.mean(axis=0)[None], guide[None])
        return means[:, 0], stds[:, 0]

    def resampled(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The same for each resample. The errors of a surrogate are mostly small and seldom large, so each resample
        is also given a chance of the largest again, on either side: as many runs may well have missed its like.
        """

        def means_of(parts: Array) -> Array:
            shares = rng.dirichlet(np.ones(len(parts)), RESAMPLES)
            return np.asarray(np.tensordot(shares, parts, 1))

        units = means_of(self.units)
        if self.surrogate:
            largest = np.abs(self.units - self.units.mean(axis=0)).max(axis=0) * [[0], [1], [1]]
            units += rng.laplace(scale=UNSEEN, size=(RESAMPLES, 1, 1)) * largest / len(self.units)
        return self._moments(units, means_of(self.guide) if len(self.guide) else 0 * units)
