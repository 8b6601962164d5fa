"""Telling from a model's runs that a margin does not pass through zero: it is a flag, or it jumps at failure."""

import numpy as np

from ..arrays import Array

FLAG_VALUES = (-1, 0, 1)
MOST_LEVELS = 3  # of a status code in noise
GAP = 3.0  # times the range of the margins that pass, by which all that fail lie below them at a jump
FEWEST_FAILURES = 3  # since one or two may be far down a steep slope


def is_level(values: Array) -> bool:
    """Whether most of them are repeats."""
    return len(np.unique(values)) <= max(len(values) / 2, 1)


def _has_plateau(x: Array, margins: Array) -> bool:
    """Whether runs that differ in every input have one margin."""
    values, counts = np.unique(margins, return_counts=True)
    same = x[margins == values[np.argmax(counts)]]
    return is_level(margins) and len(same) > x.shape[1] == np.linalg.matrix_rank(same - same[0], tol=1e-6)


def jumps(x: Array, responses: Array, margins: Array, is_noisy: bool = False) -> bool:
    """Of one margin, from runs that worked: their inputs, in units of their scales, and the responses that it reads."""
    passes = margins >= 0
    if passes.all() or not passes.any():
        return False
    if is_noisy:  # a wait that is mostly zero is no flag, and a shock is no jump
        return is_level(margins) and len(np.unique(margins)) <= MOST_LEVELS and is_level(margins[~passes])
    if np.isin(responses, FLAG_VALUES).all() or any(_has_plateau(x[side], margins[side]) for side in (passes, ~passes)):
        return True
    is_apart = margins[passes].min() - margins[~passes].max() > GAP * np.ptp(margins[passes])
    return bool(is_apart and passes.sum() > x.shape[1] + 1 and (~passes).sum() >= FEWEST_FAILURES)
