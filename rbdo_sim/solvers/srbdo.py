"""Single-loop system RBDO with matrix-based system reliability (Nguyen, Song and Paulino 2010).

The components' target indices are design variables. Each component must be safe at its target, in the direction that
its last gradient gives, and MSR must find the system safe with those targets. No design point is ever searched for.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..problem import Problem, Site, Tangent
from ..reliability.inverse import DesignPoint, inverse_search, step_in_ball
from ..reliability.msr import SHARPEST, Msr
from .base import FEASIBLE, Goal, Iterate, Solution, SolverState, least_indices, target_rows
from .interval_systems import interval_srbdo
from .nominal import AtMeans
from .optimiser import Evaluation, optimise
from .shifted import ROUGH, Shifted, loosely_at

MAX_CYCLES = 40
REACH = 2.5  # a component this far beyond the system's index adds under a thousandth to its probability
FIRST_TOLERANCE = 0.1  # of an index; the first directions need only be roughly right
DEEP = 1.0  # a system whose index is under this is too deep in failure to start from
TURNS_BACK = 0.3  # a turn that undoes this share of the last one is an oscillation
AIMED = 0.3  # a move of the indices within which MSR's importance density still fits
SHORT = 0.02  # of a system's index: more than MSR's sampling and its fit of the correlations can explain
HARMFUL = 1e-3  # the least relative rise of a system's probability with a component's index that is not noise
LEAST_SHARE = 1e-6  # so that no component's tolerance is infinite


@dataclass(frozen=True)
class SystemState(SolverState):
    directions: Array  # of each row's design point
    targets: Array  # each component's index


class _Extended(AtMeans):
    """x is the design, then the components' targets. Rows after the means: own targets, components, systems."""

    def __init__(
        self, problem: Problem, goal: Goal, rows: list[int], own: list[float], directions: Array, targets: Array
    ) -> None:
        systems, self._count = problem.measures.systems, len(goal.start)
        keys = [("limit", i) for i in range(len(rows) + len(systems))]
        super().__init__(problem, goal, rows, keys, [system.name for system in systems])
        self._limits, self._own, self._directions, components = rows, own, directions, rows[len(own) :]
        self.members = [[components.index(row) for row in system.rows] for system in systems]
        self.msr = []
        self.senses = np.ones(len(rows))
        harm = np.zeros(len(components))
        for system, members in zip(systems, self.members):
            unit = directions[len(own) :][members]
            self.msr.append(
                Msr(system.event, targets[members], unit @ unit.T, SHARPEST, pf_of(goal.betas[system.name]))
            )
            found = self.msr[-1](targets[members])
            harm[members] += found.by_beta / max(found.pf, 1e-300)
        # Under a negation a safer component can harm the system. Its target must then not be understated.
        self.senses[len(own) :][harm > HARMFUL] = -1
        self.tangents: list[Tangent] = []
        self._by_target = np.zeros((len(systems), len(components)))

    def radii(self, x: Array) -> Array:
        return np.concatenate([self._own, x[self._count :]])

    def sites(self, x: Array) -> list[Site]:
        return [Site(row, radius * unit) for row, radius, unit in zip(self._limits, self.radii(x), self._directions)]

    def scales(self, x: Array) -> Array:
        return np.concatenate([super().scales(x[: self._count]), np.full(len(x) - self._count, 3.0)])

    def objective_hessians(self, x: Array, is_separable: bool) -> Array | None:
        hessians, extra = super().objective_hessians(x[: self._count], is_separable), (0, len(x) - self._count)
        return None if hessians is None else np.pad(hessians, [(0, 0), *[extra] * (hessians.ndim - 1)])

    def system_indices(self, targets: Array) -> Array:
        indices = []
        for i, (msr, members) in enumerate(zip(self.msr, self.members)):
            found = msr(targets[members])
            indices.append(beta_of(found.pf))
            self._by_target[i, members] = -found.by_beta * np.sqrt(2 * np.pi) * np.exp(indices[-1] ** 2 / 2)
        return np.array(indices)

    def shares(self) -> Array:
        """How much a system's index moves with each component's, at most."""
        return np.asarray(np.abs(self._by_target).max(axis=0))

    def evaluate(self, x: Array) -> Evaluation:
        design, systems = x[: self._count], self.problem.measures.systems
        fixed, limits = self.mean_margins(design), self.senses * self.problem.margins(design, self.sites(x))
        spare = self.system_indices(x[self._count :]) - [self.goal.betas[system.name] for system in systems]
        allowed = [FEASIBLE / 2 * t.slope + t.noise for t in self.tangents] or np.zeros(len(limits))
        return Evaluation(
            np.concatenate([fixed, limits, spare]), np.concatenate([self.noise, allowed, 0 * spare + FEASIBLE])
        )

    def accept(self, x: Array) -> Array:
        design, extra = x[: self._count], len(x) - self._count
        tangents = self.problem.tangents(design, self.sites(x))
        outward = np.diag([tangent.by_u @ unit for tangent, unit in zip(tangents, self._directions)])[
            :, len(self._own) :
        ]
        limits = self.senses[:, None] * np.hstack([[tangent.by_design for tangent in tangents], outward])
        self.tangents = tangents if np.isfinite(limits).all() else self.tangents
        return np.vstack(
            [
                np.pad(self.mean_jacobian(design), ((0, 0), (0, extra))),
                limits,
                np.pad(self._by_target, ((0, 0), (self._count, 0))),
            ]
        )


