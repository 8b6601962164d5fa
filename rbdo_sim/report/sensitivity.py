"""The tables, notes and figures of `sensitivity`. Any other result has none."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..result import Result
from . import labels
from .drawing import BLUE, GREY, MOST_PANELS, WIDTH, Plot, name_rows, shortened
from .grids import Grid, array_name, folded, listed, number, pruned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Entry = Mapping[str, Any]

MOST_VARIABLES = 10  # in a table or a figure of one response; the rest matter less
MOST_TABLES = 12  # of indices, each for one response
TITLE = 44  # characters that fit over a panel
NOTABLE = 0.01  # of the standard deviation: a smaller half-width of a moment is not shown
PALE = "#a9c1de"
QUANTILES = ("0.01", "0.05", "0.5", "0.95", "0.99")


def _entries(result: Result) -> dict[str, Entry]:
    if result.provenance.get("command") != "sensitivity":
        return {}
    margins = {f"margin of {name}": entry for name, entry in result.details.get("margins", {}).items()}
    return dict(result.details.get("responses", {})) | margins


def _labels(result: Result, name: str) -> Mapping[str, Any]:
    return dict(result.problem.get("responses", {}).get(array_name(name).partition(" in ")[0], {}))


def _foremost(result: Result, key: str, most: int) -> dict[str, Entry]:
    """Those that vary and have this figure. An array's element of most scatter comes before any array's second."""
    entries = {name: entry for name, entry in _entries(result).items() if entry[key] and entry["std"] != 0}
    by_array: dict[str, list[str]] = {}
    for name in sorted(entries, key=lambda name: -(entries[name]["std"] or 0)):
        by_array.setdefault(array_name(name), []).append(name)
    rank = {name: i for names in by_array.values() for i, name in enumerate(names)}
    is_long = {name: len(names) > most for names in by_array.values() for name in names}
    chosen = sorted((name for name in entries if not (rank[name] and is_long[name])), key=rank.__getitem__)[:most]
    return {name: entry for name, entry in entries.items() if name in chosen}


def _rounded(value: float | None, entry: Entry) -> str:
    """To a thousandth of the scatter, or better. More digits are only noise."""
    if value is None or not entry["std"]:
        return number(value, 6)
    return number(round(value, 3 - math.floor(math.log10(entry["std"]))) + 0.0, 10)


def _with_error(entry: Entry, key: str) -> str:
    if not entry["std"]:
        return _rounded(entry[key], entry)
    half_width = max(abs(end - entry[key]) for end in entry[f"{key}_interval"])
    error = f" \u00b1 {number(float(f'{half_width:.2g}'), 10)}" if half_width > NOTABLE * entry["std"] else ""
    return _rounded(entry[key], entry) + error


def _scatter_grids(result: Result) -> list[Grid]:
    entries, rows = _entries(result), []
    for name, entry in entries.items():
        quantiles = [_rounded((entry["quantiles"] or {}).get(p), entry) for p in QUANTILES]
        moments = [_with_error(entry, "mean"), _with_error(entry, "std")]
        unit = labels.cells(_labels(result, name))[0]
        rows.append([name, unit, *moments, *quantiles, "-" if entry["sure"] else "not sure"])
    header = ["Response", "Unit", "Mean", "Standard deviation", *(f"{float(p):.0%}" for p in QUANTILES), "Figures"]
    found = folded("Scatter", header, rows, lambda name: (not entries[name]["sure"], entries[name]["std"] or 0))
    note = f"The columns in per cent are quantiles. A \u00b1 under {NOTABLE:.0%} of the scatter is left out."
    return [replace(grid, note=note) for grid in found]


def _ranked(entry: Entry) -> list[str]:
    """The variables, those that matter most first."""
    first, total = entry["sobol_first"], entry["sobol_total"]
    return sorted(total, key=lambda name: -max(first[name], total[name]))


def _index_row(title: str, indices: Entry, name: str) -> list[str]:
    row = [title]
    for key in ("sobol_first", "sobol_total"):
        row += [f"{indices[key][name]:.3f}", "{:.3f} to {:.3f}".format(*indices[f"{key}_interval"][name])]
    return row


def _index_grids(name: str, entry: Entry) -> list[Grid]:
    rows = [_index_row(variable, entry, variable) for variable in _ranked(entry)]
    groups = entry.get("groups", {"sobol_total": {}})
    together = [_index_row(f"{group} together", groups, group) for group in groups["sobol_total"]]
    title = f"Sobol indices of {name}" + ("" if entry["sure"] else " (not sure)")
    header = ["Variable", "First order", "Its interval", "Total", "Its interval"]
    grids = pruned(title, header, rows[:MOST_VARIABLES] + together)
    return [replace(grid, more=rows[MOST_VARIABLES:], counted="variables") for grid in grids]


def grids(result: Result) -> list[Grid]:
    indices = _foremost(result, "sobol_total", MOST_TABLES)
    return _scatter_grids(result) + [grid for name, entry in indices.items() for grid in _index_grids(name, entry)]


def notes(result: Result) -> list[str]:
    entries, details = _entries(result), result.details
    if not entries:
        return []
    found = [
        "A first-order index is the share of the variance that a variable causes alone. A total index adds its "
        f"interactions with the others. The intervals have a confidence of {details['confidence']:.0%}."
    ]
    if details["points"]:
        found.append(
            f"The figures are those of kriging on runs at {details['points']:,} points. The intervals hold its error "
            "as far as the runs show it. A narrow peak, or a jump with a probability under about "
            f"{3 / details['points']:.0%}, may lie between the runs, and is not in them."
        )
    if details["correlated"]:
        found.append(
            f"{listed(details['correlated'])} are correlated. The first-order index of each includes what it tells of "
            "the others, and its total is only what they do not tell of it, so it may be the smaller. Their indices "
            "together have the usual meaning."
        )
    if details["seeds"]:
        found.append(
            f"The indices of {', '.join(details['seeds'])} are the share of the model's own noise, which is taken to "
            "be alike at all points."
        )
    if details["margins"]:
        found.append("A margin is positive when safe, and is the least over its elements and load cases.")
    if left_out := sum(bool(one["histogram"]) for one in entries.values()) - len(
        _foremost(result, "histogram", MOST_PANELS)
    ):
        found.append(f"The plots leave out {left_out:,} responses and margins, which result.json has.")
    having = sum(bool(entry["sobol_total"] and entry["std"]) for entry in entries.values())
    if more := having - len(_foremost(result, "sobol_total", MOST_TABLES)):
        found.append(f"The indices of {more:,} more responses and elements are in result.json.")
    return found


def _panels(heights: list[float]) -> "tuple[Figure, list[Axes]]":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(WIDTH + 0.3, sum(heights) + 0.7 * len(heights)), layout="constrained")
    return figure, list(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])


def _title(name: str, entry: Entry) -> str:
    return shortened(name, TITLE) + ("" if entry["sure"] else " (not sure)")


def histograms(result: Result) -> "Figure | None":
    entries = _foremost(result, "histogram", MOST_PANELS)
    if not entries:
        return None
    figure, panels = _panels([1.0] * len(entries))
    for axes, (name, entry) in zip(panels, entries.items()):
        axes.stairs(entry["histogram"]["shares"], entry["histogram"]["edges"], fill=True, color=PALE)
        for probability, style in (("0.05", "--"), ("0.5", "-"), ("0.95", "--")):
            axes.axvline(entry["quantiles"][probability], color=BLUE, linestyle=style, linewidth=1)
        axes.set(xlabel=labels.on_axis(_title(name, entry), _labels(result, name)), yticks=[])
        axes.locator_params(axis="x", nbins=5)
        axes.spines["left"].set_visible(False)
    return figure


def sobol_bars(result: Result) -> "Figure | None":
    entries = _foremost(result, "sobol_total", MOST_PANELS)
    if not entries:
        return None
    shown = {name: _ranked(entry)[:MOST_VARIABLES] for name, entry in entries.items()}
    figure, panels = _panels([0.15 + 0.27 * len(variables) for variables in shown.values()])
    for axes, (name, entry) in zip(panels, entries.items()):
        places = np.arange(len(shown[name]))
        for key, label, shift, colour in (
            ("sobol_first", "first order", -0.19, BLUE),
            ("sobol_total", "total", 0.19, PALE),
        ):
            values = [entry[key][variable] for variable in shown[name]]
            low, high = np.array([entry[f"{key}_interval"][variable] for variable in shown[name]]).T
            axes.barh(places + shift, values, 0.36, color=colour, label=label)
            axes.errorbar(
                values,
                places + shift,
                xerr=[values - low, high - values],
                fmt="none",
                color="black",
                elinewidth=0.8,
                capsize=1.5,
            )
        name_rows(axes, shown[name])
        axes.set_title(_title(name, entry), loc="left", fontsize="medium")
        axes.set_xlim(0, 1)
        axes.grid(axis="x", color=GREY, alpha=0.25)
        axes.set_axisbelow(True)
    panels[-1].set_xlabel("share of the variance")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


PLOTS: dict[str, Plot] = {
    "histograms": ("How each response scatters", "Solid: the median. Dashed: the 5% and 95% quantiles.", histograms),
    "sobol": ("What each response's scatter comes from", "Sobol indices, with their intervals.", sobol_bars),
}
