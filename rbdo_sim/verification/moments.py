"""Means and standard deviations on the true model, with a surrogate as the control variate if there is one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Array
from .events import Sampler

RESAMPLES = 2_000  # of the bootstrap
SCRAMBLES, SCRAMBLED = 16, 2**13  # sets of quasi-random points for a surrogate's own moments, and their size
UNSEEN = 2.0  # times the largest error seen, which keeps 95 % for the mean of a kink that the surrogate lacks
WIDENING = 2.0  # the wide samples have a variance of 1 + this over the root of their dimension


def quasi_random(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """Standard normal points. `count` is a power of two."""
    from scipy.stats import qmc

    return np.asarray(special.ndtri(np.clip(qmc.Sobol(dimension, rng=rng).random(count), 1e-12, 1 - 1e-12)))


def reaching_out(u: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """With about half of these points moved outward, where a variance is decided; and their weights, at most two."""
    dimension = u.shape[1]
    variance = 1 + WIDENING / math.sqrt(max(dimension, 1))
    u = u * np.where(rng.random((len(u), 1)) < 0.5, math.sqrt(variance), 1.0)
    ratios = np.exp((u**2).sum(axis=1) * (1 - 1 / variance) / 2 - dimension * math.log(variance) / 2)
    return u, 2 / (1 + ratios)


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
    design: Array
    rows: Sequence[int]
    dimension: int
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
        design: Array,
        rows: Sequence[int],
        dimension: int,
        rng: np.random.Generator,
    ) -> "Moments":
        """It costs no expensive run."""
        free, sets = surrogate or truth, []
        pilot = quasi_random(dimension, SCRAMBLED // 8, rng)
        centres = weighted_moments(free.sample(design, pilot, rows), np.ones(len(pilot)))[0]
        for _ in range(SCRAMBLES if surrogate else 0):
            u, weights = reaching_out(quasi_random(dimension, SCRAMBLED, rng), rng)
            values = free.sample(design, u, rows)
            is_finite = np.isfinite(values).all(axis=0)
            sums = _sums(values[:, is_finite], weights[is_finite], centres).sum(axis=0)
            sets.append(sums / sums[0])
        empty = np.zeros((0, 3, len(rows)))
        return cls(truth, surrogate, design, rows, dimension, centres, np.array(sets) if sets else empty, empty)

    def with_units(self, count: int, size: int, rng: np.random.Generator) -> "Moments":
        """With so many more, of `size` fresh samples each. Those that fail are counted, and left out."""
        found, failed, lost = [], 0, 0.0
        for together in [count] if size == 1 else [size] * count:
            u, weights = reaching_out(rng.standard_normal((together, self.dimension)), rng)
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
