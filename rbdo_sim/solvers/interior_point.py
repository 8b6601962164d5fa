"""A primal-dual interior-point method for a step over separable concave models, as in Svanberg's MMA.

It maximises t - PENALTY r, where the objective's margins are at least t and the others at least -r, with r >= 0. So
there is always an answer, which is first as feasible as can be and then as cheap.
"""

import numpy as np

from ..arrays import Array

PENALTY = 1e4  # far above the sum of the multipliers of margins of unit steepness
PROXIMAL = 1e-6  # a curvature that keeps a variable still if nothing depends on it
GAP = 1e-11  # the mean product of slack and multiplier at the end
RESIDUAL = 1e-9
SNAP = 1e-7  # of the box: a step that ends this near a bound ends on it
ROUNDS = 3  # of holding the margins that cannot be met
BLOCKING = 1e-3  # the share of the penalty from which a margin is one of those
HELD = 1e3  # the weight that keeps the worst of them from giving way to the next
TO_BOUNDARY = 0.995
MAX_STEPS = 80  # Mehrotra's method takes 10 to 25


def _longest(values: Array, changes: Array) -> float:
    """The share of a step that keeps the values positive."""
    return float(1 / max((-changes / values).max(), 1.0))


class _Program:
    """The unknowns are the step, t and r. The inequalities are the margins, the box from both sides, and r >= 0."""

    def __init__(
        self, values: Array, gradients: Array, curvatures: Array, objective: Array, lower: Array, upper: Array
    ) -> None:
        self._values, self._gradients, self._curvatures = values, gradients, curvatures
        self._lower, self._upper, self._count = lower, upper, len(values)
        self._lifts = np.column_stack([-1.0 * objective, 1.0 * ~objective])

    def inequalities(self, v: Array) -> Array:
        step = v[:-2]
        margins = self._values + self._gradients @ step + self._curvatures @ step**2 / 2 + self._lifts @ v[-2:]
        return np.concatenate([margins, step - self._lower, self._upper - step, v[-1:]])

    def linearise(self, v: Array) -> None:
        self._jacobian = np.hstack([self._gradients + self._curvatures * v[:-2], self._lifts])

    def along(self, move: Array) -> Array:
        """The inequalities' change to first order."""
        return np.concatenate([self._jacobian @ move, move[:-2], -move[:-2], move[-1:]])

    def pull(self, prices: Array) -> Array:
        """The inequalities' gradients, summed with these weights."""
        from_below, from_above = prices[self._count : -1].reshape(2, -1)
        return np.asarray(prices[: self._count] @ self._jacobian + np.r_[from_below - from_above, 0, prices[-1]])

    def newton_matrix(self, prices: Array, weights: Array) -> Array:
        box = weights[self._count : -1].reshape(2, -1).sum(axis=0)
        diagonal = np.r_[PROXIMAL - prices[: self._count] @ self._curvatures + box, 0, weights[-1]]
        return np.asarray((self._jacobian.T * weights[: self._count]) @ self._jacobian + np.diag(diagonal))


def _solved(program: _Program, v: Array, prices: Array) -> tuple[Array, Array]:
    """By Mehrotra's predictor and corrector, from a point inside."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    slacks = program.inequalities(v)
    for _ in range(MAX_STEPS):
        program.linearise(v)
        gap, infeasibility = slacks @ prices / len(slacks), program.inequalities(v) - slacks
        if gap < GAP and np.abs(infeasibility).max() < RESIDUAL:
            break
        try:
            factor = cho_factor(program.newton_matrix(prices, prices / slacks), check_finite=False)
        except LinAlgError:  # the slacks of the active margins have reached rounding
            break
        descent, products = np.r_[-PROXIMAL * v[:-2], 1, -PENALTY], np.zeros(len(slacks))
        for is_predictor in (True, False):
            move = cho_solve(factor, descent + program.pull((products - prices * infeasibility) / slacks), True, False)
            by_slack = program.along(move) + infeasibility
            by_price = (products - prices * by_slack) / slacks - prices
            primal, dual = _longest(slacks, by_slack), _longest(prices, by_price)
            if is_predictor:
                reached = (slacks + primal * by_slack) @ (prices + dual * by_price) / len(slacks)
                products = max(gap * (reached / gap) ** 3, GAP / 10) - by_slack * by_price * primal * dual
        if not np.isfinite(move).all():
            break
        share = TO_BOUNDARY * min(primal, dual)
        v, slacks, prices = v + share * move, slacks + share * by_slack, prices + share * by_price
    return v, prices


def _elastic_step(
    values: Array, gradients: Array, curvatures: Array, objective: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Also the multiplier of each constraint."""
    step, is_free, multipliers = np.zeros(len(lower)), upper > lower, np.zeros(len(values))
    reach = np.maximum(-lower, upper)
    kept = objective | (values - np.abs(gradients) @ reach + curvatures @ reach**2 / 2 < 0)
    if not is_free.any():
        return step, multipliers
    low, high, objective, both = lower[is_free], upper[is_free], objective[kept], np.ix_(kept, is_free)
    program = _Program(values[kept], gradients[both], curvatures[both], objective, low, high)
    v = np.r_[np.clip(0, low + (high - low) / 4, high - (high - low) / 4), 0, 0]
    margins = program.inequalities(v)[: len(objective)]
    v[-2:] = margins[objective].min() - 1, 1 - margins[~objective].min(initial=0)
    prices = 1 / program.inequalities(v)
    prices[-1] = PENALTY
    v, prices = _solved(program, v, prices)
    near = SNAP * (high - low)
    step[is_free] = np.where(v[:-2] < low + near, low, np.where(v[:-2] > high - near, high, v[:-2]))
    multipliers[kept] = prices[: len(objective)] * ~objective
    return step, multipliers


def separable_step(
    values: Array, gradients: Array, curvatures: Array, objective: Array, lower: Array, upper: Array
) -> tuple[Array, float]:
    """For the margins values + gradients @ s + curvatures @ s^2 / 2. Also the sum of the constraints' multipliers.

    Margins that cannot be met are held where they come nearest, so that they do not excuse the others too.
    """
    for round_ in range(ROUNDS):
        step, multipliers = _elastic_step(values, gradients, curvatures, objective, lower, upper)
        if multipliers.sum() < PENALTY / 2:
            return step, 0.0 if round_ else float(multipliers.sum())
        is_blocking = multipliers > BLOCKING * PENALTY
        shortfalls = np.maximum(-(values + gradients @ step + curvatures @ step**2 / 2), 0) * is_blocking
        weights = np.where(is_blocking, HELD if not round_ else 1.0, 1.0)[:, None]
        values = weights[:, 0] * (values + (1 + RESIDUAL) * shortfalls)
        gradients, curvatures = weights * gradients, weights * curvatures
    return step, 0.0
