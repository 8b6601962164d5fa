"""A result's figures. They are drawn from the result alone."""

from collections import Counter
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from rbdo_adapters.values import flattened

from ..probability.normal import beta_of
from ..result import SHORT_ARRAY, Result
from . import fits, labels, sensitivity, series
from .drawing import (
    BLUE,
    GREY,
    MOST_PANELS,
    STYLE,
    VERDICT_COLOURS,
    WIDTH,
    Plot,
    legend_above,
    name_rows,
    one_panel,
    shortened,
    stacked_panels,
)
from .grids import array_name, foremost, number
from .wording import design_elements, long_arrays, urgency_of


def design_in_bounds(result: Result) -> Figure | None:
    """Long arrays have a figure of their own."""
    long = flattened(long_arrays(result))
    variables = {
        name: values for name, values in design_elements(result).items() if name not in long and values[1] is not None
    }
    if not (variables and result.bounds):
        return None
    figure, axes = one_panel(0.3 + 0.42 * len(variables))
    for y, (value, low, high) in enumerate(variables.values()):
        assert low is not None and high is not None
        share = (value - low) / (high - low) if high > low else 0.5
        axes.plot([0, 1], [y, y], color="#d5d9de", linewidth=5)
        axes.plot(share, y, "o", color=BLUE)
        axes.text(share, y - 0.2, number(value, 5), ha="center", color=BLUE)
        axes.text(-0.04, y, number(low, 4), ha="right", va="center", color=GREY)
        axes.text(1.04, y, number(high, 4), va="center", color=GREY)
    name_rows(axes, list(variables))
    axes.set(xlim=(-0.25, 1.25), xticks=[])
    axes.spines[:].set_visible(False)
    return figure


def probabilities(result: Result) -> Figure | None:
    """Against its own target, so that checks of any rarity share one axis."""
    names = (name for name, check in result.checks.items() if check.pf is not None and check.target)
    checks = {name: result.checks[name] for name in foremost(names, urgency_of(result))}
    if not checks:
        return None
    figure, axes = one_panel(0.6 + 0.3 * len(checks))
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
    name_rows(axes, list(checks))
    return figure


def convergence(result: Result) -> Figure | None:
    steps = [step for step in result.history if step["objective"] is not None]
    if not steps:
        return None
    figure, axes = one_panel(2.3)
    axes.plot(range(1, len(steps) + 1), [step["objective"] for step in steps], color=GREY, linewidth=1)
    for phase, colour, name in (("optimise", BLUE, "optimising"), ("correct", "#1a7f4b", "correcting")):
        if shown := [(i, step["objective"]) for i, step in enumerate(steps, 1) if step["phase"] == phase]:
            axes.plot(*zip(*shown), "o", color=colour, markersize=4, label=name)
    axes.set(xlabel="iteration", ylabel=shortened(labels.on_axis("objective", labels.objective(result)), 30))
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.legend()
    return figure


def _by_array(shares: Mapping[str, float]) -> dict[str, float]:
    """With those of a long array's elements summed."""
    counts, summed = Counter(map(array_name, shares)), dict[str, float]()
    for name, share in shares.items():
        key = array_name(name) if counts[array_name(name)] > SHORT_ARRAY else name
        summed[key] = summed.get(key, 0.0) + share
    return summed


def design_arrays(result: Result) -> Figure | None:
    arrays = [(name, values) for name, values in long_arrays(result).items() if name in result.bounds][:MOST_PANELS]
    if not arrays:
        return None
    figure, panels = stacked_panels(len(arrays))
    for axes, (name, values) in zip(panels, arrays):
        lower, upper = result.bounds[name]
        axes.fill_between(range(len(values)), lower, upper, step="mid", color="#eceef1")
        axes.plot(values, ".-", color=BLUE, linewidth=0.8, drawstyle="steps-mid")
        axes.set(xlabel="element", ylabel=shortened(labels.on_axis(name, labels.variable(result, name)), 26))
    return figure


def element_indices(result: Result) -> Figure | None:
    """For each limit state over an array or over cases, the first-order index of each."""
    states = list(result.details.get("indices", {}).items())[:MOST_PANELS]
    if not states:
        return None
    figure, panels = stacked_panels(len(states))
    for axes, (name, entries) in zip(panels, states):
        cases = sorted(
            dict.fromkeys(e["case"] for e in entries), key=lambda c: min(e["beta"] for e in entries if e["case"] == c)
        )
        if entries[0]["element"] is None:
            worst = sorted(entries, key=lambda entry: entry["beta"])[:SHORT_ARRAY]
            axes.bar(range(len(worst)), [entry["beta"] for entry in worst], 0.5, color=BLUE)
            axes.set_xlim(-0.8, len(worst) - 0.2)
            names = [shortened(str(entry["case"]), 14) for entry in worst]
            axes.set_xticks(range(len(worst)), names, rotation=90 if len(worst) * max(map(len, names)) > 40 else 0)
        else:
            for case in cases[:MOST_PANELS]:
                own = [(entry["element"], entry["beta"]) for entry in entries if entry["case"] == case]
                axes.plot(
                    *zip(*own),
                    ".-",
                    linewidth=0.8,
                    markersize=4,
                    label=f" {shortened(str(case), 12)}" if case else None,
                )
            axes.set(xlabel="element")
            if any(cases):
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
        check = result.checks.get(name) or result.checks.get(f"{name}[0]")
        if check and check.target:
            axes.axhline(beta_of(check.target), color="black", linestyle="--", linewidth=1)
        axes.set(title=shortened(name, 32), ylabel="reliability index")
    return figure


