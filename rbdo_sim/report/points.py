"""Design points and partial factors, and in plain words what kind of point each is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rbdo_adapters.values import flattened

from ..probability.normal import beta_of
from ..result import SHORT_ARRAY, Result
from . import labels, wording
from .blocks import Block, prose
from .grids import Grid, foremost, number, pruned

MOST_TABLES = 12  # other limit states get one row each
MOST_VARIABLES = 100  # in one table
LEFT_OUT = 0.005  # the share of the variance that the variables which are not listed may have together
_HEADER = ["Variable", "Unit", "Mean", "Characteristic", "Design point", "Importance", "Acts as", "Partial factor"]
_INDEX = (
    "A design point is the likeliest combination of the variables that fails, or the least safe one at a given index. "
    "The index is its distance from the medians, in standard deviations. "
    "Importance is a variable's share of the margin's variance there."
)
_NEAREST = "These are the nearest points of failure, unless that is so far out that the search stopped short of it."
_OF_THE_SOLVER = (
    "These are the solver's last points, and each table says where its point lies. A first-order method holds a limit "
    "state at its working target."
)
_STATES = {
    "limit": "At index {:.2f}, on the limit: the likeliest point of failure.",
    "safe": "The least safe point found at index {:.2f}. It is still safe, so failure lies farther out.",
    "failed": "The point found at index {:.2f}. It has failed already, so failure begins at a lower index.",
    None: "The worst objective at index {:.2f}.",
}
_FACTORS = (
    "A partial factor is the design point over the characteristic value for a load, and the inverse for a resistance. "
    "A variable acts as a load if the margin falls as it grows in size. There is no factor if it plays no part, or if "
    "the two values are zero or differ in sign. The factors belong to this design and to the index of their point."
)
_CORRECTED = "That starts near the study's target, and is moved until the sampled probability just meets it."
_COMPONENTS = "A system's components are held at the indices that the system needs of them."
_STOPPED = "The study stopped early, so they may be those of an earlier design."
_NO_FACTORS = "Partial factors need characteristic values, such as characteristic = 0.95, and the study gives none."
_CORRELATED = "Correlated variables move together, and share their importance."


def _that_matter(result: Result, name: str) -> list[str]:
    """The most important first, and then the interval variables."""
    shares, roles = result.importance.get(name, {}), _place(result, name).get("roles", {})
    kept, rest = [], 1.0
    for variable in sorted(shares, key=lambda one: -shares[one]):
        if rest > LEFT_OUT or variable in roles:
            kept.append(variable)
        rest -= shares[variable]
    kinds = result.problem.get("variables", {})
    return kept + [one for one in result.design_points[name] if kinds.get(one, {}).get("kind") == "epistemic"]


def _place(result: Result, name: str) -> Mapping[str, Any]:
    return dict(result.details.get("points", {}).get(name, {}))


def _note(result: Result, name: str) -> str:
    place, check = _place(result, name), result.checks.get(name)
    sentences = [_STATES[place.get("state")].format(place["distance"])] if place else []
    if check and check.target:
        sentences.append(f"The target's index is {beta_of(check.target):.2f}.")
    if check and place and check.samples and (sampled := wording.governing(check.details)) != "-":
        own = {f"governing_{key}": place[key] for key in ("element", "case") if f"governing_{key}" in check.details}
        if not own.items() <= check.details.items():
            sentences.append(f"This one is nearest to failure to first order, while in the samples {sampled} governed.")
    return " ".join(sentences)


def _title(result: Result, name: str) -> str:
    place = _place(result, name)
    has_element = place.get("element") is not None and not name.endswith(f"[{place['element']}]")
    element = f", element {place['element']}" if has_element else ""
    return name + element + (f", in case {place['case']}" if place.get("case") else "")


def _grid(result: Result, name: str, means: Mapping[str, float], characteristic: Mapping[str, float]) -> list[Grid]:
    shares, roles = result.importance.get(name, {}), _place(result, name).get("roles", {})
    factors, variables = result.details.get("partial_factors", {}).get(name, {}), _that_matter(result, name)
    rows = [
        [
            variable,
            labels.cells(labels.variable(result, variable))[0],
            number(means.get(variable), 6),
            number(characteristic.get(variable), 6),
            number(result.design_points[name][variable], 6),
            f"{shares[variable]:.1%}" if variable in shares else "-",
            roles.get(variable, "-") if variable in shares else "interval, at its worst",
            f"{factors[variable]:.3f}" if variable in factors else "-",
        ]
        for variable in variables[:MOST_VARIABLES]
    ]
    note = _note(result, name)
    if len(variables) > MOST_VARIABLES:
        note += f" {len(variables) - MOST_VARIABLES:,} less important variables are in result.json."
    if not rows:
        return [Grid(_title(result, name), [], [], note="No variable moves its margin where the search ended.")]
    return [
        replace(grid, rows=grid.rows[:SHORT_ARRAY], more=grid.rows[SHORT_ARRAY:], counted="variables", note=note)
        for grid in pruned(_title(result, name), _HEADER, rows)
    ]


def _introduction(result: Result) -> list[Block]:
    command, sought = result.provenance.get("command", "run"), [_NEAREST]
    if command == "run" and result.method != "sampling":
        sought = [_OF_THE_SOLVER, *([_CORRECTED] if result.provenance.get("options", {}).get("correct") else [])]
    if "component_targets" in result.details:
        sought.append(_COMPONENTS)
    if command == "run" and not result.responses and result.status != "verified":
        sought.append(_STOPPED)
    if result.surrogate != "none":
        sought.append("They were found on the surrogate.")
    if result.problem.get("correlations"):
        sought.append(_CORRELATED)
    return prose(_INDEX, " ".join(sought))


def blocks(result: Result) -> list[Block]:
    if not result.design_points:
        return []
    variables = result.problem.get("variables", {})
    means = flattened({name: one["mean"] for name, one in variables.items() if "mean" in one})
    characteristic = flattened({k: v["characteristic"]["value"] for k, v in variables.items() if "characteristic" in v})
    urgency = wording.urgency_of(result)
    names = foremost(result.design_points, urgency)
    full = set(sorted(names, key=urgency, reverse=True)[:MOST_TABLES])
    tables = [grid for name in names if name in full for grid in _grid(result, name, means, characteristic)]
    others = wording.point_grid(result, [name for name in result.importance if name not in full], "Other design points")
    factors = _FACTORS if characteristic else _NO_FACTORS
    return [*_introduction(result), *tables, *others, *prose(factors if result.problem else None)]
