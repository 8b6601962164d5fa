"""What first order tells of a system, written into its check: the parts of its components, and its derivatives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of
from ..problem import Problem, SystemProbability
from ..reliability.box_knots import reach_for, system_planes
from ..reliability.box_planes import SystemPlanes
from ..reliability.inverse import Points
from ..reliability.system_plausibility import Plausibility
from ..reliability.system_slopes import FirstOrder, first_order, pf_by_design, pf_by_design_as_held
from ..result import Check, Result
from ..solvers.base import SolverState
from ..solvers.interval_systems import IntervalState
from .context import Context
from .partial_factors import reported
from .stages import Candidate

MISLEADING = 2.0  # times by which a first-order probability may lie outside the sampled interval

BESIDE_SAMPLES = "pf is sampled, but the importances and derivatives are of first order."
SLOPES_HELD = "The derivatives leave out how the design changes the margins' slopes, and with those the correlations."
ON_SAMPLES = "There are no importances or derivatives, since the design was solved on samples and not by design points."
NO_POINTS = "There are no importances or derivatives, since the components' design points are not at hand."
OUT_OF_REACH = (
    "There are no derivatives, since no component that decides the system scatters to within reach of its limit."
)
NEVER_FAILS = "There are no importances or derivatives, since to first order the system never fails."
ONE_DESIGN = "the model was run at this design only; use analyze"


def with_notes(check: Check, *notes: str, **figures: Any) -> Check:
    if notes:
        figures["first_order_notes"] = [*check.details.get("first_order_notes", ()), *notes]
    return replace(check, details=check.details | figures)


def component_figures(system: SystemProbability, importance: Array, by_beta: Array) -> dict[str, Any]:
    names = system.event.components
    return {
        "conditional_importance": dict(zip(names, importance.tolist())),
        "pf_by_component_beta": dict(zip(names, by_beta.tolist())),
    }


def with_slopes(check: Check, problem: Problem, slopes: Array, unknown: Mapping[str, Array] | None = None) -> Check:
    """`unknown` has masks of the design variables whose slopes cannot be known, by the reason."""
    definition, space = problem.definition, problem.space
    masks = {"the bounds leave no room to move": space.upper <= space.lower, **(unknown or {})}
    masks["the model fails beside a design point"] = ~np.isfinite(slopes)
    left_out = {"a catalogue has nothing between its rows": [*definition.stocks]}
    is_known = np.ones(len(slopes), bool)
    is_known[[column for catalogue in space.catalogues for column in catalogue.columns]] = False
    for reason, mask in masks.items():
        left_out[reason] = [name for name, some in definition.gathered(mask & is_known).items() if np.any(some)]
        is_known &= ~mask
    known = definition.gathered(is_known)
    values: list[Any] = [slope + 0.0 if ok else None for slope, ok in zip(slopes.tolist(), is_known)]
    named = definition.gathered(values)
    by_design = {name: slope for name, slope in named.items() if np.any(known[name])}
    notes = [f"No derivative by {', '.join(names)}: {reason}." for reason, names in left_out.items() if names]
    return with_notes(check, *notes, **({"pf_by_design": by_design} if by_design else {}))


def with_exact_slopes(check: Check, problem: Problem, design: Array, found: FirstOrder) -> Check:
    """From gradients that are asked of the problem."""
    if not found.faces:
        return with_notes(check, OUT_OF_REACH)
    return with_slopes(check, problem, pf_by_design(problem, design, found.faces))


def _first_order(system: SystemProbability, points: Points) -> FirstOrder | None:
    sound = [[p for p in points.get(row, ()) if p.tangent.finite and not p.trouble] for row in system.rows]
    if not all(sound):
        return None
    own = [reported(some) for some in sound]
    return first_order(system.event, own, np.array([point.index for point in own]))


def _unmoved(context: Context, system: SystemProbability) -> Array:
    """A mask of the design variables that reach an expensive model of the system, and do not scatter."""
    problem = context.problem
    reached = problem.inputs[problem.wiring.reaches[problem.responses_of(system.rows)].any(axis=0)]
    columns = np.arange(len(problem.space.design))
    return np.asarray(np.isin(columns, reached) & ~np.isin(columns, problem.space.uncertain))


def _with_derivatives(
    check: Check, context: Context, design: Array, system: SystemProbability, found: FirstOrder
) -> Check:
    """At the price of no expensive run, and after `run` of no call at all."""
    problem, learner = context.problem, context.learner
    if not found.faces:
        return with_notes(check, OUT_OF_REACH)
    if context.command == "run" and learner:
        return with_exact_slopes(check, learner.problem, design, found)
    if context.command == "run":
        return with_notes(with_slopes(check, problem, pf_by_design_as_held(problem, design, found.faces)), SLOPES_HELD)
    if system not in context.verifier.paid and not context.options.max_calls:
        return with_exact_slopes(check, context.approximated, design, found)
    if not learner:
        return with_notes(check, f"There are no derivatives, since {ONE_DESIGN}.")
    slopes = pf_by_design(learner.problem, design, found.faces)
    return with_slopes(check, problem, slopes, {ONE_DESIGN: _unmoved(context, system)})


def _over_boxes(context: Context, design: Array, system: SystemProbability, points: Points) -> FirstOrder | None:
    """With interval variables the planes need more than the design points, so only where that costs no paid run."""
    if not points or not (context.learner or system not in context.verifier.paid):
        return None
    problem = context.approximated
    return _on_planes(context, system_planes(problem, design, system, reach_for(beta_of(system.target)), points))


def _on_planes(context: Context, planes: SystemPlanes | None) -> FirstOrder | None:
    if not (planes and planes.is_finite) or any(point.trouble for point in planes.points):
        return None
    return Plausibility(planes, context.problem.space.focal).first_order()


def _beside_samples(
    check: Check, context: Context, design: Array, system: SystemProbability, found: FirstOrder | None
) -> Check:
    if not found:
        return with_notes(check, NO_POINTS)
    check = with_notes(check, first_order_pf=found.pf)
    if check.samples and not (check.low or 0.0) / MISLEADING <= found.pf <= (check.high or 1.0) * MISLEADING:
        note = f"There are no importances or derivatives, since first order misleads: its pf is {found.pf:.2g}."
        return with_notes(check, note)
    if not found.pf > 0:
        return with_notes(check, NEVER_FAILS)
    check = with_notes(check, BESIDE_SAMPLES, **component_figures(system, found.importance, found.by_beta))
    return _with_derivatives(check, context, design, system, found) if len(design) else check


def with_system_figures(
    result: Result, context: Context, design: Array, points: Points, state: SolverState | None = None
) -> Result:
    """Of the systems that have been sampled, from their components' design points."""
    checks = dict(result.checks)
    for system in (system for system in context.measures.systems if system.name in checks):
        if not context.problem.space.intervals:
            found = _first_order(system, points)
        elif context.command == "run" and not context.learner:
            found = _on_planes(context, state.solved.get(system.name) if isinstance(state, IntervalState) else None)
        else:
            found = _over_boxes(context, design, system, points)
        checks[system.name] = _beside_samples(checks[system.name], context, design, system, found)
    return replace(result, checks=checks)


def with_solved_systems(result: Result, context: Context, candidate: Candidate) -> Result:
    if not (candidate.is_sampled or context.measures.statistical):
        return with_system_figures(
            result, context, candidate.design, candidate.solution.points, candidate.solution.state
        )
    names = [system.name for system in context.measures.systems if system.name in result.checks]
    return replace(result, checks=result.checks | {name: with_notes(result.checks[name], ON_SAMPLES) for name in names})
