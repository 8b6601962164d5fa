"""A model's own noise, from the residuals of its kriging: how large it is where, its shape, and what goes together."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from ..reliability.sampling import weighted_quantile

SIZE_PRIOR = 1.5  # the likely elasticity of the noise's standard deviation by an input
SIGNIFICANT = 2.5  # standard errors, from which a skewness or a kurtosis is believed
SHAPE_ERRORS = np.array([6**-0.5, 24**-0.5])  # of those two coefficients, times the root of the residuals' number
OUTLIER = 2.5  # times the size that four in five residuals keep within: three normal standard deviations
SHOCK = 1.5  # in normal scores: a residual that the fitted shape puts this much farther out is not of that shape
EXPLAINED = 0.99  # of the responses' noise, by the independent parts that are kept
TAME = 6.0  # in standard deviations, within which no value is a shock
GRID = np.linspace(-8, 8, 161)


def _hermite(z: Array) -> Array:
    return np.column_stack([np.ones(len(z)), z, z**2 - 1, z**3 - 3 * z])


def log_size(t: Array, residuals: Array, weights: Array) -> Array:
    """The intercept and the slopes of the logarithm of the standard deviation."""
    from sklearn.linear_model import GammaRegressor

    largest = OUTLIER * weighted_quantile(np.abs(residuals), weights / weights.sum(), 0.8)
    residuals = np.clip(residuals, -largest, largest)  # a rare shock says nothing of where the noise is large
    unit = max(float(np.sqrt(np.average(residuals**2, weights=weights))), 1e-100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of convergence, to digits that do not matter here
        regression = GammaRegressor(alpha=1 / (2 * weights.sum() * SIZE_PRIOR**2))
        regression.fit(t, (residuals / unit) ** 2 + 1e-6, sample_weight=weights)
    return np.r_[np.log(unit) + regression.intercept_ / 2, regression.coef_ / 2]


def _quantiles(scores: Array, values: Array, weights: Array) -> Array:
    """On the grid of normal scores: a cubic in them, or the values themselves if they hold shocks."""
    is_told = weights > weights.max() / 4
    lowest, highest = np.interp(
        [scores - SHOCK, scores + SHOCK], GRID, _cubic(scores, np.clip(values, -TAME, TAME), weights)
    )
    if not (is_told & ((values < lowest) | (values > highest)) & (np.abs(values) > TAME)).any():
        return _cubic(scores, values, weights)
    order = np.argsort(scores)
    beyond = GRID - np.clip(GRID, scores.min(), scores.max())
    return np.asarray(np.interp(GRID, scores[order], values[order]) * (1 + np.abs(beyond) / TAME))


def _cubic(scores: Array, values: Array, weights: Array) -> Array:
    """It never turns back."""
    root = np.sqrt(weights)
    coefficients = np.linalg.lstsq(_hermite(scores) * root[:, None], values * root, rcond=None)[0]
    errors = SHAPE_ERRORS * abs(coefficients[1]) / np.sqrt(weights.sum())
    coefficients[2:] *= np.abs(coefficients[2:]) > SIGNIFICANT * errors
    lower, upper = np.split(_hermite(GRID) @ coefficients, [len(GRID) // 2])
    return np.r_[np.minimum.accumulate(lower[::-1])[::-1], np.maximum.accumulate(upper)]


@dataclass(frozen=True)
class Noise:
    """By response: `log_sizes` over the inputs' coordinates, `quantiles` in those sizes, and `loadings` of a copula."""

    log_sizes: Array
    quantiles: Array
    loadings: Array

    @classmethod
    def of(cls, t: Array, residuals: Array, weights: Array) -> "Noise":
        """From runs, one a row, each of which counts by its weight."""
        log_sizes = np.array([log_size(t, own, weights) for own in residuals.T])
        standard = residuals / np.exp(log_sizes[:, 0] + t @ log_sizes[:, 1:].T)
        scores = np.empty(standard.shape)
        for column, order in enumerate(np.argsort(standard, axis=0, kind="stable").T):
            scores[order, column] = ndtri((np.cumsum(weights[order]) - weights[order] / 2) / weights.sum())
        quantiles = np.array([_quantiles(*own, weights) for own in zip(scores.T, standard.T)])
        values, vectors = np.linalg.eigh(scores.T * weights @ scores)
        is_kept = np.cumsum(values) > (1 - EXPLAINED) * values.sum()
        loadings = vectors[:, is_kept] * np.sqrt(values[is_kept])
        return cls(log_sizes, quantiles, loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300))

    @property
    def dimension(self) -> int:
        return int(self.loadings.shape[1])

    def at(self, t: Array, e: Array) -> Array:
        """By point and response, for independent standard normal coordinates `e`."""
        sizes, scores = np.exp(self.log_sizes[:, 0] + t @ self.log_sizes[:, 1:].T), e @ self.loadings.T
        return np.asarray(sizes * np.transpose([np.interp(z, GRID, own) for z, own in zip(scores.T, self.quantiles)]))
