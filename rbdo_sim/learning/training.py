"""One model's surrogate, and every run that goes into it. Points are the model's own inputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..evaluation.network import Port
from ..surrogates import Posterior, Surrogate, Warping, local
from ..surrogates.asymptotes import Asymptotes
from ..surrogates.local import Local
from ..surrogates.resonant import Resonant

SAME_POINT = 1e-7  # of the inputs' scales: nearer than seven printed digits can tell
NEARER = 0.7  # an earlier run is taken in if it is this much nearer to a point than any in the fit
EXPECTED = 2.0  # standard deviations of its prediction, within which a run is taken to be of the smooth response
MOST_SEARCHED, GROWTH = 300, 1.3  # the latest runs, in which poles are sought; and again after this many times the runs
RETREATS = 4  # from a failed point, each half the way to a good run

Tame = Callable[[Array, Array], Array]  # from all runs to the responses that a smooth surrogate can be fitted to


class Training:
    """`earlier` are the inputs and responses of cached runs, of which it takes in only the useful few."""

    def __init__(
        self, port: Port, surrogate: Surrogate, warpings: Sequence[Warping], earlier: tuple[Array, Array]
    ) -> None:
        self.port, self.warpings, self.metric = port, warpings, warpings[0]
        self.names = [name.partition("[")[0] for name in port.names]
        self.posterior = self._prior = surrogate(warpings, self.names)
        self._pool_x, self._pool_y = earlier
        self.has_cliffs, self._searched_at = False, 0
        self.tame: Tame | None = None
        self.runs_x, self.runs_y = self.posterior.x, self.posterior.y  # as the model gave them, crashes included
        self._tamed = self.runs_y
        self.failed = np.empty((0, len(self.metric.centre)))
        # Runs that belong to another mode, and would spoil a smooth fit.
        self.aside, self._aside_y = self.failed, np.empty((0, len(port.names)))

    def learn(self, x: Array, y: Array, near_a_mode: Array) -> None:
        """A run near another mode is learnt only if it is as expected."""
        is_recorded, y = ~near_a_mode | self.has_cliffs, y.copy()
        y[is_recorded] = self._recorded(x[is_recorded], y[is_recorded])
        self._take_in(x, y, near_a_mode)

    def _recorded(self, x: Array, y: Array) -> Array:
        """The responses to fit. Where these runs show earlier ones to lie beyond a cliff, the fit starts again."""
        known, earlier = len(self.runs_x), self._tamed
        self.runs_x, self.runs_y = np.vstack([self.runs_x, x]), np.vstack([self.runs_y, y])
        self._tamed = self.tame(self.runs_x, self.runs_y) if self.tame else self.runs_y
        if not np.array_equal(self._tamed[:known], earlier, equal_nan=True):
            self.posterior, self.failed = self._prior, self.failed[:0]
            self._take_in(self.runs_x[:known], self._tamed[:known], np.zeros(known, bool))
        return self._tamed[known:]

    def _take_in(self, x: Array, y: Array, near_a_mode: Array) -> None:
        is_aside = near_a_mode.copy()
        if is_aside.any() and len(self.posterior.x):
            near = x[is_aside]
            stds = np.column_stack([np.hypot(*self.posterior.std(near, i)) for i in range(y.shape[1])])
            is_aside[near_a_mode] = ~(np.abs(y[is_aside] - self.posterior.mean(near)) <= EXPECTED * stds).all(axis=1)
        self.aside, self._aside_y = np.vstack([self.aside, x[is_aside]]), np.vstack([self._aside_y, y[is_aside]])
        x, y = x[~is_aside], y[~is_aside]
        self.failed = np.vstack([self.failed, x[np.isnan(y).any(axis=1)]])
        self.posterior = self.posterior.fit(x, y)

    def without(self, left_out: Array) -> Posterior:
        """The fit to the other runs, by a mask."""
        if left_out.all() or not left_out.any():
            return self.posterior
        blank = self.posterior.emptied() if isinstance(self.posterior, Resonant) else self._prior
        return blank.fit(self.posterior.x[~left_out], self.posterior.y[~left_out])

    def reconsider(self, is_near_a_mode: Callable[[Array], Array]) -> None:
        """Set aside what was learnt of a mode before it was known, and learn the runs of one that is gone."""
        near = is_near_a_mode(self.posterior.x)
        near &= not near.all()
        x = np.vstack([self.posterior.x[near], self.aside, self.failed])
        y = np.vstack(
            [self.posterior.y[near], self._aside_y, np.full((len(self.failed), self._aside_y.shape[1]), np.nan)]
        )
        self.posterior, self.aside, self._aside_y, self.failed = self.without(near), x[:0], y[:0], x[:0]
        self._take_in(x, y, is_near_a_mode(x))

    def expect_other_modes(self) -> None:
        if isinstance(self.posterior, Resonant):
            self.posterior = replace(self.posterior, is_wary=True)

    def seek_poles(self) -> bool:
        """Once the screen has found a way to fail, among its runs too. True if they show a new one."""
        runs = self.port.evaluator.asked()
        if not isinstance(self.posterior, Resonant) or len(runs) < GROWTH * self._searched_at:
            return False
        self._searched_at, found = len(runs), self.posterior.with_poles_of(*self.port.arrays_of(runs[-MOST_SEARCHED:]))
        self.posterior = found or self.posterior
        return found is not None

    def _reuse(self, chosen: list[int]) -> None:
        known = len(self.posterior.x)
        self.learn(self._pool_x[chosen], self._pool_y[chosen], np.zeros(len(chosen), bool))
        self.port.evaluator.account.reused += max(len(self.posterior.x) - known, 0)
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
        """From each point to the nearest run, in the fit or set aside."""
        return np.asarray(self.metric.distances(x, np.vstack([self.posterior.x, self.aside])).min(axis=1))

    def is_new(self, point: Array) -> bool:
        return bool(
            self.metric.distances(point[None], np.vstack([self.posterior.x, self.failed, self.aside])).min()
            > SAME_POINT
        )

    def clear_of_failures(self, point: Array) -> Array:
        """Near a point that failed, go halfway to the nearest run that worked, until that is no longer so."""
        for _ in range(RETREATS if len(self.failed) else 0):
            gaps = self.metric.distances(point[None], self.posterior.x)[0]
            if self.metric.distances(point[None], self.failed).min() > gaps.min() / 4:
                break
            point = (point + self.posterior.x[np.argmin(gaps)]) / 2
        return point


class LocalTraining(Training):
    """Of a local surrogate, which gives up its runs when it moves."""

    _prior: Local

    def start_again(
        self, uncertain: Array, warpings: Sequence[Warping] | None = None, asymptotes: Asymptotes | None = None
    ) -> None:
        warpings = self._warpings = warpings or self.warpings
        self.posterior = self._prior = replace(local.prior(warpings, self.names, uncertain), asymptotes=asymptotes)
        self.metric, self.aside, self._aside_y, self.failed = (
            warpings[0],
            self.aside[:0],
            self._aside_y[:0],
            self.failed[:0],
        )

    def forget_runs(self) -> None:
        self.start_again(self._prior.uncertain, self._warpings, self._prior.asymptotes)

    def learn_with(self, runs: tuple[Array, Array], hints: tuple[Array, Array]) -> None:
        assert isinstance(self.posterior, Local)
        self.posterior, self._prior = self.posterior.hinted(*hints), self._prior.hinted(*hints)
        self.learn(*runs, np.zeros(len(runs[0]), bool))

    def correct(self, runs: tuple[Array, Array]) -> None:
        """By the runs of its anchors at another design."""
        (x, y), asymptotes = runs, self._prior.asymptotes
        assert asymptotes
        self._prior = replace(self._prior, asymptotes=asymptotes.corrected(x, y - self.posterior.mean(x)))
        self.posterior = self._prior.fit(self.posterior.x, self.posterior.y)
