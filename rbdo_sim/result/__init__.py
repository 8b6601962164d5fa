"""Frozen, typed results, to and from JSON."""

from .files import read_results
from .result import FORMAT, SHORT_ARRAY, Calls, Check, Result, plain, shown, with_details, with_warnings

__all__ = [
    "FORMAT",
    "SHORT_ARRAY",
    "Calls",
    "Check",
    "Result",
    "plain",
    "read_results",
    "shown",
    "with_details",
    "with_warnings",
]
