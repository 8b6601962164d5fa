"""Sequential optimisation and reliability assessment (Du and Chen 2004; Liu 2016, section 2.5 and figure 2.7).

Each cycle is a deterministic optimisation under the shifted constraints g(d, u*) >= 0 of Liu's equation 2.22, and
then an inverse MPP search for each u*. The MPPs are held in standard normal space, so the shift follows scatter that
scales with the design.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site
from ..reliability.inverse import DesignPoint, inverse_search, rival
from .base import Curvatures, Goal, Iterate, Solution, SolverState, least_indices, target_rows, troubles, unreported
from .optimiser import GAIN_TOLERANCE, optimise
from .shifted import ROUGH, Shifted, ShiftedConstraint, at_the_means

MAX_CYCLES = 40
KEPT = 6  # earlier MPPs of one limit state; enough for each side of a few two-sided limits
SAME_MPP = 0.01  # an angle within which two points give the same margin
OTHER_MPP = 0.3  # an angle beyond which searches from two points may end apart
SLACK = 0.05  # a search may stop when it could change the margin by only this share
NEAR_ACTIVE = 0.5  # in indices: an MPP that is this little safer than the worst may be the worst at the new design
CONTRACTION = 4  # a cycle cuts the error of a shift by more than this factor, unless the MPP jumps
STALLED = 1e-2  # a move of an infeasible design, as a share of its scales, after which new shifts will not help
INFEASIBLE_CYCLES = 5  # after which they have not

Assess = Callable[[Problem, Array, int, float, ShiftedConstraint | None], ShiftedConstraint]
Shifts = Mapping[int, Sequence[ShiftedConstraint]]  # by row, the latest first


@dataclass(frozen=True)
class SoraState(SolverState):
    shifts: Shifts


@dataclass(frozen=True)
class _Assessment:
    """A row's constraints for the next cycle, and how far the last ones misjudged its margin."""

    shifts: Sequence[ShiftedConstraint]
    error: float
    agrees: bool


def slack_of(problem: Problem, row: int) -> float:
    """A limit state far from zero need not be known closely. An objective must be, whatever its size."""
    return 0.0 if problem.measures.is_objective(row) else SLACK


def inverse_mpp(
    problem: Problem, design: Array, row: int, beta: float, last: ShiftedConstraint | None
) -> ShiftedConstraint:
    start = last.points[0] if last and last.points else None
    return _shifted_to(inverse_search(problem, design, row, beta, start, slack=slack_of(problem, row)))


def sora(problem: Problem, goal: Goal, assess: Assess = inverse_mpp) -> Solution:
    betas, design = target_rows(problem, goal), goal.start
    shifts, curvatures = _first_shifts(problem, goal, assess)
    errors = dict.fromkeys(betas, np.inf)
    for cycle in range(MAX_CYCLES):
        # Deterministic optimisation: at the means in the first cycle, and at the last MPPs in the others.
        at_means = any(not some[0].points for some in shifts.values())
        program = Shifted(problem, goal, shifts)
        optimum = optimise(program, design, goal.lower, goal.upper, curvatures, ROUGH if at_means else GAIN_TOLERANCE)
        moved = np.abs((optimum.x - design) / program.scales(design)).max(initial=0)
        design = optimum.x

        # Reliability assessment: the inverse MPPs at that design, which give the next cycle's constraints.
        held = program.margins_by_row(optimum.margins)
        assessed = _assessments(problem, design, betas, assess, shifts, held, errors)
        shifts = {row: found.shifts for row, found in assessed.items()}
        errors = {row: np.inf if at_means else found.error for row, found in assessed.items()}

        # Converged, if the new MPPs give the margins that the old ones gave, and no other MPP is to be found.
        converged = not at_means and all(found.agrees for found in assessed.values())
        if converged and not optimum.trouble and (missed := _missed_mpps(problem, design, betas, assess, shifts)):
            shifts, converged = {**shifts, **missed}, False
        quantiles = [some[0].lowest for row, some in shifts.items() if problem.measures.is_objective(row)]
        objective = float(np.min(quantiles)) if quantiles else program.objective_margin(optimum.margins)
        limits = [some[0] for row, some in shifts.items() if not problem.measures.is_objective(row)]
        is_safe = not (optimum.trouble or goal.left_out) and all(one.lowest >= -one.tolerance for one in limits)
        goal.report(Iterate(design, objective, is_safe=is_safe))
        stuck = optimum.trouble is not None and not at_means and (moved < STALLED or cycle > INFEASIBLE_CYCLES)
        if converged or stuck or not all(np.isfinite(some[0].lowest) for some in shifts.values()):
            trouble = optimum.trouble or troubles(problem, {row: some[0].points for row, some in shifts.items()})
            break
    else:
        trouble = f"the cycles did not settle in {MAX_CYCLES}"
    points = {row: tuple(p for shift in _distinct(some) for p in shift.points) for row, some in shifts.items()}
    indices = least_indices(problem, {row: _index(some[0], betas[row]) for row, some in shifts.items()})
    state = SoraState(curvatures, shifts)
    return Solution(
        design,
        objective,
        trouble,
        program.blocking(optimum),
        points,
        indices,
        state=state,
        is_stalled=optimum.is_stalled,
    )


