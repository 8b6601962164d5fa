"""Moments, quantiles and Sobol indices by randomised quasi-Monte Carlo, each with its two errors.

The indices are by pick and freeze: Saltelli's estimator of 2010 for the first order, and Jansen's for the total.
scipy's `sobol_indices` has the same two, but holds all samples at once, and knows no NaN, group or replicate.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc, t

from ..arrays import Array
from .inputs import Directions
from .propagator import Propagator
from .runs import normal_points

REPLICATES = 16  # independent scramblings, whose scatter gives the sampling error
CONFIDENCE = 0.95
PROBABILITIES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
BLOCK = 2_000_000  # numbers that are worked on at once
KEPT_DRAWS = 4_000_000  # numbers of the draws that are kept, for the error of the quantiles
CONSTANT = 1e-12  # a relative spread that is only the rounding of doubles


@dataclass(frozen=True)
class Estimate:
    """Values, with the half-widths of their intervals from sampling and from the surrogates' error.

    `bias` is what an error that the surrogates cannot show the shape of may add.
    """

    value: Array
    sampling: Array
    surrogate: Array
    bias: Array

    @property
    def half_width(self) -> Array:
        return np.asarray(np.hypot(self.sampling, self.surrogate) + self.bias)


@dataclass(frozen=True)
class Statistics:
    """The last axis of each is the quantities. The indices are by factor, and the quantiles by probability.

    `unexplained` is the surrogates' mean square error over the variance, and `outlier` the share of the variance that
    the one farthest sample holds. `failed` is the share of the samples that were no number.
    """

    mean: Estimate
    std: Estimate
    first: Estimate
    total: Estimate
    unexplained: Array
    outlier: Array
    failed: Array

    def widest(self, part: str) -> Array:
        """For each quantity: that part of an interval, of an index or of a moment over the standard deviation."""
        scale = np.where(self.std.value > 0, self.std.value, np.inf)
        moments = [getattr(one, part) / scale for one in (self.mean, self.std)]
        return np.asarray(np.vstack([*moments, getattr(self.first, part), getattr(self.total, part)]).max(axis=0))


def _student(degrees: int) -> float:
    return float(t.ppf((1 + CONFIDENCE) / 2, degrees))


def _of_the_draws(values: Array) -> Array:
    """The half-width that the variants show, which run along the first axis."""
    if len(values) == 1:
        return np.zeros(values.shape[1:])
    return np.asarray(_student(len(values) - 1) * np.sqrt(np.mean((values[1:] - values[0]) ** 2, axis=0)))


class Sampler:
    """Sums over the samples so far, by replicate, variant, term and quantity. A sample that is NaN adds to none.

    The terms are the value and its square, both about a `centre`; the square of a variant's error; and then those of
    the first-order and the total indices. The surrogates' error needs far fewer samples than the figures do, so it
    may be taken from another sampler, whose propagator has `drawn` it.
    """

    def __init__(self, propagator: Propagator, seed: int, drawn: "Sampler | None" = None) -> None:
        self._drawn = drawn or self
        self._propagator, self._factors = propagator, propagator.inputs.factors
        self._dimension = propagator.inputs.dimension
        streams = np.random.default_rng([seed, 12]).spawn(REPLICATES)
        self._engines = [qmc.Sobol(2 * self._dimension, rng=stream) for stream in streams]
        self._centre = self._sums = self._counts = np.zeros(0)
        self._values, self._draws = list[Array](), list[Array]()
        self.size = 0  # of each replicate
        self.passes = 2 + sum(1 if factor.first is factor.total else 2 for factor in self._factors)

    def _at(self, u: Array) -> Array:
        """By replicate, variant, point and quantity."""
        values = self._propagator(u)
        return values.reshape(len(values), REPLICATES, -1, values.shape[-1]).swapaxes(0, 1)

    def _add(self, term: int, values: Array) -> None:
        is_number = np.isfinite(values)
        self._sums[:, :, term] += np.sum(values, axis=2, where=is_number)
        self._counts[:, :, term] += is_number.sum(axis=2)

    def _take(self, count: int) -> None:
        a, b = np.hsplit(np.vstack([normal_points(engine, count) for engine in self._engines]), 2)
        at_a, at_b = self._at(a), self._at(b)
        both = np.concatenate([at_a, at_b], axis=2)
        if not self._values:
            self._centre = np.nan_to_num(np.nanmean(both[:, 0], axis=(0, 1)))
            self._sums = np.zeros((*both.shape[:2], 3 + 2 * len(self._factors), both.shape[3]))
            self._counts = np.zeros_like(self._sums)
        self._values.append(both[:, 0].copy())
        if both.shape[1] > 1 and sum(kept.size for kept in self._draws) < KEPT_DRAWS:
            self._draws.append(both)
        for term, values in enumerate([both - self._centre, (both - self._centre) ** 2, (both - both[:, :1]) ** 2]):
            self._add(term, values)

        def change(directions: Directions) -> Array:
            return np.asarray(self._at(directions.mixed(a, b)) - at_a)

        for i, factor in enumerate(self._factors):
            first = change(factor.first)
            total = first if factor.total is factor.first else change(factor.total)
            self._add(3 + i, (at_b - self._centre) * first)
            self._add(3 + len(self._factors) + i, total**2 / 2)

    def grow(self, size: int) -> None:
        """To so many samples in each replicate."""
        block = max(BLOCK // (REPLICATES * self._propagator.width), 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of a quantity that is never a number
            for start in range(self.size, size, block):
                self._take(min(block, size - start))
        self.size = size

    @property
    def values(self) -> Array:
        """Of the best estimate, by replicate, point and quantity."""
        return np.concatenate(self._values, axis=1)

    def _figures(self, terms: Array) -> Array:
        """From the means of the terms, the same with the mean and the standard deviation first, and then shares."""
        mean = self._centre + terms[..., :1, :]
        variance = terms[..., 1:2, :] - terms[..., :1, :] ** 2
        variance = np.where(variance <= (CONSTANT * mean) ** 2, 0, variance)
        shares = terms[..., 2:, :] / np.where(variance == 0, np.inf, variance)
        return np.concatenate([mean, np.sqrt(variance), shares], axis=-2)

    def _pooled(self) -> Array:
        """The figures of each variant."""
        return self._figures(self._sums.sum(axis=0) / self._counts.sum(axis=0))

    def statistics(self) -> Statistics:
        sums, counts = self._sums.sum(axis=0), self._counts.sum(axis=0)
        left_out = self._figures((sums[0] - self._sums[:, 0]) / (counts[0] - self._counts[:, 0]))
        sampling = _student(REPLICATES - 1) * np.sqrt(REPLICATES - 1) * left_out.std(axis=0)  # by the jackknife
        best, variants, values = self._pooled()[0], self._drawn._pooled(), self.values
        surrogate, unexplained = _of_the_draws(variants), variants[1:, 2].sum(axis=0) / max(len(variants) - 1, 1)
        variance = np.where(best[1] == 0, np.inf, best[1] ** 2)
        outlier = np.fmax.reduce((values - best[0]) ** 2, axis=(0, 1)) / counts[0, 1] / variance
        # The replicates cannot show a tail that none of them has reached, and the farthest sample stands for it.
        scales = np.vstack([0 * best[1], best[1] / 2, np.ones_like(best[2:])])
        sampling = sampling + np.where(sampling == 0, 0, outlier * scales)
        # The unexplained variance may belong to any factor, or to none.
        scales[2:] = np.maximum(best[2:], 1 - best[2:])
        count = len(self._factors)
        places = (0, 1, slice(3, 3 + count), slice(3 + count, None))
        mean, std, first, total = (
            Estimate(best[i], sampling[i], surrogate[i], unexplained * scales[i]) for i in places
        )
        return Statistics(mean, std, first, total, unexplained, outlier, np.isnan(values).mean(axis=(0, 1)))

    def quantiles(self) -> Estimate:
        def of(values: Array, axis: int | tuple[int, int]) -> Array:
            quantile = np.nanquantile if np.isnan(values).any() else np.quantile
            return np.asarray(quantile(values, PROBABILITIES, axis=axis, method="hazen"))

        values, kept = self.values, self._drawn._draws
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of a quantity that is never a number
            best, sampling = of(values, (0, 1)), of(values, 1).std(axis=1) / np.sqrt(REPLICATES - 1)
            draws = of(np.concatenate(kept, axis=2), (0, 2)).swapaxes(0, 1) if kept else best[None]
        return Estimate(best, _student(REPLICATES - 1) * sampling, _of_the_draws(draws), 0 * best)
