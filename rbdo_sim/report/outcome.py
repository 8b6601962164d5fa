"""The page's account of the design: its values, its objective, the checks, and the responses."""

from dataclasses import replace
from typing import Any

from rbdo_adapters.values import flattened, size_of

from ..result import SHORT_ARRAY, Result
from . import labels, wording
from .blocks import Block, elements
from .grids import Grid, annotated, number, pruned

MOST_RESPONSES = 24  # rows that are shown unasked
_COLUMNS = {
    "pf": "pf is the probability of failure, and the index is the reliability index that it amounts to.",
    "Verdict": "A target is met when the whole interval lies at or below it.",
    "Belief": "The belief is the probability that it fails wherever in their intervals the interval variables lie.",
    "Assumption-free": "The assumption-free bound on pf holds even if the assumptions below do not.",
    "Governing": "The governing element and load case are those likeliest to fail. Elements count from 0.",
}


def _objective_line(result: Result) -> list[str]:
    if result.objective is None:
        return []
    posed, measured = labels.objective(result), result.details.get("measured_objective")
    text = "Objective" + (f" ({posed['description']})" if posed.get("description") else "")
    text += f": {labels.quantity(result.objective, posed.get('unit'))}"
    if measured:
        text += f", between {number(measured['low'], 5)} and {number(measured['high'], 5)}"
    elif posed.get("pf"):
        text += f", or worse with a probability of at most {number(posed['pf'])}"
    place = wording.governing(result.details.get("objective", {}))
    return [text + ("." if place == "-" else f", in {place}.")]


def _governing_line(result: Result) -> list[str]:
    """Of the check that takes most of its target."""
    shares = {
        name: (check.pf if check.high is None else check.high) / check.target
        for name, check in result.checks.items()
        if check.target and check.pf is not None
    }
    if not shares:
        return []
    name = max(shares, key=shares.__getitem__)
    check, place = result.checks[name], wording.governing(result.checks[name].details)
    text = f"Governing check: {name}" + ("" if place == "-" else f" ({place})")
    text += f". Its probability of failure is {number(check.pf)}"
    if check.high is not None:
        text += f" ({number(check.low)} to {number(check.high)})"
    return [f"{text}, against a target of {number(check.target)}."]


def summary(result: Result) -> list[str]:
    return _objective_line(result) + _governing_line(result)


def _bound_reached(value: Any, low: float | None, high: float | None) -> str:
    if low is None or high is None or low == high:
        return "-"
    near = 1e-6 * (high - low)  # the solvers come no closer
    if value <= low + near:
        return "lower"
    return "upper" if value >= high - near else "-"


def design(result: Result) -> list[Block]:
    """A long array is one row, and its elements follow the table."""
    long, by_element, rows = wording.long_arrays(result), wording.design_elements(result), []
    for name, value in result.design.items():
        unit, description = labels.cells(labels.variable(result, name))
        if name in long:
            lows, highs = result.bounds.get(name, ([], []))
            count = sum(_bound_reached(*by_element[element]) != "-" for element in flattened({name: value}))
            bounds = [number(min(lows, default=None), 6), number(max(highs, default=None), 6)]
            rows.append([name, number(value, 6), unit, *bounds, f"{count} of them" if count else "-", description])
            continue
        for element in flattened({name: value}):
            own, *bounds = (number(one, 6) for one in by_element[element])
            rows.append([element, own, unit, *bounds, _bound_reached(*by_element[element]), description])
    header = ["Variable", "Value", "Unit", "Lower", "Upper", "At a bound", "Description"]
    arrays = [elements(name, labels.variable(result, name).get("unit"), values) for name, values in long.items()]
    return [*pruned("Design", header, rows), *arrays]


def checks(result: Result) -> list[Grid]:
    """With what their columns mean."""
    levels = sorted({check.details["confidence"] for check in result.checks.values() if "confidence" in check.details})
    confidence = [f"The intervals have a confidence of at least {100 * levels[0]:.4g}%."] if levels else []
    return [
        replace(grid, note=" ".join([text for name, text in _COLUMNS.items() if name in grid.header] + confidence))
        for grid in wording.check_grid(result)
    ]


def responses(result: Result) -> list[Block]:
    """One row for each response and load case. Of an array, its extremes and where they are."""
    rows, arrays = [], list[Block]()
    for name, found in result.responses.items():
        labelled = result.problem.get("responses", {}).get(name, {})
        unit, description = labels.cells(labelled)
        for case, value in found.items() if isinstance(found, dict) else [(None, found)]:
            extremes = ["-", "-"]
            if (size_of(value) or 0) > SHORT_ARRAY:
                arrays.append(elements(name + (f" in case {case}" if case else ""), labelled.get("unit"), value, 5))
                extremes = [f"element {value.index(extreme(value))}" for extreme in (min, max)]
            rows.append([name, case or "-", number(value, 6), unit, *extremes, description])
    header = ["Response", "Load case", "Value", "Unit", "Least at", "Greatest at", "Description"]
    note = "From one run of the true model, with every random variable at its mean."
    if result.problem.get("intervals"):
        note += " Interval variables stand at their centres."
    grids = annotated(pruned("Responses", header, rows), note=note)
    folded = (replace(g, rows=g.rows[:MOST_RESPONSES], more=g.rows[MOST_RESPONSES:], counted="rows") for g in grids)
    return [*folded, *arrays]
