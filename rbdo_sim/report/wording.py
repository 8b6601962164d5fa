"""Words and tables that the terminal and the page share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..result import Check, Result

_HEADLINES = {
    "verified": "Verified: the design was measured on the true model, and meets every target.",
    "unverified": "Not verified",
    "infeasible": "Infeasible",
    "model-failed": "The model failed",
    "analyzed": "Analysis, without a verdict.",
    "checked": "The study is valid, and the model runs.",
}


@dataclass(frozen=True)
class Grid:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def number(value: Any, digits: int = 3) -> str:
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"


def headline(result: Result) -> str:
    return _HEADLINES.get(result.status, result.status) + (f": {result.reason}" if result.reason else "")


def assumptions(result: Result) -> list[str]:
    """Which kind of verdict each is, and what one without assumptions would cost."""
    judged = {name: check for name, check in result.checks.items() if check.verdict and check.samples}
    plain = [name for name, check in judged.items() if check.sampling == "mcs"]
    aimed = [name for name in judged if name not in plain]
    notes = [f"Plain Monte Carlo, which assumes nothing about the model: {', '.join(plain)}."] if plain else []
    if aimed:
        cost = max(judged[name].details.get("plain_samples_needed", 0) for name in aimed)
        notes.append(
            f"Aimed sampling: {', '.join(aimed)}. It cannot rule out a narrow failure region that nothing points to; "
            f"only the assumption-free bound allows for one. "
            f"Plain Monte Carlo (--sampling mcs) would take about {cost:,} calls."
        )
    if any("belief" in check.details for check in result.checks.values()):
        notes.append(
            "With interval variables, pf is the plausibility of failure: each sample is taken at its worst case."
        )
    return notes


def calls_line(result: Result) -> str:
    calls = result.calls
    spent = f"{calls.optimization:,} to optimise, {calls.verification:,} to verify"
    if result.provenance.get("command", "run") != "run":
        spent = f"{calls.optimization + calls.verification:,} in all"
    sources = f"{calls.new:,} new, {calls.cached:,} from the cache, {calls.reused:,} reused, {calls.failed:,} failed"
    return f"Model calls: {spent}; {sources}."


def _pruned(title: str, header: list[str], rows: list[list[str]]) -> list[Grid]:
    """Without the columns that have nothing to show."""
    keep = [i for i in range(len(header)) if any(row[i] != "-" for row in rows)]
    return [Grid(title, [header[i] for i in keep], [[row[i] for i in keep] for row in rows])] if rows else []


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
    return [name, check.verdict or "-", *figures, number(check.samples), free]


def _method_grids(name: str, details: dict[str, Any]) -> list[Grid]:
    grids = []
    if "conditional_importance" in details:
        bounds = details.get("bicomponent_bounds")
        title = (
            f"{name}: {details['common_sources']} common source(s), correlations fitted to {details['fit_error']:.2g}"
        )
        title += f", bi-component bounds {number(bounds[0])} to {number(bounds[1])}" if bounds else ""
        rows = [
            [part, number(share), number(details["pf_by_component_beta"][part])]
            for part, share in details["conditional_importance"].items()
        ]
        grids += _pruned(title, ["Component", "Failed, if the system has", "d pf / d beta"], rows)
    rows = [
        [", ".join(f"{key} in [{low:g}, {high:g}]" for key, (low, high) in element["intervals"].items())]
        + [number(element[key]) for key in ("mass", "belief", "plausibility", "share")]
        for element in details.get("focal_elements", [])
    ]
    return grids + _pruned(f"{name}: focal elements", ["Box", "Mass", "Belief", "Plausibility", "Share"], rows)


def _trial_grids(details: dict[str, Any]) -> list[Grid]:
    rows = [
        [name, number(r["value"], 7), number(r["noise"], 2), number(r["digits"]), r["read_from"] or "-"]
        for name, r in details["responses"].items()
    ]
    grids = _pruned("Responses at the start", ["Response", "Value", "Noise", "Digits", "Read from"], rows)
    rows = [
        [name, ", ".join(f"{key} {change:+.3g}" for key, change in changes.items() if change) or "nothing"]
        for name, changes in details["effects"].items()
    ]
    grids += _pruned("A step in each input", ["Input", "Changes"], rows)
    grids += _pruned(
        "Limit states at the means",
        ["Limit state", "Margin"],
        [[n, number(m, 4)] for n, m in details["margins_at_means"].items()],
    )
    cost = details["estimate"]
    row = [
        number(cost["optimization_calls"]),
        number(cost["verification_calls"]),
        number(cost["seconds_per_run"], 2),
        number(cost["seconds"] and cost["seconds"] / 3600, 2),
    ]
    return grids + _pruned(
        "Rough cost of the study", ["Calls to optimise", "Calls to verify", "Seconds a run", "Hours"], [row]
    )


def grids(result: Result) -> list[Grid]:
    rows = [
        [name, number(value, 6), *(number(b, 6) for b in result.bounds.get(name, (None, None)))]
        for name, value in result.design.items()
    ]
    rows += [["objective", number(result.objective, 6), "-", "-"]] if result.objective is not None else []
    found = _pruned("Design", ["Variable", "Value", "Lower", "Upper"], rows)
    header = ["Check", "Verdict", "Target", "pf", "Interval", "Belief", "Index", "Samples", "Assumption-free"]
    found += _pruned("Failure probabilities", header, [_check_row(*item) for item in result.checks.items()])
    rows = [[name, "holds" if c["holds"] else "broken", number(c["margin"])] for name, c in result.constraints.items()]
    found += _pruned("Constraints at the means", ["Constraint", "Verdict", "Margin"], rows)
    found += [grid for name, check in result.checks.items() for grid in _method_grids(name, check.details)]
    return found + (_trial_grids(result.details) if "effects" in result.details else [])


def point_grid(result: Result) -> list[Grid]:
    """Each limit state's likeliest failure, in the variables that drive it."""
    rows = []
    for name, shares in result.importance.items():
        drivers = [variable for variable in sorted(shares, key=lambda v: -shares[v])[:5] if shares[variable] >= 0.005]
        rows.append(
            [
                name,
                ", ".join(f"{v} = {number(result.design_points[name][v], 5)} ({shares[v]:.0%})" for v in drivers)
                or "-",
            ]
        )
    return _pruned("Design points", ["Limit state", "Variable = value (importance)"], rows)


def label(result: Result) -> str:
    return f"index {result.details['beta']:g}" if "beta" in result.details else str(result.method)


def series_grid(results: Sequence[Result]) -> list[Grid]:
    rows = []
    for result in results:
        design = ", ".join(f"{name} = {number(value, 5)}" for name, value in result.design.items())
        measured = ", ".join(f"{name} {number(check.pf)}" for name, check in result.checks.items())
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
    return _pruned(
        "Runs", ["Run", "Status", "Objective", "Design", "Measured pf", "To optimise", "To verify", "New"], rows
    )
