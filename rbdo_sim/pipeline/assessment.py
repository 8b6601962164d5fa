"""`verify`: screen one given design, and measure it on the true model."""

import functools
from collections.abc import Iterator
from dataclasses import replace

from ..arrays import Array
from ..errors import StudyError
from ..probability.normal import beta_of
from ..problem import Problem, Quantile
from ..progress import Progress
from ..reliability.form import direct_search
from ..reliability.inverse import DesignPoint, Points, inverse_search
from ..result import Result
from ..study import Options
from ..study.definition import Definition
from ..verification.calibration import Calibration, aim_for, estimate
from ..verification.planes import Planes
from .conduct import conduct
from .context import Context
from .findings import announce, concluded, with_choices, with_governing, with_nominal, with_points
from .nominal import run_at_means
from .stages import explore, groups_of, measure, sharpen

REACH = (-3, 1.5)  # indices below zero and past the target, beyond which a design point changes no verdict
TOLERANCE = 0.03  # of an index that only aims the sampling


def design_points(problem: Problem, design: Array) -> dict[int, list[DesignPoint]]:
    """For each row and focal element. One far beyond its target is not followed to the end."""
    focal, points = problem.space.focal, {}
    boxes = list(zip(focal.lower, focal.upper)) if problem.space.intervals else [None]
    for event in problem.measures.events:
        beta = beta_of(event.target)
        reach = (REACH[0], max(beta, 0) + REACH[1])
        for row in event.rows:
            if isinstance(event, Quantile):
                points[row] = [inverse_search(problem, design, row, beta, box=box) for box in boxes]
            else:
                points[row] = [direct_search(problem, design, row, None, reach, b, tolerance=TOLERANCE) for b in boxes]
    return points


def _threshold(context: Context, design: Array, planes: Planes | None) -> float:
    """For an objective with `pf`: the margin that it can be expected to verify at."""
    objective, precisions = context.measures.objective, context.verifier.precisions
    if not isinstance(objective, Quantile):
        return 0.0
    aims = {objective.name: aim_for(objective.target, precisions[objective.name])}
    surrogate = next(g.surrogate for g in groups_of(context, design, 0.0, planes) if objective in g.surrogate.members)
    return estimate(Calibration(aims, precisions, context.options.seed), surrogate, objective)[0].threshold or 0.0


def _stages(design: Array, context: Context, result: Result) -> Iterator[Result]:
    definition, options = context.definition, context.options
    context.ledger.fix_design()
    yield (result := announce(context, result, {}, {}))
    if options.pause:
        return
    nominal = run_at_means(context, design)
    yield (result := with_nominal(result, context, nominal))
    has_quantile, planes = isinstance(context.measures.objective, Quantile), None
    if context.verifier.paid and (options.sampling != "mcs" or has_quantile or definition.space.intervals):
        yield (result := with_choices(result, context))
        context = context.with_surrogate(design, fixed=True)
        if not context.learner:
            planes = Planes.at(context.problem, design, design_points(context.problem, design))
        planes = explore(context, design, _threshold(context, design, planes), planes)
        sharpen(context, design, _threshold(context, design, planes))
    threshold = _threshold(context, design, planes)
    if has_quantile:
        yield (result := replace(result, objective=definition.objective_of(threshold)))
    points: Points = {}
    if planes:
        points = planes.points
    elif context.learner:
        points = design_points(context.learner.problem, design)
    elif not context.verifier.paid and not (definition.cheap and options.max_calls):
        points = design_points(context.problem, design)
    yield (result := with_points(result, context.problem, design, points))
    context.screen.test_for_noise(design)
    verdict = measure(context, design, threshold, planes)
    result = replace(result, checks=dict(verdict.checks), converged=True)
    yield concluded(
        with_governing(result, context.problem, points, verdict.tallies), context, nominal, verdict.measurements
    )


def assess(definition: Definition, options: Options, progress: Progress, design: Array) -> Result:
    if not definition.targets:
        raise StudyError("There is nothing to verify: give a limit state or a system a target.")
    return conduct(definition, options, progress, "verify", design, functools.partial(_stages, design))
