"""System RBDO with interval variables: each system's plausibility is held to its target.

No matrix of components gives that probability, since they share the interval variables and the worst place differs from
sample to sample. So this goes in cycles, as SOMUA does. The components' design points are held while the design is
optimised, and a system's margin is the one that samples of their planes undercut with the target's plausibility.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.normal import pf_of
from ..problem import Problem, SystemProbability
from ..reliability.box_knots import reach_for, system_planes
from ..reliability.box_planes import SystemPlanes
from ..reliability.inverse import DesignPoint
from ..reliability.series import row_index
from ..reliability.system_plausibility import Level, Plausibility, Samples
from .base import Goal, Iterate, Solution, SolverState, least_indices, target_rows, troubles
from .nominal import AtMeans
from .optimiser import Evaluation, optimise
from .shifted import Shifted, ShiftedConstraint
from .somua import focal_points

MAX_CYCLES = 40
STALE = 0.3  # a move of a design point after which the samples are drawn afresh
NOISE = 5e-4  # of an index: the kinks that samples make as they change their deciding component
COUNTS = 0.02  # the share of a system's slope from which a knot's point is one that the solution rests on
LEAST_SHARE = 1e-3  # samples cannot tell a smaller one
SLOW, KEPT = 3, 4  # the cycles after which a limit state's earlier design points are held too, and how many
STALLED, INFEASIBLE_CYCLES = 1e-2, 8  # a move, as a share of the scales, or the cycles after which infeasible is final


@dataclass(frozen=True)
class _System:
    """At one design. The `samples` were drawn for design points that were `drawn_at`, and for the index `drawn_for`."""

    planes: SystemPlanes
    constraint: ShiftedConstraint
    level: Callable[[Array], Level] | None = None  # from the margins at the planes' points
    samples: Samples | None = None
    drawn_at: Array | None = None
    drawn_for: float = np.nan
    shares: Array | None = None  # of each point in the system's margin


@dataclass(frozen=True)
class IntervalState(SolverState):
    """`solved` are the planes of the last optimisation, with the margins and slopes that it left at their points."""

    shifts: Mapping[int, Sequence[ShiftedConstraint]]
    systems: Mapping[str, _System]
    solved: Mapping[str, SystemPlanes]


class _Held(AtMeans):
    """The shifted constraints of the rows that have targets of their own, and then the systems."""

    def __init__(self, problem: Problem, goal: Goal, state: IntervalState) -> None:
        rows = [row for row, some in state.shifts.items() for _ in some]
        super().__init__(problem, goal, rows, [*rows, *state.systems], [*state.systems])
        self.shifted, self._systems = Shifted(problem, goal, state.shifts), list(state.systems.values())
        self._levels: list[Level] = []

    def evaluate(self, x: Array) -> Evaluation:
        own, held = self.shifted.evaluate(x), [one.constraint for one in self._systems]
        self._levels = [one.level(self.problem.margins(x, one.constraint.sites)) for one in self._systems if one.level]
        margins = [level.margin for level in self._levels]
        return Evaluation(np.r_[own.margins, margins], np.r_[own.tolerances, [one.tolerance / 2 for one in held]])

    def accept(self, x: Array) -> Array:
        slopes = []
        for system, level in zip(self._systems, self._levels):
            tangents = self.problem.tangents(x, system.constraint.sites, by_u=False)
            slopes.append(level.by_point @ [tangent.by_design for tangent in tangents])
        return np.vstack([self.shifted.accept(x), *slopes])


def _assessed(problem: Problem, design: Array, system: SystemProbability, beta: float, last: _System | None) -> _System:
    planes = system_planes(problem, design, system, reach_for(beta), last.planes.first_points if last else {})
    points, sites = tuple(planes.points), tuple(point.site for point in planes.points)
    if not planes.is_finite:
        return _System(planes, ShiftedConstraint(sites, points=points))
    plausibility = Plausibility(planes, problem.space.focal)
    drawn_at, drawn_for = np.array([[p.u for p in some] for some in planes.first_points.values()]), beta
    if (
        last
        and last.samples
        and max(np.abs(drawn_at - last.drawn_at).max(initial=0), abs(beta - last.drawn_for)) < STALE
    ):
        samples, drawn_at, drawn_for = last.samples, np.asarray(last.drawn_at), last.drawn_for
    else:
        samples = plausibility.samples(pf_of(beta))
    here = np.array([point.tangent.margin for point in points])

    def level(margins: Array) -> Level:
        return plausibility.level(samples, pf_of(beta), margins - here)

    now = level(here)
    noise = NOISE + float(np.abs(now.by_point) @ [point.tangent.noise for point in points])
    constraint = ShiftedConstraint(sites, now.margin, now.slope, noise, points)
    shares = np.abs(now.by_point) * [point.tangent.slope for point in points]
    return _System(planes, constraint, level, samples, drawn_at, drawn_for, shares)


def _as_solved(problem: Problem, design: Array, planes: SystemPlanes) -> SystemPlanes:
    """The optimiser has paid for these gradients."""
    tangents = problem.tangents(design, [point.site for point in planes.points], by_u=False)
    moved = (replace(p.tangent, margin=t.margin, by_design=t.by_design) for p, t in zip(planes.points, tangents))
    return planes.with_points([replace(point, tangent=tangent) for point, tangent in zip(planes.points, moved)])


def _assessment(problem: Problem, goal: Goal, design: Array, last: IntervalState, kept: int) -> IntervalState:
    """With up to `kept` earlier design points of each limit state."""
    shifts = {}
    for row, beta in target_rows(problem, goal).items():
        old = last.shifts.get(row, ())
        new = focal_points(problem, design, row, beta, old[0] if old else None)
        shifts[row] = [new, *(shift for shift in old[:kept] if shift.lasting)]
    systems = {
        one.name: _assessed(problem, design, one, goal.betas[one.name], last.systems.get(one.name))
        for one in problem.measures.systems
    }
    return replace(last, shifts=shifts, systems=systems)


def _latest(state: IntervalState) -> list[ShiftedConstraint]:
    return [*(some[0] for some in state.shifts.values()), *(one.constraint for one in state.systems.values())]


def _agrees(problem: Problem, new: ShiftedConstraint, expected: float) -> bool:
    """Whether the new design points give the margin that the old ones gave, or neither binds."""
    is_active = problem.measures.is_objective(new.sites[0].row) or min(expected, new.lowest) < new.tolerance
    return not is_active or abs(expected - new.lowest) <= new.tolerance


def _supports(state: IntervalState) -> tuple[dict[int, tuple[DesignPoint, ...]], dict[int, float]]:
    """By row its points, which begin with one for each box; and how much each component counts in its systems."""
    points, shares = {row: some[0].points for row, some in state.shifts.items()}, dict[int, float]()
    for system in state.systems.values():
        own = {row: tuple(some) for row, some in system.planes.first_points.items()}
        parts = dict.fromkeys(own, LEAST_SHARE)
        for point, share in zip(system.planes.points, () if system.shares is None else system.shares.tolist()):
            row = point.site.row
            parts[row] += share
            if share > COUNTS and not any(point is other for other in own[row]):
                own[row] += (point,)
        points |= {row: (*points.get(row, ()), *some) for row, some in own.items()}
        shares |= {row: max(min(part, 1.0), shares.get(row, 0.0)) for row, part in parts.items()}
    return points, {row: share for row, share in shares.items() if row not in state.shifts}


def _indices(problem: Problem, goal: Goal, state: IntervalState) -> dict[str, float]:
    by_row = {row: row_index(problem.space, some[0].points) for row, some in state.shifts.items()}
    held = {name: one.constraint for name, one in state.systems.items() if one.level}
    by_system = {name: goal.betas[name] + one.lowest / one.slope for name, one in held.items()}
    return least_indices(problem, by_row) | by_system


def interval_srbdo(problem: Problem, goal: Goal) -> Solution:
    design, warm = np.clip(goal.start, goal.lower, goal.upper), goal.warm_state
    state = _assessment(
        problem, goal, design, warm if isinstance(warm, IntervalState) else IntervalState({}, {}, {}, {}), 0
    )
    objective, blocking = np.nan, tuple[str, ...]()
    trouble: str | None
    for cycle in range(MAX_CYCLES):
        if not np.isfinite([shift.lowest for shift in _latest(state)]).all():
            trouble = troubles(problem, _supports(state)[0]) or "the model fails at a design point"
            break

        # Deterministic optimisation, with the design points and their planes' slopes held.
        program = _Held(problem, goal, state)
        optimum = optimise(program, design, goal.lower, goal.upper, state.curvatures)
        moved = np.abs((optimum.x - design) / program.scales(design)).max(initial=0)
        design, blocking = optimum.x, program.blocking(optimum)
        solved = {name: _as_solved(problem, design, one.planes) for name, one in state.systems.items()}

        # Reliability assessment: the design points at that design, in each box and at the knots.
        state = _assessment(problem, goal, design, replace(state, solved=solved), KEPT if cycle >= SLOW else 0)
        expected = [
            *map(min, program.shifted.margins_by_row(optimum.margins).values()),
            *optimum.margins[-len(solved) :],
        ]
        quantiles = [some[0].lowest for row, some in state.shifts.items() if problem.measures.is_objective(row)]
        objective = float(np.min(quantiles)) if quantiles else program.objective_margin(optimum.margins)
        converged = all(_agrees(problem, new, old) for new, old in zip(_latest(state), expected))
        goal.report(Iterate(design, objective, is_safe=converged and not (optimum.trouble or goal.left_out)))
        if converged or (optimum.trouble and (moved < STALLED or cycle > INFEASIBLE_CYCLES)):
            trouble = optimum.trouble or troubles(problem, _supports(state)[0])
            break
    else:
        trouble = f"the cycles did not settle in {MAX_CYCLES}"
    points, shares = _supports(state)
    return Solution(
        design, objective, trouble, blocking, points, _indices(problem, goal, state), shares=shares, state=state
    )
