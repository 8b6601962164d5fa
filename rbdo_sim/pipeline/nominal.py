"""The true run at a design's means, which gives its objective and its constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from rbdo_adapters.expressions import TIE

from ..arrays import Array
from ..evaluation.runner import failure_report
from ..problem import Nominal, Site
from .context import Context

ROUNDING = 1e-7  # a constraint holds if it is missed by no more than this share of the sizes in it
CLEARANCE = 1e-4  # by which a strict constraint is kept from equality; the solvers resolve no less


@dataclass(frozen=True)
class NominalRun:
    """`margins` are by row of a constraint, and `misses` say how much more those that are broken need."""

    responses: Mapping[str, float]
    worked: bool
    objective: float | None = None
    margins: Mapping[int, float] = field(default_factory=dict)
    misses: Mapping[int, float] = field(default_factory=dict)
    failure: str | None = None  # of a model


def run_at_means(context: Context, design: Array) -> NominalRun:
    problem, definition, evaluator, measures = context.problem, context.definition, context.evaluator, context.measures
    x, y, responses = problem.space.means(design), np.zeros(0), {}
    if definition.responses:
        run = evaluator.runs(x[None, problem.inputs])[0]
        responses, y = run.responses, evaluator.table([run])[0]
        if not evaluator.archive.usable(run):
            return NominalRun(responses, False, failure=failure_report(run))
    margins = {row: float(problem.margins(design, [Site(row)])[0]) for row in measures.nominal_rows}
    objective = None
    if isinstance(measures.objective, Nominal):
        least = float(np.min([margins.pop(row) for row in measures.objective.rows]))
        if not np.isfinite(least):
            return NominalRun(responses, False)
        objective = definition.objective_of(least) if definition.spec.objective else None
    misses = {}
    for row, margin in margins.items():
        magnitude = problem.magnitude(row, x, y, design)
        if margin == TIE:
            margins[row], misses[row] = 0.0, CLEARANCE * (magnitude or 1.0)
        elif not margin >= -ROUNDING * magnitude:
            misses[row] = -margin
    return NominalRun(responses, True, objective, margins, misses)
