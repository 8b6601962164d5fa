"""One response's Gaussian process."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from sklearn import config_context
from sklearn.gaussian_process import GaussianProcessRegressor

from ..arrays import Array
from ..evaluation.record import follow_search, sketch_of
from .base import Uncertainty
from .kernel import Covariances, KernelParameters, ResponseKernel, covariances, noise_variance, own_variance
from .warping import Warping

# How far a length scale may fall below its prior median, in natural logarithms. Many runs at one design are
# explained best by a short one, which then predicts other designs badly. So it must be earned by a poor smooth fit.
SMOOTH_REACH, WIGGLY_REACH = 0.7, 5.0
EXACT = 1e-12  # the least noise variance, for a response of unit size


@dataclass(frozen=True)
class Prior:
    """Independent normal beliefs about the parameters. With few runs they set the length scales."""

    mean: Array
    spread: Array
    limits: Array

    @classmethod
    def of(cls, dimension: int, rounding: float, wiggly: bool = False) -> "Prior":
        length, noise = np.log(1.5 * dimension**0.25), np.log(max(rounding, EXACT))
        shortest = length - (WIGGLY_REACH if wiggly else SMOOTH_REACH)
        each = np.ones(dimension)
        mean = KernelParameters(length * each, trend=np.log(4), smooth=np.log(2), rough=np.log(1e-4), nugget=noise)
        spread = KernelParameters(0.9 * each, trend=2.0, smooth=2.5, rough=5.0, nugget=3.0)
        least = KernelParameters(shortest * each, trend=-10, smooth=-18, rough=-25, nugget=noise)
        most = KernelParameters((length + 6) * each, trend=12, smooth=12, rough=8, nugget=max(noise, 0) + 0.1)
        return cls(mean.vector, spread.vector, np.column_stack([least.vector, most.vector]))

    def cost(self, theta: Array) -> tuple[float, Array]:
        z = (theta - self.mean) / self.spread
        return float(z @ z / 2), z / self.spread


def _as_recorded(theta: Array, misfit: float, start: Array, data: Array) -> tuple[Array, float]:
    """The parameters and misfit that the study's record has for a search from this start, on these runs."""
    found = follow_search("kernel", np.r_[theta, misfit], np.r_[start, sketch_of(data)])
    return found[:-1], float(found[-1])


