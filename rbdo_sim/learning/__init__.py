"""Solve on the surrogate, run the true model where the answer is least sure, and repeat."""

from .learner import Learner
from .local_learner import LocalLearner
from .loop import refine

__all__ = ["Learner", "LocalLearner", "refine"]
