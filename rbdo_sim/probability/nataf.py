"""The Nataf model: the correlations that normals need so that their images have given ones."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .distributions import hermite_rule, moments
from .marginal import Marginal

ROUNDING = 1e-10  # of an eigenvalue that is zero
NEAR_ENOUGH = 0.02  # by which a correlation may be missed; none is known better from tests
PROJECTIONS = 200
_EVEN = np.linspace(-7, 7, 401)  # nodes for a count, whose steps no Gauss rule follows


class Correlation(NamedTuple):
    rho: float
    is_rank: bool = False  # Spearman's, and else Pearson's


def _pearson(first: Marginal, second: Marginal, r: float) -> float:
    """Of the images of normals with the correlation r. A predictive distribution may have no variance."""
    (nodes, weights), first, second = hermite_rule(), first.plain, second.plain
    if first.is_count or second.is_count:
        nodes, weights = _EVEN, np.exp(-(_EVEN**2) / 2) / np.exp(-(_EVEN**2) / 2).sum()
    (mean_a, std_a), (mean_b, std_b) = (moments(one, (nodes, weights)) for one in (first, second))
    z = np.clip(r * nodes[:, None] + math.sqrt(1 - r * r) * nodes, -10, 10)
    return float(weights * (first(nodes) - mean_a) / std_a @ (second(z) - mean_b) @ weights / std_b)


def _are_normal(*marginals: Marginal) -> bool:
    return all(marginal.plain.is_normal for marginal in marginals)


@functools.lru_cache(maxsize=4096)
def normal_correlation(first: Marginal, second: Marginal, wanted: Correlation) -> float:
    rho = wanted.rho
    if wanted.is_rank:
        if first.is_count or second.is_count:
            raise ValueError("a count has ties, so give its Pearson correlation, without rank")
        return float(np.clip(2 * math.sin(math.pi * rho / 6), -1, 1))
    if rho == 0 or _are_normal(first, second):
        return rho
    from scipy.optimize import brentq

    least, most = _pearson(first, second, -1), _pearson(first, second, 1)
    if not least - ROUNDING <= rho <= most + ROUNDING:
        raise ValueError(
            f"these two distributions allow only a rho between {least:.3f} and {most:.3f}. With rank = true, any is"
        )
    if not least < rho < most:
        return math.copysign(1.0, rho)
    return float(brentq(lambda r: _pearson(first, second, r) - rho, -1, 1, xtol=1e-13))


def _reached(first: Marginal, second: Marginal, wanted: Correlation, r: float) -> float:
    """The inverse of `normal_correlation`."""
    if wanted.is_rank:
        return 6 / math.pi * math.asin(r / 2)
    return r if _are_normal(first, second) else _pearson(first, second, r)


def _is_valid(matrix: Array) -> bool:
    return bool(np.linalg.eigvalsh(matrix).min(initial=0) >= -ROUNDING)


def _nearest_valid(matrix: Array) -> Array:
    """By alternating projections (Higham 2002)."""
    nearest, correction = matrix.copy(), np.zeros_like(matrix)
    for _ in range(PROJECTIONS):
        values, vectors = np.linalg.eigh(nearest - correction)
        definite = vectors * np.maximum(values, 0) @ vectors.T
        correction, nearest = definite - (nearest - correction), definite.copy()
        np.fill_diagonal(nearest, 1)
        if np.abs(nearest - definite).max() < 1e-7:
            break
    sizes = np.sqrt(np.diag(definite))
    return np.asarray(np.clip(definite / np.outer(sizes, sizes), -1, 1))


def normal_matrix(
    names: Sequence[str], marginals: Sequence[Marginal], wanted: Mapping[tuple[int, int], Correlation]
) -> tuple[Array, str | None]:
    """The normals' correlation matrix; and if it only comes near to what is wanted, a warning of that."""
    matrix, given = np.eye(len(names)), np.eye(len(names))
    for (i, j), one in wanted.items():
        given[i, j] = given[j, i] = one.rho
        try:
            matrix[i, j] = matrix[j, i] = normal_correlation(marginals[i], marginals[j], one)
        except ValueError as error:
            raise ValueError(f"{names[i]} and {names[j]}: {error}") from None
    if _is_valid(matrix):
        return matrix, None
    if len({one.is_rank for one in wanted.values()}) == 1 and not _is_valid(given):
        raise ValueError("the correlations contradict each other: their matrix is not positive semi-definite")
    nearest, misses = _nearest_valid(matrix), []
    for i, j in itertools.combinations(range(len(names)), 2):
        if abs(nearest[i, j] - matrix[i, j]) > ROUNDING:
            one = wanted.get((i, j)) or wanted.get((j, i)) or Correlation(0.0)
            reached = _reached(marginals[i], marginals[j], one, float(nearest[i, j]))
            misses.append((abs(reached - one.rho), f"{names[i]} and {names[j]} {reached:.3f} for {one.rho:g}"))
    misses.sort(key=lambda miss: -miss[0])
    text = (
        "the Nataf model cannot reach this matrix with these distributions. The nearest that it can reach gives "
        + ", ".join(words for _, words in misses[:6])
    )
    if misses[0][0] > NEAR_ENOUGH:
        raise ValueError(f"{text}. Give correlations a little weaker than those, or rank correlations with rank = true")
    return nearest, f"correlation: {text}. That one is used."
