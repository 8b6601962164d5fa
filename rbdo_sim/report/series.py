"""The tables and figures of `compare` and `sweep`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..result import Result
from . import labels
from .drawing import BLUE, GREY, VERDICT_COLOURS, Plot, legend_above, name_rows, one_panel
from .grids import Grid, foremost, number, pruned
from .wording import urgency_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


TARGET = "target reliability index"  # no constant has such a name
DECADES = 100  # a ratio of the values beyond which their axis is logarithmic
MARKERS = {"verified": "o", "infeasible": "X"}  # so that a status can be told in grey print too


def _swept(result: Result) -> dict[str, Any]:
    """What a sweep has set for this run. The first is what its curve runs along."""
    target = {TARGET: result.details["beta"]} if "beta" in result.details else {}
    return dict(result.details.get("set", {})) | target


def _in_words(swept: Mapping[str, Any]) -> str:
    words = (f"index {value:g}" if name == TARGET else f"{name} = {number(value, 10)}" for name, value in swept.items())
    return ", ".join(words)


def label(result: Result) -> str:
    return _in_words(_swept(result)) or str(result.method)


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


def _curves(runs: Sequence[Result]) -> dict[str, list[tuple[Any, Result]]]:
    """The runs along the first thing swept, for each combination of the others. Texts and arrays stand as labels."""
    curves: dict[str, list[tuple[Any, Result]]] = {}
    for run in runs:
        (_, value), *others = _swept(run).items()
        place = value if isinstance(value, int | float) else number(value, 6)
        curves.setdefault(_in_words(dict(others)), []).append((place, run))
    return curves


def _trade_off(results: Sequence[Result]) -> "Figure | None":
    runs = [run for run in results if run.objective is not None]
    if not runs:
        return None
    figure, axes = one_panel()
    curves = _curves(runs)
    points = [point for curve in curves.values() for point in curve]
    for status in dict.fromkeys(run.status for run in runs):
        own = [(place, run.objective) for place, run in points if run.status == status]
        colour = VERDICT_COLOURS.get(status, GREY)
        axes.plot(*zip(*own), MARKERS.get(status, "^"), color=colour, label=status, zorder=3)
    for i, (name, curve) in enumerate(curves.items()):
        feasible = [(place, run.objective) for place, run in curve if run.status != "infeasible"]
        if feasible and not isinstance(feasible[0][0], str):
            feasible.sort(key=lambda point: point[0])
        elif len(curves) == 1:
            continue  # there is nothing between two texts
        if feasible:
            axes.plot(*zip(*feasible), color=f"C{i}" if name else GREY, linewidth=1.2, label=name)
    places = [place for place, _ in points]
    if not isinstance(places[0], str) and min(places) > 0 and max(places) >= DECADES * min(places):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    elif all(isinstance(place, int) for place in places):
        axes.locator_params(axis="x", integer=True)
    axes.set(xlabel=next(iter(_swept(runs[0]))), ylabel=labels.on_axis("objective", labels.objective(runs[0])))
    legend_above(axes)
    return figure


def price_of_reliability(results: Sequence[Result]) -> "Figure | None":
    return _trade_off([run for run in results if list(_swept(run)) == [TARGET]])


def trade_off(results: Sequence[Result]) -> "Figure | None":
    return _trade_off([run for run in results if "set" in run.details])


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
    "trade_off": (
        "The trade-off",
        "Each point is a whole study. A line leaves out those that are infeasible.",
        trade_off,
    ),
    "calls": ("Calls spent and saved", "", calls_by_run),
}
