"""Frozen, typed results, to and from JSON."""

from .files import read_results
from .result import FORMAT, Calls, Check, Result, plain, with_details, with_warnings

__all__ = ["FORMAT", "Calls", "Check", "Result", "plain", "read_results", "with_details", "with_warnings"]
