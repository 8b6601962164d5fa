"""Corners of a box, as the signs of their coordinates."""

import itertools

import numpy as np

from ..arrays import Array


def are_all_corners(used: Array, pairs: int) -> bool:
    return bool(2.0 ** (int(used.sum()) - 1) <= pairs)


def corner_signs(used: Array, pairs: int, rng: np.random.Generator) -> Array:
    """In opposite pairs: all of them if there are no more, and otherwise at random. Zero where not `used`."""
    signs, count = rng.choice([-1.0, 1.0], (pairs, len(used))) * used, int(used.sum())
    if are_all_corners(used, pairs):
        signs = np.zeros((2 ** max(count - 1, 0), len(used)))
        signs[:, used] = [(1, *rest)[:count] for rest in itertools.product((1, -1), repeat=max(count - 1, 0))]
    return np.stack([signs, -signs], axis=1).reshape(2 * len(signs), len(used))


def box_corners(used: Array, pairs: int) -> Array:
    """As shares of the way from the low ends, and the same each time. One variable has no corners but its ends."""
    return (1 + corner_signs(used, pairs, np.random.default_rng(0))) / 2 if used.sum() > 1 else np.zeros((0, len(used)))
