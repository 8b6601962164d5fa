"""How responses follow the design near one point: a sum of one hyperbola for each variable, as in Svanberg's MMA.

The slopes are known at a few anchors, which differ in their uncertain inputs. Elsewhere they are interpolated, and
scaled with the response itself, as a stress and its slopes both are by the load.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array

NEAREST = 0.05  # of the way to an asymptote, beyond which a hyperbola goes on as its tangent
LEAST_FACTOR, FADED = 0.2, 30.0  # below which a factor fades toward zero, and the exponent at which it stops
RIDGE = 0.02  # of the anchors' squared spread, so that nearly collinear ones do not extrapolate wildly
HIGHEST_POWER = 4.5  # a response that changes faster with a variable is a difference, and no power law
AGREEMENT = 0.99  # the share of the squared slopes that one ratio must explain
CLEAR_OF_ZERO = 2.0  # standard deviations, as a load effect is at its design point
SHORTEST = 0.01  # of the scales: a miss after a shorter move is put down to noise more than to the slopes


def hyperbolas(moves: Array, bends: Array) -> tuple[Array, Array]:
    """move / (1 + bend * move), and its derivative."""
    within = moves * (1 - NEAREST) / np.maximum(-bends * moves, 1 - NEAREST)
    room = 1 + bends * within
    return within / room + (moves - within) / room**2, room**-2


@dataclass(frozen=True, eq=False)
class Frame:
    """The `moving` inputs of a model, about a `centre`, in their `scales`.

    `bends` are the reciprocal distances to the asymptotes, in two rows: for a response that a rise of the input helps,
    and for one that it harms.
    """

    moving: Array
    centre: Array
    scales: Array
    bends: Array

    def terms(self, x: Array) -> tuple[Array, Array]:
        """By point and then by kind and input, side by side; and their derivatives by those inputs."""
        moves = (x[:, self.moving] - self.centre) / self.scales
        values, slopes = hyperbolas(moves[:, None], self.bends)
        return values.reshape(len(x), self.bends.size), (slopes / self.scales).reshape(len(x), self.bends.size)


@dataclass(frozen=True, eq=False)
class Asymptotes:
    """A response is `factor * k + offset`, where k is its value at the centre and the same uncertain inputs.

    The anchors are at `x`, with responses `y`. `slopes` are by anchor, term and response, and `is_used` says which of
    an input's two terms stands for it. Anchors are told apart by the inputs whose `units` are finite.
    Only a response that `is_load_effect` is scaled: a margin's scatter does not vanish with the margin.
    """

    frame: Frame
    x: Array
    y: Array
    slopes: Array
    is_used: Array
    units: Array
    is_load_effect: Array
    spreads: Array  # the responses' standard deviations

    @cached_property
    def _at_centre(self) -> Array:
        return np.asarray(self.y - np.einsum("at,atr->ar", self.frame.terms(self.x)[0], self.slopes))

    @cached_property
    def _relative(self) -> Array:
        """The slopes for a unit of the response, by term and response.

        A stress is in proportion to its own member's slope at any load, and to the others' only roughly. So from values
        near zero a ratio is taken only where the anchors agree on it; from one anchor, only the likeliest to be such.
        """
        products, squares = np.einsum("atr,ar->tr", self.slopes, self._at_centre), (self._at_centre**2).sum(axis=0)
        ratios = products / (squares + 1e-300)
        is_power = np.abs(ratios) < HIGHEST_POWER
        is_sure = is_power & (ratios * products > AGREEMENT * (self.slopes**2).sum(axis=0))
        if len(self.x) == 1:
            is_sure &= ratios == (ratios * is_power).min(axis=0, initial=0)
        damped = products / (np.maximum(squares, (CLEAR_OF_ZERO * self.spreads) ** 2) + 1e-300)
        return np.where(is_sure, ratios, damped * (np.abs(damped) < HIGHEST_POWER)) * self.is_load_effect

    @cached_property
    def _rest(self) -> Array:
        return np.asarray(self.slopes - self._at_centre[:, None] * self._relative)

    @cached_property
    def _by_input(self) -> Array:
        """Of each anchor's weight."""
        spread = (self.x - self.x.mean(axis=0)) / self.units
        gram = spread @ spread.T
        ridge = (RIDGE * np.trace(gram) / len(gram) or 1.0) * np.eye(len(gram))
        return np.asarray((np.linalg.solve(gram + ridge, spread) / self.units).T)

    def _weights(self, x: Array) -> Array:
        return np.asarray(1 / len(self.x) + x @ self._by_input - self.x.mean(axis=0) @ self._by_input)

    def _factors(self, terms: Array, only: Array | slice) -> tuple[Array, Array]:
        """And their derivatives by the sum of the relative changes.

        That sum is raised to the degree of the response in the design, so that a power law is exact when all sizes
        change alike. Near zero it goes over into an exponential, and so stays positive and keeps a slope.
        """
        relative = self._relative[:, only]
        degrees = np.clip(np.abs(relative.sum(axis=0)), 1, HIGHEST_POWER)
        linear = 1 + terms @ relative / degrees
        fading = np.exp(np.clip(linear / LEAST_FACTOR - 1, -FADED, 0))
        bases = np.maximum(linear, LEAST_FACTOR) * fading
        factors = bases**degrees
        return factors, factors / bases * fading

    def at(self, x: Array, only: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The factors and the offsets, by point and response. Samples mostly share one design."""
        is_shared = len(x) > 1 and not np.ptp(x[:, self.frame.moving], axis=0).any()
        terms = self.frame.terms(x[:1] if is_shared else x)[0]
        factors, by_anchor = self._factors(terms, only)[0], terms @ self._rest[..., only]
        if is_shared:
            return factors, self._weights(x) @ by_anchor[:, 0]
        return factors, np.einsum("pa,apr->pr", self._weights(x), by_anchor)

    def jacobian(self, x: Array, at_centre: Array, only: Array) -> Array:
        """By point, response and input, with the responses `at_centre` held."""
        (terms, by_move), rest, relative = self.frame.terms(x), self._rest[..., only], self._relative[:, only]
        scaling = at_centre * self._factors(terms, only)[1]
        by_term = (np.tensordot(self._weights(x), rest, 1) + scaling[:, None] * relative) * by_move[:, :, None]
        slopes = np.einsum("ia,apr->pri", self._by_input, terms @ rest)
        slopes[:, :, self.frame.moving] += by_term.reshape(len(x), 2, -1, len(only)).sum(axis=1).transpose(0, 2, 1)
        return np.asarray(slopes)

    def corrected(self, x: Array, misses: Array) -> "Asymptotes":
        """By Broyden's update, after the anchors' responses at another design were so much higher than predicted."""
        moves = (self.frame.terms(x)[0] - self.frame.terms(self.x)[0])[:, :, None] * self.is_used
        lengths = np.maximum((moves**2).sum(axis=1), SHORTEST**2)
        return replace(self, slopes=self.slopes + moves * (misses / lengths)[:, None])
