"""`sensitivity`: how each response scatters at one design, and which variables make it do so."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import StudyError
from ..pipeline.cautions import few_of_each_array
from ..pipeline.conduct import conduct
from ..pipeline.context import Context
from ..progress import Event, Progress
from ..propagation.analysis import MOST_FAILED, MOST_POINTS, Analysis, Findings
from ..propagation.sobol import CONFIDENCE, REPLICATES
from ..propagation.summary import entries
from ..result import Result, with_details, with_warnings
from ..study import Options
from ..study.definition import Definition

PRECISION = 0.03  # of an index: enough to rank the variables that matter, and to drop those that do not
UNUSED_RESPONSE = "the study uses no response that depends on it."  # ends a warning that is of other commands
NAMED = 3  # quantities whose doubts a reason spells out


def _unused(definition: Definition) -> list[str]:
    """The random variables that nothing reads, and that tell nothing of those that are read."""
    spec = definition.spec
    known = [*definition.space.names, *(name for entry in spec.correlation for name in entry.between)]
    return [name for name in spec.random if name not in {one.partition("[")[0] for one in known}]


def _with_zeros(entry: dict[str, Any], names: list[str]) -> dict[str, Any]:
    zeros: dict[str, Any] = {}
    for key in ("sobol_first", "sobol_total") if entry["sobol_first"] is not None else ():
        zeros[key] = entry[key] | dict.fromkeys(names, 0.0)
        zeros[f"{key}_interval"] = entry[f"{key}_interval"] | {name: [0.0, 0.0] for name in names}
    return entry | zeros


def _warnings(context: Context, analysis: Analysis, every: list[dict[str, Any]]) -> Iterator[str]:
    if intervals := context.definition.space.intervals:
        yield (
            f"An interval variable has no distribution. For these figures {', '.join(intervals)} was spread evenly "
            "over each of its intervals, so they are no bounds."
        )
    failing, constant = {}, {}
    for i, (name, entry) in enumerate(zip(analysis.quantities.names, every)):
        title, key = analysis.quantities.title(i), f"{analysis.quantities.is_margin[i]} {name}"
        if 0 < entry["failed_share"] <= MOST_FAILED:
            share = entry["failed_share"]
            failing[key] = f"The figures of {title} leave out a probability of {share:.2g}, where it is no number."
        if entry["std"] == 0 and "unexplained" in entry:
            constant[key] = f"No run changed {title}. A change that is rarer than one in so many runs is not ruled out."
    for warnings in (failing, constant):
        yield from few_of_each_array(warnings, "{text} The same goes for {count} more of its array.")


def _ending(context: Context, analysis: Analysis, found: Findings) -> str | None:
    """What stopped the runs, if more of them would help."""
    if not analysis.paid:
        is_short = context.ledger.remaining < REPLICATES * found.sampler.size * found.sampler.passes
        return context.ledger.complaint if is_short and not found.is_precise.all() else None
    if not analysis.wanting_runs(found):
        return None
    if len(analysis.experiment.values) >= MOST_POINTS:
        return f"kriging takes no more than {MOST_POINTS:,} points"
    if context.ledger.budget:
        return context.ledger.complaint
    return f"the default budget of {analysis.most_points:,} points is spent; give a larger --max-calls to go on"


def _reason(context: Context, analysis: Analysis, found: Findings, every: list[dict[str, Any]]) -> str | None:
    doubts = [f"{analysis.quantities.title(i)}: {one['reason']}" for i, one in enumerate(every) if one["reason"]]
    more = [f"{len(doubts) - NAMED:,} more are not sure either"] if len(doubts) > NAMED else []
    return "; ".join(filter(None, [*doubts[:NAMED], *more, _ending(context, analysis, found)])) if doubts else None


def _with_findings(result: Result, context: Context, analysis: Analysis, found: Findings) -> Result:
    quantities, unused = analysis.quantities, _unused(context.definition)
    every = [_with_zeros(entry, unused) for entry in entries(analysis, found)]
    named = list(zip(quantities.names, every, quantities.is_margin))
    result = with_details(
        result,
        responses={name: entry for name, entry, is_margin in named if not is_margin},
        margins={name: entry for name, entry, is_margin in named if is_margin},
        groups={factor.name: list(factor.members) for factor in analysis.inputs.factors if factor.members},
        correlated=analysis.inputs.correlated,
        seeds=list(dict.fromkeys(node.model.spec.seed for node in analysis.inputs.noise)),
        precision=found.precision,
        confidence=CONFIDENCE,
        points=len(analysis.experiment.values),
        samples=2 * REPLICATES * found.sampler.size,
    )
    reason = _reason(context, analysis, found, every)
    result = replace(result, status="unverified" if reason else "analyzed", converged=not reason, reason=reason)
    return with_warnings(result, *_warnings(context, analysis, every))


def _stages(design: Array, context: Context, result: Result) -> Iterator[Result]:
    definition, options, network = context.definition, context.options, context.network
    context.ledger.fix_design()
    yield (result := replace(result, method="sobol", surrogate="none" if definition.cheap else "kriging", checks={}))
    if not network.wiring.width and not context.measures.limit_states:
        raise StudyError("There is nothing to analyze: the models gave no response that is a finite number.")

    analysis = Analysis(
        context.problem, network, design, options.precision or PRECISION, options.seed, context.earlier_runs
    )
    context.stage("Running a space-filling design" if analysis.paid else "Sampling the model")
    for found in analysis.looks():
        if analysis.paid:
            widest = np.fmax.reduce(found.statistics.widest("half_width"))
            context.stage(f"{len(analysis.experiment.values):,} points give the figures to about {widest:.2g}")
    for node, emulator in analysis.emulators.items():
        account = network.ports[node.model].evaluator.account
        account.reused = max(account.reused, emulator.reused)
    yield _with_findings(result, context, analysis, found)


def sensitivity(definition: Definition, options: Options, progress: Progress, design: Array) -> Result:
    space = definition.space
    if not (space.dimension or space.intervals or definition.has_seeds):
        raise StudyError("Nothing that the models read is uncertain. Add [random] variables.")

    def relay(event: Event) -> None:
        if not event.text.endswith(UNUSED_RESPONSE):
            progress(event)

    result = conduct(definition, options, relay, "sensitivity", design, functools.partial(_stages, design))
    return replace(result, checks={}, warnings=[text for text in result.warnings if not text.endswith(UNUSED_RESPONSE)])
