"""What all figures share. They are drawn without pyplot, so no display is needed."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # matplotlib takes half a second to import, which the terminal's tables must not wait for
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Heading, caption, and the function that draws it. That gives None where the result has no data for it.
Plot = tuple[str, str, Callable[[Any], "Figure | None"]]

BLUE, GREY = "#2563a8", "#8a929c"
VERDICT_COLOURS = {
    "met": "#1a7f4b",
    "verified": "#1a7f4b",
    "missed": "#b3261e",
    "infeasible": "#b3261e",
    "undecided": "#b7791f",
    "unverified": "#b7791f",
}
STYLE: Any = {
    "text.parse_math": False,  # a name with dollar signs stays text
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
MOST_PANELS = 6
WIDTH = 3.9  # inches, at which text of 9 points is still legible on a phone, and two abreast on A4
LABEL = 18  # characters of a row's name


def one_panel(height: float = 2.6) -> "tuple[Figure, Axes]":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(WIDTH, height))
    axes = figure.add_subplot()
    axes.locator_params(axis="x", nbins=5)  # more would run together
    return figure, axes


def shortened(name: str, most: int) -> str:
    """In its middle, since names often differ only at their ends."""
    return name if len(name) <= most else f"{name[: most // 2]}\u2026{name[-((most - 1) // 2) :]}"


def legend_above(axes: "Axes", *entries: Any) -> None:
    """Beside the axes it would take a third of a phone's width."""
    names = entries[1] if entries else axes.get_legend_handles_labels()[1]
    columns = 3 if max(map(len, names), default=0) <= 14 else 2
    axes.legend(*entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, columnspacing=1, handlelength=1.2)


def name_rows(axes: "Axes", names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [shortened(name, LABEL) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.7)
    axes.tick_params(axis="y", length=0)


def stacked_panels(count: int) -> "tuple[Figure, list[Axes]]":
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(WIDTH + 0.3, 0.5 + 1.9 * count), layout="constrained")
    panels = [figure.add_subplot(count, 1, i + 1) for i in range(count)]
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return figure, panels
