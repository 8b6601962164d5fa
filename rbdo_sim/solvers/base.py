"""What a solver is asked, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..arrays import Array
from ..problem import Problem
from ..reliability.inverse import DesignPoint

FEASIBLE = 5e-4  # a limit state may miss its index by this much: 0.2 % of the probability at beta = 3


@dataclass(frozen=True)
class Solution:
    """`trouble` is None only if the solver converged on a feasible design."""

    design: Array
    level: float  # the objective's margin: minus the cost
    trouble: str | None = None
    blocking: tuple[str, ...] = ()  # what cannot be met, if that is the trouble
    points: Mapping[int, tuple[DesignPoint, ...]] = field(default_factory=dict)  # by row, the worst first
    indices: Mapping[str, float] = field(default_factory=dict)  # of each check, to first order
    details: Mapping[str, Any] = field(default_factory=dict)
    shares: Mapping[int, float] = field(default_factory=dict)  # how much a component counts in its system, if not fully
    memory: Any = None  # what the same solver can start warm from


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
    once: bool = False  # do not try other starts
    alpha: float | None = None
    report: Callable[[Array, float, dict[str, Any]], None] = lambda design, level, notes: None


Solver = Callable[[Problem, Goal], Solution]


def fixed_rows(problem: Problem) -> list[int]:
    """The rows that are judged at the means."""
    return [row for row, quantity in enumerate(problem.quantities) if not quantity.random]


def target_rows(problem: Problem, goal: Goal) -> dict[int, float]:
    """The working index of each row that has a target."""
    return {row: goal.betas[q.name] for row, q in enumerate(problem.quantities) if q.target}


def troubles(problem: Problem, points: Mapping[int, tuple[DesignPoint, ...]]) -> str | None:
    found = (f"{problem.quantities[row].name}: {p.trouble}" for row, some in points.items() for p in some if p.trouble)
    return next(found, None)
