"""Many discrete variables, or catalogues, by sequential mixed-integer linear programming over any solver.

The solver gives the design points of one allowed design. Each choice is then changed alone, which gives its options'
effects on the margins there. Taking those effects to add up, HiGHS finds the cheapest combination, and the solver
judges it. That is exact for a sum over members, and a local search otherwise. The model sees only allowed designs.
"""

import contextlib
import ctypes
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.choices import Choice, choices_of, nearest_allowed
from ..problem import Problem, Site
from .base import FEASIBLE, Goal, Iterate, Solution, Solver, target_rows, unreported

MOST_OPTIONS, PAID_OPTIONS, FEWEST_OPTIONS = 200, 7, 3  # of one choice, its own included; fewer if each costs runs
MAX_DESIGNS, MAX_SETBACKS = 60, 8  # that the solver judges; and in a row that bring nothing
GAP, MAX_NODES = 5e-4, 100  # at which HiGHS may stop. A time limit would not replay.
GAIN = 2e-4  # of the objective: a combination that promises less is not tried
REACH = 0.5  # of its scale, for a continuous variable
PENALTY = 1e3  # for a violation as large as the options' effects on that margin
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


@dataclass(frozen=True)
class _Effects:
    """The `margins` at a design, and by margin their changes: for each of the `designs`, and for each continuous move.

    Each of those designs differs from it in one choice, its `owner`. The objective's rows are marked.
    """

    design: Array
    margins: Array
    is_objective: Array
    designs: Array
    owners: Array
    by_option: Array
    by_move: Array


def _sites(problem: Problem, goal: Goal, solution: Solution) -> list[Site]:
    """Each design point at its target index, whichever the method left it at."""
    betas = {} if problem.space.intervals else target_rows(problem, replace(goal, raises=solution.raises))
    sites = [Site(row) for row in problem.measures.nominal_rows]
    for row, point in ((row, point) for row, some in solution.points.items() for point in some):
        radius = float(np.linalg.norm(point.u))
        is_aimed = row in betas and radius > 0 and point.beta != 0
        share = betas[row] / radius * np.sign(point.beta) if is_aimed else 1.0
        sites.append(replace(point.site, u=share * point.u))
    return sites


def _effects(problem: Problem, goal: Goal, solution: Solution, choices: Sequence[Choice], options: int) -> _Effects:
    design, sites, designs, owners = solution.design, _sites(problem, goal, solution), [], []
    for i, choice in enumerate(choices):
        columns, rows = choice.columns, choice.around(design[choice.columns], MOST_OPTIONS)[1:]
        for row in rows[((rows >= goal.lower[columns]) & (rows <= goal.upper[columns])).all(axis=1)][: options - 1]:
            designs.append(design.copy())
            designs[-1][columns] = row
            owners.append(i)
    every = np.vstack([design, *designs])
    margins = np.array([problem.margins_over(every, site) for site in sites])
    by_move = np.zeros((len(sites), len(design)))
    if any(not variable.discrete for variable in problem.space.design):
        by_move = np.array([tangent.by_design for tangent in problem.tangents(design, sites, by_u=False)])
    is_known = np.isfinite(margins[:, 0]) & np.isfinite(by_move).all(axis=1)
    works = np.isfinite(margins[is_known, 1:]).all(axis=0)
    slopes = {row: some[0].tangent.slope for row, some in solution.points.items()}
    own = margins[:, 0] + [FEASIBLE / 4 * slopes.get(s.row, 0.0) - goal.reserves.get(s.row, 0.0) for s in sites]
    is_objective = np.array([problem.measures.is_objective(site.row) for site in sites])
    by_option = (margins[:, 1:] - margins[:, :1])[np.ix_(is_known, works)]
    return _Effects(
        design,
        own[is_known],
        is_objective[is_known],
        every[1:][works],
        np.array(owners)[works],
        by_option,
        by_move[is_known],
    )


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """HiGHS prints a line of its own debugging whatever it is told, which would spoil a result on standard output."""
    if os.name != "posix":
        yield
        return
    flush, saved = ctypes.CDLL(None).fflush, os.dup(1)
    flush(None)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(saved, 1)
        os.close(saved)


def _cheapest(
    problem: Problem, goal: Goal, effects: _Effects, changes: int, judged: Sequence[Array]
) -> tuple[Array, float, bool] | None:
    """Of the combinations not yet `judged`: the design, its objective's margin, and whether it seems feasible.

    The unknowns are a flag for each option, the continuous moves, the objective's margin and the worst violation.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    design, count, objective = effects.design, len(effects.owners), effects.is_objective
    if not (count and objective.any()):
        return None
    scales, is_discrete = problem.space.scales(design)[: len(design)], _discrete(problem)
    table = np.hstack([effects.by_option, (effects.by_move * scales)[:, ~is_discrete]])
    units = np.abs(table).max(axis=1)
    units[objective] = units[objective].max()
    units, base = np.where(units > 0, units, np.abs(effects.margins) + 1e-300), effects.margins[objective].min()
    rows = np.column_stack([table / units[:, None], -1.0 * objective, 1.0 * ~objective])
    size = max(abs(base) / units[objective][0], 1.0)  # an offset that makes the gap a share of the objective
    limits = [LinearConstraint(rows, (base * objective - effects.margins) / units + size * objective, np.inf)]

    flags, most = [*(effects.owners == i for i in np.unique(effects.owners)), np.ones(count)], [1.0]
    most = most * (len(flags) - 1) + [changes]
    for other in judged:  # a cut that only its own flags break, if it can be reached at all
        differs = (other != design) & is_discrete
        changed = effects.designs != design
        is_its = ((effects.designs == other) | ~changed).all(axis=1)
        if (changed[is_its].any(axis=0) == differs).all():
            flags.append(np.where(is_its, 1.0, -1.0))
            most.append(is_its.sum() - 1.0)
    limits.append(LinearConstraint(np.pad(np.array(flags, float), ((0, 0), (0, rows.shape[1] - count))), ub=most))

    down, up = (np.clip((end - design) / scales, -REACH, REACH)[~is_discrete] for end in (goal.lower, goal.upper))
    bounds = Bounds(np.r_[np.zeros(count), down, -np.inf, 0], np.r_[np.ones(count), up, np.inf, np.inf])
    costs, is_flag = np.r_[np.zeros(rows.shape[1] - 2), -1, PENALTY * size], np.arange(rows.shape[1]) < count
    options = {"mip_rel_gap": GAP, "node_limit": MAX_NODES}
    with _silenced():
        found = milp(costs, integrality=is_flag, bounds=bounds, constraints=limits, options=options).x
    if found is None:
        return None
    chosen = design.copy()
    for taken in effects.designs[found[:count] > 0.5]:
        chosen = np.where(taken != design, taken, chosen)
    chosen[~is_discrete] += found[count:-2] * scales[~is_discrete]
    return np.clip(chosen, goal.lower, goal.upper), base + (found[-2] + size) * units[objective][0], found[-1] < 1e-6


def _discrete(problem: Problem) -> Array:
    return np.array([variable.discrete for variable in problem.space.design])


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
        goal, is_discrete = self._goal, _discrete(self._problem)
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
        effects = _effects(problem, goal, best, choices, options)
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
        effects = _effects(problem, goal, current, choices, near.options)
        proposal = _cheapest(problem, goal, effects, near.changes, search.judged)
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
