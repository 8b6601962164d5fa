"""The tables of `check`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..result import Result
from .grids import Grid, duration, folded, number, pruned

MOST_PAIRS = 20  # of a response and an input


def _gradient_grid(compared: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> list[Grid]:
    """The element that disagrees most, for each response and input. Of many, the worst are shown."""
    entries = [(response, name, one) for response, by_input in compared.items() for name, one in by_input.items()]
    entries.sort(
        key=lambda entry: (not entry[2]["wrong"], entry[2]["disagreement"] is None, -(entry[2]["disagreement"] or 0))
    )
    rows = []
    for response, name, one in entries:
        absent = number(one["not_given"] or None)
        if one["disagreement"] is None:
            rows.append([response, name, "not compared", "-", "-", "-", "-", absent])
            continue
        figures = [number(one["given"], 4), number(one["differenced"], 4), f"{one['disagreement']:.2%}"]
        element = one["element"] if "[" in one["element"] else "-"
        rows.append([response, name, "wrong" if one["wrong"] else "agrees", element, *figures, absent])
    header = ["Response", "Input", "Verdict", "Worst element", "Given", "Differenced", "Apart", "Not given"]
    return [
        replace(grid, rows=grid.rows[:MOST_PAIRS], more=grid.rows[MOST_PAIRS:], counted="pairs")
        for grid in pruned("The model's gradients against differences", header, rows)
    ]


def grids(result: Result) -> list[Grid]:
    if "effects" not in (details := result.details):
        return []
    rows = [
        [name, number(r["value"], 7), number(r["noise"], 2), number(r["digits"]), r["read_from"] or "-"]
        for name, r in details["responses"].items()
    ]
    grids = pruned("Responses at the start", ["Response", "Value", "Noise", "Digits", "Read from"], rows)
    rows = [
        [name, ", ".join(f"{key} {change:+.3g}" for key, change in changes.items() if change) or "nothing"]
        for name, changes in details["effects"].items()
    ]
    largest = {name: max(map(abs, changes.values()), default=0) for name, changes in details["effects"].items()}
    grids += folded("A step in each input", ["Input", "Changes"], rows, largest.get)
    grids += _gradient_grid(details.get("gradients", {}))
    margins = details["margins_at_means"]
    rows = [[name, number(margin, 4)] for name, margin in margins.items()]
    grids += folded("Limit states at the means", ["Limit state", "Margin"], rows, lambda name: -(margins[name] or 0))
    cost = details["estimate"]
    row = [
        number(cost["optimization_calls"]),
        number(cost["verification_calls"]),
        *(duration(cost[key]) if cost[key] else "-" for key in ("seconds_per_run", "seconds")),
    ]
    return grids + pruned(
        "Rough cost of the study", ["Calls to optimise", "Calls to verify", "One run", "In all"], [row]
    )
