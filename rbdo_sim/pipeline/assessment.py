"""`verify`: screen one given design, and measure it on the true model."""

import functools
from collections.abc import Iterator
from dataclasses import replace

from ..arrays import Array
from ..errors import StudyError
from ..problem import Quantile
from ..progress import Progress
from ..reliability.design_points import design_points
from ..reliability.inverse import Points
from ..result import Result
from ..study import Options
from ..study.definition import Definition
from ..verification.calibration import Calibration, aim_for, estimate
from ..verification.planes import Planes
from .conduct import conduct
from .context import Context
from .findings import announce, concluded, with_choices, with_governing, with_nominal, with_points
from .guides import groups_of, sharpen
from .measured_objective import with_measured_objective
from .nominal import run_at_means
from .stages import explore, measure
from .statistical import learnt_at, prepared
from .system_figures import with_system_figures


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
    yield (result := announce(context, result, {}, {}, {}))
    if options.pause:
        return
    nominal = run_at_means(context, design)
    yield (result := with_nominal(result, context, nominal))
    has_quantile, planes = isinstance(context.measures.objective, Quantile), None
    if definition.statistics:
        yield (result := with_choices(result, context))
        context = learnt_at(context.with_surrogate(design, fixed=True), design)
        explore(context, design, 0.0, None)
        sharpen(context, design, 0.0)
    elif context.verifier.paid and (options.sampling != "mcs" or has_quantile or definition.space.intervals):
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
        points = design_points(context.learner.problem.with_targets(context.measures.targets), design)
    elif not context.verifier.paid and not (definition.cheap and options.max_calls):
        points = design_points(context.problem, design)
    yield (result := with_points(result, context.problem, design, points))
    context.screen.test_for_noise(design)
    verdict = measure(context, design, threshold, planes)
    result = replace(result, checks=dict(verdict.checks), converged=True)
    result = with_governing(result, context.problem, points, verdict.tallies)
    result = concluded(result, context, nominal, verdict.measurements)
    if definition.statistics:
        yield replace(result, status="unverified")
        result = with_measured_objective(result, context, design, None)
    yield with_system_figures(result, context, design, points)


def assess(definition: Definition, options: Options, progress: Progress, design: Array) -> Result:
    if not (definition.targets or definition.statistics):
        raise StudyError("There is nothing to verify: give a limit state or a system a target.")
    if options.as_published:  # of the study's own options. No method runs here, so none is to forgo the surrogate.
        options = options.model_copy(update={"as_published": False})
    definition, options = prepared(definition, options)
    return conduct(definition, options, progress, "verify", design, functools.partial(_stages, design))
