"""Reliability indices and probabilities."""

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array

FARTHEST = 8.0  # transforms are accurate to this |u|; a failure beyond it has a probability under 1e-15


def density(u: Array) -> Array:
    return np.asarray(np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi))


def pf_of(beta: float) -> float:
    return float(ndtr(-beta))


def beta_of(pf: float) -> float:
    """Finite even for 0 and 1, so that it can be stored and compared."""
    return float(-ndtri(np.clip(pf, 1e-300, 1 - 1e-16)))
