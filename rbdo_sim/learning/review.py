"""A solution on the surrogate: the points that it rests on, how sure each margin is, and how sure it need be."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..evaluation.record import follow_choice
from ..problem import Problem, Site, Tangent
from ..solvers import Goal, Solution
from ..solvers.base import objective_size
from .learner import Learner

INDEX_TOLERANCE = 0.03  # the standard deviation left in an active index: 10 % of the probability, as verified
COST_TOLERANCE = 3e-4  # the share of the objective left in doubt: a third of the accuracy promised
OBJECTIVE_TOLERANCE = (
    3.0  # times that, for the objective's own prediction, which moves the optimum only at second order
)
CLEAR = 4.0  # a margin this many standard deviations above zero is taken to be inactive
NOISE_FLOOR = 1.2  # runs cannot bring a standard deviation much below the noise
ON_BOUND = 1e-6  # of a scale: the optimiser's shortest step
MOST_SCREENED = 200  # of the rows that were not solved for; the safer ones add time, and seldom a need
OFF_TARGET = 1e-6  # a design point nearer than this to its target index lies on it


@dataclass(frozen=True)
class Support:
    """A design point, or the means. `spare` is by how much its margin could fall without moving the design."""

    site: Site
    tangent: Tangent
    inputs: Array
    steepness: float  # the change of its margin over the design's scales
    std: float
    tolerance: float
    spare: float

    @property
    def is_active(self) -> bool:
        return self.spare <= CLEAR * max(self.std, self.tolerance)


@dataclass(frozen=True)
class Review:
    learner: Learner
    solution: Solution
    goal: Goal
    supports: list[Support]
    cost_tolerance: float
    has_moved: bool  # whether the last runs changed the objective

    @property
    def problem(self) -> Problem:
        return self.learner.problem

    @property
    def approximated(self) -> list[Support]:
        return [support for support in self.supports if self.learner.approximates(support.site.row)]

    @property
    def objective(self) -> Support | None:
        """The support of the objective's worst row."""
        own = [support for support in self.supports if self.problem.measures.is_objective(support.site.row)]
        return min(own, key=lambda support: support.spare, default=None)


def multipliers(review: Review, objective: Support, is_free: Array) -> tuple[list[Support], Array, Array]:
    """The active constraints; their unit normals in the free variables, and then the bounds'; and the price of each."""
    from scipy.optimize import nnls

    problem, design, goal = review.problem, review.solution.design, review.goal
    axes, scales = np.eye(len(design)), problem.space.scales(design)[: len(design)]
    constraints = (s for s in review.supports if not problem.measures.is_objective(s.site.row))
    active = [support for support in constraints if support.is_active and support.steepness]
    at_lower, at_upper = (gap <= ON_BOUND * scales for gap in (design - goal.lower, goal.upper - design))
    normals = np.vstack(
        [*(s.tangent.by_design * scales / s.steepness for s in active), axes[at_lower], -axes[at_upper]]
    )
    normals, pull = normals * is_free, objective.tangent.by_design * scales * is_free
    return active, normals, nnls(normals.T, -pull)[0] if len(normals) else np.zeros(0)


def prices_of(review: Review) -> Array:
    """By support, what a unit of its margin is worth in the objective's. Discrete variables are taken as continuous."""
    if not (objective := review.objective):
        return np.zeros(len(review.supports))
    active, _, prices = multipliers(review, objective, np.ones(len(review.solution.design), bool))
    known = {id(support): price / support.steepness for support, price in zip(active, prices)} | {id(objective): 1.0}
    return np.array([known.get(id(support), 0.0) for support in review.supports])


def _beyond_target(problem: Problem, goal: Goal, solution: Solution, site: Site) -> float:
    """How far past its target index a point lies, as that of RIA does on an inactive limit state.

    Zero for components and focal elements, whose indices are shares of a target.
    """
    if site.u is None or problem.measures.systems or problem.space.intervals:
        return 0.0
    name = problem.rows[site.row].measure
    beyond = float(np.linalg.norm(site.u)) - abs(goal.betas[name] + solution.raises.get(site.row, 0.0))
    return beyond if beyond > OFF_TARGET else 0.0


def _safest(solution: Solution) -> set[int]:
    """The rows that were only screened, and are too many to be reviewed."""
    screened = sorted((solution.left_out or set()) & solution.points.keys(), key=lambda r: solution.points[r][0].index)
    if len(screened) <= MOST_SCREENED:
        return set()
    return set(screened) - set(follow_choice("reviewed rows", screened[:MOST_SCREENED], screened))


def review(learner: Learner, solution: Solution, goal: Goal, previous: Solution | None) -> Review:
    problem, design, is_objective = learner.problem, solution.design, learner.problem.measures.is_objective
    safest = _safest(solution)
    sites = [point.site for row, points in solution.points.items() if row not in safest for point in points]
    sites += [Site(row) for row in problem.measures.nominal_rows]
    scales = problem.space.scales(design)[: len(design)]
    found = [
        (site, tangent, float(np.linalg.norm(tangent.by_design * scales)))
        for site, tangent in zip(sites, problem.tangents(design, sites))
        if tangent.finite
    ]
    steepest = max((steepness for site, _, steepness in found if is_objective(site.row)), default=0.0)
    cost_tolerance = COST_TOLERANCE * objective_size(solution, steepest)
    lowest: dict[int, float] = {}
    for site, tangent, _ in found:
        if is_objective(site.row):
            lowest[site.row] = min(tangent.margin, lowest.get(site.row, np.inf))

    def support(site: Site, tangent: Tangent, steepness: float) -> Support:
        x = problem.point(design, site)
        std, noise = (float(value[0]) for value in learner.std(site.row, x[None]))
        by_cost = cost_tolerance * OBJECTIVE_TOLERANCE
        if is_objective(site.row):
            spare = lowest[site.row] - min(lowest.values())
        else:
            spare = max(tangent.margin + _beyond_target(problem, goal, solution, site) * tangent.slope, 0.0)
            by_cost = cost_tolerance * (steepness / steepest) if steepest else by_cost
        tolerance = min(filter(None, (by_cost, INDEX_TOLERANCE * tangent.slope)), default=0.0)
        tolerance = max(tolerance / np.sqrt(solution.shares.get(site.row, 1.0)), NOISE_FLOOR * noise, 1e-300)
        return Support(site, tangent, x[problem.inputs], steepness, std, tolerance, spare)

    is_still = previous and abs(solution.objective_margin - previous.objective_margin) <= 2 * cost_tolerance
    return Review(learner, solution, goal, [support(*one) for one in found], cost_tolerance, not is_still)
