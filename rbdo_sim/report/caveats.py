"""In plain words: what the screen found and ruled out, what a verdict assumes, and what can still hide."""

from collections.abc import Mapping
from typing import Any

from ..probability.normal import pf_of
from ..result import Result
from . import objective
from .grids import Grid, listed, number

MOST_LEADS = 8  # that are shown unasked, the likeliest first
MOST_VALUES = 8  # of a point
_KINDS = {
    "failure": "another way to fail",
    "crash": "the model crashes",
    "band": "a narrow band fails",
    "step": "the margin drops suddenly",
}
_OUTCOMES = {
    "open": "could not be measured",
    "modelled": "counted in pf",
    "far": "too far to matter",
    "walked": "too far to matter",
    "isolated": "one point only",
}
_SEARCHES = {
    "local": "The search was local, so a cheaper design may lie elsewhere. --search global looks for one.",
    "global": "The search was global: it looked for other optima throughout the bounds, which cannot rule one out.",
}
_FEATURES = {
    "flag": "a pass-or-fail response, {}",
    "jump": "a jump at failure in {}",
    "crash": "crashes of {}",
    "noise": "noise in {}",
    "resonance": "a resonance in {}",
}
_ESTIMATORS = {
    "residuals": "Measured by the size of the surrogate's errors in fresh runs, all of which were small",
    "stratified": "Measured by counting the fresh runs that were judged wrongly as safe or failed",
    "convolution": "Measured by adding the noise of each fresh run to the surrogate",
    "screen": "Too far from failing to need samples of its own",
}
_AS_GIVEN = (
    "The model and the distributions are taken as true. The figures allow for no error in either, unless the study has "
    "a variable for it, and a small probability rests on the far tails of the distributions."
)
_ANALYSES = {
    "form": "FORM takes a limit state as a plane at its design point. It leaves out curvature and other ways to fail.",
    "sorm": "SORM takes each limit state as a paraboloid at its design point. Other ways to fail are left out.",
    "msr": "Each component of a system is taken as a plane at its design point, and the planes are correlated.",
    "mcs": "Plain Monte Carlo assumes nothing about the model.",
    "importance": "The samples were aimed at the ways to fail that a search had found. Others are left out.",
    "subset": "Subset simulation follows the margin down to failure, and can miss a way to fail that gives no warning.",
}


def taken_as_given(result: Result) -> list[str]:
    """What goes without saying in the terminal, but not for a reader who has only the page."""
    if result.provenance.get("command") == "analyze" and result.method in _ANALYSES:
        return [_AS_GIVEN, _ANALYSES[result.method]]
    return [_AS_GIVEN]


def _lead_row(lead: Mapping[str, Any]) -> list[str]:
    values = [f"{name} = {number(value, 5)}" for name, value in lead["point"].items()]
    point = ", ".join(values[:MOST_VALUES]) + (", ..." if len(values) > MOST_VALUES else "")
    return [listed(lead["checks"]), _KINDS[lead["kind"]], point, number(lead["pf"], 2), _OUTCOMES[lead["outcome"]]]


def lead_grid(result: Result) -> list[Grid]:
    leads = result.details.get("leads", [])
    rows = [*map(_lead_row, sorted(leads, key=lambda one: ([*_OUTCOMES].index(one["outcome"]), -(one["pf"] or 0))))]
    header = ["Check", "Finding", "Where", "Rough pf", "Outcome"]
    return [Grid("Leads that were followed", header, rows[:MOST_LEADS], rows[MOST_LEADS:], "leads")] if rows else []


def optima_grid(result: Result) -> list[Grid]:
    rows = [
        [
            ", ".join(f"{name} = {number(value, 5)}" for name, value in one["design"].items()),
            number(one["objective"], 5),
        ]
        for one in result.details.get("search", {}).get("optima", [])
    ]
    title, header = "Other optima, which were not verified", ["Design", "Objective"]
    return [Grid(title, header, rows[:MOST_LEADS], rows[MOST_LEADS:], "optima")] if rows else []


def _of_the_search(result: Result) -> list[str]:
    search, landscape = result.details.get("search"), result.details.get("landscape", {})
    met = [_FEATURES[kind].format(listed(names)) for kind, names in landscape.items()]
    return ([_SEARCHES[search["kind"]]] if search else []) + ([f"The search met {'; '.join(met)}."] if met else [])


def _ruled_out(reach: Mapping[str, Any]) -> str:
    chance, failed, checks = reach["chance_of_a_miss"], reach["failed_runs"], listed(reach["checks"])
    what = f"an unnoticed way to fail that begins at some threshold and is likelier than {pf_of(reach['index']):.2g}"
    if failed:
        return (
            f"Looked for, but not ruled out, for {checks}: {what}. The model failed at {failed} of "
            f"{reach['corners']} extreme corners. Those were followed up, and runs nearer in took their place."
        )
    text = f"Ruled out for {checks}: {what}. {reach['corners']} extreme corners were run"
    return text + (f", which overlook one {100 * chance:.2g} times in 100." if chance else ", which is all of them.")


def notes(result: Result) -> list[str]:
    """A result of an earlier release lists no assumptions, and has only its kinds of sampling."""
    judged = {
        name: check
        for name, check in result.checks.items()
        if check.samples and (check.verdict or "assumptions" in check.details)
    }
    found = [
        *(f"Assumed: {text}." for text in result.problem.get("assumptions", [])),
        *_of_the_search(result),
        *map(_ruled_out, result.details.get("screen", [])),
    ]
    if noise := result.details.get("noise"):
        found.append(
            f"Two runs of one point differ. That noise, a standard deviation of up to {max(noise.values()):.2g} in the "
            f"margin of {listed(list(noise))}, is part of pf."
        )
    for estimator, how in _ESTIMATORS.items():
        if names := [name for name, check in judged.items() if check.details.get("estimator") == estimator]:
            found.append(f"{how}: {listed(names)}.")
    assumed: dict[str, list[str]] = {}
    for name, check in judged.items():
        for assumption in check.details.get("assumptions", []):
            assumed.setdefault(assumption, []).append(name)
    found += [f"Assumed for {listed(names)}: {assumption}." for assumption, names in assumed.items()]
    found += objective.notes(result)
    plain = [name for name, check in judged.items() if check.sampling == "mcs"]
    if free := [
        name for name in plain if not judged[name].details.get("assumptions") and "belief" not in judged[name].details
    ]:
        found.append(f"Plain Monte Carlo, which assumes nothing about the model: {listed(free)}.")
    if aimed := [name for name in judged if name not in plain]:
        cost = max(judged[name].details.get("plain_samples_needed", 0) for name in aimed)
        found.append(
            f"Aimed sampling: {listed(aimed)}. A narrow failure region, failures scattered at random, or many rare "
            f"ways to fail that add up can still hide; "
            f"only the assumption-free bound allows for them."
            + (f" Plain Monte Carlo (--sampling mcs) would take about {cost:,} calls." if cost else "")
        )
    if any("belief" in check.details for check in result.checks.values()):
        found.append(
            "With interval variables, pf is the plausibility of failure: each sample is taken at its worst case."
        )
    return found
