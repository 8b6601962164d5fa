"""What kinds of response a study has met, and what to try where they have kept it from a verified design."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..evaluation.network import Port
from ..result import Result, with_details
from .context import Context

FEWEST_RUNS, MOST_LEVELS = 8, 3  # in which a flag takes no more values
MOST_NAMED = 4

Kind = Literal["flag", "jump", "crash", "noise", "resonance"]
_DISPLACEMENT = "drive the model by displacement or arc length, and return the peak load that it carries"
_KRIGING = "A side alone can be optimised only with --surrogate kriging, for a limit state of that model. "


class Feature(NamedTuple):
    kind: Kind
    names: Sequence[str]  # of responses, or else of the checks that it was seen in


def flags_of(port: Port, whole: bool = True) -> list[str]:
    """The responses that have changed, and only among a few numbers, which may have to be `whole`."""
    y = port.arrays_of(port.evaluator.asked())[1]
    if len(y) < FEWEST_RUNS:
        return []
    levels = (np.unique(values) for values in y.T)
    few = ((name, own) for name, own in zip(port.names, levels) if 1 < len(own) <= MOST_LEVELS)
    return [name for name, own in few if not (whole and (own % 1).any())]


def _features(context: Context, flat_rows: Sequence[int]) -> Iterator[Feature]:
    problem, learner, ports = context.problem, context.learner, context.network.ports.values()
    met = learner.cliffs.met if learner else []
    flat = [*flat_rows, *(row for question in met if question.kind == "flag" for row in question.rows)]
    limits = {name for row in problem.rows if row.is_limit_state for name in row.responses}
    seen = [name for port in ports for name in flags_of(port) if name in limits]
    yield Feature("flag", [*(name for row in flat for name in problem.rows[row].responses), *seen])
    jumping = (row for question in met if question.kind == "jump" for row in question.rows)
    yield Feature("jump", [name for row in jumping for name in problem.rows[row].responses])
    yield Feature("crash", [f"the {port.model.title}" for port in ports if port.evaluator.account.failed])
    yield Feature("noise", [f"the {port.model.title}" for port in ports if port.evaluator.is_noisy])
    bands = [name for lead in context.screen.leads() if lead.kind == "band" for name in lead.checks]
    yield Feature("resonance", (learner.resonant if learner else []) or bands)


def _advice(context: Context, feature: Feature) -> str:
    names, has_kriging = ", ".join(feature.names), context.surrogate_name == "kriging"
    if feature.kind in ("flag", "jump"):
        what = "only passes or fails, and has no slope" if feature.kind == "flag" else "jumps at failure"
        return (
            f"{names} {what}. {'' if has_kriging else _KRIGING}Return how near the model is to failing instead, "
            f"such as a load factor. For a collapse, {_DISPLACEMENT}."
        )
    if feature.kind == "crash":
        failing = (port.model for port in context.network.ports.values() if port.evaluator.account.failed)
        is_unsafe = all(model.spec.on_failure == "unsafe" for model in failing)
        first = "" if has_kriging else _KRIGING
        first = first if is_unsafe else 'If a crash means that the design has failed, set on_failure = "unsafe". '
        return f"Runs of {names} crash. {first}If the solver diverges at a collapse, {_DISPLACEMENT}."
    if feature.kind == "noise":
        mend = "Give what is random in it as [random] variables, or allow more runs."
        if not context.definition.has_seeds:
            mend = "Tighten its tolerances and keep its mesh fixed, or if it draws random numbers, give it a seed."
        return f"There is noise in {names}, which only runs can count. {mend}" + (
            "" if has_kriging else " Try --surrogate kriging."
        )
    return (
        f"{names} has a narrow peak, as at a resonance. Return the natural frequencies, and keep them apart from the "
        "excitation by a limit state; or try --search global."
    )


def _met(context: Context, flat_rows: Sequence[int]) -> list[Feature]:
    return [
        Feature(kind, [*dict.fromkeys(names)][:MOST_NAMED]) for kind, names in _features(context, flat_rows) if names
    ]


def with_landscape(result: Result, context: Context, flat_rows: Sequence[int]) -> Result:
    """`flat_rows` gave a search no slope."""
    found = {feature.kind: feature.names for feature in _met(context, flat_rows)}
    return with_details(result, landscape=found) if found else result


def advise(context: Context, flat_rows: Sequence[int] = ()) -> None:
    """By warnings, for a study that ends without a verified design."""
    for feature in _met(context, flat_rows):
        next(iter(context.network.ports.values())).evaluator.caution(_advice(context, feature))
