"""Where in the unit box the greatest of some smooth functions is least, for many such problems at once.

That place usually lies on a ridge where two of them are equal, and no move of one variable leads along a ridge. So each
step solves a linear program within a trust region (Madsen 1975).
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

MAX_STEPS = 16  # linear functions take two; toward a smooth minimum each halves the distance
NEWTON_STEPS, CENTRING, TO_THE_WALL = 9, 0.1, 0.99  # of the interior-point method, which is then good to about 1e-5
DIFFERENCE = 1e-3  # of the box: long enough for rounded output
SHORTEST = 1e-5  # of the box: a step that moves the boundary of failure by nothing that samples could show
FAIR = 0.5  # the share of its promise that a step must keep to hold the radius
STEEPEST = 1e6  # a greater slope is a jump or a crash, and shows no way


def _along_a_line(values: Array, slopes: Array) -> Array:
    """Without bounds: where a rising and a falling function cross highest, or else all the way downhill."""
    rising, falling = slopes[:, :, None], slopes[:, None, :]
    do_cross = (rising > 0) & (falling < 0)
    places = (values[:, None, :] - values[:, :, None]) / np.where(do_cross, rising - falling, 1)
    heights = np.where(do_cross, values[:, :, None] + rising * places, -np.inf).reshape(len(values), -1)
    highest = places.reshape(heights.shape)[np.arange(len(values)), heights.argmax(axis=1)]
    return np.where(do_cross.any(axis=(1, 2)), highest, -np.sign(slopes.sum(axis=1)))


def linear_minimax(values: Array, slopes: Array, lower: Array, upper: Array) -> Array:
    """The step within bounds that makes the greatest of values + slopes @ step least. The first axis is the problem's.

    Of several variables, by a primal-dual interior-point method, over the step and that greatest value.
    """
    count, functions, size = slopes.shape
    if size == 1:
        return np.asarray(np.clip(_along_a_line(values, slopes[..., 0])[:, None], lower, upper))
    middle, half = (upper + lower) / 2, (upper - lower) / 2
    values = values + (slopes @ middle[..., None])[..., 0]
    scale = np.maximum(np.abs(slopes * half[:, None]).sum(axis=2).max(axis=1), 1e-12)
    matrix = np.zeros((count, functions + 2 * size, size + 1))
    matrix[:, :functions, :size] = slopes * half[:, None] / scale[:, None, None]
    matrix[:, :functions, size] = -1
    matrix[:, functions:, :size] = np.vstack([np.eye(size), -np.eye(size)])
    below_top = np.minimum((values.max(axis=1, keepdims=True) - values) / scale[:, None], 3)  # lower ones never count
    slacks = np.hstack([1 + below_top, np.ones((count, 2 * size))])
    prices, step, transposed = 1 / (functions * slacks), np.zeros((count, size)), matrix.transpose(0, 2, 1)

    def reach(now: Array, change: Array) -> Array:
        return np.asarray(TO_THE_WALL / np.maximum((-change / now).max(axis=1, keepdims=True), TO_THE_WALL))

    for _ in range(NEWTON_STEPS):
        pulls = CENTRING * (prices * slacks).mean(axis=1, keepdims=True) / slacks
        right = -(transposed @ pulls[..., None])
        right[:, size] -= 1
        move = np.linalg.solve(transposed @ (matrix * (prices / slacks)[..., None]), right)
        slack_change = -(matrix @ move)[..., 0]
        price_change = pulls - prices - prices / slacks * slack_change
        length = reach(slacks, slack_change)
        step, slacks = step + length * move[:, :size, 0], slacks + length * slack_change
        prices = prices + reach(prices, price_change) * price_change
    return np.asarray(middle + half * step)


def most_calls(size: int) -> int:
    return MAX_STEPS * (size + 1)


def resolution(values: Array, tolerance: float) -> Array:
    """The gain that is worth seeking. It shrinks toward zero, so that no choice of units can leave a sign undecided."""
    return np.minimum(tolerance, np.abs(values) / 20)


def minimax(
    values_at: Callable[[Array, Array], Array], start: Array, values: Array, tolerance: float
) -> tuple[Array, Array]:
    """The places, and the greatest value at each. `values_at` takes places for some problems, and their numbers.

    Values are by problem and function; `values` are those at the `start`.
    """
    places, values, radii = start.copy(), values.copy(), np.ones(len(start))
    pending = np.arange(len(start))
    for _ in range(MAX_STEPS):
        here, now, radius = places[pending], values[pending], radii[pending, None]
        nudges = np.where(here > 0.5, -DIFFERENCE, DIFFERENCE)
        nudged = [values_at(here + nudges * axis, pending) for axis in np.eye(here.shape[1])]
        slopes = (np.stack(nudged, axis=2) - now[..., None]) / nudges[:, None]
        slopes[~(np.abs(slopes) < STEEPEST)] = 0
        step = linear_minimax(now, slopes, np.maximum(-here, -radius), np.minimum(1 - here, radius))
        promise = now.max(axis=1) - (now + (slopes @ step[..., None])[..., 0]).max(axis=1)
        goes_on = (promise > resolution(now.max(axis=1), tolerance)) & (np.abs(step).max(axis=1) > SHORTEST)
        if not goes_on.any():
            break
        pending, step, promise = pending[goes_on], step[goes_on], promise[goes_on]
        trial = np.clip(places[pending] + step, 0, 1)
        found = values_at(trial, pending)
        gain = values[pending].max(axis=1) - found.max(axis=1)
        radii[pending] = np.where(gain > FAIR * promise, radii[pending], np.abs(step).max(axis=1) / 2)
        places[pending[gain > 0]], values[pending[gain > 0]] = trial[gain > 0], found[gain > 0]
    return places, values.max(axis=1)
