"""A result's figures. They are drawn from the result alone, and without pyplot, so no display is needed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from ..result import Result
from .wording import label, number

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


def _figure(height: float = 3.0) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.2, height))
    return figure, figure.add_subplot()


def _rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [name[:30] for name in names])
    axes.set_ylim(len(names) - 0.4, -0.7)
    axes.tick_params(axis="y", length=0)


def design_in_bounds(result: Result) -> Figure | None:
    if not result.bounds:
        return None
    figure, axes = _figure(0.4 + 0.45 * len(result.bounds))
    for y, (name, (low, high)) in enumerate(result.bounds.items()):
        share = (result.design[name] - low) / (high - low) if high > low else 0.5
        axes.plot([0, 1], [y, y], color="#d5d9de", linewidth=5)
        axes.plot(share, y, "o", color=BLUE)
        axes.text(share, y - 0.2, number(result.design[name], 5), ha="center", color=BLUE)
        axes.text(-0.02, y, number(low, 4), ha="right", va="center", color=GREY)
        axes.text(1.02, y, number(high, 4), va="center", color=GREY)
    _rows(axes, list(result.bounds))
    axes.set(xlim=(-0.15, 1.15), xticks=[])
    axes.spines[:].set_visible(False)
    return figure


def probabilities(result: Result) -> Figure | None:
    """Against its own target, so that checks of any rarity share one axis."""
    checks = {name: check for name, check in result.checks.items() if check.pf is not None and check.target}
    if not checks:
        return None
    figure, axes = _figure(0.8 + 0.4 * len(checks))
    ratios = np.array([[c.pf if v is None else v for v in (c.low, c.pf, c.high)] for c in checks.values()], float)
    ratios /= np.array([[check.target] for check in checks.values()], float)
    for y, ((low, pf, high), check) in enumerate(zip(ratios, checks.values())):
        colour = VERDICT_COLOURS.get(check.verdict or "", BLUE)
        axes.plot([low, high], [y, y], color=colour, linewidth=3, solid_capstyle="butt")
        axes.plot(pf, y, "o", color=colour, clip_on=False)
    axes.axvline(1, color="black", linestyle="--", linewidth=1)
    if ratios.max() > 5:
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlim=(0, max(1.2, 1.08 * ratios.max())), xlabel="failure probability over its target, with its interval")
    _rows(axes, list(checks))
    return figure


def convergence(result: Result) -> Figure | None:
    steps = [step for step in result.history if step["objective"] is not None]
    if not steps:
        return None
    figure, axes = _figure(2.6)
    axes.plot(range(1, len(steps) + 1), [step["objective"] for step in steps], color=GREY, linewidth=1)
    for phase, colour, name in (("optimise", BLUE, "optimising"), ("correct", "#1a7f4b", "correcting")):
        if shown := [(i, step["objective"]) for i, step in enumerate(steps, 1) if step["phase"] == phase]:
            axes.plot(*zip(*shown), "o", color=colour, markersize=4, label=name)
    axes.set(xlabel="iteration", ylabel="objective")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure


def drivers(result: Result) -> Figure | None:
    modes = {name: shares for name, shares in result.importance.items() if shares}
    if not modes:
        return None
    figure, axes = _figure(1.0 + 0.35 * len(modes))
    variables = list(next(iter(modes.values())))
    shown = sorted(variables, key=lambda v: -max(shares[v] for shares in modes.values()))[:9]
    left, bars = np.zeros(len(modes)), []
    for variable in shown:
        widths = np.array([shares[variable] for shares in modes.values()])
        bars.append(axes.barh(range(len(modes)), widths, 0.6, left=left))
        left = left + widths
    if len(shown) < len(variables):
        bars.append(axes.barh(range(len(modes)), 1 - left, 0.6, left=left, color="#d5d9de"))
    axes.legend(bars, [f" {name}" for name in [*shown, "others"][: len(bars)]], loc="upper left", bbox_to_anchor=(1, 1))
    axes.set(xlim=(0, 1), xlabel="share of the margin's variance at the design point")
    _rows(axes, list(modes))
    return figure


def surrogate_fit(result: Result) -> Figure | None:
    responses = list(result.details.get("kriging", {}).get("responses", {}).items())
    if not responses:
        return None
    responses = sorted(responses, key=lambda item: -(item[1]["leave_one_out_error"] or 0))[:MOST_PANELS]
    columns = min(len(responses), 3)
    rows = -(-len(responses) // columns)
    figure = Figure(figsize=(6.2, 2.6 * rows), layout="constrained")
    for i, (name, fit) in enumerate(responses, 1):
        axes = figure.add_subplot(rows, columns, i)
        axes.axline((fit["true"][0],) * 2, slope=1, color=GREY, linewidth=1)
        axes.plot(fit["true"], fit["left_out"], "o", color=BLUE, markersize=3)
        axes.set(
            title=f"{name[:20]}: error {fit['leave_one_out_error'] or 0:.1%}",
            xlabel="true model",
            ylabel="predicted without it",
        )
        axes.locator_params(nbins=4)
    return figure


def plane(result: Result) -> Figure | None:
    if not (drawn := result.details.get("plane")):
        return None
    figure, axes = _figure(3.8)
    for i, (name, curves) in enumerate(drawn["curves"].items()):
        for kind, style in (("at_means", ":" if curves["at_design_point"] else "-"), ("at_design_point", "-")):
            for line in curves[kind]:
                axes.plot(*np.array(line).T, style, color=f"C{i % 10}")
        axes.plot([], [], color=f"C{i % 10}", label=f" {name[:20]}")
    first, second = result.design
    axes.plot(
        *([step["design"][name] for step in result.history] for name in (first, second)),
        ".-",
        color=GREY,
        linewidth=0.7,
        label=" iterations",
    )
    axes.plot(result.design[first], result.design[second], "*", color="black", markersize=12, label=" design")
    axes.set(xlim=drawn["ranges"][0], ylim=drawn["ranges"][1], xlabel=first, ylabel=second)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def calls(result: Result) -> Figure | None:
    counts = result.calls
    bars = {
        "to optimise": counts.optimization,
        "to verify": counts.verification,
        "newly run": counts.new,
        "from the cache": counts.cached,
        "reused": counts.reused,
    }
    plain = max(
        (
            check.details.get("plain_samples_needed", 0)
            for check in result.checks.values()
            if check.sampling == "importance"
        ),
        default=0,
    )
    bars |= {"plain Monte Carlo": plain} if plain else {}
    figure, axes = _figure(2.4)
    drawn = axes.barh(
        range(len(bars)), list(map(float, bars.values())), 0.6, color=[BLUE] * 3 + ["#1a7f4b"] * 2 + [GREY]
    )
    axes.bar_label(drawn, [f"{count:,}" for count in bars.values()], padding=3)
    axes.set_xscale("symlog", linthresh=1)
    axes.minorticks_off()
    axes.set(xlim=(0, 8.0 * max(*bars.values(), 1)), xticks=[], xlabel="calls, on a logarithmic scale")
    _rows(axes, list(bars))
    return figure


def price_of_reliability(results: Sequence[Result]) -> Figure | None:
    runs = sorted(
        (r for r in results if "beta" in r.details and r.objective is not None), key=lambda r: r.details["beta"]
    )
    if not runs:
        return None
    figure, axes = _figure()
    feasible = [run for run in runs if run.status != "infeasible"]
    axes.plot([run.details["beta"] for run in feasible], [run.objective or 0 for run in feasible], color=GREY)
    for status in dict.fromkeys(run.status for run in runs):
        points = [(run.details["beta"], run.objective) for run in runs if run.status == status]
        axes.plot(*zip(*points), "o", color=VERDICT_COLOURS.get(status, GREY), label=status)
    axes.set(xlabel="target reliability index", ylabel="objective")
    axes.legend()
    return figure


def calls_by_run(results: Sequence[Result]) -> Figure | None:
    figure, axes = _figure(0.8 + 0.35 * len(results))
    counts = [result.calls.optimization for result in results]
    axes.bar_label(
        axes.barh(range(len(results)), counts, 0.6, color=BLUE), [f"{count:,}" for count in counts], padding=3
    )
    axes.set(xlabel="calls to optimise")
    _rows(axes, [label(result) for result in results])
    return figure


_SINGLE = {
    "probabilities": probabilities,
    "design": design_in_bounds,
    "convergence": convergence,
    "importance": drivers,
    "surrogate": surrogate_fit,
    "plane": plane,
    "calls": calls,
}
_SERIES = {"sweep": price_of_reliability, "calls": calls_by_run}


def plots_of(found: Result | Sequence[Result]) -> Mapping[str, Callable[[Any], Figure | None]]:
    """By name. Each gives None where the result has no data for it."""
    return _SINGLE if isinstance(found, Result) else _SERIES


def figures(found: Result | Sequence[Result]) -> dict[str, Figure]:
    """By name; those for which the result has no data are left out."""
    with matplotlib.rc_context(STYLE):
        return {name: figure for name, plot in plots_of(found).items() if (figure := plot(found))}