def _unit(vector: Array) -> Array:
    return np.asarray(vector / max(np.linalg.norm(vector), 1e-300))


def _first_points(problem: Problem, design: Array, rows: list[int], beta: float) -> list[DesignPoint]:
    return [inverse_search(problem, design, row, beta, tolerance=FIRST_TOLERANCE) for row in rows]


def _along_mean_gradients(problem: Problem, design: Array, rows: list[int], beta: float) -> list[DesignPoint]:
    """The paper's start, without a search: each component is given this index, along its gradient at the origin."""
    sites = [Site(row, np.zeros(problem.space.dimension)) for row in rows]
    tangents = problem.tangents(design, sites, by_design=False)
    troubles = [None if tangent.finite else "the model fails at the start" for tangent in tangents]
    return [
        DesignPoint(site, beta, tangent, 0.0, -beta * _unit(tangent.by_u), trouble=trouble)
        for site, tangent, trouble in zip(sites, tangents, troubles)
    ]


def _start(problem: Problem, goal: Goal, rows: list[int], beta: float) -> tuple[Array, list[DesignPoint]]:
    """A design from which the systems' probabilities have slopes to follow, and rough design points there."""
    if goal.as_published:
        return goal.start, _along_mean_gradients(problem, goal.start, rows, beta)
    points = _first_points(problem, goal.start, rows, beta)
    spare = {row: point.index - DEEP for row, point in zip(rows, points)}
    is_deep = any(s.event.margin(np.array([[spare[row]] for row in s.rows])) < 0 for s in problem.measures.systems)
    if not is_deep:
        return goal.start, points
    # Deep in failure a probability has no slope, but the components' margins have.
    design = optimise(Shifted(problem, goal, loosely_at(points)), goal.start, goal.lower, goal.upper, {}, ROUGH).x
    return design, _first_points(problem, design, rows, beta)


@dataclass(frozen=True)
class _Directions:
    """Of each row's design point, with its last turn and its damping."""

    units: Array
    turns: Array
    stiffness: Array

    def turned(self, points: Sequence[DesignPoint]) -> "_Directions":
        """By the KKT condition. Those that turn back on themselves are damped."""
        units, turns, stiffness = self.units.copy(), self.turns.copy(), self.stiffness.copy()
        for i, point in enumerate(points):
            turns[i] = step_in_ball(units[i], point.tangent.by_u, 1.0, 0.0)[0] - units[i]
            if turns[i] @ self.turns[i] < -TURNS_BACK * self.turns[i] @ self.turns[i]:
                stiffness[i] = 2 * stiffness[i] + 1
            units[i] = step_in_ball(units[i], point.tangent.by_u, 1.0, stiffness[i])[0]
        return _Directions(units, turns, stiffness)


