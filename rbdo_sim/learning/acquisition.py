"""Acquisition criteria: each proposes runs where a solution on the surrogate may be wrong in one way."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..probability.choices import choices_of
from ..probability.space import Space
from ..problem import Site
from ..reliability.inverse import directions
from .review import CLEAR, NOISE_FLOOR, Review, Support, multipliers

NEAR = 0.03  # a run this close to a design point confirms it, as a share of the inputs' scales
# Beside a design point, the margin is taken to be BOLD standard deviations off, and may then cost LENIENT times the
# tolerance. Its value at the point can be right while its slopes, and so the point, are wrong.
BOLD, LENIENT = 3.0, 2.5
ANGLES = (0.1, 0.2, 0.35)  # on the sphere about a design point; a margin of second order changes by 0.5 to 6 %
MOVES = (0.03, 0.08, 0.2)  # in the design, as shares of its scales: from NEAR to a third of the first trust region
NEXT_MOVE = 0.2  # of the design's scales: the farthest that a batch looks ahead of its solution
FILLING = 10.0  # a run that costs no wait is worth making for a doubt this many times under the tolerance
PARALLEL = 0.05  # constraints whose normals differ by less count as one
OTHER_SIZES = 4  # nearest to a discrete variable's own, and for each column of a catalogue
URGENT = 2.0  # the need of a run that is wanted without a figure to rank it by


@dataclass(frozen=True)
class Proposal:
    """Inputs at which to run the models of a row. A `need` above one says that the answer is not sure enough there."""

    need: float
    x: Array
    row: int


Criterion = Callable[[Review], list[Proposal]]


def uncertain_margins(review: Review) -> list[Proposal]:
    """The design points, and the means, whose margins are less sure than they need be."""
    return [Proposal(s.std / max(s.tolerance, s.spare / CLEAR), s.inputs, s.site.row) for s in review.approximated]


def unconfirmed_points(review: Review) -> list[Proposal]:
    """Active points without a run near them. A surrogate of few runs can be sure and wrong."""
    active = (support for support in review.approximated if support.is_active)
    return [Proposal(review.learner.gap(s.inputs, s.site.row) / NEAR, s.inputs, s.site.row) for s in active]


def better_neighbours(review: Review) -> list[Proposal]:
    """Neighbours of a converged solution at which a margin could be lower, or the design cheaper."""
    if review.solution.trouble:
        return []
    off_origin = (s for s in review.approximated if s.is_active and s.site.u is not None and s.site.u.any())
    proposals = [_lower_margin(review, support) for support in off_origin]
    if objective := review.objective:
        proposals += [_cheaper_design(review, objective), *_cheaper_sizes(review)]
    return proposals


def _least_sure_active_point(review: Review) -> list[Proposal]:
    ranked = sorted(review.approximated, key=lambda s: (not s.is_active, -s.std / s.tolerance))
    return [Proposal(URGENT, support.inputs, support.site.row) for support in ranked[:1]]


def moving_optimum(review: Review) -> list[Proposal]:
    """One more run at an active point, for as long as runs still change the objective."""
    return _least_sure_active_point(review) if review.has_moved else []


def untried_step(review: Review) -> list[Proposal]:
    """An active point without a run near it, for a search that takes no step on trust."""
    return [p for p in _least_sure_active_point(review) if review.learner.gap(p.x, p.row) > NEAR]


def next_design_points(before: Review) -> Criterion:
    """For the rest of a batch: where the active points may have moved to by the next round.

    The farther one lies from the runs that have been made, the farther it is likely to move.
    """
    active = [support for support in before.approximated if support.is_active]
    gaps = [before.learner.gap(support.inputs, support.site.row) for support in active]
    places = [_around(before, s.site, float(np.clip(gap / 2, NEAR, NEXT_MOVE))) for s, gap in zip(active, gaps)]

    def criterion(review: Review) -> list[Proposal]:
        proposals = []
        for support, x in zip(active, places):
            std, noise = review.learner.std(support.site.row, x)
            needs = FILLING * np.where(std > NOISE_FLOOR * noise, std, 0) / support.tolerance
            proposals.append(Proposal(float(needs.max()), x[np.argmax(needs), review.problem.inputs], support.site.row))
        return proposals

    return criterion


def _around(review: Review, site: Site, reach: float) -> Array:
    """Whole points at which a site has moved: by this share of the design's scales, and twice that of its index."""
    space, design, goal = review.problem.space, review.solution.design, review.goal
    u = np.zeros(0) if site.u is None else site.u
    ways = reach * directions(len(design) + len(u), 32)
    moves = ways[:, : len(design)] * space.scales(design)[: len(design)]
    designs = np.clip(design + moves, goal.lower, goal.upper)
    if site.u is None:
        return review.problem.points_over(designs, site)
    turned = u + 2 * max(1.0, float(np.linalg.norm(u))) * ways[:, len(design) :]
    return np.vstack([space.points(at, one[None], site.z) for at, one in zip(designs, turned)])


def acquire(review: Review, criteria: Sequence[Criterion]) -> list[Proposal]:
    """The runs of the first criterion that needs any, the neediest first."""
    for criterion in criteria:
        if needed := [proposal for proposal in criterion(review) if proposal.need > 1]:
            return sorted(needed, key=lambda proposal: -proposal.need)
    return []


