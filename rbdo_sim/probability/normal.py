"""Reliability indices and probabilities."""

import numpy as np
from scipy.special import ndtr, ndtri

FARTHEST = 8.0  # transforms are accurate to this |u|; a failure beyond it has a probability under 1e-15


def pf_of(beta: float) -> float:
    return float(ndtr(-beta))


def beta_of(pf: float) -> float:
    """Finite even for 0 and 1, so that it can be stored and compared."""
    return float(-ndtri(np.clip(pf, 1e-300, 1 - 1e-16)))
