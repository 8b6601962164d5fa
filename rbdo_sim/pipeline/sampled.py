"""The refinement of a surrogate for a design on sampled quantiles: in noise, and where runs must test it."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..learning import Learner
from ..learning.acquisition import acquire, uncertain_margins
from ..learning.edges import SURE, runs_at_cliffs
from ..learning.noisy import weights_near
from ..learning.review import review
from ..learning.trust_region import CAUTIOUS_RADIUS, FIRST_RADIUS, TrustRegion
from ..probability.normal import beta_of, pf_of
from ..problem import Quantile
from ..reliability.sampling import weighted_quantile
from ..solvers import Goal, Iterate, Solution, Solver
from ..solvers.statistical import StatisticalState
from ..verification.events import Events
from ..verification.noise import Noisiness
from ..verification.regions import regions
from .context import Context
from .draws import LOW, each_alone, thinned
from .guides import noisiness
from .terms import try_terms

ROUNDS = 20  # of runs; in noise each has half as many as all before
STILL, PATIENCE = 0.004, 3  # a move, as a share of the scales, and the rounds of no more after which tests end
SPREAD = 0.12  # of the scales, over which runs are spread about a design, so that they show its slopes
CANDIDATES = 2_000  # among which runs are chosen
# In the range of the margins between the aim times and over LOW, which is about half an index:
FORESEEN, FAR = 0.15, 2.0  # the error that most test runs must keep within, and a quantile that needs no test
INDEX_ERROR, LEAST_INDEX_ERROR = 0.25, 0.03  # that noise may leave: as a share of the room under the target, at least
UNTRIED = 0.15  # of the scales, from the nearest run
PRICED = (0.5, 5.5)  # the indices at which an event that the objective reads is tested, if its own lies beyond
BY_SIDE = 3  # times as many runs are needed if each tells only its side
FEWEST_IN_NOISE = 6  # runs near a design, for each input and four more
MOST_IN_NOISE = 500  # since kriging slows down


def _runs_in_noise(noise: Noisiness, aim: float, inputs: int) -> int:
    """Near a design, for the index to be known well enough from a mean and a standard deviation."""
    error = max(INDEX_ERROR * (beta_of(aim) - beta_of(noise.target)), LEAST_INDEX_ERROR)
    variance = (beta_of(aim) * noise.share) ** 2 / 2 + (1 + math.sqrt(inputs)) * noise.share
    return int(np.clip(variance / error**2, FEWEST_IN_NOISE * (inputs + 4), MOST_IN_NOISE))


def _points_about(events: Events, u: Array, spread: Array, rng: np.random.Generator) -> Array:
    """Whole points for samples, each at a design that is moved by about its `spread`, as a share of the scales."""
    space, design, (random, z) = events.space, events.design, events.split(u)
    moves = np.outer(spread, space.scales(design)[: len(design)]) * rng.standard_normal((len(u), len(design)))
    designs = np.clip(design + moves / math.sqrt(len(design)), space.lower, space.upper)
    return np.vstack(
        [*map(space.points, designs, random[:, None, : space.dimension], [None] * len(u) if z is None else z)]
    )


def _learn_noise(learner: Learner, events: Events, noise: Noisiness, aim: float) -> bool:
    """Run toward the failures of the one event, at designs around its own. False if there are runs enough."""
    (event,), rng = events.members, learner.rng
    nodes = learner.approximated(event.rows)
    known = min(float(weights_near(learner, node, events.design).sum()) for node in nodes)
    inputs = max(len(node.inputs) for node in nodes)
    needed = _runs_in_noise(noise, aim, inputs)
    if any(set(cliff.rows) & set(event.rows) for cliff in learner.cliffs.modes):  # runs tell only at its very edge
        events, needed = replace(events, sampler=learner.smooth, noises=0), BY_SIDE * needed
    if (lacking := needed - known) <= 0:
        return False
    count = math.ceil(min(1.2 * lacking + 4, max(known / 2, 4 * inputs)))
    u = regions(events, event, aim, rng, -np.inf).density.draw(count, rng)[0]
    x = _points_about(events, u, np.full(count, SPREAD), rng)
    learner.run(x[:, learner.problem.inputs], [event.rows] * count)
    return True


def _is_untried(learner: Learner, events: Events, u: Array) -> bool:
    """Whether no run is near a sample. Only a search on statistics comes here without runs at its design points."""
    point = events.points(*events.split(u[None]))[0, learner.problem.inputs]
    return bool(learner.problem.measures.statistical) and learner.gap(point, events.rows[0]) > UNTRIED


def _test(learner: Learner, events: Events, aim: float, batch: int) -> bool:
    """Run samples that decide the quantile of the one event, some at other designs. True if they were unforeseen."""
    (event,), rng, problem = events.members, learner.rng, learner.smooth
    u, weights = thinned(events, regions(events, event, aim, rng, -np.inf).density, aim, CANDIDATES, rng)
    margins = events(u)[0]
    low, high = (weighted_quantile(margins, weights, aim * factor) for factor in (1 / LOW, LOW))
    is_far = low > FAR * (high - low) and not isinstance(event, Quantile)
    if is_far and not _is_untried(learner, events, u[np.argmin(np.abs(margins - low))]):
        return False
    chances = weights * (margins <= high)
    count = max(batch, *(len(node.inputs) + 2 for node in learner.approximated(event.rows)))
    x = _points_about(
        events, u[rng.choice(len(u), count, p=chances / chances.sum())], SPREAD * (np.arange(count) % 2), rng
    )
    guessed = events.combine(problem.sample_at(x, events.rows))[0]
    learner.run(x[:, problem.inputs], [event.rows] * count)
    errors = np.abs(events.combine(problem.sample_at(x, events.rows))[0] - guessed)
    return bool(np.quantile(errors, 0.8) > FORESEEN * (high if is_far else high - low))


def _learn(context: Context, learner: Learner, goal: Goal, solution: Solution, may_test: bool) -> bool:
    """True if the surrogate needed runs at this solution."""
    noises, needs, batch = noisiness(context, solution.design), [], context.options.batch
    betas = {
        **goal.betas,
        **{name: float(np.clip(solution.indices[name], *PRICED)) for name in context.measures.priced},
    }
    for alone in (one for one in each_alone(context, solution.design) if learner.approximated(one.rows)):
        noise, aim = noises[alone.members[0]], pf_of(betas[alone.members[0].name])
        is_lacking = context.is_noisy(alone.rows) and _learn_noise(learner, alone, noise, aim)
        needs.append(is_lacking or (may_test and not noise.matters and _test(learner, alone, aim, batch)))
    if isinstance(solution.state, StatisticalState) and solution.state.values and may_test:
        needs.append(try_terms(learner, solution.design, solution.state.values, SPREAD))
    is_blurred = any(cliff.blur for cliff in learner.cliffs.modes)
    at_cliffs = [] if is_blurred else runs_at_cliffs(review(learner, solution, goal, None), SURE, batch)
    at_means = acquire(review(learner, replace(solution, points={}), goal, None), [uncertain_margins])
    if others := [*at_cliffs, *(one for one in at_means if learner.is_new(one.x, one.row))]:
        learner.run(np.array([one.x for one in others]), [[one.row] for one in others])
    return any(needs) or bool(others)


def refine_on_samples(context: Context, learner: Learner, solver: Solver, goal: Goal) -> Solution:
    """Solve within a trust region, and run the models about the answer, until those runs bring no news."""
    region, last, is_sure = TrustRegion(learner.problem.space, goal, goal.start, FIRST_RADIUS / 2), goal.warm, False
    still = 0
    for _ in range(ROUNDS):
        learner.classify(region.centre)
        context.screen.adopt(learner, region.centre)
        if (
            context.measures.statistical and learner.cliffs.modes
        ):  # far from its runs a classifier makes up safe islands
            region = replace(region, radius=min(region.radius, CAUTIOUS_RADIUS))
        has_restarted = bool(last and last.trouble and last is not goal.warm)  # other starts are slow, and have failed
        solution = solver(learner.problem, replace(region.local_goal(last), once=has_restarted))
        design, is_held_back = solution.design, region.holds_back(solution.design)
        moves = np.abs(design - region.centre) / learner.problem.space.scales(design)[: len(design)]
        is_held_back |= bool(solution.blocking) and region.can_grow
        is_settled = is_sure and not is_held_back and moves.max() < SPREAD / 2
        goal.report(Iterate(design, solution.objective_margin, is_safe=is_settled and not solution.trouble))
        if is_settled:
            return solution
        still = still + 1 if moves.max() < STILL else 0
        with context.screen.tolerant_of_far_crashes():
            is_sure = not _learn(context, learner, goal, solution, still < PATIENCE)
        region, last = replace(region.grown() if is_held_back and is_sure else region, centre=design), solution
    if solution.trouble or not (is_held_back or moves.max() > SPREAD):  # verification has the last word
        return solution
    return replace(solution, trouble=f"the design was still moving after {ROUNDS} rounds of runs")
