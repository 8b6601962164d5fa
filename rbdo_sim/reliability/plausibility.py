"""Belief and plausibility of failure, to first order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array
from ..problem import Problem
from .form import direct_search, reliability_index
from .inverse import DesignPoint
from .series import series_probability


@dataclass(frozen=True)
class Evidence:
    """By focal element: the probability that failure is certain in its box, and that it is possible there.

    Each is NaN where its search failed. The `trouble` is of the plausibility if that has one, and else of the belief.
    """

    certain: Array
    possible: Array
    best: list[DesignPoint]
    worst: list[DesignPoint]
    trouble: str | None


def evidence_of_failure(problem: Problem, design: Array, row: int, threshold: float = 0.0) -> Evidence:
    """Belief and plausibility are the sums of these probabilities, weighted by the masses."""
    boxes = problem.space.focal.boxes
    best, worst = (
        [direct_search(problem, design, row, box=b, best_case=case, threshold=threshold) for b in boxes]
        for case in (True, False)
    )
    certain, possible = (
        ndtr([np.nan if point.trouble else -reliability_index(point, threshold) for point in points])
        for points in (best, worst)
    )
    return Evidence(certain, possible, best, worst, _first_trouble([worst, best]))


def _first_trouble(points: Sequence[Sequence[DesignPoint]]) -> str | None:
    return next((point.trouble for some in points for point in some if point.trouble), None)


def evidence_of_any(parts: Sequence[Evidence]) -> Evidence:
    """That any of several margins fails. The belief is a floor: it counts only a margin that fails all over a box."""
    if len(parts) == 1:
        return parts[0]

    def union(chances: list[Array], points: list[list[DesignPoint]]) -> Array:
        by_element = zip(-ndtri(np.transpose(chances)), zip(*points))
        return np.array([np.nan if np.isnan(b).any() else series_probability(b, some) for b, some in by_element])

    certain = union([part.certain for part in parts], [part.best for part in parts])
    possible = union([part.possible for part in parts], [part.worst for part in parts])
    trouble = _first_trouble([part.worst for part in parts] + [part.best for part in parts])
    return replace(parts[0], certain=certain, possible=possible, trouble=trouble)


def common_margin(
    margins: Array, betas: Array, slopes: Array, masses: Array, target: float
) -> tuple[float, Array, Array]:
    """The margin that is undercut with plausibility `target`, given each element's margin at its own index.

    Also each element's index at that margin, which is its share of the target and cannot be a negative probability,
    and the derivative of the common margin by each element's.
    """
    from scipy.optimize import brentq

    if not np.isfinite(margins).all():
        return np.nan, betas, np.full(len(margins), np.nan)
    # An element without scatter is a step. A little width lets the root be found.
    width = 1e-9 * max(slopes.max(), np.ptp(margins), np.abs(margins).max(), 1e-200)
    slopes = np.maximum(slopes, width)

    def indices(threshold: float) -> Array:
        return np.asarray(betas + (margins - threshold) / slopes)

    low, high = (margins + (betas - 40) * slopes).min(), (margins + (betas + 40) * slopes).max()
    threshold = brentq(
        lambda threshold: masses @ ndtr(-indices(threshold)) - target,
        low,
        high,
        xtol=1e-9 * slopes.min(),
        maxiter=500,
        disp=False,
    )
    logs = np.log(masses / slopes) - indices(threshold) ** 2 / 2
    weights = np.exp(logs - logs.max())
    shares, governing = indices(threshold), np.argmax(weights)
    if slopes[governing] == width:  # the root is at the step, wherever in that width it was found
        threshold = margins[governing]
    return float(threshold), shares, weights / weights.sum()
