"""The design methods, one a file, and the choice among them."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import StudyError
from ..problem import Problem
from ..study.definition import Definition
from .base import Goal, Iterate, Solution, Solver, unreported
from .discrete import branch_and_bound
from .hra import hra
from .kkt import kkt
from .mria import mria
from .neighbours import by_neighbours
from .pma import pma
from .published import AS_PUBLISHED
from .quantile import Draws, sampled_quantiles
from .ria import ria
from .series import sharing_targets
from .single_loop import single_loop
from .somua import somua
from .sora import sora
from .srbdo import srbdo
from .statistical import StatisticalDraws, on_statistics
from .stock_sizes import sequential_milp
from .taylor_somua import taylor_somua
from .working_set import on_working_set

__all__ = [
    "Goal",
    "Iterate",
    "Solution",
    "Solver",
    "choose_method",
    "has_many_choices",
    "methods_for",
    "sampling_solver",
    "solver_for",
    "statistical_solver",
    "unreported",
]

# The first of each kind is what `auto` picks; docs/methods.md says why.
_SOLVERS: dict[str, dict[str, Solver]] = {
    "only random variables": {
        "sora": sora,
        "pma": pma,
        "ria": ria,
        "mria": mria,
        "hra": hra,
        "single-loop": single_loop,
        "kkt": kkt,
    },
    "systems": {"srbdo": srbdo},
    "interval variables": {"somua": somua, "taylor-somua": taylor_somua},
}
_RESTARTS = (0.5, 0.8, 0.2)  # along the diagonal of the bounds
FEW_CHOICES = 4  # each more doubles the branches, or worse
SAME_DESIGN = 0.02  # of the bounds: infeasible searches end only roughly


def _kind(definition: Definition) -> str:
    if definition.spec.systems:
        return "systems"
    return "interval variables" if definition.space.intervals else "only random variables"


def methods_for(definition: Definition) -> list[str]:
    return list(_SOLVERS[_kind(definition)])


def choose_method(definition: Definition, asked: str) -> str:
    suited = methods_for(definition)
    if asked != "auto" and asked not in suited:
        raise StudyError(
            f"method: {asked} does not suit a study with {_kind(definition)}. Use {', '.join(suited)} or auto."
        )
    return suited[0] if asked == "auto" else asked


def _with_restarts(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    """A local search that ends infeasible proves little, so other starts are tried before that is the answer."""
    first = solver(problem, goal)
    if not first.trouble or goal.once or goal.as_published:
        return first
    starts = [goal.lower + share * (goal.upper - goal.lower) for share in _RESTARTS]
    if not goal.cautious:
        starts.insert(0, goal.start)
    for start in starts:
        other = solver(problem, replace(goal, start=start, warm=None, cautious=True))
        if not other.trouble:
            return other
        same = (np.abs(other.design - first.design) <= SAME_DESIGN * (goal.upper - goal.lower)).all()
        if other.blocking and same and start is not goal.start:
            break  # searches from two places have run into the same wall
    return first


def has_many_choices(definition: Definition) -> bool:
    """Too many for branch and bound; or catalogues, between whose rows there is nothing to relax to."""
    space = definition.space
    return bool(space.catalogues) or sum(variable.discrete for variable in space.design) > FEW_CHOICES


def _over_sizes(definition: Definition) -> Callable[[Solver, Problem, Goal], Solution] | None:
    """The search of the discrete variables, if there are any."""
    if not any(variable.discrete for variable in definition.space.design):
        return None
    return sequential_milp if has_many_choices(definition) else branch_and_bound


def sampling_solver(definition: Definition, draws: Draws) -> Solver:
    """Samples see every element, case and component at once, so no target need be divided."""
    solver = functools.partial(sampled_quantiles, draws)
    return functools.partial(_over_sizes(definition) or _with_restarts, solver)


def statistical_solver(definition: Definition, draws: StatisticalDraws) -> Solver:
    """For an objective with statistics, whose effects on the choices no linear program is told."""
    solver, search = functools.partial(on_statistics, draws), _over_sizes(definition)
    return functools.partial(by_neighbours if has_many_choices(definition) else search or _with_restarts, solver)


def solver_for(definition: Definition, method: str, as_published: bool = False) -> Solver:
    """A method that has no published form of its own reads `Goal.as_published`."""
    solver = _SOLVERS[_kind(definition)][method]
    if as_published:
        solver = AS_PUBLISHED.get(method, solver)
    over_sizes = _over_sizes(definition)
    # Each branch divides the targets for itself, since the sizes that it rules out change what is cheapest.
    continuous = (_with_restarts, on_working_set, sharing_targets)
    for wrapper in (on_working_set, sharing_targets, over_sizes) if over_sizes else continuous:
        solver = functools.partial(wrapper, solver)
    return solver
