"""The search for the best design when the objective has statistics in it."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import StudyError
from ..evaluation.record import follow
from ..probability.choices import nearest_allowed
from ..probability.normal import beta_of, pf_of
from ..problem.statistical import Statistical, Values
from ..solvers import Goal, Solution, unreported
from ..solvers.multistart import is_same_optimum, spread_designs
from ..solvers.statistical import HELD_AT, INDICES, NEARLY, StatisticalState, drawn_at, prospects, values_at
from ..study import Options
from ..study.definition import Definition
from ..verification.verdict import Verdict
from .context import Context
from .draws import solver_on_samples, statistical_draws
from .guides import sharpen
from .nominal import run_at_means
from .rough import on_samples
from .search import is_global
from .stages import Candidate, solve, solve_again
from .terms import try_terms

METHOD = "sampling"
UNDER = 0.8  # of a priced probability: sampling is aimed at this, so that it never stops for being clearly under it
IMMATERIAL = 1e-3  # of the objective: a probability need be known no better than it takes to change that much
RAREST, LIKELIEST = 1e-12, 0.4  # that sampling is aimed at
MISJUDGED = 1.3  # times the probability that a design was made for, beyond which it is made again
PROSPECTS, STARTS = 48, 3  # designs that a global search compares, and those that it solves from
APART = 0.2  # of the bounds, between those
LEARNING_ROUNDS = 8  # at one design, before its moments are measured


def prepared(definition: Definition, options: Options) -> tuple[Definition, Options]:
    """Statistics take millions of samples, so a model that is called point by point gets kriging, however cheap."""
    if not definition.statistics:
        return definition, options
    models = tuple(
        model if model.takes_batches else replace(model, spec=model.spec.model_copy(update={"cost": "expensive"}))
        for model in definition.models
    )
    definition = replace(definition, models=models)
    if options.surrogate == "local" or (options.surrogate == "none" and not definition.cheap):
        raise StudyError(
            f"surrogate: statistics in the objective need kriging, and not {options.surrogate}, unless every model is "
            "cheap and vectorized."
        )
    return definition, options if definition.cheap else options.model_copy(update={"surrogate": "kriging"})


def _aim(objective: Statistical, values: Values, name: str) -> float:
    """Of the sampling of a priced event: its probability, or a larger one if even that would be immaterial."""
    margin, pf = objective.margin(values), max(UNDER * pf_of(values.indices[name]), RAREST)
    while pf < LIKELIEST / 2:
        doubled = values.with_index(name, beta_of(2 * pf))
        if not abs(objective.margin(doubled) - margin) < IMMATERIAL * abs(margin):
            break
        pf *= 2
    return min(pf, LIKELIEST)


def _aimed(context: Context, values: Values) -> Context:
    """With the screen and the sampling set for the probabilities that these values give."""
    objective = context.measures.statistical
    assert objective
    names = sorted(context.measures.priced)
    aims = np.array([_aim(objective, values, name) for name in names])
    return context.with_targets(dict(zip(names, follow("aims", aims, aims / 10).tolist())))


def _values_of(solution: Solution) -> Values:
    assert isinstance(solution.state, StatisticalState) and solution.state.values
    return solution.state.values


def _rank(candidate: Candidate) -> tuple[bool, float]:
    solution = candidate.solution
    return bool(solution.trouble), float(np.nan_to_num(-solution.objective_margin, nan=np.inf))


def _from(context: Context, start: Array) -> Candidate:
    """Where failure is certain the objective has no slope toward safety, so the search is first held short of that."""
    held = solve(context, solver_on_samples(context), start, is_sampled=True)
    priced, space = context.measures.priced, context.problem.space
    corners = (nearest_allowed(space, ends) for ends in (space.upper, space.lower))
    for other in corners if context.learner else ():  # a surrogate is solved only nearby
        if not set(held.solution.blocking).isdisjoint(priced) and run_at_means(context, other).worked:
            held = min(held, solve(context, held.solver, other, is_sampled=True), key=_rank)
    if all(held.solution.indices[name] > HELD_AT + 2 * NEARLY for name in priced):
        return held
    free = solve_again(context, held, replace(held.goal, may_fail=True))
    lost = [name for name in priced if free.solution.indices[name] <= INDICES[0] and name in held.solution.blocking]
    if lost and not free.solution.trouble:
        trouble = f"{lost[0]} fails almost surely at every design that was tried. If a safer one exists, --start there"
        return replace(free, solution=replace(free.solution, trouble=trouble))
    return min(free, held, key=_rank)


def _other_starts(context: Context, first: Candidate) -> list[Array]:
    space, state = context.problem.space, first.solution.state
    assert isinstance(state, StatisticalState)
    designs, _ = spread_designs(space, PROSPECTS, np.random.default_rng([context.options.seed, 12]))
    if context.learner:  # it knows nothing of designs far away
        return list(designs[:STARTS])
    found, chosen = prospects(context.problem, first.goal, state, designs), [first.design]
    for design in designs[sorted(range(len(designs)), key=found.__getitem__)]:
        if all((np.abs(design - other) > APART * (space.upper - space.lower)).any() for other in chosen):
            chosen.append(design)
    return chosen[1 : STARTS + 1]


def best_design(context: Context) -> tuple[Context, Candidate, list[Solution]]:
    """And the other optima that were found."""
    found = [_from(context, context.start)]
    if is_global(context):
        context.stage("Looking for other optima")
        with context.screen.tolerant():
            found += [_from(context, start) for start in _other_starts(context, found[0])]
    found.sort(key=_rank)
    optima: list[Solution] = []
    for solution in (one.solution for one in found if not one.solution.trouble):
        if not any(is_same_optimum(context.problem.space, solution, other) for other in optima):
            optima.append(solution)
    context = _aimed(context, _values_of(found[0].solution))
    best = replace(found[0], solver=solver_on_samples(context))
    return context, on_samples(context, best) if context.options.correct else best, optima[1:]


def _values_at(context: Context, design: Array) -> Values:
    problem = context.approximated
    betas = {name: beta_of(context.measures.targets[name]) for name in context.measures.priced}
    goal = Goal(betas, design, design, design, report=unreported)
    return values_at(problem, drawn_at(statistical_draws(context), problem, goal, design, betas), design)


def learnt_at(context: Context, design: Array) -> Context:
    """For a design that is given: with a surrogate that knows its terms, and the sampling aimed at them."""
    if learner := context.learner:
        with context.screen.tolerant_of_far_crashes():
            for _ in range(LEARNING_ROUNDS):
                if not try_terms(learner, design, _values_at(context, design), 0.0):
                    break
        context = _aimed(context, _values_at(context, design))
        sharpen(context, design, 0.0)
    return _aimed(context, _values_at(context, design))


def is_misjudged(context: Context, candidate: Candidate, verdict: Verdict) -> bool:
    """Whether a priced probability is surely well above the one that the design was made for."""
    expected = candidate.probabilities
    checks = {name: verdict.checks[name] for name in context.measures.priced}
    return any((c.low or 0.0) > MISJUDGED * max(expected[name], c.target or 0.0) for name, c in checks.items())
