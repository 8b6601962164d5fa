"""A study's surrogate, and every true run that goes into it."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.evaluator import Evaluator
from ..problem import Problem
from ..surrogates import Uncertainty, Warping, surrogate_named

FIRST_STEP = 0.15  # in a design variable, as a share of its scale
FIRST_REACH = 1.6  # in a random variable, in standard normal units


class Learner:
    """`earlier` are the inputs and responses of cached runs, of which it takes in only the useful few."""

    def __init__(
        self, truth: Problem, evaluator: Evaluator, design: Array, seed: int, earlier: tuple[Array, Array]
    ) -> None:
        definition = truth.definition
        self._evaluator, self._space = evaluator, definition.space
        self.first_design = design
        self.rng = np.random.default_rng([seed, 1])
        warpings = Warping.choices(definition, design)
        self.metric, self.kriging = warpings[0], surrogate_named("kriging")(warpings, definition.responses)
        self.scales = self.metric.scales
        self.rounding, self.sample = np.zeros(len(definition.responses)), self.values
        self.problem = truth.with_source(self, np.ones(len(definition.responses), bool))
        self._pool_x, self._pool_y = earlier
        self.failed = np.empty((0, len(self.problem.inputs)))
        catalogue = {column: v for column, v in enumerate(self._space.design) if v.discrete and not v.scatter}
        self._sizes = {i: catalogue[column] for i, column in enumerate(self.problem.inputs) if column in catalogue}

    def values(self, x: Array, only: Sequence[int]) -> Array:
        return self.kriging.mean(x, only)

    def gradients(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int]) -> Array:
        return self.kriging.jacobian(x, only)

    def _first_steps(self, design: Array, fixed: bool) -> tuple[Array, Array]:
        """A value above and one below the start for each variable, within its bounds or its support."""
        space, count = self._space, len(design)
        centre, size = space.means(design), self.rng.uniform(0.8, 1.2, len(space.names))
        ends = []
        for side, box in ((1, space.focal.upper.max(axis=0)), (-1, space.focal.lower.min(axis=0))):
            end = space.quantiles(design, side * FIRST_REACH * size[space.uncertain])
            end[space.interval_columns] += 0.8 * (box - space.focal.centre)
            if not fixed:
                step = np.maximum(np.abs(end - centre), FIRST_STEP * size * space.scales(design))[:count]
                gaps = [np.diff(v.values or [0, 1]).max(initial=0) if v.discrete else 0 for v in space.design]
                end[:count] = np.clip(design + side * np.maximum(step, gaps), space.lower, space.upper)
            ends.append(end[self.problem.inputs])
        return ends[0], ends[1]

    def begin(self, design: Array, fixed: bool) -> None:
        """Earlier runs, spread widely. If they are too few, the start and a step in each input.

        With `fixed` the design will not move, and only its scatter is stepped through.
        """
        centre = self._space.means(design)[self.problem.inputs]
        if len(self._pool_x):
            self._reuse(self.metric.spread_out(self._pool_x, centre, 4 * len(centre) + 12))
            spread = self.metric(self.kriging.x)
            if not fixed and np.linalg.matrix_rank(spread - spread[0], tol=1e-4) == len(centre) < len(spread) - 1:
                return
        up, down = (end - centre for end in self._first_steps(design, fixed))
        upward = np.where(np.minimum(up, -down) > np.maximum(up, -down) / 2, self.rng.random(len(up)) < 0.5, up > -down)
        failed = np.isnan(self.run(centre + np.vstack([0 * up, np.diag(np.where(upward, up, down))])).sum(axis=1))
        if failed[1:].any():
            self.run(centre + np.diag(np.where(upward, down, up))[failed[1:]] / 2)
        if not len(self.kriging.x):
            self._evaluator.give_up()

    def _reuse(self, chosen: list[int]) -> None:
        known, self.kriging = len(self.kriging.x), self.kriging.fit(self._pool_x[chosen], self._pool_y[chosen])
        self._evaluator.ledger.reused += len(self.kriging.x) - known
        self._pool_x, self._pool_y = np.delete(self._pool_x, chosen, axis=0), np.delete(self._pool_y, chosen, axis=0)

    def reuse_near(self, x: Array, rows: Sequence[int]) -> bool:
        """Take in the earlier runs that lie nearer to these points than any in the fit."""
        if not len(self._pool_x):
            return False
        gaps, known = self.metric.distances(x, self._pool_x), self.gaps(x)
        chosen = sorted({int(i) for row, gap in zip(gaps, known) for i in np.argsort(row)[:2] if row[i] < 0.7 * gap})
        if chosen:
            self._reuse(chosen)
        return bool(chosen)

    def gaps(self, x: Array) -> Array:
        """From each point to the nearest run in the fit."""
        return np.asarray(self.metric.distances(self.allowed(x), self.kriging.x).min(axis=1))

    def gap(self, x: Array, row: int) -> float:
        return float(self.gaps(x[None])[0])

    def approximates(self, row: int) -> bool:
        return bool(self.problem.rows[row].responses)

    @property
    def failures(self) -> int:
        return len(self.failed)

    @property
    def runs(self) -> int:
        return len(self.kriging.x)

    def extent(self, x: Array) -> tuple[Array, Array]:
        seen = np.vstack([self.kriging.x, x])
        return seen.min(axis=0), seen.max(axis=0)

    def runnable(self, x: Array, row: int) -> Array:
        return np.asarray(self.allowed(self.clear_of_failures(x)[None])[0])

    def is_new(self, x: Array, row: int) -> bool:
        return bool(self.metric.distances(x[None], np.vstack([self.kriging.x, self.failed])).min() > 1e-7)

    def allowed(self, x: Array) -> Array:
        """With discrete inputs at their nearest catalogue size."""
        x = x.copy()
        for i, variable in self._sizes.items():
            x[:, i] = [variable.nearest(value) for value in x[:, i]]
        return x

    def clear_of_failures(self, x: Array) -> Array:
        """Near a point that failed, go halfway to the nearest run that worked, until that is no longer so."""
        for _ in range(4 * bool(len(self.failed))):
            gaps = self.metric.distances(x[None], self.kriging.x)[0]
            if self.metric.distances(x[None], self.failed).min() > gaps.min() / 4:
                break
            x = (x + self.kriging.x[np.argmin(gaps)]) / 2
        return x

    def run(self, x: Array, rows: Sequence[Sequence[int]] = ()) -> Array:
        """Run the true model at these inputs, and learn from it."""
        x = self.allowed(x)
        y = self._evaluator.values(x)
        self.failed = np.vstack([self.failed, x[np.isnan(y).any(axis=1)]])
        self.kriging = self.kriging.fit(x, y)
        return y

    def std(self, row: int, x: Array) -> Uncertainty:
        """The standard deviations of a row's margin at full points x, and of the noise in it."""
        inputs, responses = x[:, self.problem.inputs], self.problem.responses_of([row])
        y = self.kriging.mean(inputs, responses)
        margin, variances = self.problem.rows[row].margin(x, y), np.zeros((2, len(x)))
        for response in responses:
            for variance, spread in zip(variances, self.kriging.std(inputs, response)):
                shifted = y + np.outer(spread, np.eye(y.shape[1])[response])
                variance += (self.problem.rows[row].margin(x, shifted) - margin) ** 2
        std, noise = np.sqrt(np.nan_to_num(variances))
        return Uncertainty(std, noise)