def _index_error(problem: Problem, point: DesignPoint, turn: Array) -> float:
    """By how much an index may yet fall as its direction turns, beyond half of what it has to spare."""
    spare = 0.0 if problem.measures.is_objective(point.site.row) else max(point.index - point.beta, 0)
    return float(max(abs(point.beta), 1) * turn @ turn / 2 - spare / 2)


def srbdo(problem: Problem, goal: Goal) -> Solution:
    if problem.space.intervals:
        return interval_srbdo(problem, goal)
    systems, own, count = problem.measures.systems, target_rows(problem, goal), len(goal.start)
    components = sorted({row for system in systems for row in system.rows})
    rows, design = [*own, *components], goal.start
    safest = max((goal.betas[system.name] for system in systems), default=0.0)
    reach = np.full(len(components), min(max(safest, 2.0) + REACH, FARTHEST))
    state = goal.warm_state
    if not (isinstance(state, SystemState) and len(state.directions) == len(rows)):
        design, first = _start(problem, goal, rows, max(safest, DEEP))
        if broken := next((point for point in first if not point.tangent.finite), None):
            return Solution(design, np.nan, f"{problem.rows[broken.site.row].label}: {broken.trouble}")
        units = np.array([_unit(point.ahead) for point in first]).reshape(len(rows), problem.space.dimension)
        state = SystemState({}, units, np.array([point.index for point in first[len(own) :]]))
    targets, curvatures = np.clip(state.targets, -reach, reach), state.curvatures
    directions = _Directions(state.directions, 0 * state.directions, np.zeros(len(rows)))
    for _ in range(MAX_CYCLES):
        # The design and the components' targets together, with the directions held.
        program = _Extended(problem, goal, rows, list(own.values()), directions.units, targets)
        lower, upper = np.r_[goal.lower, -reach], np.r_[goal.upper, reach]
        optimum = optimise(program, np.r_[design, targets], lower, upper, curvatures)
        design, objective = optimum.x[:count], program.objective_margin(optimum.margins)
        goal.report(Iterate(design, objective))
        if not program.tangents:
            return Solution(design, objective, optimum.trouble)

        # New directions and indices, from the gradients that the optimiser has paid for.
        reached = zip(program.sites(optimum.x), program.radii(optimum.x), program.tangents, directions.units)
        points = [DesignPoint(site, radius, t, t.margin, radius * unit) for site, radius, t, unit in reached]
        before, targets = targets, np.clip([point.index for point in points[len(own) :]], -reach, reach)
        directions = directions.turned(points)
        error = max((_index_error(problem, point, turn) for point, turn in zip(points, directions.turns)), default=0)
        is_aimed = not any(msr.sampled for msr in program.msr) or np.abs(targets - before).max() < AIMED
        if error < FEASIBLE and is_aimed:
            trouble = optimum.trouble
            break
    else:
        trouble = f"the components' directions did not settle in {MAX_CYCLES} cycles"
    indices = least_indices(problem, {row: point.index for row, point in zip(own, points)})
    indices |= dict(zip((system.name for system in systems), program.system_indices(targets).tolist()))
    if not trouble and (short := [s.name for s in systems if indices[s.name] < goal.betas[s.name] - SHORT]):
        trouble = f"{short[0]}: the components' own indices do not give the system's target"
    return Solution(
        design,
        objective,
        trouble,
        program.blocking(optimum),
        {row: tuple(point for point in points if point.site.row == row) for row in rows},
        indices,
        {problem.rows[row].label: pf_of(beta) for row, beta in zip(components, targets)},
        {row: float(max(share, LEAST_SHARE)) for row, share in zip(components, program.shares()) if row not in own},
        state=SystemState(curvatures, directions.units, targets),
    )
