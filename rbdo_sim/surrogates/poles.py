"""The gain of a lightly damped mode, fitted so that the amplitude divided by it is smooth.

Near a mode, any frequency response is a pole and a zero in the detuning r, times something that changes slowly:
gain^2 = (1 + (p r + q)^2) / (1 + r^2), with r in half-widths. The detuning is a quadric in the inputs' coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

from ..arrays import Array
from ..evaluation.record import follow_search, sketch_of

MOST_COUPLED = 8  # inputs, beyond which the detuning is a plane
BEND_PRIOR = 0.1  # of the length of its slopes
# Variances in the logarithm of the slow part: of its level, its slopes, its bends, and of what is left to the kriging.
LEVEL, SLOPES, BENDS, REST = 100.0, 4.0, 0.05, 1e-5
FIRST_WIDTHS = (0.004, 0.03)  # of the coordinates, from which searches start: a damping of 0.4 % and of 3 %
FIRST_ZEROS = (0.01, 0.3)  # p: of a mode that governs the response, and of one that stands on a background
WIDENINGS = (2.0, 6.0)  # of a known pole, so that it can reach runs that it has missed
PEAKS, STARTS = 3, 6  # the highest runs, through which they go; and the starts that are followed up
TRIES = 300  # random directions among which those are chosen
WIDEST = 0.15  # a half-width that kriging follows by itself
FALL, NEIGHBOURS = 0.7, 5  # in the logarithm of the gain, which halves it; and the runs beyond that which are looked at
EVALUATIONS = 40


def _bends(t: Array) -> Array:
    first, second = np.triu_indices(t.shape[1] * (t.shape[1] <= MOST_COUPLED))
    return np.asarray(t[:, first] * t[:, second])


@dataclass(frozen=True)
class Pole:
    """`coefficients` are p and q, and then the detuning's constant, slopes and bends about the `centre`."""

    centre: Array
    coefficients: Array

    def _features(self, t: Array) -> Array:
        return np.column_stack([np.ones(len(t)), t - self.centre, _bends(t - self.centre)])

    @property
    def width(self) -> float:
        return 1 / max(float(np.linalg.norm(self.coefficients[3 : 3 + len(self.centre)])), 1e-300)

    def widened(self, factor: float) -> "Pole":
        """And with its zero beside it, which a search can move to either side."""
        return Pole(self.centre, np.r_[FIRST_ZEROS[-1], 0.0, self.coefficients[2:] / factor])

    def detuning(self, t: Array) -> Array:
        return np.asarray(self._features(t) @ self.coefficients[2:])

    def log_gain(self, t: Array) -> Array:
        (p, q), r = self.coefficients[:2], self.detuning(t)
        return np.asarray(np.log1p((p * r + q) ** 2) - np.log1p(r**2)) / 2

    def by_coefficients(self, t: Array) -> Array:
        features = self._features(t)
        (p, q), r = self.coefficients[:2], features @ self.coefficients[2:]
        by_zero = (p * r + q) / (1 + (p * r + q) ** 2)
        return np.column_stack([by_zero * r, by_zero, (p * by_zero - r / (1 + r**2))[:, None] * features])


def log_gain(poles: Sequence[Pole], t: Array) -> Array:
    return sum((pole.log_gain(t) for pole in poles), np.zeros(len(t)))


