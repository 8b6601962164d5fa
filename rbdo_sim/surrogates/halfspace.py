"""A classifier for crashes and jumps: the plane that separates two kinds of run, and how sure it is.

It is probit regression by expectation propagation (Minka 2001; Rasmussen and Williams 2006, section 3.6). Laplace's
approximation, which scikit-learn has, is poor where the classes are cleanly apart, as they are here.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array

SWEEPS = 60
DAMPING = 0.4  # all runs are updated at once, and many of them say the same thing
OUTLIERS = 0.003  # the odds of a run on the wrong side at any distance, where a region is not quite a half-space
SETTLED = 0.01  # of a standard deviation, in each run's prediction


class HalfSpace(NamedTuple):
    """A normal belief about the coefficients of `weights @ t - offset`, positive inside. The offset is last."""

    mean: Array
    covariance: Array

    def depth(self, t: Array) -> tuple[Array, Array]:
        """How far inside each point is, and the standard deviation of that."""
        features = _features(t)
        variances = ((features @ self.covariance) * features).sum(axis=1)
        return features @ self.mean, np.sqrt(np.maximum(variances, 0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        values, vectors = np.linalg.eigh(self.covariance)
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return np.asarray(self.mean + rng.standard_normal((count, len(self.mean))) @ root)


def _features(t: Array) -> Array:
    return np.column_stack([t, -np.ones(len(t))])


def separate(t: Array, inside: Array, softness: Array, prior: Array) -> HalfSpace:
    """`softness` is by how much each run may lie on the wrong side, and `prior` each coefficient's likely size."""
    features = _features(t) * np.where(inside, 1.0, -1.0)[:, None]
    precisions, shifts, last = np.zeros(len(t)), np.zeros(len(t)), np.full(len(t), np.inf)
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
        hazards = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / (ndtr(z) + OUTLIERS)
        narrowing = np.clip(hazards * (z + hazards), 0, 1) / spreads**2
        kept = np.maximum(1 - others * narrowing, 1e-9)
        precisions += DAMPING * (narrowing / kept - precisions)
        shifts += DAMPING * ((hazards / spreads + centres * narrowing) / kept - shifts)
    # Any multiple of the coefficients is the same plane, so their scatter in length says nothing.
    along = covariance[:, :-1] @ (mean[:-1] / prior[:-1] ** 2)
    length = along[:-1] @ (mean[:-1] / prior[:-1] ** 2)
    return HalfSpace(mean, covariance - np.outer(along, along) / length if length > 0 else covariance)
