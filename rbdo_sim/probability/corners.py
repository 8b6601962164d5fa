"""Corners of a box and centres of its faces, as the signs of their coordinates."""

import itertools
import math

import numpy as np

from ..arrays import Array

SPARSE_PAIRS = 3  # of each density. Three densities suit any group, and a pair of those isolates one in three tries.


def are_all_corners(used: Array, pairs: int) -> bool:
    return bool(2.0 ** (int(used.sum()) - 1) <= pairs)


def corner_signs(used: Array, pairs: int, rng: np.random.Generator) -> Array:
    """In opposite pairs: all if there are no more, and otherwise at random, none twice. Zero where not `used`."""
    signs, count = rng.choice([-1.0, 1.0], (pairs, len(used))) * used, int(used.sum())
    if are_all_corners(used, pairs):
        signs = np.zeros((2 ** max(count - 1, 0), len(used)))
        signs[:, used] = [(1, *rest)[:count] for rest in itertools.product((1, -1), repeat=max(count - 1, 0))]
    for i in range(len(signs)):
        while (np.abs(signs[:i] @ signs[i]) == count).any():
            signs[i] = rng.choice([-1.0, 1.0], len(used)) * used
    return _with_opposites(signs)


def _with_opposites(signs: Array) -> Array:
    return np.stack([signs, -signs], axis=1).reshape(2 * len(signs), signs.shape[1])


def face_pairs(count: int) -> int:
    """The fewest of which each of so many coordinates can have a half of its own."""
    return next(pairs for pairs in itertools.count(2) if math.comb(pairs, pairs // 2) >= count)


def face_signs(used: Array, rng: np.random.Generator) -> Array:
    """Centres of faces, in opposite pairs. Of any two coordinates, each is at both ends while the other is zero.

    That holds because no half of the pairs contains another half (Sperner).
    """
    pairs = face_pairs(int(used.sum()))
    halves, signs = list(itertools.combinations(range(pairs), pairs // 2)), np.zeros((pairs, len(used)))
    for column, half in zip(np.flatnonzero(used), rng.permutation(halves)):
        signs[half, column] = rng.choice([-1.0, 1.0], len(half))
    return _with_opposites(signs)


def sparse_counts(count: int) -> list[int]:
    """For each pair of `sparse_signs`, how many of so many coordinates are at an end: a quarter, an eighth, to one."""
    return [count >> halvings for halvings in range(2, count.bit_length()) for _ in range(SPARSE_PAIRS)]


def sparse_signs(used: Array, rng: np.random.Generator) -> Array:
    """In opposite pairs, with ever fewer coordinates at an end. Of any group, some have just one there."""
    counts = sparse_counts(int(used.sum()))
    signs = np.zeros((len(counts), len(used)))
    for row, count in zip(signs, counts):
        row[rng.choice(np.flatnonzero(used), count, replace=False)] = rng.choice([-1.0, 1.0], count)
    return _with_opposites(signs)


def lone_signs(used: Array, is_member: Array, pairs: int, rng: np.random.Generator) -> Array:
    """In opposite pairs: one member of a group at an end, its others at zero, and all the rest at a corner."""
    signs = rng.choice([-1.0, 1.0], (pairs, len(used))) * (used & ~is_member)
    signs[np.arange(pairs), rng.choice(np.flatnonzero(is_member), pairs, replace=False)] = 1
    return _with_opposites(signs)


def box_corners(used: Array, pairs: int) -> Array:
    """As shares of the way from the low ends, and the same each time. One variable has no corners but its ends."""
    return (1 + corner_signs(used, pairs, np.random.default_rng(0))) / 2 if used.sum() > 1 else np.zeros((0, len(used)))
