"""Words and tables that the terminal and the page share."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from rbdo_adapters.values import flattened, size_of

from ..result import SHORT_ARRAY, Check, Result
from .grids import Grid, folded, number, pruned

_OFF_THE_LIMIT = {"safe": ", still safe", "failed": ", failed"}
_HEADLINES = {
    "verified": "Verified: the design was measured on the true model, and meets every target.",
    "unverified": "Not verified",
    "infeasible": "Infeasible",
    "model-failed": "The model could not be run",
    "analyzed": "Analysis, without a verdict.",
    "checked": "The study is valid, and the model runs.",
}


def urgency_of(result: Result) -> Callable[[str], tuple[bool, float]]:
    """Of checks by name: those that are not met, and then the likeliest to fail."""

    def urgency(name: str) -> tuple[bool, float]:
        check = result.checks.get(name, Check(None, None))
        return check.verdict in ("missed", "undecided"), check.pf or 0.0

    return urgency


def headline(result: Result) -> str:
    if result.status == "verified" and "measured_objective" in result.details:
        met = ", and every target is met" if any(check.target for check in result.checks.values()) else ""
        return f"Verified: the design and its objective were measured on the true model{met}."
    if result.status == "analyzed" and result.method == "sobol":
        return f"Every figure is known to {result.details['precision']:g}. This is an analysis, without a verdict."
    return _HEADLINES.get(result.status, result.status) + (f": {result.reason}" if result.reason else "")


def calls_line(result: Result) -> str:
    calls = result.calls
    spent = f"{calls.optimization:,} to optimise, {calls.verification:,} to verify"
    if result.provenance.get("command", "run") != "run":
        spent = f"{calls.optimization + calls.verification:,} in all"
    sources = f"{calls.new:,} new, {calls.cached:,} from the cache, {calls.reused:,} reused, {calls.failed:,} failed"
    is_partial = (
        sum(own.optimization + own.verification for own in calls.by_model.values())
        > calls.optimization + calls.verification
    )
    return f"{'Calls of the expensive models' if is_partial else 'Model calls'}: {spent}; {sources}."


def governing(place: Mapping[str, Any]) -> str:
    parts = [f"element {place['governing_element']}"] if "governing_element" in place else []
    return " in ".join([*parts, *filter(None, [place.get("governing_case")])]) or "-"


def _check_row(name: str, check: Check) -> list[str]:
    interval = f"{number(check.low)} to {number(check.high)}" if check.samples else "-"
    free = number(check.assumption_free_high, 2) if check.samples else "-"
    figures = [
        number(check.target),
        number(check.pf),
        interval,
        number(check.details.get("belief")),
        number(check.beta, 4),
    ]
    return [name, check.verdict or "-", *figures, number(check.samples), free, governing(check.details)]


def _component_grid(name: str, details: dict[str, Any]) -> list[Grid]:
    title, shares = f"{name}: components", details.get("conditional_importance", {})
    if "common_sources" in details:
        title = (
            f"{name}: {details['common_sources']} common source(s), correlations fitted to {details['fit_error']:.2g}"
        )
    if "first_order_pf" in details:
        title += f", to first order (pf {number(details['first_order_pf'])})"
    if bounds := details.get("bicomponent_bounds"):
        title += f", bi-component bounds {number(bounds[0])} to {number(bounds[1])}"
    rows = [[part, number(share), number(details["pf_by_component_beta"][part])] for part, share in shares.items()]
    return folded(
        title, ["Component", "Failed, if the system has", "d pf / d beta"], rows, lambda part: shares[part] or 0
    )


def _derivative_grid(name: str, details: dict[str, Any]) -> list[Grid]:
    slopes = flattened(details.get("pf_by_design", {}))
    rows = [[variable, number(slope)] for variable, slope in slopes.items()]
    title = f"{name}: derivatives by the design, to first order"
    return folded(title, ["Variable", "d pf / d variable"], rows, lambda variable: abs(slopes[variable] or 0))


def _method_grids(name: str, details: dict[str, Any]) -> list[Grid]:
    grids = [*_component_grid(name, details), *_derivative_grid(name, details)]
    grids += pruned(f"{name}: first order", ["Note"], [[note] for note in details.get("first_order_notes", ())])
    rows = [
        [", ".join(f"{key} in [{low:g}, {high:g}]" for key, (low, high) in element["intervals"].items())]
        + [number(element[key]) for key in ("mass", "belief", "plausibility", "share")]
        for element in details.get("focal_elements", [])
    ]
    return grids + pruned(f"{name}: focal elements", ["Box", "Mass", "Belief", "Plausibility", "Share"], rows)


def design_elements(result: Result) -> dict[str, tuple[float, float | None, float | None]]:
    """The value and the bounds of each design variable and element. A catalogue's row is a name, without bounds."""
    ends = [flattened({name: bounds[end] for name, bounds in result.bounds.items()}) for end in (0, 1)]
    return {name: (value, ends[0].get(name), ends[1].get(name)) for name, value in flattened(result.design).items()}


