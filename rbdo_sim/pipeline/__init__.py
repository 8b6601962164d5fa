"""Solve, screen, calibrate, verify."""

from .assessment import assess
from .optimisation import run

__all__ = ["assess", "run"]