class Process:
    """`sign` is 1 or -1 to fit the logarithm of a response of that sign, and 0 to fit the response itself."""

    def __init__(
        self,
        x: Array,
        y: Array,
        warping: Warping,
        sign: int,
        rounding: float,
        start: KernelParameters | None,
        iterations: int,
        wiggly: bool = False,
    ) -> None:
        self.warping, self.sign, self.wiggly, self._t = warping, sign, wiggly, warping(x)
        values = np.log(sign * y) if sign else y
        self._shift, self._size = float(values.mean()), float(values.std())
        last_digit = rounding * (1.0 if sign else float(np.sqrt(np.mean(y**2)))) / 3
        prior = Prior.of(x.shape[1], (last_digit / self._size) ** 2 / 12, wiggly)

        def search(likelihood: Callable[[Array], Any], start: Array, bounds: Array) -> tuple[Array, float]:
            def cost(z: Array) -> tuple[float, Array]:
                (fit, slope), (belief, pull) = likelihood(z * prior.spread), prior.cost(z * prior.spread)
                return min(fit, 1e12) + belief, (slope + pull) * prior.spread

            options = {"maxfun": iterations, "maxls": 6, "ftol": 1e-4, "gtol": 0.05}
            found = minimize(
                cost,
                start / prior.spread,
                jac=True,
                bounds=bounds / prior.spread[:, None],
                method="L-BFGS-B",
                options=options,
            )
            theta, misfit = found.x * prior.spread, found.fun - prior.cost(found.x * prior.spread)[0]
            return _as_recorded(theta, misfit, start, np.column_stack([self._t, (values - self._shift) / self._size]))

        first = np.clip(prior.mean if start is None else start.vector, *prior.limits.T)
        regressor = GaussianProcessRegressor(
            ResponseKernel(first, prior.limits), alpha=0.0, optimizer=search if iterations else None
        )
        with warnings.catch_warnings(), config_context(assume_finite=True, skip_parameter_validation=True):
            warnings.simplefilter("ignore")
            regressor.fit(self._t, (values - self._shift) / self._size)
        theta = regressor.kernel_.theta
        self.parameters = KernelParameters.from_vector(theta)
        self._alpha = regressor.alpha_
        self._root = solve_triangular(regressor.L_, np.eye(len(y)), lower=True)
        self._misfit = max(float((values - self._shift) / self._size @ self._alpha), 1e-300)
        self._log_root, self._amplitude = float(np.log(np.diag(self._root)).sum()), 1.0
        # The log posterior, as a density of the response itself, so that the transforms can be compared.
        jacobian = -len(y) * np.log(self._size) - (values.sum() if sign else 0.0)
        self.evidence = float(regressor.log_marginal_likelihood_value_ - prior.cost(theta)[0] + jacobian)
        self.left_out = self._response((values - self._shift) / self._size - self._alpha / (self._root**2).sum(axis=0))

    def _standardised(self, y: Array, sign: int) -> tuple[Array, float, float, float]:
        """Another response; its shift and size; and its log evidence, with the variance that suits it best."""
        values = np.log(sign * y) if sign else y
        shift, size = float(values.mean()), float(values.std())
        standard = (values - shift) / size
        misfit = float(np.sum((self._root @ standard) ** 2))
        jacobian = -len(y) * np.log(size) - (values.sum() if sign else 0.0)
        return standard, shift, size, float(-len(y) / 2 * np.log(misfit) + self._log_root + jacobian)

    def fit_of(self, y: Array, logs: bool = True) -> tuple[float, int]:
        """How well its kernel suits another response at the same runs, and by which transform."""
        signs = [0, int(np.sign(y[0]))] if logs and (y * y[0] > 0).all() else [0]
        return max((self._standardised(y, sign)[3], sign) for sign in signs)

    def lent_to(self, y: Array, sign: int) -> "Process":
        """The process of another response with this kernel and factorisation. A worse fit is less sure."""
        other = copy.copy(self)
        standard, other._shift, other._size, _ = self._standardised(y, sign)
        other.sign, other._alpha = sign, self._root.T @ (self._root @ standard)
        other._amplitude = float(np.sqrt(max(standard @ other._alpha / self._misfit, 1)))
        other.left_out = other._response(standard - other._alpha / (self._root**2).sum(axis=0))
        return other

    def believing(self, x: Array) -> "Process":
        """With a run at each point that gives the mean. Its weight is zero, and the factor grows by a row."""
        other = copy.copy(self)
        for t in self.warping(x)[:, None]:
            explained = other._root @ covariances(self.parameters, t, other._t).total[0]
            variance = max(own_variance(self.parameters, t)[0] - explained @ explained, 0)
            row = np.r_[-explained @ other._root, 1] / np.sqrt(variance + noise_variance(self.parameters, other._t))
            other._root = np.vstack([np.pad(other._root, ((0, 0), (0, 1))), row])
            other._t, other._alpha = np.vstack([other._t, t]), np.r_[other._alpha, 0]
        return other

    def _response(self, standard: Array) -> Array:
        values = self._shift + self._size * standard
        return self.sign * np.exp(np.minimum(values, 300)) if self.sign else values

    def _stretch(self, y: Array) -> Array:
        """The response's derivative by its standardised value."""
        return self._size * (y if self.sign else np.ones_like(y))

    def with_runs(self, x: Array) -> Covariances:
        """Of points with the runs. Processes with the same `parameters` share them."""
        return covariances(self.parameters, self.warping(x), self._t)

    def mean_from(self, total: Array) -> Array:
        return self._response(total @ self._alpha)

    def mean(self, x: Array) -> Array:
        return self.mean_from(self.with_runs(x).total)

    def scores(self) -> Array:
        """Each run's leave-one-out error, in its own standard deviations."""
        return np.asarray(self._alpha / np.sqrt((self._root**2).sum(axis=0)) / self._amplitude)

    def jackknife(self, signs: Array) -> Array:
        """Weights for draws of the mean's error: sums, with these signs, of what leaving out each run does to it.

        This wild bootstrap takes the error's size from the residuals near by, and not from the kernel's variance.
        """
        residuals = self._alpha / (self._root**2).sum(axis=0)
        return np.asarray(self._root.T @ (self._root @ (signs * residuals[:, None])))

    def with_errors_from(self, total: Array, weights: Array) -> Array:
        """By point: the mean, and then a draw of its error for each column of the `jackknife`."""
        mean = self.mean_from(total)
        return np.column_stack([mean, self._stretch(mean)[:, None] * (total @ weights)])

    def gradient_from(self, x: Array, parts: Covariances) -> Array:
        t = self.warping(x)
        weighted, y = parts.decay * self._alpha, self._response(parts.total @ self._alpha)
        bend = (weighted @ self._t - weighted.sum(axis=1, keepdims=True) * t) / np.exp(2 * self.parameters.lengths)
        by_t = np.exp(self.parameters.trend) * (self._alpha @ self._t) + bend
        return np.asarray(by_t * self.warping.slopes(x) * self._stretch(y)[:, None])

    def std(self, x: Array) -> Uncertainty:
        t = self.warping(x)
        with_runs = covariances(self.parameters, t, self._t).total
        variance = own_variance(self.parameters, t) - ((with_runs @ self._root.T) ** 2).sum(axis=1)
        stretch = np.abs(self._stretch(self._response(with_runs @ self._alpha)))
        noise = np.sqrt(noise_variance(self.parameters, self._t))
        return Uncertainty(self._amplitude * np.sqrt(np.maximum(variance, 0)) * stretch, noise * stretch)


def rounding_like(noise: Array, y: Array) -> Array:
    """For each column, the `rounding` that a process takes for noise of this standard deviation."""
    return np.asarray(3 * np.sqrt(12) * noise / np.maximum(np.sqrt(np.mean(y**2, axis=0)), np.finfo(float).tiny))


def noisy_start(dimension: int) -> KernelParameters:
    """Where to start a fit that would explain the data by noise, which a search from no noise seldom finds."""
    return replace(KernelParameters.from_vector(Prior.of(dimension, 0).mean), nugget=np.log(1e-4))


def wavy_start(dimension: int) -> KernelParameters:
    """Where to start a fit that would explain the data by smooth waves.

    Its lengths are too short, if anything: from lengths that are too long, the first step overshoots into roughness.
    """
    usual = KernelParameters.from_vector(Prior.of(dimension, 0).mean)
    return replace(usual, lengths=np.full(dimension, np.log(0.5)), smooth=0.0, rough=np.log(0.02))


def wiggly_start(dimension: int) -> KernelParameters:
    """The reverse: where to start a fit that would explain seeming noise by short length scales."""
    usual = KernelParameters.from_vector(Prior.of(dimension, 0).mean)
    return replace(usual, lengths=usual.lengths - WIGGLY_REACH / 2, smooth=np.log(0.05))
