"""Kriging for many inputs or many responses: a linear trend, and a few kernels that all the responses share.

No parameter is searched for. Each kernel of a short list is factorised once, which gives every response's restricted
likelihood at every nugget. Some measure distance only along the active subspace, in which the responses' slopes lie.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .base import Transforms, Uncertainty, with_new_runs
from .warping import Warping

LENGTHS = (0.3, 1.0, 3.0)  # in the inputs' scales, for one input; they grow by the fourth root of the number
NUGGETS = 10.0 ** np.arange(-11, 3)  # over the kernel's variance
ACROSS = 0.02  # the weight of distances across the active subspace
COLLINEAR = 1e-7  # of the largest singular value: a direction in which the runs do not spread
MOST_KERNELS = 3  # in use at once. Each costs a prediction as much again.
KERNEL_PRICE = 2.0  # the log evidence, for each response, that another kernel or a logarithm must gain
EXACT = 1e-4  # of a response's scatter: fits that are both closer than this are equally good
LINEAR = 2e-3  # of a response's scatter: a trend that is never off by more needs no kernel
FEW_SPARE = 4  # runs beyond those that the trend takes, short of which they say nothing of the bends
UNKNOWN_BEND = 0.5  # the standard deviation of the bends that is then taken, for a unit of slope
GROWTH = 1.15  # all kernels are tried again when the data have grown by this factor
BLOCK = 512  # points whose covariances fit the processor's cache


class Shape(NamedTuple):
    """A kernel, by the number of its warping."""

    warping: int
    is_reduced: bool
    length: float


class _Trend:
    """Least squares in one warping. The runs' `contrasts` are the combinations of them that no plane changes."""

    def __init__(self, warping: Warping, x: Array, y: Array) -> None:
        self.warping, self._middle = warping, warping(x).mean(axis=0)
        self.t = self.coordinates(x)
        left, sizes, right = np.linalg.svd(self.terms(self.t))
        rank = int((sizes > COLLINEAR * sizes[0]).sum())
        self.inverse, self.contrasts = right[:rank].T / sizes[:rank] @ left[:, :rank].T, left[:, rank:]
        slopes = (self.inverse @ y)[1:]
        slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        axes, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
        self.active = axes * sizes / (np.linalg.norm(sizes) or 1.0)

    def coordinates(self, x: Array) -> Array:
        return np.asarray(self.warping(x) - self._middle)

    def terms(self, t: Array) -> Array:
        return np.column_stack([np.ones(len(t)), t])


class _Kernel:
    """A Gaussian one, diagonalised over the contrasts."""

    def __init__(self, trend: _Trend, shape: Shape) -> None:
        count = trend.t.shape[1]
        self.trend, self.metric = trend, np.eye(count) / (shape.length * max(count, 1) ** 0.25) ** 2
        if shape.is_reduced:
            self.metric = trend.active @ trend.active.T / shape.length**2 + ACROSS * self.metric
        self._images = trend.t @ self.metric
        self._squares = (self._images * trend.t).sum(axis=1) / 2
        self.among_runs = self.with_runs(trend.t)
        variances, vectors = np.linalg.eigh(trend.contrasts.T @ self.among_runs @ trend.contrasts)
        self.variances, self.vectors = np.maximum(variances, 0), trend.contrasts @ vectors
        self._last: tuple[Array, Array, Array, Array] | None = None

    def with_runs(self, t: Array) -> Array:
        logs = t @ self._images.T
        logs -= self._squares
        logs -= (t @ self.metric * t).sum(axis=1, keepdims=True) / 2
        return np.asarray(np.exp(logs, out=logs))

    def slopes(self, t: Array, weights: Array) -> Array:
        """Of the covariances' sums with these weights, by point, sum and coordinate."""
        weighted = self.with_runs(t)[:, None, :] * weights.T
        return np.asarray(weighted @ self._images - weighted.sum(axis=2, keepdims=True) * (t @ self.metric)[:, None])

    def evidence(self, y: Array) -> Array:
        """By nugget and column, each at the variance that suits it best."""
        totals = self.variances + NUGGETS[:, None]
        misfits = 1 / totals @ ((self.vectors.T @ y) ** 2 + (EXACT * y.std(axis=0)) ** 2 + 1e-300)
        return np.asarray(-(len(self.variances) * np.log(misfits) + np.log(totals).sum(axis=1, keepdims=True)) / 2)

    def variance(self, x: Array, nugget: float) -> Array:
        """For a unit amplitude. Responses are asked for in turn, so what they share is kept for the last points."""
        if not (self._last and np.array_equal(self._last[0], x)):
            t = self.trend.coordinates(x)
            plain, with_runs = self.trend.terms(t) @ self.trend.inverse, self.with_runs(t)
            missed = with_runs - plain @ self.among_runs
            of_plain = 1 - (plain * (with_runs + missed)).sum(axis=1)
            self._last = x.copy(), of_plain, (plain**2).sum(axis=1), (missed @ self.vectors) ** 2
        _, of_plain, leverage, squares = self._last
        return np.asarray(np.maximum(of_plain + nugget * leverage - squares @ (1 / (self.variances + nugget)), 0))


