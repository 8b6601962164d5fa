"""Kriging in place of one expensive node, with draws of its own error and of the model's noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from ..arrays import Array
from ..surrogates.kriging import Kriging
from ..surrogates.spanning import fit_spanning, scattered
from .runs import NodeRuns

DRAWS = 24  # of the error; its spread is then known to a seventh, which Student's t allows for
FEWEST_RUNS = 4  # that worked, below which leaving one out says nothing
MOST_EARLIER = 250  # runs from the cache; more of them slow each fit, and seldom lie where the scatter is
NEAR = 3.0  # standard deviations, as a root mean square over the inputs, within which an earlier run is of use
SAME_POINT = 1e-6  # standard deviations: nearer than a deck's digits can tell
REFUTING = 5.0  # predictive standard deviations, by which a run that also misses by the whole scatter refutes a fit
MOST_OPTIMISM = 3.0  # one batch's errors are too few to show more of it, and they count among the residuals anyway


def _root_mean_square(values: Array, weights: Array) -> Array:
    """Of each column."""
    return np.asarray(np.sqrt(weights @ values**2 / (weights.sum() or 1)))


def _tags(x: Array) -> Array:
    """A number for each point, which only equal points share."""
    return np.asarray((x * np.sqrt(np.arange(2, 2 + x.shape[1]) + np.pi)).sum(axis=1))


@dataclass(frozen=True, eq=False)
class _Crashes:
    """A point is taken to fail if the nearest run did, since kriging knows nothing of what lies there."""

    x: Array
    failed: Array

    def at(self, x: Array) -> Array:
        scales = np.where(np.ptp(self.x, axis=0) > 0, self.x.std(axis=0), np.inf)
        return np.asarray(self.failed[cdist(x / scales, self.x / scales, "sqeuclidean").argmin(axis=1)])


@dataclass(frozen=True, eq=False)
class _Part:
    """Of one response, or one array. `error` is the root mean square error that the runs have shown in each element."""

    kriging: Kriging
    columns: Array  # the inputs that vary
    error: Array
    reused: int
    known: Array  # the tags of the runs, if points recur, as those of counts do
    weights: list[Array | None]
    crashes: _Crashes | None = None

    def with_errors(self, x: Array, draws: int = DRAWS) -> Array:
        found = self.kriging.with_errors(x[:, self.columns], self.weights, draws)
        if len(self.known):
            found[np.isin(_tags(x), self.known), :, 1:] = 0
        if self.crashes:
            found[self.crashes.at(x)] = np.nan
        return found

    def calibrated(self, samples: Array) -> "_Part":
        """With draws that are no smaller over these samples than the measured error."""
        drawn = np.sqrt(np.nanmean(self.with_errors(samples)[:, :, 1:] ** 2, axis=(0, 2)))
        factors = np.maximum(self.error / np.where(drawn > 0, drawn, np.inf), 1)
        return replace(self, weights=[None if one is None else one * by for one, by in zip(self.weights, factors)])


def _useful(earlier: Array, own: Array) -> Array:
    """The places of the earlier runs that lie about the design's, and are not among them."""
    if not len(earlier):
        return np.zeros(0, int)
    scales = np.where(np.ptp(own, axis=0) > 0, own.std(axis=0), np.vstack([earlier, own]).std(axis=0))
    t, own_t = ((x - own.mean(axis=0)) / np.where(scales > 0, scales, 1) for x in (earlier, own))
    near = np.flatnonzero(((t**2).sum(axis=1) <= NEAR**2 * t.shape[1]) & (cdist(t, own_t).min(axis=1) > SAME_POINT))
    return near[scattered(earlier[near], MOST_EARLIER)] if len(near) and t.shape[1] else near[:MOST_EARLIER]


