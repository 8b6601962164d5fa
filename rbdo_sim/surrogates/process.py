"""One response's Gaussian process."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from sklearn import config_context
from sklearn.gaussian_process import GaussianProcessRegressor

from ..arrays import Array
from .kernel import CONSTANT_VARIANCE, NUGGET, TREND, ResponseKernel, noise_variance, own_variance, parts
from .warping import Warping

# How far a length scale may fall below its prior median, in natural logarithms. Many runs at one design are
# explained best by a short one, which then predicts other designs badly. So it must be earned by a poor smooth fit.
SMOOTH_REACH, WIGGLY_REACH = 0.7, 5.0
EXACT = 1e-12  # the least noise variance, for a response of unit size


@dataclass(frozen=True)
class Prior:
    """Independent normal beliefs about theta. With few points they, more than the data, set the length scales."""

    mean: Array
    spread: Array
    limits: Array

    @classmethod
    def of(cls, dimension: int, rounding: float, wiggly: bool = False) -> "Prior":
        length, noise = np.log(1.5 * dimension**0.25), np.log(max(rounding, EXACT))
        mean = np.array([*[length] * dimension, np.log(4), np.log(2), np.log(1e-4), noise])
        spread = np.array([*[0.9] * dimension, 2.0, 2.5, 5.0, 3.0])
        limits = np.array(
            [
                *[(length - (WIGGLY_REACH if wiggly else SMOOTH_REACH), length + 6)] * dimension,
                (-10, 12),
                (-18, 12),
                (-25, 8),
                (noise, max(noise, 0) + 0.1),
            ]
        )
        return cls(mean, spread, limits)

    def cost(self, theta: Array) -> tuple[float, Array]:
        z = (theta - self.mean) / self.spread
        return float(z @ z / 2), z / self.spread


class Process:
    """`sign` is 1 or -1 to fit the logarithm of a response of that sign, and 0 to fit the response itself."""

    def __init__(
        self,
        x: Array,
        y: Array,
        warping: Warping,
        sign: int,
        rounding: float,
        theta: Array | None,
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
            return found.x * prior.spread, found.fun - prior.cost(found.x * prior.spread)[0]

        start = np.clip(prior.mean if theta is None else theta, *prior.limits.T)
        regressor = GaussianProcessRegressor(
            ResponseKernel(start, prior.limits), alpha=0.0, optimizer=search if iterations else None
        )
        with warnings.catch_warnings(), config_context(assume_finite=True, skip_parameter_validation=True):
            warnings.simplefilter("ignore")
            regressor.fit(self._t, (values - self._shift) / self._size)
        self.theta: Array = regressor.kernel_.theta
        self._alpha = regressor.alpha_
        self._root = solve_triangular(regressor.L_, np.eye(len(y)), lower=True)
        # The log posterior, as a density of the response itself, so that the transforms can be compared.
        jacobian = -len(y) * np.log(self._size) - (values.sum() if sign else 0.0)
        self.evidence = float(regressor.log_marginal_likelihood_value_ - prior.cost(self.theta)[0] + jacobian)
        self.left_out = self._response((values - self._shift) / self._size - self._alpha / (self._root**2).sum(axis=0))

    def _response(self, standard: Array) -> Array:
        values = self._shift + self._size * standard
        return self.sign * np.exp(np.minimum(values, 300)) if self.sign else values

    def _stretch(self, y: Array) -> Array:
        """The response's derivative by its standardised value."""
        return self._size * (y if self.sign else np.ones_like(y))

    def _covariances(self, t: Array) -> Array:
        trend, smooth, rough, _ = parts(self.theta, t, self._t)
        return CONSTANT_VARIANCE + trend + smooth + rough

    def mean(self, x: Array) -> Array:
        blocks = (x[start : start + 512] for start in range(0, len(x), 512))  # that fit the processor's cache
        return self._response(
            np.concatenate([self._covariances(self.warping(block)) @ self._alpha for block in blocks])
        )

    def gradient(self, x: Array) -> Array:
        t = self.warping(x)
        trend, smooth, rough, decay = parts(self.theta, t, self._t)
        weighted, y = decay * self._alpha, self._response((CONSTANT_VARIANCE + trend + smooth + rough) @ self._alpha)
        bend = (weighted @ self._t - weighted.sum(axis=1, keepdims=True) * t) / np.exp(2 * self.theta[:TREND])
        by_t = np.exp(self.theta[TREND]) * (self._alpha @ self._t) + bend
        return np.asarray(by_t * self.warping.slopes(x) * self._stretch(y)[:, None])

    def std(self, x: Array) -> tuple[Array, Array]:
        """The standard deviation of the prediction, and that of the noise, which no further run would remove."""
        t = self.warping(x)
        covariances = self._covariances(t)
        variance = own_variance(self.theta, t) - ((covariances @ self._root.T) ** 2).sum(axis=1)
        stretch = np.abs(self._stretch(self._response(covariances @ self._alpha)))
        return np.sqrt(np.maximum(variance, 0)) * stretch, np.sqrt(noise_variance(self.theta, self._t)) * stretch

    @property
    def noisy_start(self) -> Array:
        """Where to start a fit that would explain the data by noise, which a search from no noise seldom finds."""
        theta = Prior.of(len(self.theta) + TREND, 0).mean
        theta[NUGGET] = np.log(1e-4)
        return theta
