"""How wrong a surrogate has been on samples that it was not trained on, and what it may therefore overlook."""

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array

WIDENING = 1.3  # of a scatter that few runs give
WORST_ERROR = 2.5  # no error is taken to be more standard deviations than this, or than so many runs make likely
ALIKE, FEWEST = 0.7, 30  # a margin is judged by the samples with this share of it or more, and by at least so many


def _harmless(guessed: Array, errors: Array) -> Array:
    """The part of the errors by which a safe margin is steadily understated, as by a plane under a convex response."""
    powers = np.column_stack([guessed, guessed**2 / guessed.max()])
    return np.minimum(powers @ np.linalg.lstsq(powers, errors, rcond=None)[0], 0) * (len(guessed) >= FEWEST)


def scatter_by_margin(margins: Array, guessed: Array, true: Array) -> Array:
    """The standard deviation of the error at each of these margins, from samples with a safe `guessed` margin.

    A response is often hardest to follow where it is large, so errors near failure do not count against the bulk.
    Past a jump a true margin may be anything, so it counts only as far below zero as the guess was above.
    """
    if not len(guessed):
        return np.zeros(len(margins))
    order = np.argsort(-guessed, kind="stable")
    errors, counts = np.clip(guessed - true, -guessed, 2 * guessed)[order], np.arange(1, len(order) + 1)
    unsteady = errors - _harmless(guessed[order], errors)
    squares = np.maximum(np.cumsum(unsteady**2), 2 * np.cumsum(np.maximum(errors, 0) ** 2))
    worst = np.maximum.accumulate(errors) / np.maximum(WORST_ERROR, -ndtri(0.5 / counts))
    alike = np.maximum(np.searchsorted(-guessed[order], -ALIKE * margins), min(FEWEST, len(order)))
    return np.asarray(WIDENING * np.maximum(np.sqrt(squares / counts), worst)[alike - 1])


def chances_of_failing(margins: Array, scatter: Array, heavy_tails: bool = False) -> Array:
    """Of the margins that seem safe, if their errors are normal, or with `heavy_tails` Laplace's."""
    is_open = (margins >= 0) & (scatter > 0)
    depths = np.where(is_open, margins, 0) / np.where(is_open, scatter, 1)
    return np.asarray(is_open * (np.exp(-np.sqrt(2) * depths) / 2 if heavy_tails else ndtr(-depths)))


def blur_of(depths: Array) -> float:
    """The standard deviation of a boundary about its plane, from how deep on the wrong side of it samples lay."""
    return WIDENING * float(np.sqrt(1.5 * np.mean(depths**2))) if len(depths) else 0.0
