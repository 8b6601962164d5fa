"""Solve, correct, verify."""

from .assess import verify
from .design import run

__all__ = ["run", "verify"]
