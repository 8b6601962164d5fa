"""The tables, notes and figures of `sensitivity`. Any other result has none."""

from ..result import Result
from .drawing import Plot
from .grids import Grid


def grids(result: Result) -> list[Grid]:
    return []


def notes(result: Result) -> list[str]:
    return []


PLOTS: dict[str, Plot] = {}
