"""The covariance of a response: a linear trend, a smooth part, a rough part for kinks, and noise."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Kernel

from ..arrays import Array

# theta holds the logarithms of: the length scales, then these four variances.
TREND, SMOOTH, ROUGH, NUGGET = -4, -3, -2, -1
CONSTANT_VARIANCE = 100.0  # the variance of the constant: vague, for responses of unit size
JITTER = 1e-13  # of the largest variance: what rounding in a Cholesky factor needs


def parts(theta: Array, a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """The trend, the Gaussian and the Matern 3/2 covariances, and minus the last two's derivative by r^2 / 2."""
    variances, lengths = np.exp(theta[TREND:]), np.exp(theta[:TREND])
    squares = cdist(a / lengths, b / lengths, "sqeuclidean")
    smooth, root = variances[SMOOTH] * np.exp(-squares / 2), np.sqrt(3 * squares)
    decay = variances[ROUGH] * np.exp(-root)
    return variances[TREND] * (a @ b.T), smooth, (1 + root) * decay, smooth + 3 * decay


def own_variance(theta: Array, x: Array) -> Array:
    variances = np.exp(theta[TREND:])
    return np.asarray(CONSTANT_VARIANCE + variances[TREND] * (x**2).sum(axis=1) + variances[SMOOTH] + variances[ROUGH])


def noise_variance(theta: Array, x: Array) -> float:
    return float(np.exp(theta[NUGGET]) + JITTER * own_variance(theta, x).max())


class ResponseKernel(Kernel):
    """One class in place of a sum of scikit-learn's, whose bookkeeping takes longer than a small fit."""

    def __init__(self, logs: Array, limits: Array) -> None:
        self.logs, self.limits = logs, limits

    @property
    def theta(self) -> Array:
        return self.logs

    @theta.setter
    def theta(self, logs: Array) -> None:
        self.logs = logs

    @property
    def bounds(self) -> Array:
        return self.limits

    def __call__(self, X: Array, Y: Array | None = None, eval_gradient: bool = False) -> Any:
        trend, smooth, rough, decay = parts(self.logs, X, X if Y is None else Y)
        covariance = CONSTANT_VARIANCE + trend + smooth + rough
        if Y is None:
            covariance[np.diag_indices(len(X))] += noise_variance(self.logs, X)
        if not eval_gradient:
            return covariance
        scaled = (X / np.exp(self.logs[:TREND])).T
        gradient = np.empty((len(self.logs), len(X), len(X)))
        np.subtract(scaled[:, :, None], scaled[:, None, :], out=gradient[:TREND])
        gradient[:TREND] **= 2
        gradient[:TREND] *= decay
        gradient[TREND:] = trend, smooth, rough, np.exp(self.logs[NUGGET]) * np.eye(len(X))
        return covariance, gradient.transpose(1, 2, 0)

    def diag(self, X: Array) -> Array:
        return own_variance(self.logs, X) + noise_variance(self.logs, X)

    def is_stationary(self) -> bool:
        return False
