"""The tables and figures of `compare` and `sweep`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..result import Result
from .drawing import BLUE, GREY, VERDICT_COLOURS, Plot, name_rows, one_panel
from .grids import Grid, foremost, number, pruned
from .wording import urgency_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def label(result: Result) -> str:
    return f"index {result.details['beta']:g}" if "beta" in result.details else str(result.method)


def series_grid(results: Sequence[Result]) -> list[Grid]:
    rows = []
    for result in results:
        design = ", ".join(f"{name} = {number(value, 5)}" for name, value in result.design.items())
        names = foremost(result.checks, urgency_of(result))
        measured = ", ".join(f"{name} {number(result.checks[name].pf)}" for name in names)
        calls = result.calls
        rows.append(
            [
                label(result),
                result.status,
                number(result.objective, 6),
                design,
                measured,
                *map(number, (calls.optimization, calls.verification, calls.new)),
            ]
        )
    return pruned(
        "Runs", ["Run", "Status", "Objective", "Design", "Measured pf", "To optimise", "To verify", "New"], rows
    )


def price_of_reliability(results: Sequence[Result]) -> "Figure | None":
    runs = sorted(
        (r for r in results if "beta" in r.details and r.objective is not None), key=lambda r: r.details["beta"]
    )
    if not runs:
        return None
    figure, axes = one_panel()
    feasible = [run for run in runs if run.status != "infeasible"]
    axes.plot([run.details["beta"] for run in feasible], [run.objective or 0 for run in feasible], color=GREY)
    for status in dict.fromkeys(run.status for run in runs):
        points = [(run.details["beta"], run.objective) for run in runs if run.status == status]
        axes.plot(*zip(*points), "o", color=VERDICT_COLOURS.get(status, GREY), label=status)
    axes.set(xlabel="target reliability index", ylabel="objective")
    axes.legend()
    return figure


def calls_by_run(results: Sequence[Result]) -> "Figure | None":
    figure, axes = one_panel(0.8 + 0.35 * len(results))
    counts = [result.calls.optimization for result in results]
    axes.bar_label(
        axes.barh(range(len(results)), counts, 0.6, color=BLUE), [f"{count:,}" for count in counts], padding=3
    )
    axes.set(xlabel="calls to optimise")
    name_rows(axes, [label(result) for result in results])
    return figure


PLOTS: dict[str, Plot] = {
    "sweep": ("The price of reliability", "", price_of_reliability),
    "calls": ("Calls spent and saved", "", calls_by_run),
}
