"""`--search`: whether other optima than the nearest are sought, how, and what the result says of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..learning.exploration import explore
from ..result import Result, shown, with_details, with_warnings
from ..solvers import Solution
from ..solvers.multistart import is_same_optimum, other_optima, spread_designs
from .context import Context
from .nominal import run_at_means
from .rough import settled, solved_as_it_needs
from .stages import Candidate, with_estimates

RIVALS = 2  # other optima that are solved for on the true models, or corrected
WITHIN = 0.1  # of the objective: a correction may change the order of optima that are this close
BUDGET_SHARE = 0.3  # of the calls that are left, which a cheap model's search may take
LEAST_BUDGET = 10_000  # calls, of which that share does little more than choose the starts
UNLIKELY = 1.5  # times a target: samples of the surrogate then refute what first order suspects
SUSPECT = 0.02  # of the objective: a surrogate's far predictions are not worth a word for less


class Optimum(NamedTuple):
    """A candidate, with the surrogate that it was found on."""

    context: Context
    candidate: Candidate


def is_global(context: Context) -> bool:
    options = context.options
    if options.search != "auto":
        return options.search == "global"
    is_left_to_us = options.method == "auto" and not options.as_published
    return is_left_to_us and context.definition.cheap and (options.max_calls or np.inf) >= LEAST_BUDGET


def _rng(context: Context) -> np.random.Generator:
    return np.random.default_rng([context.options.seed, 12])


def _of_cheap_models(context: Context, first: Candidate) -> list[Optimum]:
    ledger, wide = context.ledger, context.searching_widely()
    reserve = (1 - BUDGET_SHARE) * ledger.remaining
    found = other_optima(
        first.solver,
        wide.problem,
        first.goal,
        first.solution,
        _rng(context),
        may_go_on=lambda: ledger.remaining >= reserve,
    )
    return [Optimum(context, replace(first, solution=solution)) for solution in found]


def _from(context: Context, first: Candidate, start: Array) -> Optimum:
    """With a surrogate of its own, which the runs in other valleys do not blunt."""
    return Optimum(*solved_as_it_needs(context.with_surrogate(start, fixed=False), first.solver, start, cautious=True))


def _of_expensive_models(context: Context, first: Candidate) -> list[Optimum]:
    if context.surrogate_name != "kriging":
        starts = [*spread_designs(context.problem.space, RIVALS, _rng(context))[0]]
    else:
        explorer = context.with_surrogate(context.start, fixed=False).learner
        assert explorer
        with context.screen.tolerant():
            starts = explore(explorer, context.first_order_solver, first.goal, first.solution)
    with context.screen.tolerant():
        starts = [start for start in starts[:RIVALS] if run_at_means(context, start).worked]
    return [_from(context, first, start) for start in starts]


def _corrected(optima: Sequence[Optimum]) -> list[Optimum]:
    """The best first. Of cheap models, optima that are close are corrected before they are compared."""

    def rank(optimum: Optimum) -> tuple[bool, float]:
        candidate, targets = optimum.candidate, optimum.context.measures.targets
        misses = any(found.pf > targets[name] for name, found in candidate.estimates.items())
        return bool(candidate.solution.trouble or misses), -candidate.solution.objective_margin

    ranked = sorted(optima, key=rank)
    context = ranked[0].context
    if len(ranked) == 1 or context.verifier.paid or not context.options.correct:
        return ranked
    done: list[Optimum] = []
    for one in ranked[: RIVALS + 1]:
        is_bad, cost = min(map(rank, done), default=(True, 0.0))
        if not is_bad and rank(one)[1] > cost + WITHIN * abs(cost):
            break
        done.append(Optimum(one.context, settled(one.context.searching_widely(), one.candidate)))
    return [*sorted(done, key=rank), *ranked[len(done) :]]


def search(context: Context, first: Candidate) -> tuple[Optimum, list[Solution]]:
    """The best optimum, and the others that were found."""
    if not is_global(context):
        return Optimum(context, first), []
    context.stage("Looking for other optima")
    is_free = context.definition.cheap and not context.learner
    solved = _of_cheap_models(context, first) if is_free else _of_expensive_models(context, first)
    optima, space = [Optimum(context, first)], context.problem.space
    for one in (one for one in solved if not one.candidate.solution.trouble):
        known = (other.candidate.solution for other in optima if not other.candidate.solution.trouble)
        if not any(is_same_optimum(space, one.candidate.solution, other) for other in known):
            optima.append(one)
    best, *others = _corrected(optima)
    if best.context.learner:
        context.screen.adopt(best.context.learner, best.candidate.design)
    return best, [one.candidate.solution for one in others if not one.candidate.solution.trouble]


def _as_stored(context: Context, solution: Solution) -> dict[str, Any]:
    definition = context.definition
    return {
        "design": definition.named(solution.design),
        "objective": definition.objective_of(solution.objective_margin),
    }


def with_search(result: Result, context: Context, others: Sequence[Solution] = ()) -> Result:
    kind = "global" if is_global(context) else "local"
    return with_details(result, search={"kind": kind, "optima": [_as_stored(context, one) for one in others]})


def with_suspicion(result: Result, context: Context, candidate: Candidate) -> Result:
    """After a local search: the cheapest other optimum of its kriging, which costs no run."""
    learner, solution = context.learner, candidate.solution
    if is_global(context) or context.definition.cheap or context.surrogate_name != "kriging":
        return result
    if context.measures.statistical:  # its first-order optima are of another objective
        return result
    if not learner or learner.cliffs.modes:  # a classifier holds only near its design
        return result
    found = other_optima(
        context.first_order_solver, learner.problem, candidate.goal, solution, _rng(context), patience=0
    )
    gain = found[0].objective_margin - solution.objective_margin if found else 0.0
    if not found or (gain < SUSPECT * abs(solution.objective_margin) and not solution.trouble):
        return result
    sampled = with_estimates(
        context, replace(candidate, solution=found[0], calibration=candidate.calibration.afresh(), estimates={})
    )
    if any(one.pf > UNLIKELY * context.measures.targets[name] for name, one in sampled.estimates.items()):
        return result
    suspected = _as_stored(context, found[0])
    place = ", ".join(f"{name} = {shown(value, 4)}" for name, value in suspected["design"].items())
    warning = (
        f"The search was local. Its surrogate suspects a better design near {place}, with an objective of about "
        f"{suspected['objective']:.4g}. Try --search global, or --start there."
    )
    return with_warnings(with_details(result, search=result.details["search"] | {"suspected": suspected}), warning)
