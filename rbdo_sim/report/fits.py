"""Distributions that were fitted to tests, against their data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..result import Result
from . import labels
from .blocks import Block, Elements
from .drawing import BLUE, GREY, Plot, legend_above, one_panel, shortened
from .grids import annotated, number, pruned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TESTS = 200  # whose values are listed, or drawn
_CAPTION = "Each test stands at its rank's probability. "
_PREDICTIVE = "The study uses the solid curve, which is wider than the plain fit because the tests are few."
_PLAIN = "The study uses the curve. Beyond the tests it is extrapolated."


def _fitted(result: Result) -> dict[str, Mapping[str, Any]]:
    return {name: one for name, one in result.problem.get("variables", {}).items() if "fit" in one}


def _family(fit: Mapping[str, Any]) -> str:
    return str(fit["family"]) + (", predictive" if fit["is_predictive"] else "")


def lines(result: Result) -> list[str]:
    """One for each fit."""
    return [
        f"{name}: {_family(one['fit'])}, fitted to {one['fit']['count']:,} tests of {one['fit']['source']}; "
        f"mean {number(one['mean'], 5)}, standard deviation {labels.quantity(one['std'], one.get('unit'), 4)}, "
        f"Anderson-Darling {number(one['fit']['anderson_darling'], 2)}."
        for name, one in _fitted(result).items()
    ]


def blocks(result: Result) -> list[Block]:
    rows, tests = [], list[Block]()
    for name, one in _fitted(result).items():
        fit, values = one["fit"], one["fit"]["values"]
        ranked = sorted(((k, v) for k, v in fit["candidates"].items() if v is not None), key=lambda item: -item[1])
        rows.append(
            [
                name,
                str(fit["source"]),
                number(fit["count"]),
                f"{number(values[0], 5)} to {number(values[-1], 5)}",
                _family(fit),
                number(fit["anderson_darling"], 2),
                ", ".join(f"{family} {likelihood:.1f}" for family, likelihood in ranked) or "-",
            ]
        )
        if len(values) <= MOST_TESTS:
            title = f"The tests of {labels.on_axis(name, one)}, from the least"
            tests.append(Elements(title, [number(value, 8) for value in values], first=1))
    header = ["Variable", "Data", "Tests", "Range", "Family", "A-D", "Log likelihoods"]
    note = "A smaller Anderson-Darling statistic (A-D), and a greater log likelihood, mean a closer fit."
    return [*annotated(pruned("Fits to tests", header, rows), note=note), *tests]


def _probability_plot(name: str, variable: Mapping[str, Any]) -> "Figure":
    """On normal paper, where a normal distribution is a straight line."""
    fit, curve = variable["fit"], variable["fit"]["curve"]
    values = np.array(fit["values"], float)
    scores = ndtri((np.arange(1, len(values) + 1) - 0.375) / (len(values) + 0.25))  # Blom's positions
    # Of many tests, those at even steps of the score, so that the tails keep all theirs.
    drawn = np.arange(len(values))
    if len(values) > MOST_TESTS:
        drawn = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], MOST_TESTS)))
    figure, axes = one_panel(2.6)
    axes.plot(values[drawn], scores[drawn], "o", color="black", markersize=3.5, label="tests", zorder=3)
    if fit["is_predictive"]:
        axes.plot(np.array(curve["fitted"], float), curve["u"], "--", color=GREY, label=f"{fit['family']} fit")
    used = "predictive" if fit["is_predictive"] else f"{fit['family']} fit"
    axes.plot(np.array(curve["used"], float), curve["u"], color=BLUE, label=used)
    # With very few tests the predictive tails run off so far that the data would shrink to a dot.
    span, (left, right) = np.ptp(values), axes.get_xlim()
    axes.set_xlim(max(left, values[0] - 2 * span), min(right, values[-1] + 2 * span))
    reach = max(np.abs(curve["u"]).max(), scores[-1])
    ticks = [p for p in (1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 0.9999) if p > ndtr(-reach) and 1 - p > ndtr(-reach)]
    axes.set_yticks(ndtri(ticks), [f"{p:g}" for p in ticks])
    axes.set(xlabel=shortened(labels.on_axis(name, variable), 40), ylabel="probability of less")
    axes.locator_params(axis="x", nbins=5)
    axes.grid(color="#e3e6ea", linewidth=0.6)
    legend_above(axes)
    return figure


def plots(result: Result) -> dict[str, Plot]:
    def plot(name: str, variable: Mapping[str, Any]) -> Plot:
        caption = _CAPTION + (_PREDICTIVE if variable["fit"]["is_predictive"] else _PLAIN)
        return f"{name} against its tests", caption, lambda _: _probability_plot(name, variable)

    return {f"fit_{name}": plot(name, variable) for name, variable in _fitted(result).items()}