class _Fits:
    """Of the `responses` that share a kernel. One with a sign is fitted by its logarithm."""

    def __init__(self, kernel: _Kernel, responses: Array, values: Array, signs: Array, nuggets: Array) -> None:
        self.kernel, self.responses, self.signs, self.nuggets = kernel, responses, signs, nuggets
        trend, spare = kernel.trend, len(kernel.variances)
        contrasts, precisions = kernel.vectors.T @ values, 1 / (kernel.variances[:, None] + nuggets)
        self.weights = kernel.vectors @ (contrasts * precisions)
        self.amplitudes = np.sqrt((contrasts**2 * precisions).sum(axis=0) / max(spare, 1))
        sureness = kernel.vectors**2 @ precisions
        self.left_out = values - np.where(sureness > 1e-9 / (1 + nuggets), self.weights / (sureness + 1e-300), 0)
        self.bends = np.abs(kernel.vectors @ contrasts).max(axis=0) > LINEAR * values.std(axis=0)
        self.weights *= self.bends
        self.planes = trend.inverse @ (values - kernel.among_runs @ self.weights)
        if spare < FEW_SPARE:
            self.amplitudes = np.maximum(self.amplitudes, UNKNOWN_BEND * np.linalg.norm(self.planes[1:], axis=0))

    def restored(self, values: Array, places: Array | slice) -> Array:
        signs = self.signs[places]
        return (
            np.where(signs, signs * np.exp(np.minimum(values * np.abs(signs), 300)), values) if signs.any() else values
        )

    def mean(self, x: Array, places: Array) -> Array:
        t = self.kernel.trend.coordinates(x)
        values = t @ self.planes[1:, places] + self.planes[0, places]
        for start in range(0, len(x), BLOCK) if self.bends[places].any() else ():
            values[start : start + BLOCK] += self.kernel.with_runs(t[start : start + BLOCK]) @ self.weights[:, places]
        return self.restored(values, places)

    def stretch(self, x: Array, places: Array) -> Array:
        """The responses' derivatives by their fitted values."""
        is_log = self.signs[places] != 0
        return np.where(is_log, self.mean(x, places), 1.0) if is_log.any() else np.ones((len(x), len(places)))

    def jacobian(self, x: Array, places: Array) -> Array:
        trend, by_t = self.kernel.trend, self.planes[1:, places].T
        if self.bends[places].any():
            by_t = by_t + self.kernel.slopes(trend.coordinates(x), self.weights[:, places])
        return np.asarray(by_t * trend.warping.slopes(x)[:, None] * self.stretch(x, places)[:, :, None])


def _few_best(evidence: Array) -> list[int]:
    """Of kernels, given by kernel and response. A response that no kernel explains must not choose for the others."""
    losses = np.log1p(evidence.max(axis=0) - evidence)
    chosen = [int(np.argmin(losses.sum(axis=1)))]
    while len(chosen) < MOST_KERNELS:
        gains = np.maximum(losses[chosen].min(axis=0) - losses, 0)
        if gains.max() < np.log1p(KERNEL_PRICE):
            break
        chosen.append(int(np.argmax(gains.sum(axis=1))))
    return chosen


