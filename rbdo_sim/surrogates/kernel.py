"""The covariance of a response: a linear trend, a smooth part, a rough part for kinks, and noise."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Kernel

from ..arrays import Array

CONSTANT_VARIANCE = 100.0  # vague, for responses of unit size
JITTER = 1e-13  # of the largest variance: what rounding in a Cholesky factor needs


@dataclass(frozen=True)
class KernelParameters:
    """Natural logarithms of the length scales, and of the four variances."""

    lengths: Array
    trend: float
    smooth: float
    rough: float
    nugget: float

    @classmethod
    def from_vector(cls, theta: Array) -> "KernelParameters":
        *lengths, trend, smooth, rough, nugget = theta
        return cls(np.array(lengths), trend, smooth, rough, nugget)

    @property
    def vector(self) -> Array:
        """As an optimiser wants them."""
        return np.array([*self.lengths, self.trend, self.smooth, self.rough, self.nugget])


class Covariances(NamedTuple):
    trend: Array
    smooth: Array  # Gaussian
    rough: Array  # Matern 3/2
    decay: Array  # minus the derivative of the last two by r^2 / 2

    @property
    def total(self) -> Array:
        return CONSTANT_VARIANCE + self.trend + self.smooth + self.rough


def covariances(parameters: KernelParameters, a: Array, b: Array) -> Covariances:
    lengths = np.exp(parameters.lengths)
    squares = cdist(a / lengths, b / lengths, "sqeuclidean")
    smooth, root = np.exp(parameters.smooth) * np.exp(-squares / 2), np.sqrt(3 * squares)
    decay = np.exp(parameters.rough) * np.exp(-root)
    return Covariances(np.exp(parameters.trend) * (a @ b.T), smooth, (1 + root) * decay, smooth + 3 * decay)


def own_variance(parameters: KernelParameters, x: Array) -> Array:
    trend = np.exp(parameters.trend) * (x**2).sum(axis=1)
    return np.asarray(CONSTANT_VARIANCE + trend + np.exp(parameters.smooth) + np.exp(parameters.rough))


def noise_variance(parameters: KernelParameters, x: Array) -> float:
    return float(np.exp(parameters.nugget) + JITTER * own_variance(parameters, x).max())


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
        parameters = KernelParameters.from_vector(self.logs)
        parts = covariances(parameters, X, X if Y is None else Y)
        covariance = parts.total
        if Y is None:
            covariance[np.diag_indices(len(X))] += noise_variance(parameters, X)
        if not eval_gradient:
            return covariance
        scaled = (X / np.exp(parameters.lengths)).T
        gradient = np.empty((len(self.logs), len(X), len(X)))
        by_lengths, by_variances = np.split(gradient, [X.shape[1]])
        np.subtract(scaled[:, :, None], scaled[:, None, :], out=by_lengths)
        by_lengths **= 2
        by_lengths *= parts.decay
        by_variances[:] = parts.trend, parts.smooth, parts.rough, np.exp(parameters.nugget) * np.eye(len(X))
        return covariance, gradient.transpose(1, 2, 0)

    def diag(self, X: Array) -> Array:
        parameters = KernelParameters.from_vector(self.logs)
        return own_variance(parameters, X) + noise_variance(parameters, X)

    def is_stationary(self) -> bool:
        return False
