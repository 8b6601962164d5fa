"""Approximations of a model from its runs, one a file."""

import importlib

from .base import Posterior, Surrogate, Uncertainty
from .warping import Warping

__all__ = ["Posterior", "Surrogate", "Uncertainty", "Warping", "surrogate_named"]


def surrogate_named(name: str) -> Surrogate:
    """The `prior` of the module of that name. It is imported late, since scikit-learn takes a second."""
    prior: Surrogate = importlib.import_module(f".{name}", __name__).prior
    return prior