class Amplitudes:
    """Logarithms of a response at coordinates `t`. Their `misfit` is how far they are from being slow.

    Among the screen's runs a pole may mimic the kink of another way to fail, so the search then
    `is_wary`, and wants to see a peak.
    """

    def __init__(self, t: Array, logs: Array, is_wary: bool) -> None:
        self._is_wary = is_wary
        self.t, self._logs, middle = t, logs, t - t.mean(axis=0)
        covariance = LEVEL + SLOPES * middle @ middle.T + BENDS * np.exp(-cdist(t, t, "sqeuclidean"))
        root = np.linalg.cholesky(covariance + REST * np.eye(len(t)))
        self._whitening = solve_triangular(root, np.eye(len(t)), lower=True)

    def _residuals(self, poles: Sequence[Pole]) -> Array:
        return np.asarray(self._whitening @ (self._logs - log_gain(poles, self.t)))

    def misfit(self, poles: Sequence[Pole]) -> float:
        return float(np.sum(self._residuals(poles) ** 2))

    def _fitted(self, start: Pole, others: Sequence[Pole]) -> Pole:
        """The priors keep the bends small and the zero near, in proportion to the misfit that is left."""
        count = len(start.centre)
        priors = np.r_[1.0, 3.0, np.full(1 + count, np.inf), np.full(len(start.coefficients) - count - 3, np.nan)]
        priors = np.nan_to_num(priors, nan=BEND_PRIOR / start.width, posinf=np.inf)
        weights = np.sqrt(min(self.misfit([*others, start]) / len(self.t), 100.0)) / priors

        def residuals(coefficients: Array) -> Array:
            return np.r_[self._residuals([*others, Pole(start.centre, coefficients)]), weights * coefficients]

        def jacobian(coefficients: Array) -> Array:
            by_coefficients = Pole(start.centre, coefficients).by_coefficients(self.t)
            return np.vstack([-self._whitening @ by_coefficients, np.diag(weights)])

        found = least_squares(residuals, start.coefficients, jacobian, method="lm", max_nfev=EVALUATIONS, x_scale="jac")
        return Pole(start.centre, found.x)

    def _starts(self, others: Sequence[Pole], rng: np.random.Generator) -> list[Pole]:
        """Planes through the runs that stand highest over a power law, along which the other high ones lie."""
        count, logs = self.t.shape[1], self._logs - log_gain(others, self.t)
        linear = np.column_stack([np.ones(len(logs)), self.t])
        heights = logs - linear @ np.linalg.lstsq(linear, logs, rcond=None)[0]
        # The detuning is a ratio of frequencies, so few inputs are in it, and with like powers.
        normals = rng.choice([-1, -0.5, 0, 0, 0, 0.5, 1], (TRIES, count))
        highest = self.t[np.argsort(-heights)[: 2 * count + 2]]
        normals = np.vstack([normals[normals.any(axis=1)], np.linalg.svd(highest - highest.mean(axis=0))[2][-2:]])
        normals = np.unique(normals / np.linalg.norm(normals, axis=1, keepdims=True), axis=0)
        flat = np.zeros(_bends(self.t).shape[1])
        poles = [
            Pole(peak, np.r_[zero, 0.0, 0.0, normal / width, flat])
            for peak in highest[:PEAKS]
            for width in FIRST_WIDTHS
            for normal in normals
            for zero in FIRST_ZEROS
        ]
        gains = self._whitening @ np.transpose([pole.log_gain(self.t) for pole in poles])
        residuals = self._residuals(others)
        explained = np.maximum(residuals @ gains, 0) ** 2 / np.maximum((gains**2).sum(axis=0), 1e-300)
        return [poles[i] for i in np.argsort(-explained, kind="stable")[:STARTS]]

    def refitted(self, pole: Pole, others: Sequence[Pole]) -> Pole:
        return self._best([pole, *map(pole.widened, WIDENINGS)], others) or pole

    def another(self, others: Sequence[Pole], rng: np.random.Generator) -> Pole | None:
        return self._best(self._starts(others, rng), others)

    def _is_a_peak(self, pole: Pole) -> bool:
        """Whether it has runs to both sides, as a rise toward buckling has not; if wary, runs that fall away."""
        detunings, gains = pole.detuning(self.t), pole.log_gain(self.t)
        if not self._is_wary:
            return bool(detunings.min() < -1 and detunings.max() > 1)
        peak = int(np.argmax(gains))
        for side in (-1, 1):
            below = np.flatnonzero((side * (detunings - detunings[peak]) > 0) & (gains < gains[peak] - FALL))
            nearest = below[np.argsort(np.abs(detunings[below]))[:NEIGHBOURS]]
            if len(nearest) < 2 or np.median(self._logs[nearest]) > self._logs[peak] - FALL / 2:
                return False
        return True

    def _best(self, starts: Sequence[Pole], others: Sequence[Pole]) -> Pole | None:
        """The narrow pole that explains most of what the others leave. A second fit has weaker priors."""
        found = (self._fitted(self._fitted(start, others), others) for start in starts)
        narrow = (pole for pole in found if pole.width < WIDEST and self._is_a_peak(pole))
        best = min(narrow, key=lambda pole: self.misfit([*others, pole]), default=None)
        numbers = np.r_[best.centre, best.coefficients] if best else np.zeros(0)
        numbers = follow_search("pole", numbers, sketch_of(np.column_stack([self.t, self._logs])))
        return Pole(*np.split(numbers, [self.t.shape[1]])) if len(numbers) else None
