"""Single-loop system RBDO with matrix-based system reliability (Nguyen, Song and Paulino 2010).

The components' target indices are design variables. Each component must be safe at its target, in the direction that
its last gradient gives, and MSR must find the system safe with those targets. No design point is ever searched for.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..problem import Problem, Site, Tangent
from ..reliability.inverse import DesignPoint, inverse_search, step_in_ball
from ..reliability.msr import Msr
from .base import FEASIBLE, Curvatures, Goal, Iterate, Solution, SolverState, least_indices, target_rows
from .nominal import AtMeans
from .optimiser import Evaluation, optimise
from .shifted import ROUGH, Shifted, ShiftedConstraint

MAX_CYCLES = 40
REACH = 2.5  # a component this far beyond the system's index adds under a thousandth to its probability
SHARPEST = 0.03  # keeps the system's probability smooth; it caps correlations at 0.9991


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
        self.senses[len(own) :][harm > 1e-3] = -1
        self.tangents: list[Tangent] = []
        self._by_target = np.zeros((len(systems), len(components)))

    def radii(self, x: Array) -> Array:
        return np.concatenate([self._own, x[self._count :]])

    def sites(self, x: Array) -> list[Site]:
        return [Site(row, radius * unit) for row, radius, unit in zip(self._limits, self.radii(x), self._directions)]

    def scales(self, x: Array) -> Array:
        return np.concatenate([super().scales(x[: self._count]), np.full(len(x) - self._count, 3.0)])

    def objective_hessians(self, x: Array) -> Array | None:
        hessians, extra = super().objective_hessians(x[: self._count]), (0, len(x) - self._count)
        return None if hessians is None else np.pad(hessians, ((0, 0), extra, extra))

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
    return [inverse_search(problem, design, row, beta, tolerance=0.1) for row in rows]


def srbdo(problem: Problem, goal: Goal) -> Solution:
    systems, own, count = problem.measures.systems, target_rows(problem, goal), len(goal.start)
    components = sorted({row for system in systems for row in system.rows})
    rows, design = [*own, *components], goal.start
    safest = max((goal.betas[system.name] for system in systems), default=0.0)
    reach = np.full(len(components), min(max(safest, 2.0) + REACH, FARTHEST))
    curvatures: Curvatures = {}
    if isinstance(state := goal.warm_state, SystemState) and len(state.directions) == len(rows):
        directions, targets, curvatures = state.directions, state.targets, state.curvatures
    else:
        first = _first_points(problem, design, rows, max(safest, 1.0))
        at_start = {row: point.index for row, point in zip(rows, first)}
        if any(system.event.margin(np.array([[at_start[row] - 1] for row in system.rows])) < 0 for system in systems):
            # Deep in failure a probability has no slope to follow, but the components' margins have.
            shifts = {
                row: [ShiftedConstraint((point.site,), slope=100 * point.tangent.slope)]
                for row, point in zip(rows, first)
            }
            design = optimise(Shifted(problem, goal, shifts), design, goal.lower, goal.upper, {}, ROUGH).x
            first = _first_points(problem, design, rows, max(safest, 1.0))
        if broken := next((point for point in first if not point.tangent.finite), None):
            return Solution(design, np.nan, f"{problem.rows[broken.site.row].label}: {broken.trouble}")
        directions = np.array([_unit(point.ahead) for point in first]).reshape(len(rows), problem.space.dimension)
        targets = np.array([point.index for point in first[len(own) :]])
    targets, stiffness, turns = np.clip(targets, -reach, reach), np.zeros(len(rows)), 0 * directions
    for _ in range(MAX_CYCLES):
        program = _Extended(problem, goal, rows, list(own.values()), directions, targets)
        optimum = optimise(
            program, np.r_[design, targets], np.r_[goal.lower, -reach], np.r_[goal.upper, reach], curvatures
        )
        design, radii, objective = (
            optimum.x[:count],
            program.radii(optimum.x),
            program.objective_margin(optimum.margins),
        )
        goal.report(Iterate(design, objective))
        if not program.tangents:
            return Solution(design, objective, optimum.trouble)
        points = [
            DesignPoint(s, r, t, t.margin, r * unit)
            for s, r, t, unit in zip(program.sites(optimum.x), radii, program.tangents, directions)
        ]
        before, targets = targets, np.clip([point.index for point in points[len(own) :]], -reach, reach)
        # The KKT condition gives the new directions. Those that turn back on themselves are damped.
        errors, directions = [], directions.copy()
        for i, point in enumerate(points):
            turn = step_in_ball(directions[i], point.tangent.by_u, 1.0, 0.0)[0] - directions[i]
            stiffness[i] = 2 * stiffness[i] + 1 if turn @ turns[i] < -0.3 * turns[i] @ turns[i] else stiffness[i]
            turns[i], directions[i] = turn, step_in_ball(directions[i], point.tangent.by_u, 1.0, stiffness[i])[0]
            spare = 0.0 if problem.measures.is_objective(point.site.row) else max(point.index - point.beta, 0)
            errors.append(max(abs(point.beta), 1) * turn @ turn / 2 - spare / 2)
        aimed = not any(msr.sampled for msr in program.msr) or np.abs(targets - before).max() < 0.3
        if max(errors, default=0) < FEASIBLE and aimed:
            trouble = optimum.trouble
            break
    else:
        trouble = f"the components' directions did not settle in {MAX_CYCLES} cycles"
    indices = least_indices(problem, {row: point.index for row, point in zip(own, points)})
    indices |= dict(zip((system.name for system in systems), program.system_indices(targets).tolist()))
    if not trouble and (short := [s.name for s in systems if indices[s.name] < goal.betas[s.name] - 0.02]):
        trouble = f"{short[0]}: the components' own indices do not give the system's target"
    by_row = {row: tuple(point for point in points if point.site.row == row) for row in rows}
    component_targets = {problem.rows[row].label: pf_of(beta) for row, beta in zip(components, targets)}
    shares = {row: float(max(share, 1e-6)) for row, share in zip(components, program.shares()) if row not in own}
    return Solution(
        design,
        objective,
        trouble,
        program.blocking(optimum),
        by_row,
        indices,
        component_targets,
        shares,
        state=SystemState(curvatures, directions, targets),
    )
