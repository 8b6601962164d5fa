"""A few integers and listed sizes, by branch and bound over any solver."""

import heapq
import itertools
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problem import Problem
from .base import Goal, Iterate, Solution, Solver, unreported

MAX_NODES = 2_000
ON_VALUE = 1e-6  # a relaxed variable this near an allowed value, as a share of the gap, is at it
TIED = 1e-9  # a bound this near the best objective, relatively, cannot beat it by more than rounding


def branch_and_bound(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    """The best allowed design, where each relaxation is solved to its optimum. A leaf is solved at its exact values."""
    variables = {i: variable for i, variable in enumerate(problem.space.design) if variable.discrete}
    order, best, closest, unsettled = itertools.count(), None, None, None
    queue = [(-np.inf, next(order), goal)]
    for _ in range(MAX_NODES):
        if not queue or (best and -queue[0][0] <= best.objective_margin + TIED * abs(best.objective_margin)):
            break
        node = heapq.heappop(queue)[2]
        found = solver(problem, replace(node, start=np.clip(node.start, node.lower, node.upper), report=unreported))
        open_ = [i for i in variables if node.lower[i] < node.upper[i]]
        if found.trouble and (found.blocking or not open_):
            closest, unsettled = (
                found if not open_ else closest or found,
                unsettled if found.blocking else found.trouble,
            )
        elif not open_:
            goal.report(Iterate(found.design, found.objective_margin, is_safe=True))
            best = found if best is None or found.objective_margin > best.objective_margin else best
        else:  # a relaxation that did not converge bounds nothing, so its branches are searched in any case
            cost = -np.inf if found.trouble else -found.objective_margin
            for lower, upper in _branches(problem, node, found, open_):
                heapq.heappush(
                    queue, (cost, -next(order), replace(node, lower=lower, upper=upper, start=found.design, warm=found))
                )
    else:
        unsettled = f"the search of the discrete designs stopped after {MAX_NODES:,} branches"
    if best:
        return replace(best, trouble=unsettled) if unsettled and "branches" in unsettled else best
    found = closest or found
    allowed = np.array([variable.nearest(x) for variable, x in zip(problem.space.design, found.design)])
    return replace(found, design=allowed, trouble=found.trouble or unsettled)


def _branches(problem: Problem, node: Goal, found: Solution, open_: list[int]) -> list[tuple[Array, Array]]:
    """Split the variable that is farthest from an allowed value; if it is at one, into below, at and above."""
    design = problem.space.design
    gaps = {i: design[i].neighbours(found.design[i]) for i in open_}
    off = {
        i: abs(design[i].nearest(found.design[i]) - found.design[i]) / (high - low) for i, (low, high) in gaps.items()
    }
    i = max(open_, key=lambda i: off[i])
    ranges = [(node.lower[i], gaps[i][0]), (gaps[i][1], node.upper[i])]
    if off[i] < ON_VALUE:
        value, nudge = design[i].nearest(found.design[i]), 1e-3 * np.diff(design[i].values or [0, 1]).min()
        below, above = design[i].neighbours(value - nudge)[0], design[i].neighbours(value + nudge)[1]
        ranges = [(node.lower[i], below)] if value > node.lower[i] else []
        if value < node.upper[i]:
            ranges.append((above, node.upper[i]))
        ranges.append((value, value))
    chosen = np.arange(len(design)) == i
    return [(np.where(chosen, low, node.lower), np.where(chosen, high, node.upper)) for low, high in ranges]