def _residuals(kriging: Kriging, x: Array, y: Array, is_repeated: Array) -> Array:
    """Of the last runs that it was given, each from all the others. A point that recurs is known exactly."""
    if kriging.noise is not None:
        return np.asarray(y - kriging.left_out()[len(kriging.x) - len(x) :])
    place = {(point + 0.0).tobytes(): i for i, point in enumerate(kriging.x)}
    left_out = kriging.left_out()[[place[(point + 0.0).tobytes()] for point in x]]
    return np.asarray(np.where(is_repeated[:, None], 0, y - left_out))


def _fitted(runs: NodeRuns, earlier: tuple[Array, Array], noise: Array | None, rng: np.random.Generator) -> _Part:
    """The last batch is first held out, to show how far leaving out one run understates the error.

    It does so because the kernel was chosen on all the runs. `noise` is that of each of `runs.y`.
    """
    x, y, reused = np.vstack([earlier[0], runs.x]), np.vstack([earlier[1], runs.y]), len(earlier[0])
    columns = np.flatnonzero(np.ptp(x, axis=0) > 0)
    columns = columns if len(columns) else np.zeros(1, int)
    _, first, counts = np.unique(tags := _tags(runs.x), return_inverse=True, return_counts=True)
    is_repeated = (counts[first] > 1) & (noise is None)
    x, held = x[:, columns], reused + runs.latest
    least_noise = None if noise is None else noise / 2  # it is only an estimate
    before = fit_spanning(x, y, held if held >= FEWEST_RUNS else len(x), least_noise)
    kriging = before.fit(x[held:], y[held:]).polished() if held >= FEWEST_RUNS else before
    error = _root_mean_square(_residuals(kriging, x[reused:], runs.y, is_repeated), runs.weights)
    if noise is not None:
        error = np.sqrt(np.maximum(error**2 - noise**2, 0))
    elif held >= FEWEST_RUNS and held < len(x):
        old, new = slice(runs.latest), slice(runs.latest, None)
        surprise = _root_mean_square(y[held:] - before.mean(x[held:]), runs.weights[new])
        if runs.latest >= FEWEST_RUNS:
            residuals = _residuals(before, x[reused:held], runs.y[old], is_repeated[old])
            expected = _root_mean_square(residuals, runs.weights[old])
            error = error * np.clip(surprise / np.where(expected > 0, expected, np.inf), 1, MOST_OPTIMISM)
        else:
            error = np.maximum(error, surprise)
    weights = kriging.jackknife(rng.choice([-1.0, 1.0], (len(kriging.x), DRAWS)))
    return _Part(kriging, columns, error, reused, tags if is_repeated.any() else tags[:0], weights)


def _refuted(part: _Part, runs: NodeRuns, others: tuple[Array, Array]) -> _Part:
    """Each response's worst miss of other runs is taken to be about as likely as one run of the design."""
    x, spread = others[0][:, part.columns], runs.y.std(axis=0)
    misses = np.abs(others[1] - part.kriging.mean(x))
    stds = np.column_stack([np.hypot(*part.kriging.std(x, i)) for i in range(misses.shape[1])])
    worst = np.where(misses > np.maximum(REFUTING * stds, spread), misses, 0).max(axis=0)
    return replace(part, error=np.hypot(part.error, worst / np.sqrt(len(runs.y))))


def _best_part(runs: NodeRuns, earlier: tuple[Array, Array], noise: Array | None, rng: np.random.Generator) -> _Part:
    """With the earlier runs, unless the design's own predict better alone, as they do when those are of a cliff.

    Those that are left out still count against the fit where they refute it.
    """
    parts = [_fitted(runs, earlier, noise, rng)]
    if len(earlier[0]) and runs.latest >= FEWEST_RUNS:
        parts.append(_refuted(_fitted(runs, (earlier[0][:0], earlier[1][:0]), noise, rng), runs, earlier))
    spread = runs.y.std(axis=0)
    return min(parts, key=lambda part: float(np.max(part.error / np.where(spread > 0, spread, 1))))


