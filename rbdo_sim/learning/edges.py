"""Where to run a model that gives no slopes: along the edge of a cliff, and on a plateau that may end in one."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..problem import Cliff, Problem, Site
from ..reliability.sampling import Mixture
from .acquisition import BOLD, NEAR, URGENT, Proposal, neighbouring_sizes
from .cliffs import Edge
from .learner import Learner
from .review import Review

# The share of a probability that a classifier may expect to misjudge: at the optimum, and on the way there.
SURE, ROUGHLY = 0.14, 0.6
DESIGNS, CANDIDATES = 16, 160  # about a solution, and the samples at each
SPREAD = 0.08  # of the scales, along the edge: its slopes there decide the cost to about half a percent
MOST_SIZES = 60  # of the cheaper neighbours of a discrete design
RIVALS = 8  # candidates, of which the least sure is run
RUNS_PER_BATCH, CHEAP_RUNS_PER_BATCH = 30, 10  # so far, for each further run in a round
STEP = 1e-3  # of the scales, for differences
MOST_RUNS, MOST_RUNS_PER_INPUT = 200, 60  # in one solve, for each model and case
CHEAP_RUNS = 4  # times those, if runs cost next to nothing
NOISY_SHARE = 0.1  # of those, which find a cliff that no run can place exactly
SEARCH_RUNS = 8  # for each design variable and once more, in which a design that passes is sought


def _designs_along(problem: Problem, design: Array, cliff: Cliff, u: Array, rng: np.random.Generator) -> Array:
    """About the design, in the directions that keep the cliff at its distance."""
    space = problem.space
    scales = space.scales(design)[: len(design)] * (space.upper > space.lower)
    stepped = design + np.vstack([0 * design, np.diag(STEP * scales)])
    depths = cliff.depth(problem.points_over(stepped, Site(0, u, cliff.z)))
    normal = (depths[1:] - depths[0]) / max(np.linalg.norm(depths[1:] - depths[0]), 1e-300)
    moves = SPREAD * rng.standard_normal((DESIGNS, len(design))) / np.sqrt(max(len(design) - 1, 1))
    moves -= np.outer(moves @ normal, normal)
    moves = np.clip(moves * scales, space.lower - design, space.upper - design)
    return np.asarray(design + moves)


def _target(problem: Problem, cliff: Cliff) -> float:
    return min(event.target for event in problem.measures.events if set(event.rows) & set(cliff.rows))


class _Samples(NamedTuple):
    """By design and sample: whole points, and the probability that each stands for, if it fails or is misjudged."""

    x: Array
    stds: Array
    failing: Array
    surely_failing: Array
    wrong: Array


def _sampled(review: Review, edge: Edge, designs: Array, centre: Array) -> _Samples:
    space, rng, cliff = review.problem.space, review.learner.rng, edge.mode
    u, weights, _ = Mixture.about(centre[None]).draw(len(designs) * CANDIDATES, rng)
    low, high = space.focal.lower.min(axis=0), space.focal.upper.max(axis=0)
    z = cliff.z + (low + high - 2 * cliff.z) * rng.random((len(u), len(low))) ** 3  # mostly near the worst end
    x = np.vstack([*map(space.points, designs, np.split(u, len(designs)), np.split(z, len(designs)))])
    depths, stds, weights = cliff.depth(x), edge.std(x), weights / CANDIDATES
    wrong = np.nan_to_num(weights * ndtr(-np.abs(depths) / np.maximum(stds, 1e-300)))
    for other in review.learner.cliffs.edges:  # no run can tell of an edge that lies beyond another
        if other is not edge and other.mode.rows == cliff.rows and other.mode.is_crash == cliff.is_crash:
            wrong *= ndtr(np.nan_to_num(-other.mode.depth(x) / np.maximum(other.std(x), 1e-300)))
    parts = (x, stds, weights * (depths > 0), weights * (depths > BOLD * stds), wrong)
    return _Samples(*(part.reshape(len(designs), CANDIDATES, *part.shape[1:]) for part in parts))


def _least_sure(review: Review, cliff: Cliff, samples: _Samples, wrong: Array, count: int) -> list[Proposal]:
    drawn = review.learner.rng.choice(wrong.size, (count, RIVALS), p=wrong.ravel() / wrong.sum())
    best = np.unique(drawn[np.arange(count), np.argmax(samples.stds.ravel()[drawn], axis=1)])
    return [Proposal(URGENT, x[review.problem.inputs], cliff.rows[0]) for x in samples.x.reshape(wrong.size, -1)[best]]


def _cheaper_sizes(review: Review) -> Array:
    problem = review.problem
    designs = neighbouring_sizes(problem.space, review.solution.design)
    objectives = np.min([problem.margins_over(designs, Site(row)) for row in problem.measures.objective.rows], axis=0)
    return np.asarray(designs[objectives > objectives[0] + review.cost_tolerance][:MOST_SIZES])


def _at_edge(review: Review, edge: Edge, tolerance: float, count: int) -> list[Proposal]:
    problem, design, cliff = review.problem, review.solution.design, edge.mode
    (index, normal), target = cliff.design_point(design), _target(problem, cliff)
    centre = normal * np.clip(index, 0, max(*review.goal.betas.values(), 0) + 1)
    samples = _sampled(review, edge, _designs_along(problem, design, cliff, centre, review.learner.rng), centre)
    if samples.wrong.sum() > tolerance * max(samples.failing.sum(), DESIGNS * target):
        return _least_sure(review, cliff, samples, samples.wrong, count)
    if tolerance > SURE or not len(sizes := _cheaper_sizes(review)):
        return []
    samples = _sampled(review, edge, sizes, centre)
    failing, surely_failing, wrong = (part.sum(axis=1) for part in samples[2:])
    is_hopeful = (surely_failing < target) & (failing > target) & (wrong > ROUGHLY * target)
    return (
        _least_sure(review, cliff, samples, samples.wrong * (is_hopeful / (failing + target))[:, None], count)
        if is_hopeful.any()
        else []
    )


def runs_at_cliffs(review: Review, tolerance: float, batch: int) -> list[Proposal]:
    """Where samples at the solution, or at designs that rival it, would be misjudged."""
    learner = review.learner
    per_batch = CHEAP_RUNS_PER_BATCH if review.problem.definition.cheap else RUNS_PER_BATCH
    count = max(1 + (learner.runs + learner.failures) // per_batch, batch)
    return [proposal for edge in learner.cliffs.edges for proposal in _at_edge(review, edge, tolerance, count)]


def _other_design(review: Review, row: int) -> list[Proposal]:
    """The corners of the bounds, and then a spread of designs."""
    from scipy.stats.qmc import Halton

    space, inputs = review.problem.space, review.problem.inputs
    count = len(space.design)
    shares = np.vstack(
        [np.ones(count), np.zeros(count), Halton(count, scramble=False).random(SEARCH_RUNS * (count + 1))]
    )
    points = (space.means(space.lower + share * (space.upper - space.lower))[inputs] for share in shares)
    return next(([Proposal(URGENT, x, row)] for x in points if review.learner.gap(x, row) > NEAR), [])


def _runs_on_plateaus(review: Review) -> list[Proposal]:
    """For margins that no run has changed, or that may end in a crash. They say nothing of designs without a run."""
    learner, problem, design = review.learner, review.problem, review.solution.design
    means = problem.space.means(design)[problem.inputs]
    steered = {row for mode in problem.modes for row in mode.rows}
    for support in review.approximated:
        row = support.site.row
        if not problem.rows[row].is_limit_state or row in steered:
            continue
        is_flat = not (support.steepness or support.tangent.slope)
        if is_flat and support.tangent.margin < 0:
            return _other_design(review, row)
        if (is_flat or problem.crash_is_failure(row)) and not _is_tried(review, row) and learner.is_new(means, row):
            return [Proposal(URGENT, means, row)]
    return []


def _is_tried(review: Review, row: int) -> bool:
    """Whether the row's models are run near this design in any case, for a margin that binds."""
    nodes, problem = set(review.learner.approximated([row])), review.problem
    active = (one for one in review.approximated if one.is_active and (one.steepness or one.tangent.slope))
    return nodes <= set(problem.nodes_of(one.site.row for one in active))


def runs_without_slopes(review: Review, is_on_the_way: bool, batch: int) -> list[Proposal]:
    if is_on_the_way:
        return runs_at_cliffs(review, ROUGHLY, batch)
    return runs_at_cliffs(review, SURE, batch) or _runs_on_plateaus(review)


def allowances(learner: Learner) -> tuple[int, float]:
    """Of those runs in one solve: the most; and how many are worth making before samples take over in noise."""
    nodes = learner.approximated(range(len(learner.problem.rows)))
    most = sum(MOST_RUNS + MOST_RUNS_PER_INPUT * len(node.inputs) for node in nodes)
    is_noisy = any(training.port.evaluator.is_noisy for training in learner.trainings.values())
    return most * (CHEAP_RUNS if learner.problem.definition.cheap else 1), most * NOISY_SHARE if is_noisy else np.inf