@dataclass(frozen=True, eq=False)
class Reduced:
    """A `Posterior`."""

    warpings: Sequence[Warping]
    x: Array
    y: Array
    groups: dict[Shape, _Fits] = field(default_factory=dict)
    compared_at: int = 0  # the number of runs when all kernels were last tried

    def fit(self, x: Array, y: Array) -> "Reduced":
        x, y = with_new_runs(self, x, y)
        if len(x) == len(self.x):
            return self
        compare = len(x) >= GROWTH * self.compared_at
        shapes = list(self.groups)
        if compare:
            shapes = [*itertools.starmap(Shape, itertools.product(range(len(self.warpings)), (False, True), LENGTHS))]
        trends = {w: _Trend(self.warpings[w], x, y - y[0]) for w in {shape.warping for shape in shapes}}
        has_spare = min(trend.contrasts.shape[1] for trend in trends.values()) >= FEW_SPARE
        if has_spare:
            groups = self._grouped({shape: _Kernel(trends[shape.warping], shape) for shape in shapes}, y)
        else:
            shape, count = Shape(min(trends), False, 1.0), y.shape[1]
            kernel = _Kernel(trends[shape.warping], shape)
            groups = {shape: _Fits(kernel, np.arange(count), y, np.zeros(count), np.full(count, NUGGETS[3]))}
        compared_at = len(x) if compare and has_spare else self.compared_at
        return replace(self, x=x, y=y, groups=groups, compared_at=compared_at)

    def believing(self, x: Array) -> "Reduced":
        (x, y), groups = with_new_runs(self, x, self.mean(x)), {}
        for shape, fits in self.groups.items():
            kernel, own = _Kernel(_Trend(self.warpings[shape.warping], x, y - y[0]), shape), y[:, fits.responses]
            values = np.where(fits.signs, np.log(np.where(fits.signs, np.abs(own), 1)), own)
            groups[shape] = _Fits(kernel, fits.responses, values, fits.signs, fits.nuggets)
            groups[shape].amplitudes = fits.amplitudes  # a run that agrees by design shows nothing of the errors
        return replace(self, x=x, y=y, groups=groups)

    def _grouped(self, kernels: dict[Shape, _Kernel], y: Array) -> dict[Shape, _Fits]:
        """Each response with the kernel, the transform and the nugget that make its runs likeliest."""
        signs = np.sign(y[0]) * (y * y[0] > 0).all(axis=0)
        logs = np.log(np.where(signs, np.abs(y), 1))
        tables = []
        for kernel in kernels.values():
            as_density = np.where(signs, -len(kernel.variances) * logs.mean(axis=0) - KERNEL_PRICE, -np.inf)
            tables.append(np.vstack([kernel.evidence(y - y[0]), kernel.evidence(logs - logs[0]) + as_density]))
        evidence = np.array(tables)
        chosen = np.array(_few_best(evidence.max(axis=1)))
        owners, groups = chosen[np.argmax(evidence[chosen].max(axis=1), axis=0)], {}
        for i, (shape, kernel) in enumerate(kernels.items()):
            if len(own := np.flatnonzero(owners == i)):
                is_log, nuggets = np.divmod(np.argmax(evidence[i][:, own], axis=0), len(NUGGETS))
                values = np.where(is_log, logs[:, own], y[:, own])
                groups[shape] = _Fits(kernel, own, values, is_log * signs[own], NUGGETS[nuggets])
        return groups

    def _asked(self, only: Sequence[int] | None) -> Iterator[tuple[_Fits, Array]]:
        is_asked = np.zeros(self.y.shape[1], bool)
        is_asked[slice(None) if only is None else list(only)] = True
        found = ((fits, np.flatnonzero(is_asked[fits.responses])) for fits in self.groups.values())
        return ((fits, places) for fits, places in found if len(places))

    def mean(self, x: Array, only: Sequence[int] | None = None) -> Array:
        y = np.zeros((self.y.shape[1], len(x))).T
        for fits, places in self._asked(only):
            y[:, fits.responses[places]] = fits.mean(x, places)
        return y

    def jacobian(self, x: Array, only: Sequence[int] | None = None) -> Array:
        slopes = np.zeros((len(x), self.y.shape[1], x.shape[1]))
        for fits, places in self._asked(only):
            slopes[:, fits.responses[places]] = fits.jacobian(x, places)
        return slopes

    def std(self, x: Array, response: int) -> Uncertainty:
        fits, places = next(self._asked([response]))
        nugget, size = float(fits.nuggets[places][0]), fits.amplitudes[places] * np.abs(fits.stretch(x, places)[:, 0])
        return Uncertainty(size * np.sqrt(fits.kernel.variance(x, nugget)), size * np.sqrt(nugget))

    def left_out(self) -> Array:
        y = self.y.copy()
        for fits in self.groups.values():
            y[:, fits.responses] = fits.restored(fits.left_out, slice(None))
        return y

    def transforms(self) -> list[Transforms]:
        found = {
            int(response): Transforms(bool(sign), bool(fits.kernel.trend.warping.knees.any()))
            for fits in self.groups.values()
            for response, sign in zip(fits.responses, fits.signs)
        }
        return [found[response] for response in sorted(found)]


def prior(warpings: Sequence[Warping], names: Sequence[str]) -> Reduced:
    return Reduced(warpings, np.empty((0, len(warpings[0].centre))), np.empty((0, len(names))))
