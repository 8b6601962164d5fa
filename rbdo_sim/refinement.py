"""Solve on the surrogate, run the true model where the answer is least sure, and repeat."""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .evaluation.evaluator import Evaluator
from .problem import Problem, Site, Tangent
from .reliability.inverse import directions
from .solvers import Goal, Solution, Solver
from .study.definition import Definition
from .surrogate.warping import Warping

INDEX_DOUBT = 0.01  # the standard deviation left in an active limit state's index: 3 % of its probability at beta = 3
COST_DOUBT = 3e-4  # the share of the objective that may be left in doubt, or that a last run may still change
CLEAR = 4.0  # a margin this many standard deviations above zero is taken to be inactive
FIRST_STEP = 0.15  # of the first design, as a share of each input's scale
FIRST_RADIUS = 0.6  # of the trust region, likewise


@dataclass(frozen=True)
class Candidate:
    """A point that could be run. A `need` above one says that the answer is not yet sure enough there."""

    need: float
    x: Array
    site: Site
    matters: bool  # whether the optimum leans on it


class Refinement:
    """Owns the surrogate of a study, and every true run that goes into it."""

    def __init__(
        self,
        definition: Definition,
        evaluator: Evaluator,
        start: Array,
        seed: int,
        batch: int,
        earlier: tuple[Array, Array],
        fixed: bool = False,
    ) -> None:
        """With `fixed`, the design will not move, and only its scatter is stepped through."""
        self._evaluator, self._batch, self._space = evaluator, batch, definition.space
        self._rng = np.random.default_rng([seed, 1])
        from .surrogate.kriging import Kriging  # scikit-learn takes a second to import

        self.kriging = Kriging(Warping.choices(definition, start), len(definition.responses))
        self.problem = Problem(definition, self.kriging)
        self._pool_x, self._pool_y = earlier
        self._failed = np.empty((0, len(self.problem.inputs)))
        self._radius = FIRST_RADIUS
        self._sizes = {
            i: v
            for i, column in enumerate(self.problem.inputs)
            for v in self._space.design[column : column + 1]
            if v.discrete and not v.scatter
        }
        self._begin(start, fixed)

    def _begin(self, start: Array, fixed: bool) -> None:
        """Earlier runs spread as widely as they go; then the start and a step in each input that they leave out."""
        inputs, count = self.problem.inputs, len(self.problem.inputs)
        centre = self._space.means(start)[inputs]
        if len(self._pool_x):
            self._reuse(self.kriging.spread_out(self._pool_x, centre, 4 * count + 12))
            spread = self.kriging.warpings[0](self.kriging.x)
            if np.linalg.matrix_rank(spread - spread[0], tol=1e-4) == count and len(spread) > count + 1 and not fixed:
                return
        low, high = np.full(len(self._space.names), -np.inf), np.full(len(self._space.names), np.inf)
        if not fixed:
            low[: len(start)], high[: len(start)] = self._space.lower, self._space.upper
        low[self._space.interval_columns], high[self._space.interval_columns] = (
            self._space.focal.lower.min(axis=0),
            self._space.focal.upper.max(axis=0),
        )
        scales = self._space.scales(start)
        sizes = np.where(np.arange(len(scales)) < len(start), FIRST_STEP * scales * (not fixed), scales / 2.5)
        sizes[self._space.uncertain] = np.maximum(sizes[self._space.uncertain], self._space.stds(start))
        steps = (sizes * self._rng.choice([-1, 1], len(sizes)) * self._rng.uniform(0.8, 1.2, len(sizes)))[inputs]
        for i, variable in () if fixed else self._sizes.items():
            steps[i] = np.copysign(max(abs(steps[i]), np.diff(variable.values or [0, 1]).max(initial=0)), steps[i])
        # A random input steps through its own distribution, so that it never leaves its support.
        for side in (1, -1):
            edge = self._space.points(start, np.full((1, self._space.dimension), 2.0 * side))[0]
            random = [column for column in self._space.uncertain if column >= len(start)]
            (high if side > 0 else low)[random] = np.where(
                side * (edge - self._space.means(start)) > 0, edge, self._space.means(start)
            )[random]
        low, high = low[inputs], high[inputs]
        steps = np.where(
            (centre + steps > high) | (centre + steps < low),
            np.where(high - centre > centre - low, 1, -1) * np.abs(steps),
            steps,
        )
        first = np.clip(centre + np.vstack([0 * steps, np.diag(steps)]), low, high)
        failed = np.isnan(self.run(first)).any(axis=1)
        if failed.any():
            self.run(np.clip(centre - (first[failed] - centre) / 2, low, high))

    @property
    def failures(self) -> int:
        return len(self._failed)

    def _reuse(self, chosen: list[int]) -> None:
        self._evaluator.ledger.reused += self.kriging.add(self._pool_x[chosen], self._pool_y[chosen])
        self._pool_x, self._pool_y = np.delete(self._pool_x, chosen, axis=0), np.delete(self._pool_y, chosen, axis=0)

    def _reuse_near(self, x: Array) -> bool:
        """Take in the earlier runs that lie nearer to these points than any in the fit."""
        if not len(self._pool_x):
            return False
        gaps, known = self.kriging.distances(x, self._pool_x), self.kriging.distances(x, self.kriging.x).min(axis=1)
        chosen = sorted({int(i) for row, gap in zip(gaps, known) for i in np.argsort(row)[:2] if row[i] < 0.7 * gap})
        if chosen:
            self._reuse(chosen)
        return bool(chosen)

    def _allowed(self, x: Array) -> Array:
        x = x.copy()
        for i, variable in self._sizes.items():
            x[:, i] = [variable.nearest(value) for value in x[:, i]]
        return x

    def run(self, x: Array) -> Array:
        """Run the true model at these inputs, and learn from it."""
        x = self._allowed(x)
        y = self._evaluator.values(x)
        self._failed = np.vstack([self._failed, x[np.isnan(y).any(axis=1)]])
        self.kriging.add(x, y)
        return y

    def doubt(self, row: int, x: Array) -> tuple[Array, Array]:
        """The standard deviations of a row's margin at full points x, and of the noise in it."""
        inputs, responses = x[:, self.problem.inputs], list(self.problem.uses[row].values())
        y = self.kriging.values(inputs, responses)
        margin, variances = self.problem.expression(row, x, y), np.zeros((2, len(x)))
        for response in responses:
            for variance, spread in zip(variances, self.kriging.doubts(inputs, response)):
                variance += (
                    self.problem.expression(row, x, y + np.outer(spread, np.eye(y.shape[1])[response])) - margin
                ) ** 2
        doubt, noise = np.sqrt(np.nan_to_num(variances))
        return doubt, noise

    def _candidates(self, solution: Solution) -> list[Candidate]:
        """Each design point and the means, by how much their doubt exceeds what the answer can bear."""
        problem, design = self.problem, solution.design
        sites = [point.site for points in solution.points.values() for point in points]
        sites += [Site(row) for row, quantity in enumerate(problem.quantities) if not quantity.random]
        scales, tangents = self._space.scales(design)[: len(design)], problem.tangents(design, sites)
        steepness = max(
            (np.linalg.norm(t.by_design * scales) for s, t in zip(sites, tangents) if s.row == 0), default=0.0
        )
        size = cost_scale(solution.level, float(steepness))
        shares = solution.shares
        found = []
        for site, tangent in zip(sites, tangents):
            if problem.uses[site.row] and tangent.finite:
                x = problem.point(design, site)
                doubt, noise = (float(value[0]) for value in self.doubt(site.row, x[None]))
                bearable = self._bearable(site, tangent, scales, float(steepness), size) / np.sqrt(
                    shares.get(site.row, 1.0)
                )
                spare = 0.0 if site.row == 0 else max(tangent.margin, 0.0)
                need = doubt / max(bearable, spare / CLEAR, 1.2 * noise, 1e-300)
                found.append(Candidate(need, x[problem.inputs], site, spare < CLEAR * max(doubt, bearable)))
        return sorted(found, key=lambda candidate: -candidate.need)

    @staticmethod
    def _bearable(site: Site, tangent: Tangent, scales: Array, steepness: float, size: float) -> float:
        """The doubt in a margin that leaves both the objective and the index sure enough."""
        if site.row == 0:
            return (
                max(3 * COST_DOUBT * size, 1e-300)
                if site.u is None
                else min(3 * COST_DOUBT * size, INDEX_DOUBT * tangent.slope or np.inf)
            )
        by_cost = COST_DOUBT * size / max(steepness, 1e-300) * float(np.linalg.norm(tangent.by_design * scales))
        return (
            min(by_cost or np.inf, 3 * INDEX_DOUBT * tangent.slope or np.inf, 1e300) if site.u is not None else by_cost
        )

    def _steer_clear(self, x: Array) -> Array:
        """Near a point that failed, go halfway from it to the nearest run that worked, until that is no longer so."""
        for _ in range(4):
            gaps = self.kriging.distances(x[None], self.kriging.x)[0]
            if not len(self._failed) or self.kriging.distances(x[None], self._failed).min() > gaps.min() / 4:
                break
            x = (x + self.kriging.x[np.argmin(gaps)]) / 2
        return x

    def solve(self, solver: Solver, goal: Goal) -> Solution:
        limit, failures = 60 + 15 * len(self.problem.inputs), len(self._failed)
        centre, last, steady, paid = goal.start, goal.warm, 0, len(self.kriging.x)
        quiet = replace(goal, report=Goal.report)
        discrete = np.array([variable.discrete for variable in self._space.design])
        for _ in range(3 * limit):
            scales = self._space.scales(centre)[: len(centre)]
            reach = np.where(discrete, np.inf, self._radius * scales)
            lower, upper = np.maximum(goal.lower, centre - reach), np.minimum(goal.upper, centre + reach)
            lower = np.where(
                goal.lower > 0, np.maximum(lower, np.where(discrete, 0, centre / (1 + 2 * self._radius))), lower
            )
            solution = solver(self.problem, replace(quiet, start=centre, lower=lower, upper=upper, warm=last))
            goal.report(solution.design, solution.level, {})
            edge = ((solution.design <= lower + 1e-6 * scales) & (lower > goal.lower)) | (
                (solution.design >= upper - 1e-6 * scales) & (upper < goal.upper)
            )
            candidates = self._candidates(solution)
            needed = [c for c in candidates if c.need > 1]
            settled = last is not None and abs(solution.level - last.level) <= 2 * COST_DOUBT * cost_scale(
                solution.level, self._steepness(solution)
            )
            steady = steady + 1 if settled else 0
            centre, last = solution.design, solution
            if edge.any() and not needed:
                self._radius = min(2 * self._radius, 4.0)
                continue
            if not needed:
                needed = self._probes(solution, candidates, settled)
                if not needed:
                    return solution
            points = self._allowed(np.array([self._steer_clear(candidate.x) for candidate in needed]))
            if self._reuse_near(points):
                continue
            fresh = self.kriging.distances(points, np.vstack([self.kriging.x, self._failed])).min(axis=1) > 1e-7
            if len(self._failed) - failures > 8 or (not fresh.any() and len(self._failed) > failures):
                return replace(
                    solution, trouble="the model fails where the surrogate needs runs, near the design points"
                )
            if not fresh.any():
                return solution
            if len(self.kriging.x) - paid >= limit:
                break
            self.run(self._chosen(points[fresh]))
        return replace(
            solution, blocking=(), trouble=f"the surrogate had not settled after {len(self.kriging.x) - paid} runs"
        )

    def _steepness(self, solution: Solution) -> float:
        site = solution.points[0][0].site if 0 in solution.points else Site(0)
        tangent = self.problem.tangent(solution.design, site, by_design=True)
        return float(np.linalg.norm(tangent.by_design * self._space.scales(solution.design)[: len(solution.design)]))

    def _chosen(self, points: Array) -> Array:
        """The neediest points; a batch is filled with points around them, which sharpen the gradients."""
        around = directions(points.shape[1], 2 * self._batch)[self._rng.permutation(2 * self._batch)]
        extra = np.resize(points, around.shape) + 0.03 * around * self.kriging.warpings[0].scales
        seen = np.vstack([self.kriging.x, points])
        return np.vstack([points, np.clip(extra, seen.min(axis=0), seen.max(axis=0))])[: self._batch]

    def _probes(self, solution: Solution, candidates: list[Candidate], settled: bool) -> list[Candidate]:
        """The surrogate claims to be sure. It is believed once runs where it matters have left the answer alone."""
        leaning = [candidate for candidate in candidates if candidate.matters] or candidates
        return [] if settled else leaning[:1]


def cost_scale(level: float, steepness: float) -> float:
    """The size that errors of the objective are measured against: its value, unless an offset makes that misleading."""
    return float(np.clip(abs(level), 0.05 * steepness, 10 * steepness)) if steepness > 0 else abs(level)
