"""Matrix-based system reliability (Song and Kang 2009; Nguyen, Song and Paulino 2010).

Component i fails when Z_i > beta_i, with Z_i = sqrt(1 - sum_k r_ik^2) Y_i + sum_k r_ik S_k. Given the common sources
S the components are independent, so the system's probability is an integral over S of a sum of products.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..probability.events import SystemEvent
from .sampling import importance_density

FIT_TOLERANCE = 2e-3  # on each correlation. At beta = 3 it moves a joint probability by about 1 %.
IRRELEVANT = 7.0  # a component with an index beyond this is as good as certain, and its correlations don't matter
GRID_POINTS = 40_000
SAMPLES = 2**15
SHARPEST = 0.03  # an own scatter that keeps the derivatives smooth; it caps correlations at 0.9991
TIED = 1e-3  # indices or correlations that differ by less are equal, as far as a search for design points can tell


def dunnett_sobel(correlation: Array) -> Array:
    """Loadings r, a column for each source, with r r' close to the correlations. By principal axes, fewest first."""
    size, off = len(correlation), ~np.eye(len(correlation), dtype=bool)
    if np.abs(correlation[off]).max(initial=0) <= FIT_TOLERANCE:
        return np.zeros((size, 1))
    for sources in (count for count in (1, 2, 3, 4, 6, 8, 12, 20) if count < size):
        shared = np.abs(correlation * off).max(axis=1)
        for _ in range(200 if sources <= 2 else 40):
            values, vectors = np.linalg.eigh(correlation * off + np.diag(shared))
            loadings = vectors[:, -sources:] * np.sqrt(np.maximum(values[-sources:], 0))
            loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1)
            shared, before = (loadings**2).sum(axis=1), shared
            if np.abs(shared - before).max() < 1e-7:
                break
        if np.abs(loadings @ loadings.T - correlation)[off].max() <= FIT_TOLERANCE:
            return np.asarray(loadings)
    values, vectors = np.linalg.eigh(correlation)  # exact, leaving to each component all the variance it can keep
    values -= max(values[0], 0)
    return np.asarray(vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9]))


@dataclass(frozen=True)
class MsrResult:
    """The system's, its derivative by each component's index, and P(component fails | system fails)."""

    pf: float
    by_beta: Array
    importance: Array


class Msr:
    """Set up for one correlation matrix, and for indices near `betas`; called with any indices.

    `sharpest` is the least own scatter a component keeps, which smooths correlations of one. With `near`, the
    integration is aimed at where the system's probability would be that, for an optimiser that is heading there.
    """

    def __init__(
        self,
        event: SystemEvent,
        betas: Array,
        correlation: Array,
        sharpest: float = 1e-3,
        near: float | None = None,
        samples: int = SAMPLES,
    ) -> None:
        self._event = event
        relevant = np.flatnonzero(np.abs(betas) < IRRELEVANT)
        fitted = dunnett_sobel(correlation[np.ix_(relevant, relevant)])
        fitted *= np.minimum(
            1, np.sqrt(1 - sharpest**2) / np.maximum(np.linalg.norm(fitted, axis=1, keepdims=True), 1e-9)
        )
        self._loadings = np.zeros((len(betas), fitted.shape[1]))
        self._loadings[relevant] = fitted
        self._own = np.sqrt(1 - (self._loadings**2).sum(axis=1))
        errors = np.abs(fitted @ fitted.T - correlation[np.ix_(relevant, relevant)])
        self.fit_error = float(errors[~np.eye(len(relevant), dtype=bool)].max(initial=0))
        self.sources = fitted.shape[1] if fitted.any() else 0
        grid = self._grid()
        self.sampled = grid is None
        sources, self._weights = grid or self._samples(betas, near, samples)
        self._shifts = self._loadings @ sources.T

    def _grid(self) -> tuple[Array, Array] | None:
        """The trapezoid rule, which converges exponentially once it resolves the integrand's steepest rise."""
        steepness = np.sqrt(((self._loadings / self._own[:, None]) ** 2).sum(axis=0))
        counts = np.ceil(17 * np.maximum(steepness, 1.5)).astype(int) + 1
        if len(counts) > 1 and np.prod(counts.astype(float)) > GRID_POINTS:
            return None
        axes = [np.linspace(-8.5, 8.5, min(count, GRID_POINTS)) for count in counts]
        sources = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        weights = np.exp(-(sources**2).sum(axis=1) / 2)
        return sources, weights / weights.sum()

    def _samples(self, betas: Array, near: float | None, samples: int) -> tuple[Array, Array]:
        """Importance sampling of the sources, with a fixed seed, so that the result is smooth in the indices."""
        rng, count = np.random.default_rng(0), self._loadings.shape[1]

        def margin(u: Array) -> Array:
            return self._event.margin(
                betas[:, None] - self._loadings @ u[:, :count].T - self._own[:, None] * u[:, count:].T
            )

        mixture, _ = importance_density(margin, count + len(betas), near or 1e-14, rng, -np.inf if near else 0.0)
        sources, weights, _ = type(mixture)(mixture.centres[:, :count], mixture.widths, mixture.shares).draw(
            samples, rng
        )
        return sources, weights / samples

    def __call__(self, betas: Array) -> MsrResult:
        pf, by_beta, joint = 0.0, np.zeros(len(betas)), np.zeros(len(betas))
        for start in range(0, len(self._weights), 2048):
            weights = self._weights[start : start + 2048]
            z = (self._shifts[:, start : start + 2048] - betas[:, None]) / self._own[:, None]
            p = ndtr(z)
            system, slopes = self._event.probability(p)
            pf += system @ weights
            by_beta -= (slopes * np.exp(-(z**2) / 2)) @ weights / (self._own * np.sqrt(2 * np.pi))
            joint += (p * (system + (1 - p) * slopes)) @ weights  # the system's probability is linear in each p
        return MsrResult(min(float(pf), 1.0), by_beta, joint / pf if pf > 0 else joint)


def _bounding_order(betas: Array, correlation: Array) -> list[int]:
    """The likeliest first. Of equals, the one most like those before it, and then the one least like all the others.

    That is how a tree of the closest pairs is grown from a leaf, and such a tree gives the lowest upper bound.
    """
    order: list[int] = []
    left = np.arange(len(betas))
    while len(left):
        before = correlation[:, order]
        tied = left
        for key in (betas, -before.max(axis=1, initial=-1), -before.sum(axis=1), correlation.sum(axis=1)):
            tied = tied[key[tied] <= key[tied].min() + TIED]
        order.append(int(tied[0]))
        left = left[left != tied[0]]
    return order


def bicomponent_bounds(betas: Array, correlation: Array) -> tuple[float, float]:
    """Ditlevsen's bounds on a series system, from the components and their pairs."""
    order = _bounding_order(betas, correlation)
    b, p = betas[order], ndtr(-betas[order])
    nodes, weights = np.polynomial.legendre.leggauss(96)
    top = np.arcsin(np.clip(correlation[np.ix_(order, order)], -1, 1))
    angle, first, second = top[..., None] * (nodes + 1) / 2, b[:, None, None], b[None, :, None]
    density = np.exp(-(first**2 - 2 * first * second * np.sin(angle) + second**2) / (2 * np.cos(angle) ** 2))
    pairs = np.tril(np.maximum(np.outer(p, p) + top * (density @ weights) / (4 * np.pi), 0), -1)  # Sheppard's formula
    return float(np.maximum(p - pairs.sum(axis=1), 0).sum()), float(min((p - pairs.max(axis=1)).sum(), 1))
