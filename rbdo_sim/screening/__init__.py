"""Looking for ways to fail that the surrogate does not know, and following up what is found."""

from .leads import Lead, Reach
from .screen import Screen

__all__ = ["Lead", "Reach", "Screen"]