def confirmed_blocking(problem: Problem, goal: Goal, assess: Assess = inverse_mpp) -> tuple[str, ...]:
    """What blocks these cycles from the middle of the bounds.

    A published method that is blocked asks this, so as not to blame the study for a weakness of its own.
    """
    afresh = replace(goal, start=(goal.lower + goal.upper) / 2, warm=None, report=unreported)
    return sora(problem, afresh, assess).blocking


def _first_shifts(problem: Problem, goal: Goal, assess: Assess) -> tuple[Shifts, Curvatures]:
    """None, as in the paper; or for a warm or a cautious start, the MPPs at the start."""
    state, unshifted = goal.warm_state, at_the_means(problem, goal)
    if not isinstance(state, SoraState):
        if not goal.cautious:
            return unshifted, {}
        state = SoraState({}, unshifted)
    betas, earlier = target_rows(problem, goal), {**unshifted, **state.shifts}
    found = problem.by_row(
        lambda row: [assess(problem, goal.start, row, betas[row], shift) for shift in _distinct(earlier[row])[:2]],
        betas,
    )
    if all(np.isfinite(shift.lowest) for some in found.values() for shift in some):
        return {row: _distinct(some) for row, some in found.items()}, state.curvatures
    return unshifted, state.curvatures


def _assessments(
    problem: Problem,
    design: Array,
    betas: Mapping[int, float],
    assess: Assess,
    shifts: Shifts,
    margins: Mapping[int, Sequence[float]],
    last_errors: Mapping[int, float],
) -> dict[int, _Assessment]:
    """For each row, search from those of its old MPPs whose `margins` are about the least."""

    def assessment(row: int) -> _Assessment:
        old, held, expected = shifts[row], margins[row], min(margins[row])
        near = _distinct([one for one, margin in zip(old, held) if not margin > expected + NEAR_ACTIVE * one.slope])
        new = min((assess(problem, design, row, betas[row], shift) for shift in near), key=lambda shift: shift.lowest)
        error = abs(expected - new.lowest)
        is_active = problem.measures.is_objective(row) or min(expected, new.lowest) < new.tolerance
        # Where the MPP jumps about, holding the earlier ones too stops the cycles from oscillating.
        jumps = len(old) > 1 or (is_active and (error > last_errors[row] / CONTRACTION or problem.is_free(row)))
        kept = [shift for shift in old if jumps and shift.lasting and _apart(shift, new, SAME_MPP)]
        return _Assessment([new, *kept][:KEPT], error, not is_active or error <= new.tolerance)

    return problem.by_row(assessment, betas)


def _missed_mpps(problem: Problem, design: Array, betas: Mapping[int, float], assess: Assess, shifts: Shifts) -> Shifts:
    """The shifts of the rows that fail at an MPP which their searches were never led to, with that one."""
    limits = [row for row in betas if not problem.measures.is_objective(row)]
    found = problem.by_row(lambda row: _missed_mpp(problem, design, row, betas[row], assess, shifts[row][0]), limits)
    return {row: [shift, *shifts[row]][:KEPT] for row, shift in found.items() if shift}


def _missed_mpp(
    problem: Problem, design: Array, row: int, beta: float, assess: Assess, shift: ShiftedConstraint
) -> ShiftedConstraint | None:
    if not problem.space.intervals:
        mpp = rival(problem, design, shift.points[0], beta)
        return _shifted_to(mpp) if mpp else None
    # Four runs for each focal element would be dear. The means show the gravest miss, where they cost no further run.
    is_paid = set(problem.nodes_of([row])) <= set(problem.nodes_of(problem.measures.nominal_rows))
    if not ((is_paid or problem.is_free(row)) and problem.margins(design, [Site(row)])[0] < -shift.tolerance):
        return None
    afresh = assess(problem, design, row, beta, None)
    return afresh if afresh.lowest < -afresh.tolerance else None


def _shifted_to(mpp: DesignPoint) -> ShiftedConstraint:
    tangent = mpp.tangent
    return ShiftedConstraint((mpp.site,), tangent.margin, tangent.slope, tangent.noise, (mpp,), lasting=mpp.beta > 0)


def _apart(first: ShiftedConstraint, second: ShiftedConstraint, angle: float) -> bool:
    return any(np.linalg.norm(a.u - b.u) > angle * abs(a.beta) for a, b in zip(first.points, second.points))


def _distinct(shifts: Sequence[ShiftedConstraint]) -> list[ShiftedConstraint]:
    """Those from which a search might find another MPP than from the ones before."""
    return [shift for i, shift in enumerate(shifts) if all(_apart(shift, other, OTHER_MPP) for other in shifts[:i])]


def _index(shift: ShiftedConstraint, beta: float) -> float:
    return beta + shift.lowest / shift.slope if shift.slope > 0 else float(np.copysign(np.inf, shift.lowest))
