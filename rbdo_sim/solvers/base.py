"""What a solver is asked, and what it answers."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST
from ..problem import Problem
from ..reliability.inverse import DesignPoint

FEASIBLE = 5e-4  # a limit state may miss its index by this much: 0.2 % of the probability at beta = 3

Curvatures = dict[Hashable, Array]  # the Hessians that the optimiser has learnt, by margin


@dataclass(frozen=True)
class SolverState:
    """What the same solver can start warm from. Each adds its own fields."""

    curvatures: Curvatures


@dataclass(frozen=True)
class Iterate:
    """A step of a solver. `choices` are the approach that a double loop took to each row.

    It `is_safe` if it is known to meet its working targets to first order.
    """

    design: Array
    objective_margin: float
    choices: Mapping[str, str] | None = None
    is_safe: bool = False


@dataclass(frozen=True)
class Solution:
    """`trouble` is None only if the solver converged on a feasible design."""

    design: Array
    objective_margin: float  # minus the cost
    trouble: str | None = None
    blocking: tuple[str, ...] = ()  # what cannot be met, if that is the trouble
    points: Mapping[int, tuple[DesignPoint, ...]] = field(default_factory=dict)  # by row, the worst first
    indices: Mapping[str, float] = field(default_factory=dict)  # of each check, to first order
    component_targets: Mapping[str, float] = field(default_factory=dict)  # that the systems' components were given
    shares: Mapping[int, float] = field(default_factory=dict)  # how much a component counts in its system, if not fully
    raises: Mapping[int, float] = field(default_factory=dict)  # by row, of its index above its limit state's
    divided_at: Array | None = None  # the design at which no better division of the targets was found
    left_out: frozenset[int] | None = None  # the rows that were only screened, if there was a screen
    state: SolverState | None = None
    is_stalled: bool = False  # whether it ended where the slopes still promised much, as at a kink


def unreported(iterate: Iterate) -> None:
    """For a solve whose steps are not the study's."""


@dataclass(frozen=True)
class Goal:
    """The working targets, by check, and where to search."""

    betas: Mapping[str, float]
    start: Array
    lower: Array
    upper: Array
    reserves: Mapping[int, float] = field(default_factory=dict)  # a margin to keep, by row of a constraint
    warm: Solution | None = None
    cautious: bool = False  # keep the targets from the first step on, and do not go by the deterministic optimum
    once: bool = False  # do not try other starts, or other divisions of a target
    may_give_up: bool = False  # at a resonance or in noise, since samples can take over
    may_fail: bool = False  # whether an event that the objective reads may be likelier than not
    alpha: float | None = None
    as_published: bool = False  # from the start as the method's paper has it, with no launch and no stand-in
    left_out: frozenset[int] = frozenset()  # rows that are not to be solved for
    raises: Mapping[int, float] = field(default_factory=dict)  # by row, of its index above its limit state's
    report: Callable[[Iterate], None] = unreported

    @property
    def warm_state(self) -> SolverState | None:
        return self.warm.state if self.warm else None


class Solver(Protocol):
    """A design method. It cannot tell whether the problem's responses come from a model or from a surrogate."""

    def __call__(self, problem: Problem, goal: Goal, /) -> Solution: ...


def target_rows(problem: Problem, goal: Goal) -> dict[int, float]:
    """The working index of each row that has a target."""
    betas = {row: goal.betas[event.name] for event in problem.measures.component_events for row in event.rows}
    raised = {row: min(betas[row] + above, max(betas[row], FARTHEST)) for row, above in goal.raises.items()}
    return {row: beta for row, beta in (betas | raised).items() if row not in goal.left_out}


def least_indices(problem: Problem, by_row: Mapping[int, float]) -> dict[str, float]:
    """For each limit state with a target, the least index among these rows."""
    known = {m.name: [by_row[row] for row in m.rows if row in by_row] for m in problem.measures.probabilities}
    return {name: min(indices) for name, indices in known.items() if indices}


def troubles(problem: Problem, points: Mapping[int, tuple[DesignPoint, ...]]) -> str | None:
    found = (f"{problem.rows[row].label}: {p.trouble}" for row, some in points.items() for p in some if p.trouble)
    return next(found, None)


def objective_size(solution: Solution, steepness: float) -> float:
    """What its errors are measured against: its value, unless an offset makes that misleading beside its slope."""
    return float(np.clip(abs(solution.objective_margin), 0.05 * steepness, 10 * steepness or np.inf))
