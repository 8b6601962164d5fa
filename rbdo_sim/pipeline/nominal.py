"""The true run at a design's means, which gives its objective and its constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from rbdo_adapters.expressions import TIE
from rbdo_adapters.values import Value
from rbdo_cache import Run

from ..arrays import Array
from ..evaluation.network import Network
from ..evaluation.runner import failure_report
from ..evaluation.wiring import Node
from ..problem import Nominal, Site
from .context import Context

ROUNDING = 1e-7  # a constraint holds if it is missed by no more than this share of the sizes in it
CLEARANCE = 1e-4  # by which a strict constraint is kept from equality; the solvers resolve no less


@dataclass(frozen=True)
class NominalRun:
    """`margins` are by row of a constraint, and `misses` say how much more those that are broken need."""

    responses: Mapping[str, Value | dict[str, Value]]
    worked: bool
    objective: float | None = None
    margins: Mapping[int, float] = field(default_factory=dict)
    misses: Mapping[int, float] = field(default_factory=dict)
    failure: str | None = None  # of a model
    objective_row: int | None = None  # the worst


def _responses(network: Network, runs: Mapping[Node, Run]) -> dict[str, Value | dict[str, Value]]:
    """By case, for a model that is run for several."""
    shared: dict[str, Value] = {}
    by_case: dict[str, dict[str, Value]] = {}
    for node, run in runs.items():
        is_shared = all(other.model.case is None for other in (node, *node.upstream))
        listed = node.model.adapter.responses
        for name, value in network.ports[node.model].reported(run).items():
            if (node.upstream and name in node.model.adapter.inputs) or (listed and name not in listed):
                continue
            if is_shared:
                shared.setdefault(name, value)
            else:
                by_case.setdefault(name, {}).update(dict.fromkeys(map(str, node.cases), value))
    return {**shared, **by_case}


def run_at_means(context: Context, design: Array) -> NominalRun:
    problem, definition, measures = context.problem, context.definition, context.measures
    x = problem.space.means(design)
    runs, y = context.network.runs(x[problem.inputs], problem.nodes_of(range(len(problem.rows))))
    responses = _responses(context.network, runs)
    for node, run in runs.items():
        if not context.network.ports[node.model].evaluator.usable(run):
            failure = f"The {node.model.title} failed at the design's means, {failure_report(run)}"
            return NominalRun(responses, False, failure=failure)
    margins = {row: float(problem.margins(design, [Site(row)])[0]) for row in measures.nominal_rows}
    objective = worst = None
    if isinstance(measures.objective, Nominal):
        own = {row: margins.pop(row) for row in measures.objective.rows}
        if not np.isfinite(list(own.values())).all():
            return NominalRun(responses, False)
        worst = min(own, key=own.__getitem__)
        objective = (
            definition.objective_of(own[worst]) if definition.spec.objective and not measures.statistical else None
        )
    misses = {}
    for row, margin in margins.items():
        magnitude = problem.magnitude(row, x, y, design)
        if margin == TIE:
            margins[row], misses[row] = 0.0, CLEARANCE * (magnitude or 1.0)
        elif not margin >= -ROUNDING * magnitude:
            misses[row] = -margin
    return NominalRun(responses, True, objective, margins, misses, objective_row=worst)
