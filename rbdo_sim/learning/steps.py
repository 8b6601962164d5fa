"""A solution on local surrogates, as a step from their centre: what it promises, and what true runs say of that."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..solvers import Solution
from .anchors import anchors_for, gaps_between, weights_of
from .local_learner import Anchors, Tried
from .review import COST_TOLERANCE, Review, prices_of

PENALTY = 1.5  # times its price, for a violated margin
URGENT = 10.0  # times what the objective's steepness alone would make that price, where no design is feasible
BLOCKED = 0.01  # of an index: a shortfall that is no tolerance of the solver
UNIT = 0.1  # of the scales: a move that stands for one index, in a margin that does not scatter


@dataclass(frozen=True)
class Step:
    """Arrays are by the review's supports. `changes` say how much higher their margins are than at the solution."""

    review: Review

    @property
    def solution(self) -> Solution:
        return self.review.solution

    @property
    def size(self) -> float:
        """Of the objective."""
        return self.review.cost_tolerance / COST_TOLERANCE

    @cached_property
    def _prices(self) -> Array:
        return prices_of(self.review)

    @cached_property
    def _is_objective(self) -> Array:
        return np.array([self.review.problem.measures.is_objective(one.site.row) for one in self.review.supports])

    @cached_property
    def _margins(self) -> Array:
        margins, spares = np.array([(one.tangent.margin, one.spare) for one in self.review.supports]).T
        return np.where(self._is_objective, margins, spares + np.minimum(margins, 0))

    @cached_property
    def _units(self) -> Array:
        return np.array([one.tangent.slope or UNIT * one.steepness for one in self.review.supports]) + 1e-300

    @cached_property
    def _penalties(self) -> Array:
        """A margin that does not bind costs what it would take to mend it alone."""
        objective, design, supports = self.review.objective, self.solution.design, self.review.supports
        assert objective
        squares = self.review.problem.space.scales(design)[: len(design)] ** 2
        steepness = np.array([one.steepness or np.inf for one in supports])
        alone = np.abs([one.tangent.by_design @ (objective.tangent.by_design * squares) for one in supports])
        least = URGENT * (objective.steepness or 1) / steepness if self.solution.blocking else alone / steepness**2
        return np.asarray(PENALTY * np.maximum(self._prices, least) * ~self._is_objective)

    def anchors(self, more: int) -> tuple[Anchors, Anchors]:
        """A margin that cannot be met may only seem so, for want of slopes at its own design point."""
        shortfalls = np.maximum(-self._margins / self._units - BLOCKED, 0) * ~self._is_objective
        weights = weights_of(self.review, self._prices) + shortfalls / (shortfalls.sum() or 1)
        return anchors_for(self.review, weights, more)

    def remedies(self) -> Array:
        """A mask of the sizes whose growth would help a margin that falls short, as much as any size's would."""
        space, design = self.review.problem.space, self.solution.design
        is_short = (self._margins < -BLOCKED * self._units) & ~self._is_objective
        short = list(itertools.compress(self.review.supports, is_short))
        helps = np.reshape([one.tangent.by_design * design for one in short], (len(short), len(design)))
        helps *= (space.lower > 0) & (design < space.upper)
        return np.asarray((helps > helps.max(axis=1, keepdims=True, initial=0) / 2).any(axis=0))

    def objective_margin(self, changes: Array | float) -> float:
        return float((self._margins + changes)[self._is_objective].min())

    def merit(self, changes: Array | float) -> float:
        """The objective's margin, less the priced violations."""
        return self.objective_margin(changes) + float(self._penalties @ np.minimum(self._margins + changes, 0))

    def violation(self, changes: Array) -> float:
        """The worst, in indices."""
        return float(-((self._margins + changes) / self._units)[~self._is_objective].min(initial=0))

    def culprit(self, changes: Array) -> int:
        """The row whose change costs the most."""
        losses = np.where(self._is_objective, changes, self._penalties * np.minimum(self._margins + changes, 0))
        return self.review.supports[int(np.argmin(losses))].site.row

    def error(self, changes: Array) -> float:
        """The largest change that is not lost in its margin's room, in indices."""
        spares = [one.spare for one in self.review.supports]
        return float(((np.abs(changes) - spares) / self._units).max(initial=0))

    def changes_at(self, design: Array) -> Array:
        """At another design, as the surrogates have them."""
        supports = self.review.supports
        margins = self.review.problem.margins(design, [one.site for one in supports])
        return np.nan_to_num(margins - [one.tangent.margin for one in supports])

    def changes_by(self, tried: Tried) -> Array:
        """As true runs at its own design have them: each margin's by the anchor that is most like its design point."""
        problem, design, supports = self.review.problem, self.solution.design, self.review.supports
        errors = np.zeros((len(supports), problem.wiring.width))
        for node, (sites, runs) in tried.items():
            x = np.array([problem.point(design, site) for site in sites])[:, problem.inputs]
            missed = runs.y - problem.source.values(x, node.outputs.tolist())[:, node.outputs]
            errors[:, node.outputs] = missed[np.argmin(gaps_between(self.review, node, sites, supports), axis=0)]
        x = np.array([problem.point(design, one.site) for one in supports])
        y = problem.source.values(x[:, problem.inputs], problem.responses_of(one.site.row for one in supports))
        rows = [problem.rows[one.site.row] for one in supports]
        both = [row.margin(x[[i, i]], np.array([y[i], y[i] + errors[i]])) for i, row in enumerate(rows)]
        return np.nan_to_num(np.diff(both)[:, 0])