def long_arrays(result: Result) -> dict[str, list[float]]:
    return {name: value for name, value in result.design.items() if (size_of(value) or 0) > SHORT_ARRAY}


def design_grid(result: Result) -> list[Grid]:
    """A long array is one row, with its elements put aside."""
    long = long_arrays(result)
    rows = [[name, *(number(value, 6) for value in values)] for name, values in design_elements(result).items()]
    for name, value in long.items():
        lows, highs = result.bounds.get(name, ([], []))
        rows.append([name, number(value, 6), number(min(lows, default=None), 6), number(max(highs, default=None), 6)])
    if result.objective is not None:
        place = governing(result.details.get("objective", {}))
        rows.append(["objective" + ("" if place == "-" else f" ({place})"), number(result.objective, 6), "-", "-"])
    aside = set(flattened(long))
    return [
        replace(
            grid,
            rows=[row for row in grid.rows if row[0] not in aside],
            more=[row for row in grid.rows if row[0] in aside],
        )
        for grid in pruned("Design", ["Variable", "Value", "Lower", "Upper"], rows)
    ]


def calls_grid(result: Result) -> list[Grid]:
    header = ["Model", "To optimise", "To verify", "New", "From the cache", "Reused", "Failed"]
    return pruned(
        "Calls by model",
        header,
        [[name, *map(number, calls.to_dict().values())] for name, calls in result.calls.by_model.items()],
    )


def check_grid(result: Result) -> list[Grid]:
    header = [
        "Check",
        "Verdict",
        "Target",
        "pf",
        "Interval",
        "Belief",
        "Index",
        "Samples",
        "Assumption-free",
        "Governing",
    ]
    rows = [_check_row(*item) for item in result.checks.items()]
    return folded("Failure probabilities", header, rows, urgency_of(result))


def constraint_grid(result: Result) -> list[Grid]:
    rows = [
        [name, "holds" if c["holds"] else "broken", number(c["margin"]), governing(c)]
        for name, c in result.constraints.items()
    ]
    return pruned("Constraints at the means", ["Constraint", "Verdict", "Margin", "Governing"], rows)


def method_grids(result: Result) -> list[Grid]:
    return [grid for name, check in result.checks.items() for grid in _method_grids(name, check.details)]


def _driver(result: Result, name: str, variable: str) -> str:
    factor = result.details.get("partial_factors", {}).get(name, {}).get(variable)
    share = f"{result.importance[name][variable]:.0%}" + (f", factor {factor:.3f}" if factor else "")
    return f"{variable} = {number(result.design_points[name][variable], 5)} ({share})"


def point_grid(result: Result, names: Iterable[str], title: str = "Design points") -> list[Grid]:
    """One row for each, with the variables that drive it."""
    rows = []
    for name in names:
        shares, place = result.importance[name], result.details.get("points", {}).get(name, {})
        drivers = [variable for variable in sorted(shares, key=lambda v: -shares[v])[:5] if shares[variable] >= 0.005]
        index = f"{place['distance']:.2f}{_OFF_THE_LIMIT.get(place.get('state'), '')}" if place else "-"
        rows.append([name, index, ", ".join(_driver(result, name, variable) for variable in drivers) or "-"])
    return folded(title, ["Limit state", "At index", "Variable = value (importance)"], rows, urgency_of(result))
