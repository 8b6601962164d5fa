"""The closing tables."""

import re
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..result import Result
from . import caveats, fits, objective, sensitivity, series, trial, wording
from .grids import Grid

_STYLES = dict.fromkeys(("met", "holds", "verified", "checked"), "green") | {
    "undecided": "yellow",
    "unverified": "yellow",
}
_STYLES |= dict.fromkeys(("missed", "broken", "wrong", "infeasible", "model-failed"), "red")


def printable(text: str) -> str:
    """Without the control characters by which a solver's output or a title could command the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def console() -> Console:
    probe = Console()
    return Console(width=None if probe.is_terminal else 130, highlight=False)


def show_grids(out: Console, grids: Sequence[Grid]) -> None:
    for grid in grids:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for name in grid.header:
            table.add_column(Text(name), overflow="fold")
        for row in grid.rows:
            table.add_row(*(Text(printable(cell), _STYLES.get(cell, "")) for cell in row))
        out.print(Text("\n" + printable(grid.title), "bold"), table, sep="\n")
        if grid.more:
            out.print(Text(f"and {len(grid.more):,} more {grid.counted}, which --json lists"))


def _show_one(out: Console, result: Result) -> None:
    has_points = result.status == "analyzed" or "partial_factors" in result.details
    grids = [
        *sensitivity.grids(result),
        *wording.design_grid(result),
        *objective.grids(result),
        *wording.check_grid(result),
        *wording.constraint_grid(result),
        *wording.method_grids(result),
        *trial.grids(result),
        *wording.calls_grid(result),
        *wording.point_grid(result, result.importance if has_points else ()),
        *caveats.optima_grid(result),
        *caveats.lead_grid(result),
    ]
    show_grids(out, grids)
    fitted = fits.lines(result) if result.provenance.get("command") == "check" else []
    notes = [*fitted, *sensitivity.notes(result), *caveats.notes(result), wording.calls_line(result)]
    out.print(Text("\n" + printable("\n".join(notes))))


def show(found: Result | list[Result]) -> None:
    out = console()
    results = found if isinstance(found, list) else [found]
    if results[0].title:
        out.print(Text(printable(results[0].title), "bold"))
    if isinstance(found, list):
        show_grids(out, series.series_grid(found))
    else:
        _show_one(out, found)
    for result in results:
        lead = f"{series.label(result)}: " if isinstance(found, list) else ""
        for warning in result.warnings:
            out.print(Text(printable(f"{lead}Warning: {warning}"), "yellow"))
        if not lead or result.reason:
            out.print(
                Text(
                    printable(lead + wording.headline(result).partition("\n")[0]),
                    f"bold {_STYLES.get(result.status, '')}",
                )
            )
