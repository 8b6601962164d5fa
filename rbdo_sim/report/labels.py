"""Units and descriptions. A result of an early release has none."""

from collections.abc import Mapping
from typing import Any

from ..result import Result
from .grids import array_name, number


def variable(result: Result, name: str) -> Mapping[str, Any]:
    """What the result says of a variable, or of the array that it is an element of."""
    return dict(result.problem.get("variables", {}).get(array_name(name), {}))


def cells(labelled: Mapping[str, Any]) -> tuple[str, str]:
    """The unit and the description."""
    return labelled.get("unit") or "-", labelled.get("description") or "-"


def quantity(value: Any, unit: str | None, digits: int = 6) -> str:
    return number(value, digits) + (f" {unit}" if unit else "")


def objective(result: Result) -> Mapping[str, Any]:
    return result.problem.get("objective") or {}


def on_axis(name: str, labelled: Mapping[str, Any]) -> str:
    return name + (f" ({labelled['unit']})" if labelled.get("unit") else "")
