"""Many discrete variables, or catalogues, by sequential mixed-integer linear programming over any solver.

The solver gives the design points of one allowed design. Each choice is then changed alone, which gives its options'
effects on the margins there. Taking those effects to add up, HiGHS finds the cheapest combination, and the solver
judges it. That is exact for a sum over members, and a local search otherwise. The model sees only allowed designs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.choices import Choice, choices_of, nearest_allowed
from ..problem import Problem
from .base import Goal, Iterate, Solution, Solver, unreported
from .combinations import MOST_OPTIONS, cheapest_combination, discrete_mask, effects_of

PAID_OPTIONS, FEWEST_OPTIONS = 7, 3  # of one choice, its own included: if each costs runs, and at the least
MAX_DESIGNS, MAX_SETBACKS = 60, 8  # that the solver judges; and in a row that bring nothing
GAIN = 2e-4  # of the objective: a combination that promises less is not tried
WIDE_GAP = 0.03  # of the objective, by which a relaxed design is cheaper than rounding explains
MOST_RELAXED = 30  # choices; a gradient between sizes takes the square of their number in runs
NEIGHBOURS = 20  # cheaper designs that are judged one by one, where design points do not tell what is feasible


@dataclass(frozen=True)
class _Neighbourhood:
    """The nearest `options` of each choice, of which at most `changes` may be taken."""

    options: int
    changes: int

    def narrowed(self, changed: int) -> "_Neighbourhood":
        if self.options > FEWEST_OPTIONS:
            return replace(self, options=max(min(self.options // 2, PAID_OPTIONS), FEWEST_OPTIONS))
        return replace(self, changes=max(2 * changed // 3, 2))


def _shortfall(goal: Goal, solution: Solution) -> float:
    return max((goal.betas[name] - index for name, index in solution.indices.items() if name in goal.betas), default=0)


class _Search:
    """`best` is the cheapest feasible design so far, or while there is none the nearest to being one."""

    def __init__(self, solver: Solver, problem: Problem, goal: Goal) -> None:
        self._solver, self._problem, self._goal = solver, problem, goal
        self.judged: list[Array] = []
        self.best = self.judge(np.clip(nearest_allowed(problem.space, goal.start), goal.lower, goal.upper), goal.warm)
        self.keep(self.best)

    def judge(self, design: Array, warm: Solution | None) -> Solution:
        goal, is_discrete = self._goal, discrete_mask(self._problem)
        lower, upper = np.where(is_discrete, design, goal.lower), np.where(is_discrete, design, goal.upper)
        self.judged.append(design)
        local = replace(goal, start=design, lower=lower, upper=upper, warm=warm, report=unreported)
        return self._solver(self._problem, local)

    def keep(self, found: Solution) -> bool:
        """True if it is the best so far."""
        best, goal = self.best, self._goal
        if found.trouble:
            is_better = bool(best.trouble and found.blocking) and not _shortfall(goal, found) > _shortfall(goal, best)
        else:
            is_better = bool(best.trouble) or found.objective_margin >= best.objective_margin
        if is_better:
            self.best = found
            goal.report(Iterate(found.design, found.objective_margin, is_safe=not found.trouble))
        return is_better

    def beats_best(self, objective_margin: float) -> bool:
        best = self.best
        return bool(best.trouble) or objective_margin > best.objective_margin + GAIN * abs(best.objective_margin)


def _by_neighbours(search: _Search, problem: Problem, goal: Goal, choices: Sequence[Choice], options: int) -> None:
    """A system may do with less of one component, and a plausibility with less in one focal element."""
    tries = 0
    while not search.best.trouble and tries < NEIGHBOURS:
        best = search.best
        effects = effects_of(problem, goal, best, choices, options)
        gains = effects.by_option[effects.is_objective].min(axis=0)
        losses = np.linalg.norm(np.minimum(effects.by_option[~effects.is_objective], 0), axis=0)
        designs = [effects.designs[i] for i in np.argsort(losses / np.maximum(gains, 1e-300)) if gains[i] > 0]
        for design in (one for one in designs if not any(np.array_equal(one, other) for other in search.judged)):
            tries += 1
            if search.keep(search.judge(design, best)) or tries >= NEIGHBOURS:
                break
        if search.best is best:
            return


def _descend(search: _Search, problem: Problem, goal: Goal, first: Solution, widest: _Neighbourhood) -> None:
    """From one design, for as long as the programs promise a better one than the last that was kept."""
    choices, near, current, setbacks = choices_of(problem.space), widest, first, 0
    while len(search.judged) < MAX_DESIGNS and setbacks < MAX_SETBACKS:
        effects = effects_of(problem, goal, current, choices, near.options)
        proposal = cheapest_combination(problem, goal, effects, near.changes, search.judged)
        is_hopeful = proposal and search.beats_best(proposal[1]) and (proposal[2] or search.best.trouble)
        if not (proposal and is_hopeful):
            if current is search.best:
                break
            current, setbacks = search.best, setbacks + 1
            continue
        found = search.judge(proposal[0], current)
        if search.keep(found):
            setbacks, near = 0, widest if search.best.trouble else near
        else:
            changed = sum(bool((found.design != current.design)[choice.columns].any()) for choice in choices)
            setbacks, near = setbacks + (1 if proposal[2] else MAX_SETBACKS // 2), near.narrowed(changed)
        # From a near miss the effects are exact, and the mend is small.
        current = found if not found.trouble or found.blocking else search.best


def _relaxed(solver: Solver, problem: Problem, goal: Goal, best: Solution) -> Solution:
    """With sizes between the listed ones, and the catalogues' rows held."""
    is_held = np.isin(np.arange(len(best.design)), [i for one in problem.space.catalogues for i in one.columns])
    lower, upper = np.where(is_held, best.design, goal.lower), np.where(is_held, best.design, goal.upper)
    return solver(problem, replace(goal, start=best.design, lower=lower, upper=upper, warm=best, report=unreported))


def sequential_milp(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    """Sizes that must move together hold up such a search, so it starts again from a far cheaper relaxed design."""
    choices, search = choices_of(problem.space), _Search(solver, problem, goal)
    is_free = all(problem.is_free(row) for row in range(len(problem.rows))) or problem.definition.cheap
    widest = _Neighbourhood(MOST_OPTIONS if is_free else PAID_OPTIONS, len(choices))
    _descend(search, problem, goal, search.best, widest)
    if is_free and len(problem.space.catalogues) < len(choices) <= MOST_RELAXED:
        best, relaxed = search.best, _relaxed(solver, problem, replace(goal, once=True), search.best)
        is_cheaper = relaxed.objective_margin > best.objective_margin + WIDE_GAP * abs(best.objective_margin)
        if (is_cheaper or best.trouble) and not relaxed.blocking and np.isfinite(relaxed.objective_margin):
            rounded = search.judge(
                np.clip(nearest_allowed(problem.space, relaxed.design), goal.lower, goal.upper), relaxed
            )
            search.keep(rounded)
            _descend(search, problem, goal, rounded, _Neighbourhood(FEWEST_OPTIONS, len(choices)))
    if problem.measures.systems or problem.space.intervals:
        _by_neighbours(search, problem, goal, choices, widest.options)
    return search.best
