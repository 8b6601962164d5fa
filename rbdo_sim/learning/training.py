"""One model's surrogate, and every run that goes into it. Points are the model's own inputs."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.network import Port
from ..surrogates import Surrogate, Warping

SAME_POINT = 1e-7  # of the inputs' scales: nearer than seven printed digits can tell
NEARER = 0.7  # an earlier run is taken in if it is this much nearer to a point than any in the fit
RETREATS = 4  # from a failed point, each half the way to a good run


class Training:
    """`earlier` are the inputs and responses of cached runs, of which it takes in only the useful few."""

    def __init__(
        self, port: Port, surrogate: Surrogate, warpings: Sequence[Warping], earlier: tuple[Array, Array]
    ) -> None:
        self.port, self.metric = port, warpings[0]
        self.posterior = surrogate(warpings, [name.partition("[")[0] for name in port.names])
        self._pool_x, self._pool_y = earlier
        self.failed = np.empty((0, len(self.metric.centre)))

    def learn(self, x: Array, y: Array) -> None:
        self.failed = np.vstack([self.failed, x[np.isnan(y).any(axis=1)]])
        self.posterior = self.posterior.fit(x, y)

    def _reuse(self, chosen: list[int]) -> None:
        known, self.posterior = len(self.posterior.x), self.posterior.fit(self._pool_x[chosen], self._pool_y[chosen])
        self.port.evaluator.account.reused += len(self.posterior.x) - known
        self._pool_x, self._pool_y = np.delete(self._pool_x, chosen, axis=0), np.delete(self._pool_y, chosen, axis=0)

    def reuse_widely(self) -> bool:
        """Take in earlier runs, spread about the start. True if they show the slope in every input."""
        if not len(self._pool_x):
            return False
        count = len(self.metric.centre)
        self._reuse(self.metric.spread_out(self._pool_x, self.metric.centre, 4 * count + 12))
        spread = self.metric(self.posterior.x)
        return bool(np.linalg.matrix_rank(spread - spread[0], tol=1e-4) == count < len(spread) - 1)

    def reuse_near(self, x: Array) -> bool:
        """Take in the earlier runs that lie nearer to these points than any in the fit. True if there are some."""
        if not len(self._pool_x):
            return False
        distances = zip(self.metric.distances(x, self._pool_x), self.gaps(x))
        chosen = sorted({int(i) for row, gap in distances for i in np.argsort(row)[:2] if row[i] < NEARER * gap})
        if chosen:
            self._reuse(chosen)
        return bool(chosen)

    def gaps(self, x: Array) -> Array:
        """From each point to the nearest run in the fit."""
        return np.asarray(self.metric.distances(x, self.posterior.x).min(axis=1))

    def is_new(self, point: Array) -> bool:
        return bool(self.metric.distances(point[None], np.vstack([self.posterior.x, self.failed])).min() > SAME_POINT)

    def clear_of_failures(self, point: Array) -> Array:
        """Near a point that failed, go halfway to the nearest run that worked, until that is no longer so."""
        for _ in range(RETREATS if len(self.failed) else 0):
            gaps = self.metric.distances(point[None], self.posterior.x)[0]
            if self.metric.distances(point[None], self.failed).min() > gaps.min() / 4:
                break
            point = (point + self.posterior.x[np.argmin(gaps)]) / 2
        return point