@dataclass(frozen=True, eq=False)
class _Noise:
    """Residuals of single runs, with the variance that the pairs show. `factors` are draws of its own error."""

    residuals: Array
    factors: Array

    @classmethod
    def of(cls, runs: NodeRuns, mean: Array, rng: np.random.Generator) -> "_Noise":
        assert runs.again is not None
        weights = runs.weights / runs.weights.sum()
        squares, residuals = (runs.y - runs.again) ** 2 / 2, np.vstack([runs.y - mean, runs.again - mean])
        residuals = residuals[np.argsort(residuals[:, 0])] - residuals.mean(axis=0)
        variance, spread = weights @ squares, residuals.std(axis=0)
        resampled = rng.exponential(size=(DRAWS, len(weights))) * weights  # the Bayesian bootstrap
        drawn = resampled @ squares / resampled.sum(axis=1, keepdims=True)
        factors = np.sqrt(np.vstack([variance, drawn]) / np.where(variance > 0, variance, 1))
        return cls(residuals * np.sqrt(variance) / np.where(spread > 0, spread, 1), factors.T)

    def at(self, u: Array, draws: int) -> Array:
        """By point, element and draw."""
        chosen = np.minimum((ndtr(u) * len(self.residuals)).astype(int), len(self.residuals) - 1)
        return np.asarray(self.residuals[chosen][:, :, None] * self.factors[:, : 1 + draws])


class Emulator:
    """Each response is fitted to the runs that gave it. One that too few gave is NaN.

    `samples` are of the node's own inputs, and `names` say which response each output belongs to.
    """

    def __init__(
        self, runs: NodeRuns, earlier: tuple[Array, Array], names: list[str], samples: Array, rng: np.random.Generator
    ) -> None:
        self._width, self._parts = len(names), list[tuple[Array, _Part, _Noise | None]]()
        self.runs, self.is_tested = runs, True
        x, samples, useful = self._padded(runs.x), self._padded(samples), _useful(earlier[0], runs.x)
        for name in dict.fromkeys(names):
            outputs = np.flatnonzero(np.array(names) == name)
            y, again = runs.y[:, outputs], None if runs.again is None else runs.again[:, outputs]
            good: Array = np.asarray(np.isfinite(y if again is None else y + again).all(axis=1))
            if good.sum() < FEWEST_RUNS:
                continue
            own = NodeRuns(x[good], y[good], None, runs.weights[good], int(good[: runs.latest].sum()))
            cached = self._padded(earlier[0][useful]), earlier[1][np.ix_(useful, outputs)]
            if again is None:
                part, noise = _best_part(own, cached, None, rng), None
            else:
                of_a_pair = _root_mean_square((own.y - again[good]) / 2, own.weights)
                part = _best_part(replace(own, y=(own.y + again[good]) / 2), cached, of_a_pair, rng)
                noise = _Noise.of(replace(own, again=again[good]), part.with_errors(own.x)[:, :, 0], rng)
            part = part if good.all() else replace(part, crashes=_Crashes(x, ~good))
            self.is_tested &= part.reused + own.latest >= max(len(part.columns) + 2, FEWEST_RUNS)
            self._parts.append((outputs, part.calibrated(samples) if len(samples) else part, noise))

    @staticmethod
    def _padded(x: Array) -> Array:
        """A model whose only input is its seed gets one that never varies."""
        return x if x.shape[1] else np.zeros((len(x), 1))

    @property
    def reused(self) -> int:
        return max((part.reused for _, part, _ in self._parts), default=0)

    @property
    def work(self) -> int:
        """The covariances that one prediction takes."""
        krigings = [part.kriging for _, part, _ in self._parts]
        return sum(
            len(one.x) * len({id(fit.process.parameters) for fit in one.fits if fit.process}) for one in krigings
        )

    def __call__(self, x: Array, noise: Array | None, draws: int) -> Array:
        """By point and output: the prediction, and then each draw of what the model may give in its place."""
        found = np.full((len(x), self._width, 1 + draws), np.nan)
        for outputs, part, own_noise in self._parts:
            values = part.with_errors(self._padded(x), draws)
            values[:, :, 1:] += values[:, :, :1]
            found[:, outputs] = values + own_noise.at(noise, draws) if own_noise and noise is not None else values
        return found
