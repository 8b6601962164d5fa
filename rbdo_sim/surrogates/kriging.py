"""The surrogate: one Gaussian process for each response, on the model's own inputs."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.differences import rounding_of
from .process import Process
from .warping import Warping

FULL_FIT, REFIT = 30, 6  # evaluations of the likelihood, from scratch and from the last fit
RECENT = 4  # runs whose errors show whether the surrogate is too sure of itself
GROWTH = 1.15  # every transform is tried again when the data have grown by this factor
POOR_FIT = 0.01  # a median leave-one-out error, over the spread, beyond which short length scales are tried
WIGGLE_PRICE = 3.0  # the log evidence that they must gain
OUT_OF_RACE = 25.0  # log evidence by which a transform trails before it is dropped


class Kriging:
    """Meets the interface of the true model. A failed run never enters it."""

    free = True

    def __init__(self, warpings: Sequence[Warping], responses: int) -> None:
        self.warpings = warpings
        self.x, self.y = np.empty((0, len(warpings[0].centre))), np.empty((0, responses))
        self.rounding = np.zeros(responses)  # its predictions are smooth, however its data were printed
        self._processes: list[Process | None] = [None] * responses  # None for a constant
        self._rivals: list[dict[tuple[int, int], Process]] = [{} for _ in range(responses)]
        self._dropped: list[set[tuple[int, int]]] = [set() for _ in range(responses)]
        self._compared_at = 0
        self._surprises = np.ones((RECENT, responses))  # the latest errors, in predicted standard deviations

    def add(self, x: Array, y: Array) -> int:
        """Take in runs and fit again. Returns how many were of use: finite, and not there already."""
        before = len(self.x)
        for point, responses in zip(x, y):
            if np.isfinite(responses).all() and not (self.x == point).all(axis=1).any():
                self.x, self.y = np.vstack([self.x, point]), np.vstack([self.y, responses])
        if len(self.x) > before:
            for i, process in enumerate(self._processes):
                if process:
                    new = self.x[before:]
                    errors = np.abs(self.y[before:, i] - process.mean(new)) / np.hypot(*process.std(new))
                    self._surprises[:, i] = np.r_[self._surprises[:, i], np.fmin(errors, 6)][-RECENT:]
            compare = len(self.x) >= GROWTH * self._compared_at
            self._compared_at = len(self.x) if compare else self._compared_at
            self._processes = [self._fit(i, digit, compare) for i, digit in enumerate(rounding_of(self.y))]
        return len(self.x) - before

    def _fit(self, response: int, rounding: float, compare: bool) -> Process | None:
        y, rivals, last = self.y[:, response], self._rivals[response], self._processes[response]
        if np.ptp(y) <= 1e-13 * np.abs(y).max():
            return None
        signs = [0, int(np.sign(y[0]))] if (y * y[0] > 0).all() else [0]
        allowed = [(w, sign) for w in range(len(self.warpings)) for sign in signs]
        if not compare and last and any(rivals.get(key) is last for key in allowed):
            keys = [key for key in allowed if rivals.get(key) is last]
        else:
            keys = [key for key in allowed if key not in self._dropped[response]] or allowed
        fits = {}
        for key in keys:
            theta = rivals[key].theta if key in rivals else None
            effort = FULL_FIT if theta is None else 2 * REFIT if compare else REFIT
            fits[key] = Process(
                self.x, y, self.warpings[key[0]], key[1], rounding, theta, effort, bool(last and last.wiggly)
            )
        best = max(fits, key=lambda key: fits[key].evidence)
        if compare and len(y) > self.x.shape[1] + 5:
            wiggly = fits[best].wiggly or np.median(np.abs(fits[best].left_out - y)) > POOR_FIT * y.std()
            start = fits[best].noisy_start
            afresh = Process(self.x, y, self.warpings[best[0]], best[1], rounding, start, FULL_FIT, bool(wiggly))
            fits[best] = max(fits[best], afresh, key=lambda fit: fit.evidence - WIGGLE_PRICE * fit.wiggly)
        rivals.update(fits)
        trailing = fits[best].evidence - OUT_OF_RACE * (1 + len(y) / 20)
        self._dropped[response] |= {key for key, fit in fits.items() if fit.evidence < trailing}
        return fits[best]

    def values(self, x: Array, only: Sequence[int] | None = None) -> Array:
        y = np.tile(self.y[0], (len(x), 1))
        for i in range(y.shape[1]) if only is None else only:
            if process := self._processes[i]:
                y[:, i] = process.mean(x)
        return y

    sample = values

    def gradients(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int] | None = None) -> Array:
        slopes = np.zeros((len(x), self.y.shape[1], x.shape[1]))
        for i in range(self.y.shape[1]) if only is None else only:
            if process := self._processes[i]:
                slopes[:, i] = process.gradient(x)
        return slopes

    def stds(self, x: Array, response: int) -> tuple[Array, Array]:
        """The standard deviations of a prediction and of its noise.

        A fit to few runs understates the first, so it is widened: by how few they are, or how wrong it lately was.
        """
        if not (process := self._processes[response]):
            return np.zeros(len(x)), np.zeros(len(x))
        std, noise = process.std(x)
        widening = max(1 + self.x.shape[1] / len(self.x), float(np.sqrt(np.mean(self._surprises[:, response] ** 2))))
        return np.where(std > noise, noise + widening * (std - noise), std), noise

    def distances(self, x: Array, others: Array) -> Array:
        """Between points, in units of the inputs' scales."""
        from scipy.spatial.distance import cdist

        return np.asarray(cdist(self.warpings[0](x), self.warpings[0](others)))

    def spread_out(self, x: Array, centre: Array, count: int) -> list[int]:
        """Of these points: the nearest to the centre, and then each time the farthest from those chosen."""
        chosen, gaps = [int(np.argmin(self.distances(x, centre[None])))], np.full(len(x), np.inf)
        while len(chosen) < min(count, len(x)):
            gaps = np.minimum(gaps, self.distances(x, x[chosen[-1:]])[:, 0])
            chosen.append(int(np.argmax(gaps)))
        return sorted(set(chosen))

    def left_out(self) -> Array:
        """Each run as predicted from all the others."""
        return np.column_stack([p.left_out if p else self.y[:, i] for i, p in enumerate(self._processes)])

    def transforms(self) -> list[dict[str, bool]]:
        return [
            {"log_response": bool(p and p.sign), "log_inputs": bool(p and p.warping.knees.any())}
            for p in self._processes
        ]
