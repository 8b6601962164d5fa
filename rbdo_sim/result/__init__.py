"""Frozen, typed results, to and from JSON."""

from .files import read_results
from .result import FORMAT, Calls, Check, Result, plain

__all__ = ["FORMAT", "Calls", "Check", "Result", "plain", "read_results"]