def drivers(result: Result) -> Figure | None:
    names = (name for name, shares in result.importance.items() if shares)
    modes = {name: _by_array(result.importance[name]) for name in foremost(names, urgency_of(result))}
    if not modes:
        return None
    figure, axes = one_panel(0.5 + 0.3 * len(modes))
    variables = list(next(iter(modes.values())))
    shown = sorted(variables, key=lambda v: -max(shares[v] for shares in modes.values()))[:9]
    left, bars = np.zeros(len(modes)), []
    for variable in shown:
        widths = np.array([shares[variable] for shares in modes.values()])
        bars.append(axes.barh(range(len(modes)), widths, 0.6, left=left))
        left = left + widths
    if len(shown) < len(variables):
        bars.append(axes.barh(range(len(modes)), 1 - left, 0.6, left=left, color="#d5d9de"))
    legend_above(axes, bars, [f" {shortened(name, 22)}" for name in [*shown, "others"][: len(bars)]])
    axes.set(xlim=(0, 1), xlabel="share of the margin's variance at the design point")
    name_rows(axes, list(modes))
    return figure


def surrogate_fit(result: Result) -> Figure | None:
    responses = list(result.details.get("kriging", {}).get("responses", {}).items())
    if not responses:
        return None
    responses = sorted(responses, key=lambda item: -(item[1]["leave_one_out_error"] or 0))[:MOST_PANELS]
    columns = min(len(responses), 2)
    rows = -(-len(responses) // columns)
    figure = Figure(figsize=(WIDTH + 0.3, 2.0 * rows + 0.2), layout="constrained")
    for i, (name, fit) in enumerate(responses, 1):
        axes = figure.add_subplot(rows, columns, i)
        axes.axline((fit["true"][0],) * 2, slope=1, color=GREY, linewidth=1)
        axes.plot(fit["true"], fit["left_out"], "o", color=BLUE, markersize=3)
        axes.set(
            xlabel="true model",
            ylabel="predicted without it",
        )
        axes.set_title(f"{shortened(name, 20)}\nerror {fit['leave_one_out_error'] or 0:.1%}", fontsize=9)
        axes.locator_params(axis="x", nbins=2)
        axes.locator_params(axis="y", nbins=3)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")  # an offset in the corner would run into the label
    return figure


def plane(result: Result) -> Figure | None:
    if not (drawn := result.details.get("plane")):
        return None
    figure, axes = one_panel(3.2)
    for i, (name, curves) in enumerate(drawn["curves"].items()):
        for kind, style in (("at_means", ":" if curves["at_design_point"] else "-"), ("at_design_point", "-")):
            for line in curves[kind]:
                axes.plot(*np.array(line).T, style, color=f"C{i % 10}")
        axes.plot([], [], color=f"C{i % 10}", label=f" {shortened(name, 22)}")
    design = flattened({name: result.design[name] for name in result.bounds})
    first, second = design
    axes.plot(
        *([flattened(step["design"])[name] for step in result.history] for name in (first, second)),
        ".-",
        color=GREY,
        linewidth=0.7,
        label=" iterations",
    )
    axes.plot(design[first], design[second], "*", color="black", markersize=12, label=" design")
    xlabel, ylabel = (shortened(labels.on_axis(name, labels.variable(result, name)), 36) for name in design)
    axes.set(xlim=drawn["ranges"][0], ylim=drawn["ranges"][1], xlabel=xlabel, ylabel=ylabel)
    legend_above(axes)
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
    figure, axes = one_panel(2.0)
    drawn = axes.barh(
        range(len(bars)), list(map(float, bars.values())), 0.6, color=[BLUE] * 3 + ["#1a7f4b"] * 2 + [GREY]
    )
    axes.bar_label(drawn, [f"{count:,}" for count in bars.values()], padding=3)
    axes.set_xscale("symlog", linthresh=1)
    axes.minorticks_off()
    axes.set(xlim=(0, 30.0 * max(*bars.values(), 1)), xticks=[], xlabel="calls, on a logarithmic scale")
    name_rows(axes, list(bars))
    return figure


_SINGLE: dict[str, Plot] = {
    "probabilities": (
        "Probabilities against their targets",
        "A target is met when the whole interval lies left of the dashed line.",
        probabilities,
    ),
    "elements": (
        "Elements and load cases",
        "First-order indices. Dashed: the target. Far above it they are extrapolated, and cut at 8.",
        element_indices,
    ),
    "design": ("The design within its bounds", "", design_in_bounds),
    "design_arrays": ("Design arrays within their bounds", "", design_arrays),
    "convergence": (
        "Convergence",
        "The objective as the solver saw it. The final figure is from the true model.",
        convergence,
    ),
    "importance": ("What drives each failure mode", "", drivers),
    "surrogate": (
        "Surrogate against true model",
        "Each run as predicted from all the others. The error is a share of the response's spread.",
        surrogate_fit,
    ),
    "plane": (
        "The design plane",
        "Dotted: where a limit state is just met at the means. Solid: at its final design point. "
        "Away from the design, curves from a surrogate are a sketch.",
        plane,
    ),
    "calls": ("Calls spent and saved", "", calls),
}


def plots_of(found: Result | Sequence[Result]) -> Mapping[str, Plot]:
    if not isinstance(found, Result):
        return series.PLOTS | (fits.plots(found[0]) if found else {})
    own = sensitivity.PLOTS if found.provenance.get("command") == "sensitivity" else _SINGLE
    return own | fits.plots(found)


def figures(found: Result | Sequence[Result]) -> dict[str, Figure]:
    """By name; those for which the result has no data are left out."""
    with matplotlib.rc_context(STYLE):
        return {name: figure for name, (*_, plot) in plots_of(found).items() if (figure := plot(found))}
