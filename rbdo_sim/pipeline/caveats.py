"""What a verdict rests on, written into a result: its assumptions, the screen, and the leads that stay open."""

from dataclasses import replace
from typing import Any

from ..result import Check, Result, shown, with_details
from ..screening import Lead, Reach
from .context import Context
from .unplaced import unplaced

NO_NARROW_REGION = "no narrow or closed failure region, such as a resonance, lies between the runs"
TYPICAL_ERRORS = "the samples have shown how wrong the approximation that aimed them can be"
SMALL_RESIDUALS = (
    "the model is as smooth where it was not run as where it was, so that no direction is more than twice as likely "
    "to fail as the surrogate says"
)
FAR_FROM_FAILING = "short of the corners, failure is at most twice as likely as the surrogate says"
WORST_CASE = "the worst case in each box lies where a search of its corners and along its variables finds it"
ALIKE_NOISE = "the noise has one shape wherever failure is near, and a size that changes steadily with the margin"
NO_SHOCKS = "the noise has no shocks that are far larger than the rest of it, and too rare to show in the samples"
BY_ESTIMATOR = {
    "stratified": TYPICAL_ERRORS,
    "residuals": SMALL_RESIDUALS,
    "screen": FAR_FROM_FAILING,
    "convolution": ALIKE_NOISE,
}


def _assumptions(context: Context, name: str, check: Check) -> list[str]:
    found = [NO_NARROW_REGION] if check.sampling != "mcs" else []
    found += [BY_ESTIMATOR[check.details["estimator"]]] if "estimator" in check.details else []
    event, problem = next(event for event in context.measures.events if event.name == name), context.problem
    if check.sampling != "mcs" and context.is_noisy(event.rows):
        found.append(NO_SHOCKS)
    has_intervals = problem.depends[list(event.rows)][:, problem.space.interval_columns].any()
    return found + ([WORST_CASE] if has_intervals else [])


def _with_open_lead(check: Check) -> Check:
    """Nothing is known of how likely its region is, so only the assumption-free bound holds."""
    assert check.high is not None and check.assumption_free_high is not None and check.target is not None
    high = max(check.high, check.assumption_free_high)
    return replace(
        check, high=high, verdict="undecided" if check.verdict == "met" and high > check.target else check.verdict
    )


def _as_stored(record: Lead | Reach) -> dict[str, Any]:
    return {**vars(record), "checks": list(record.checks)}


def open_leads(context: Context) -> dict[str, str]:
    """By check, the first in words; or why its samples could not be put at their worst case."""
    texts = unplaced(context)
    for lead in (lead for lead in context.screen.leads() if lead.outcome == "open"):
        point = ", ".join(f"{name} = {shown(value, 5)}" for name, value in lead.point.items())
        what = "the model crashes" if lead.kind == "crash" else "it fails unexpectedly"
        texts = dict.fromkeys(lead.checks, f"{what} at {point}, in a region that could not be measured") | texts
    return texts


def with_leads(result: Result, context: Context) -> Result:
    """What was learnt of the model. It holds even of a study that stopped early."""
    found = {
        "leads": [*map(_as_stored, context.screen.leads())],
        "noise": {context.problem.rows[row].label: std for row, std in context.screen.noise.items()},
    }
    return with_details(result, **{key: some for key, some in found.items() if some})


def with_caveats(result: Result, context: Context) -> Result:
    checks, unsettled = dict(result.checks), open_leads(context)
    unbounded = unplaced(context)
    for name, check in ((name, check) for name, check in result.checks.items() if check.samples):
        check = replace(check, details=check.details | {"assumptions": _assumptions(context, name, check)})
        if name in unbounded:  # no bound holds of samples that were run in the wrong place
            check = replace(check, low=0.0, assumption_free_high=1.0, verdict="undecided")
        checks[name] = _with_open_lead(check) if name in unsettled else check
    if reaches := context.screen.reaches():
        result = with_details(result, screen=[*map(_as_stored, reaches)])
    return with_leads(replace(result, checks=checks), context)
