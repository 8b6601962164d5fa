"""Where a solution on the surrogate is not yet sure enough, and so where to run the true model next."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..problem import Site, Tangent
from ..reliability.inverse import directions
from ..solvers import Goal, Solution
from .learner import Learner

INDEX_DOUBT = 0.03  # the standard deviation that may be left in an active limit state's index
COST_DOUBT = 3e-4  # the share of the objective that may be left in doubt, or that a last run may still change
CLEAR = 4.0  # a margin this many standard deviations above zero is taken to be inactive
NEAR = 0.03  # a run this close to a design point confirms it, as a share of the inputs' scales
# Beside a design point, the margin is taken to be this many standard deviations off, and may then cost this many
# times what is bearable. Its value at the point can be right while its slopes, and so the point, are wrong.
BOLD, LENIENT = 3.0, 2.5
ANGLES, MOVES = (
    (0.1, 0.2, 0.35),
    (0.03, 0.08, 0.2),
)  # looked at on the sphere, and in the design as shares of its scales


@dataclass(frozen=True)
class Candidate:
    """Model inputs that could be run. A `need` above one says that the answer is not sure enough there."""

    need: float
    x: Array


@dataclass(frozen=True)
class _Support:
    """A design point, or the means, with the doubt that its margin has and can bear."""

    site: Site
    tangent: Tangent
    std: float
    tolerance: float
    beyond: float  # how far past the target index it lies, as the design point of RIA does on an inactive limit state

    @property
    def spare(self) -> float:
        return max(self.tangent.margin + self.beyond * self.tangent.slope, 0.0) if self.site.row else 0.0

    @property
    def matters(self) -> bool:
        return self.spare <= CLEAR * max(self.std, self.tolerance)


class Review:
    """A solution, looked over for what the surrogate may have got wrong."""

    def __init__(self, learner: Learner, solution: Solution, goal: Goal) -> None:
        self._learner, self._problem, self._design, self._goal = learner, learner.problem, solution.design, goal
        problem, design = learner.problem, solution.design
        sites = [point.site for points in solution.points.values() for point in points]
        sites += [Site(row) for row, quantity in enumerate(problem.quantities) if not quantity.random]
        self._scales = problem.space.scales(design)[: len(design)]
        found = [(site, t) for site, t in zip(sites, problem.tangents(design, sites)) if t.finite]
        self._steepness = max((self._steep(tangent) for site, tangent in found if site.row == 0), default=0.0)
        # Errors of the objective are measured against its value, unless an offset makes that misleading.
        size = np.clip(abs(solution.level), 0.05 * self._steepness, 10 * self._steepness or np.inf)
        self.cost_tolerance = float(COST_DOUBT * size)
        self._supports = []
        for site, tangent in found:
            std, noise = (float(value[0]) for value in learner.std(site.row, problem.point(design, site)[None]))
            tolerance = self._bearable(site, tangent) / np.sqrt(solution.shares.get(site.row, 1.0))
            self._supports.append(_Support(site, tangent, std, max(tolerance, 1.2 * noise, 1e-300), self._beyond(site)))
        self._paid = [support for support in self._supports if problem.uses[support.site.row]]

    def _beyond(self, site: Site) -> float:
        """Zero for components and focal elements, whose indices are shares of a target."""
        problem = self._problem
        if site.u is None or problem.definition.systems or problem.space.intervals:
            return 0.0
        beyond = float(np.linalg.norm(site.u)) - abs(self._goal.betas[problem.quantities[site.row].name])
        return beyond if beyond > 1e-6 else 0.0

    def _steep(self, tangent: Tangent) -> float:
        return float(np.linalg.norm(tangent.by_design * self._scales))

    def _bearable(self, site: Site, tangent: Tangent) -> float:
        """The doubt in a margin that leaves both the objective and the index sure enough."""
        by_cost = self.cost_tolerance * (
            self._steep(tangent) / self._steepness if site.row and self._steepness else 3.0
        )
        return min(filter(None, (by_cost, INDEX_DOUBT * tangent.slope)), default=0.0)

    def _inputs(self, support: _Support) -> Array:
        return np.asarray(self._problem.point(self._design, support.site)[self._problem.inputs])

    def doubtful(self) -> list[Candidate]:
        """The design points, and the means, whose margins are less sure than they need be."""
        return [Candidate(s.std / max(s.tolerance, s.spare / CLEAR), self._inputs(s)) for s in self._paid]

    def unconfirmed(self) -> list[Candidate]:
        """A surrogate of few runs can be sure and wrong, so it is believed only near runs."""
        points = [self._inputs(support) for support in self._paid if support.matters]
        return [Candidate(float(self._learner.gaps(x[None])[0]) / NEAR, x) for x in points]

    def active_points(self) -> list[Candidate]:
        return [
            Candidate(2.0, self._inputs(s))
            for s in sorted(self._paid, key=lambda s: (not s.matters, -s.std / s.tolerance))[:1]
        ]

    def beside(self) -> list[Candidate]:
        """Neighbours at which a margin could be lower, or the design cheaper."""
        on_sphere = [self._worse_point(s) for s in self._paid if s.matters and s.site.u is not None and s.site.u.any()]
        return on_sphere + self._better_design() + self._better_sizes()

    def _worse_point(self, support: _Support) -> Candidate:
        problem, site = self._problem, support.site
        centre = np.asarray(site.u)
        radius = np.linalg.norm(centre)
        u = np.vstack([centre + radius * angle * directions(len(centre), 48) for angle in ANGLES])
        u *= radius / np.linalg.norm(u, axis=1, keepdims=True)
        x, margins = (
            problem.space.points(self._design, u, site.z),
            problem.sample(self._design, u, [site.row], site.z)[0],
        )
        lowest = margins - BOLD * self._learner.std(site.row, x)[0]
        loss = np.nan_to_num(min(margins.min(), support.tangent.margin - support.spare) - lowest)
        return Candidate(float(loss.max() / (LENIENT * support.tolerance)), x[np.argmax(loss), problem.inputs])

    def _moves(self) -> tuple[Array, list[tuple[_Support, float, Array]]]:
        """Ways out of the design: along all active constraints, and along all but one, the bounds included.

        Also the objective and each active constraint, with its Lagrange multiplier and the moves that it holds in.
        """
        from scipy.linalg import null_space
        from scipy.optimize import nnls

        design, goal, axes = self._design, self._goal, np.eye(len(self._design))
        objective = next(s for s in self._supports if s.site.row == 0)
        active = [s for s in self._supports if s.site.row and s.matters and self._steep(s.tangent)]
        discrete = np.array([variable.discrete for variable in self._problem.space.design])
        at_lower, at_upper = (gap <= 1e-6 * self._scales for gap in (design - goal.lower, goal.upper - design))
        normals = np.vstack(
            [
                *(s.tangent.by_design * self._scales / self._steep(s.tangent) for s in active),
                axes[at_lower],
                -axes[at_upper],
            ]
        )
        normals, pull = normals * ~discrete, objective.tangent.by_design * self._scales * ~discrete
        prices = nnls(normals.T, -pull)[0] if len(normals) else np.zeros(0)
        held = np.flatnonzero(prices > 0)
        basis = null_space(np.vstack([normals[held], axes[discrete], 0 * axes[:1]]), 0.05)
        along, edges = (
            directions(basis.shape[1], min(2 * basis.shape[1], 12)) @ basis.T,
            np.linalg.pinv(normals[held], 0.05).T,
        )
        units = np.vstack([along, edges / np.maximum(np.linalg.norm(edges, axis=1, keepdims=True), 1e-300)])
        released = np.r_[-1, np.tile(np.r_[np.full(len(along), -1), held], len(MOVES))]
        priced = [
            (active[i], prices[i] / self._steep(active[i].tangent), released != i) for i in held if i < len(active)
        ]
        return np.vstack([0 * design, *(size * units for size in MOVES)]), [(objective, 1.0, released > -2), *priced]

    def _better_design(self) -> list[Candidate]:
        """The Lagrangian gives the objective after a move, with the constraints made good. It is taken hopefully."""
        if not any(support.site.row == 0 for support in self._supports):
            return []
        moves, priced = self._moves()
        designs = np.clip(self._design + moves * self._scales, self._goal.lower, self._goal.upper)
        gains, stds, points = np.zeros(len(designs)), [], []
        for support, price, holds in priced:
            x, margins, std = self._at(support.site, designs)
            gains += price * holds * (margins - margins[0])
            stds.append(price * holds * std)
            points.append(x)
        gains = np.nan_to_num(np.minimum(gains, 0) + BOLD * np.linalg.norm(stds, axis=0))
        best = int(np.argmax(gains))
        x = points[int(np.argmax(np.array(stds)[:, best]))][best]
        return [Candidate(float(gains[best] / (LENIENT * max(self.cost_tolerance, 1e-300))), x)]

    def _better_sizes(self) -> list[Candidate]:
        """Cheaper catalogue designs nearby that the surrogate rules out, and may be wrong to."""
        problem, design = self._problem, self._design
        options = [
            [(i, value) for value in variable.around(design[i]) if value != design[i]]
            for i, variable in enumerate(problem.space.design)
            if variable.discrete
        ]
        changes = [[one] for some in options for one in some]
        changes += [
            list(pair)
            for first, second in itertools.combinations(options, 2)
            for pair in itertools.product(first, second)
        ]
        if not changes or not any(support.site.row == 0 for support in self._supports):
            return []
        designs = np.tile(design, (len(changes) + 1, 1))
        for moved, change in zip(designs[1:], changes):
            moved[[i for i, _ in change]] = [value for _, value in change]
        hopeful, needs, points = np.ones(len(designs), bool), [], []
        for support in self._supports:
            x, margins, std = self._at(support.site, designs)
            wanted = 0.0 if support.site.row else margins[0] + self.cost_tolerance
            hopeful &= margins + BOLD * std >= wanted
            needs.append(np.where(margins < wanted, std / support.tolerance, 0))
            points.append(x)
        return [
            Candidate(float(np.max(needs, axis=0)[j]), points[int(np.argmax(needs, axis=0)[j])][j])
            for j in np.flatnonzero(hopeful[1:]) + 1
        ]

    def _at(self, site: Site, designs: Array) -> tuple[Array, Array, Array]:
        """At other designs: a site's model inputs, its margins, and the doubt in them that runs could remove."""
        problem = self._problem
        x = np.array([problem.point(design, site) for design in designs])
        y = self._learner.kriging.mean(x[:, problem.inputs], list(problem.uses[site.row].values()))
        std, noise = self._learner.std(site.row, x)
        return x[:, problem.inputs], problem.expression(site.row, x, y), std * (std > 1.2 * noise)