def _lower_margin(review: Review, support: Support) -> Proposal:
    """The lower confidence bound of a margin, on the sphere about its design point."""
    problem, design, site = review.problem, review.solution.design, support.site
    centre = np.asarray(site.u)
    radius = np.linalg.norm(centre)
    u = np.vstack([centre + radius * angle * directions(len(centre), 48) for angle in ANGLES])
    u *= radius / np.linalg.norm(u, axis=1, keepdims=True)
    x, margins = problem.space.points(design, u, site.z), problem.sample(design, u, [site.row], site.z)[0]
    lowest = margins - BOLD * review.learner.std(site.row, x).std
    loss = np.nan_to_num(min(margins.min(), support.tangent.margin - support.spare) - lowest)
    return Proposal(float(loss.max() / (LENIENT * support.tolerance)), x[np.argmax(loss), problem.inputs], site.row)


def _moves(review: Review, objective: Support) -> tuple[Array, list[tuple[Support, float, Array]]]:
    """Ways out of the design: along all active constraints, and along all but one, the bounds included.

    Also the objective and each active constraint, with its Lagrange multiplier and the moves that it holds in.
    """
    from scipy.linalg import null_space

    design = review.solution.design
    axes, discrete = np.eye(len(design)), np.array([variable.discrete for variable in review.problem.space.design])
    active, normals, prices = multipliers(review, objective, ~discrete)
    held = np.flatnonzero(prices > 0)
    basis = null_space(np.vstack([normals[held], axes[discrete], 0 * axes[:1]]), PARALLEL)
    along = directions(basis.shape[1], min(2 * basis.shape[1], 12)) @ basis.T
    edges = np.linalg.pinv(normals[held], PARALLEL).T
    units = np.vstack([along, edges / np.maximum(np.linalg.norm(edges, axis=1, keepdims=True), 1e-300)])
    released = np.r_[-1, np.tile(np.r_[np.full(len(along), -1), held], len(MOVES))]
    priced = [(active[i], prices[i] / active[i].steepness, released != i) for i in held if i < len(active)]
    moves = np.vstack([0 * design, *(size * units for size in MOVES)])
    return moves, [(objective, 1.0, np.ones(len(moves), bool)), *priced]


def _cheaper_design(review: Review, objective: Support) -> Proposal:
    """The Lagrangian gives the objective after a move, with the constraints made good. It is taken hopefully."""
    design, goal = review.solution.design, review.goal
    scales = review.problem.space.scales(design)[: len(design)]
    moves, priced = _moves(review, objective)
    designs = np.clip(design + moves * scales, goal.lower, goal.upper)
    gains, stds, points = np.zeros(len(designs)), [], []
    for support, price, holds in priced:
        x, margins, std = _at_designs(review, support.site, designs)
        gains += price * holds * (margins - margins[0])
        stds.append(price * holds * std)
        points.append(x)
    gains = np.nan_to_num(np.minimum(gains, 0) + BOLD * np.linalg.norm(stds, axis=0))
    best = int(np.argmax(gains))
    least_sure = int(np.argmax(np.array(stds)[:, best]))
    need = float(gains[best] / (LENIENT * max(review.cost_tolerance, 1e-300)))
    return Proposal(need, points[least_sure][best], priced[least_sure][0].site.row)


def neighbouring_sizes(space: Space, design: Array) -> Array:
    """The design, and then those with other sizes in one or two of its choices."""
    options = [
        [
            (choice.columns, row)
            for row in choice.around(design[choice.columns], 1 + OTHER_SIZES * len(choice.columns))[1:]
        ]
        for choice in choices_of(space)
    ]
    changes = [[one] for some in options for one in some]
    changes += [list(pair) for both in itertools.combinations(options, 2) for pair in itertools.product(*both)]
    designs = np.tile(design, (len(changes) + 1, 1))
    for moved, change in zip(designs[1:], changes):
        for columns, row in change:
            moved[columns] = row
    return designs


def _cheaper_sizes(review: Review) -> list[Proposal]:
    """Cheaper catalogue designs nearby that the surrogate rules out, and may be wrong to."""
    problem, design = review.problem, review.solution.design
    designs = neighbouring_sizes(problem.space, design)
    if len(designs) == 1:
        return []
    hopeful, needs, points = np.ones(len(designs), bool), [], []
    for support in review.supports:
        x, margins, std = _at_designs(review, support.site, designs)
        wanted = 0.0
        if problem.measures.is_objective(support.site.row):
            wanted = margins[0] - support.spare + review.cost_tolerance
        hopeful &= margins + BOLD * std >= wanted
        needs.append(np.where(margins < wanted, std / support.tolerance, 0))
        points.append(x)
    neediest = np.argmax(needs, axis=0)
    chosen = ((neediest[j], j) for j in np.flatnonzero(hopeful[1:]) + 1)
    return [Proposal(float(needs[i][j]), points[i][j], review.supports[i].site.row) for i, j in chosen]


def _at_designs(review: Review, site: Site, designs: Array) -> tuple[Array, Array, Array]:
    """At other designs: a site's inputs, its margins, and the part of their standard deviation that runs can remove."""
    problem = review.problem
    x = problem.points_over(designs, site)
    y = problem.source.values(x[:, problem.inputs], problem.responses_of([site.row]))
    std, noise = review.learner.std(site.row, x)
    return x[:, problem.inputs], problem.rows[site.row].margin(x, y), np.where(std > NOISE_FLOOR * noise, std, 0)
