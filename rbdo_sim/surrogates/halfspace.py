"""A classifier for crashes and jumps: the plane or paraboloid that separates two kinds of run, and how sure it is.

It is probit regression by expectation propagation (Minka 2001; Rasmussen and Williams 2006, section 3.6). Laplace's
approximation, which scikit-learn has, is poor where the classes are cleanly apart, as they are here.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..probability.normal import density

SWEEPS = 60
DAMPING = 0.4  # all runs are updated at once, and many of them say the same thing
OUTLIERS = 0.003  # the odds of a run on the wrong side at any distance, where a region is not quite a half-space
BEND_PRIOR = 0.25  # beside weights of about one: a boundary as curved as a sphere about the origin is likely enough
SETTLED = 0.01  # of a standard deviation, in each run's prediction


class HalfSpace(NamedTuple):
    """A normal belief about the coefficients of `weights @ t + t @ bend @ t - offset`, positive inside.

    The boundary may bend only along the rows of `across`. The weights come first, and the offset last.
    """

    coefficients: Array
    covariance: Array
    across: Array

    @property
    def _of_plane(self) -> Array:
        return np.r_[: self.across.shape[1], -1]

    @property
    def mean(self) -> Array:
        """The weights and the offset."""
        return np.asarray(self.coefficients[self._of_plane])

    @property
    def std(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.covariance)))[self._of_plane]

    @property
    def bend(self) -> Array:
        upper = np.zeros((len(self.across), len(self.across)))
        upper[np.triu_indices(len(upper))] = self.coefficients[self.across.shape[1] : -1]
        return np.asarray(self.across.T @ (upper + upper.T) / 2 @ self.across)

    def depth(self, t: Array) -> tuple[Array, Array]:
        """How far inside each point is, and the standard deviation of that."""
        features = _features(t, self.across)
        variances = ((features @ self.covariance) * features).sum(axis=1)
        return features @ self.coefficients, np.sqrt(np.maximum(variances, 0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Of the weights and the offset."""
        values, vectors = np.linalg.eigh(self.covariance[np.ix_(self._of_plane, self._of_plane)])
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return np.asarray(self.mean + rng.standard_normal((count, len(root))) @ root)


class Probit(NamedTuple):
    """A normal belief about coefficients, and the chance that the other runs give each run of being on its side."""

    mean: Array
    covariance: Array
    left_out: Array


def _features(t: Array, across: Array) -> Array:
    sides, (first, second) = t @ across.T, np.triu_indices(len(across))
    return np.column_stack([t, sides[:, first] * sides[:, second], -np.ones(len(t))])


def separate(t: Array, inside: Array, softness: Array, prior: Array, across: Array | None = None) -> HalfSpace:
    """`softness` is by how much each run may lie on the wrong side, and `prior` the plane's likely coefficients."""
    across = np.zeros((0, t.shape[1])) if across is None else across
    features = _features(t, across) * np.where(inside, 1.0, -1.0)[:, None]
    prior = np.r_[prior[:-1], np.full(features.shape[1] - len(prior), BEND_PRIOR), prior[-1]]
    mean, covariance, _ = probit(features, softness, prior)
    return HalfSpace(mean, covariance, across)


def probit(features: Array, softness: Array, prior: Array, outliers: Array | float = OUTLIERS) -> Probit:
    """Each run's features are signed so that it should come out positive. The last coefficient is the offset."""
    precisions, shifts, last = np.zeros(len(features)), np.zeros(len(features)), np.full(len(features), np.inf)
    for _ in range(SWEEPS):
        covariance = np.linalg.inv(np.diag(prior**-2.0) + features.T * precisions @ features)
        mean = covariance @ (features.T @ shifts)
        depths, variances = features @ mean, ((features @ covariance) * features).sum(axis=1)
        if (np.abs(depths - last) < SETTLED * np.sqrt(variances)).all():
            break
        last = depths
        # What the other runs say of each one, and how its own class changes that.
        others = 1 / np.maximum(1 / variances - precisions, 1e-9 / variances)
        centres = others * (depths / variances - shifts)
        spreads = np.sqrt(others + softness**2)
        z = centres / spreads
        hazards = density(z) / (ndtr(z) + outliers)
        narrowing = np.clip(hazards * (z + hazards), 0, 1) / spreads**2
        kept = np.maximum(1 - others * narrowing, 1e-9)
        precisions += DAMPING * (narrowing / kept - precisions)
        shifts += DAMPING * ((hazards / spreads + centres * narrowing) / kept - shifts)
    # Any multiple of the coefficients is the same plane, so their scatter in length says nothing.
    along = covariance[:, :-1] @ (mean[:-1] / prior[:-1] ** 2)
    length = along[:-1] @ (mean[:-1] / prior[:-1] ** 2)
    return Probit(mean, covariance - np.outer(along, along) / length if length > 0 else covariance, ndtr(z))
