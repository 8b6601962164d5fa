"""Sequential approximate optimisation with moving asymptotes (Svanberg 1987), for many design variables.

The design travels by steps. Each solves the local surrogates within a trust region, tests the answer by a few true
runs, and if those bear it out measures the slopes there. When a step would gain next to nothing, the design settles: it
stays near the last centre, whose runs are then kept.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..solvers import Goal, Iterate, Solution, Solver, unreported
from .acquisition import acquire, uncertain_margins
from .local_learner import LocalLearner, Snapshot, Tried
from .move_limits import Centre
from .review import INDEX_TOLERANCE, Review, review
from .steps import Step

FIRST_RADIUS, LARGEST_RADIUS, SMALLEST_RADIUS = 1.0, 3.0, 0.005  # as shares of the scales
CAUTIOUS_RADIUS = FIRST_RADIUS / 3
SETTLED_RADIUS = 0.05  # half of the move after which a design is screened again
LEASH = 0.015  # of the scales, from a tested design. A flat valley would lead it away from its runs for no gain.
GAIN = 1e-3  # of the objective: a step that promises less is not worth a run for each variable,
GAIN_LATER = 5e-3  # and one that promises less than this is not worth another screen
TAKEN, FAIR, GOOD = 0.05, 0.3, 0.6  # the share of its promise that a step must keep: to be taken, and for the radius
MOST_STEPS, MOST_CHECKS = 60, 8  # several times what any example takes
MOST_REFUSALS = 8  # in a row, of discrete designs, whose steps cannot be made shorter
CONFIRMED = 0.01  # of an index, by which the runs at a settled design may miss their predictions
UNTESTED = 1e-3  # of the scales: a move that needs no new run
RUNS_AT_ONCE = 4  # at design points whose margins are not sure
SHORT = 0.15  # a step over which slopes should hold, if they were measured at the right design points
ROUGHLY = 5.0  # times less sure than at the end, a margin may be on the way
PATIENCE = 4  # centres in a row that are no better than an earlier one, after which the design is as good as settled
STALLED = "progress stalled, because the responses do not follow their slopes even over short steps"


class _Search:
    """`best` is the cheapest centre that was feasible, with its objective's margin."""

    def __init__(self, learner: LocalLearner, solver: Solver, goal: Goal, batch: int) -> None:
        self._learner, self._solver, self._goal, self._batch, self._last = learner, solver, goal, batch, goal.warm
        self._is_discrete = np.array([variable.discrete for variable in learner.problem.space.design])
        self._reported = learner.centre if goal.warm else None
        self.best: tuple[float, Snapshot] | None = None
        self.refusals, self._moves = 0, learner.moves
        self._more = 0  # anchors than usual
        self._merits: list[float] = []  # of the centres

    def solved(self, radius: float, is_settled: bool = False, leash: float = np.inf) -> Step:
        """Also within the `leash` of the design that was last tested. Targets are divided only once it has settled.

        Where that leaves a margin short, the sizes that help it most may grow farther, which is a safe way to err.
        """
        centre, tested = self._learner.centre, self._learner.tested
        lower, upper = centre.box(radius, is_settled)
        lower, upper = (np.clip(tested + side * leash * centre.scales, lower, upper) for side in (-1, 1))
        start = self._last.design if self._last and is_settled else centre.design
        step = self._solved_in(lower, upper, start, divides=is_settled and radius > 0)
        if step.solution.blocking and radius and (remedies := step.remedies() & ~self._is_discrete).any():
            wider = centre.box(max(radius, SHORT if is_settled else FIRST_RADIUS), is_settled)[1]
            if (wider > upper)[remedies].any():
                step = self._solved_in(lower, np.where(remedies, wider, upper), start, divides=is_settled)
        return step

    def _solved_in(self, lower: Array, upper: Array, start: Array, divides: bool) -> Step:
        lower, upper = np.maximum(lower, self._goal.lower), np.minimum(upper, self._goal.upper)
        goal = replace(self._goal, start=np.clip(start, lower, upper), lower=lower, upper=upper, report=unreported)
        self._last = self._solver(self._learner.problem, replace(goal, warm=self._last, once=not divides))
        return Step(review(self._learner, self._last, goal, None))

    def at_centre(self, trouble: str | None) -> Solution:
        return replace(self.solved(0.0, is_settled=True).solution, blocking=(), trouble=trouble)

    def start(self) -> bool:
        """False if the model fails there."""
        learner, goal = self._learner, self._goal
        learner.centre = Centre.at(learner.problem.space, goal.start)
        learner.radius = CAUTIOUS_RADIUS if goal.cautious else FIRST_RADIUS
        step = self.solved(0.0, is_settled=True)
        return self.move(step.solution.design, step, may_carry=True)

    def move(self, design: Array, step: Step, may_carry: bool) -> bool:
        """With the anchors that a step asks for. False if the model fails there."""
        if tried := self._learner.try_out(design, step.anchors(self._more)[0]):
            self._learner.move(design, tried, may_carry)
        return bool(tried)

    def measure_again(self, step: Step) -> None:
        """At the same centre, with more anchors."""
        self._more += 1
        self.move(self._learner.centre.design, step, may_carry=False)

    def make_sure(self, found: Review, need: float) -> bool:
        """Run a few of the design points whose margins are so much less sure than they need be. False if none is."""
        learner = self._learner
        unsure = [
            replace(p, x=learner.runnable(p.x, p.row)) for p in acquire(found, [uncertain_margins]) if p.need > need
        ]
        unsure = [p for p in unsure if learner.is_new(p.x, p.row)]
        chosen = unsure[:: -(-len(unsure) // max(RUNS_AT_ONCE, self._batch)) or 1]
        if chosen:
            learner.run(np.array([p.x for p in chosen]), [[p.row] for p in chosen])
        return bool(chosen)

    def note(self, step: Step, at_centre: Array) -> None:
        """The surrogates are exact at their centre, so it is the centres that are reported."""
        centre, margin = self._learner.centre, step.objective_margin(at_centre)
        is_safe = step.violation(at_centre) < INDEX_TOLERANCE
        if centre is not self._reported:
            self._merits.append(step.merit(at_centre))
            self._goal.report(Iterate(centre.design, margin, is_safe=is_safe))
        if step.violation(at_centre) < CONFIRMED and not (self.best and self.best[0] > margin):
            self.best = margin, self._learner.snapshot()
        self._reported = centre

    def is_worth_taking(self, step: Step, gain: float) -> bool:
        """Each anchor adds to a step's cost. The last centres must have gained too, unless none is feasible."""
        least = GAIN * self._learner.stars
        earlier, recent = self._merits[-2 * PATIENCE : -PATIENCE], self._merits[-PATIENCE:]
        goes_round = bool(earlier) and max(recent) < max(earlier) + 2 * least * step.size
        return gain > least and (bool(step.solution.blocking) or not goes_round)

    def changes_sizes(self, step: Step) -> bool:
        return bool((step.solution.design != self._learner.centre.design)[self._is_discrete].any())

    def _kept(self, step: Step, tried: Tried) -> float | None:
        """The share of its promise that a step keeps, as the surrogates now stand; None if it has none left."""
        at_centre, at_step = (step.changes_at(one) for one in (self._learner.centre.design, step.solution.design))
        found, before = at_step + step.changes_by(tried), step.merit(at_centre)
        mends = self.changes_sizes(step) and step.violation(found) < CONFIRMED <= step.violation(at_centre)
        if (promise := step.merit(at_step) - before) <= 0:
            return FAIR if mends else None
        return max((step.merit(found) - before) / promise, FAIR if mends else -np.inf)

    def take(self, step: Step) -> bool:
        """If true runs bear it out, or show that it mends a design of discrete sizes. The radius follows how well.

        A miss may lie in the uncertain inputs, which no shorter step would mend. The same anchors at the centre tell.
        """
        learner, design = self._learner, step.solution.design
        length, (anchors, witnesses) = min(learner.centre.distance(design), learner.radius), step.anchors(self._more)
        seen = learner.try_out(design, witnesses)
        kept = self._kept(step, seen) if seen else -np.inf
        if seen and (kept or 0.0) < FAIR and learner.run_at_centre(seen):
            kept = self._kept(step, seen)
            if kept is None:
                return False
        kept = -np.inf if kept is None else kept
        if kept > GOOD:
            learner.radius = min(max(learner.radius, 2 * length), LARGEST_RADIUS)
            self._more = max(self._more - 1, 0)
        elif kept < FAIR:
            learner.radius = length / 2 if kept > -1 else length / 4
            self._more += length < SHORT
            if seen and length < SHORT:
                learner.misled[step.culprit(step.changes_by(seen))] += 1
        if seen and kept > TAKEN and (tried := learner.try_out(design, anchors)):
            learner.move(design, tried, may_carry=True)
            learner.run_at_centre(seen)
            self.refusals = 0
            if length < 4 * SETTLED_RADIUS:
                self.make_sure(review(learner, step.solution, step.review.goal, None), ROUGHLY)
            return True
        self.refusals += 1
        if self.changes_sizes(step):  # no radius rules that design out, so the surrogates must
            learner.radius = max(learner.radius, SETTLED_RADIUS)
            learner.correct(learner.try_out(design, learner.anchors) or {})
        return False

    def settle(self) -> Solution | None:
        """None if the targets cannot be met near the centre, or the model fails there."""
        learner = self._learner
        leash = np.inf if learner.tested is learner.centre.design else LEASH
        for _ in range(MOST_CHECKS):
            step = self.solved(SETTLED_RADIUS, True, leash)
            if step.solution.blocking and np.isfinite(leash):
                step = self.solved(SETTLED_RADIUS, True)
            design, is_sure = step.solution.design, True
            if step.solution.blocking:
                return None
            if (np.abs(design - learner.tested) > UNTESTED * learner.centre.scales).any():
                if not (tried := learner.try_out(design, learner.anchors)):
                    return None
                is_sure = step.error(step.changes_by(tried)) <= CONFIRMED
                learner.correct(tried)
                if learner.moves > self._moves:  # so none of its runs is of a screen
                    learner.rebase(design, tried)
                    is_sure &= step.error(step.changes_at(design)) <= CONFIRMED
                leash = LEASH if is_sure else np.abs((design - learner.tested) / learner.centre.scales).max() / 3
                learner.tested = design
            if not self.make_sure(step.review, 1.0) and is_sure:
                break
        return step.solution

    def give_up(self, trouble: str | None) -> Solution:
        """Near this centre, or at the best that was feasible. Without `trouble` that is the answer, if there is one."""
        settled = self.settle()
        if settled and not (self.best and self.best[0] > settled.objective_margin):
            return replace(settled, trouble=trouble or settled.trouble)
        if self.best:
            self._learner.restore(self.best[1])
        settled = self.settle() if self.best and not trouble else None
        return settled or self.at_centre(trouble or STALLED)


def approximate(learner: LocalLearner, solver: Solver, goal: Goal, batch: int) -> Solution:
    search = _Search(learner, solver, goal, batch)
    if not (goal.warm and learner.anchors) and not search.start():
        return search.at_centre("the model fails at the start")
    settled = search.settle() if goal.warm else None
    if must_move := bool(goal.warm and not settled):
        learner.radius = max(learner.radius, 2 * SETTLED_RADIUS)
    remeasured = None
    for _ in range(MOST_STEPS):
        step = search.solved(learner.radius)
        if not step.review.objective or not np.isfinite(step.solution.objective_margin):
            return step.solution
        later = max(GAIN_LATER, 2 * GAIN * learner.stars)
        if settled and step.solution.objective_margin - settled.objective_margin <= later * step.size:
            break
        at_centre = step.changes_at(learner.centre.design)
        search.note(step, at_centre)
        gain = (step.merit(0.0) - step.merit(at_centre)) / step.size
        is_blocked = bool(step.solution.blocking)
        is_short = learner.radius < SMALLEST_RADIUS
        if search.refusals >= MOST_REFUSALS and search.changes_sizes(step):
            return search.give_up(None)
        if gain < -GAIN and step.solution.trouble and not is_short:  # the solver has lost its way on the surrogates
            learner.radius = min(learner.radius, learner.centre.distance(step.solution.design)) / 2
            continue
        saving = (step.objective_margin(0.0) - step.objective_margin(at_centre)) / step.size
        if is_short and (saving > 2 * GAIN or gain < -GAIN or must_move):
            return search.give_up(STALLED)
        if (not is_short and search.is_worth_taking(step, gain)) or (must_move and not is_blocked):
            must_move &= not search.take(step)
            settled = None
        elif learner.is_carried:
            if not search.move(step.solution.design, step, may_carry=False):
                return search.give_up("the model fails just beyond this design, so the search cannot go on")
        elif is_blocked and learner.centre is not remeasured:  # perhaps only for want of slopes at the right anchors
            search.measure_again(step)
            remeasured = learner.centre
        elif is_blocked and (must_move or learner.radius >= FIRST_RADIUS):
            return search.give_up(STALLED) if search.best else step.solution
        elif settled:
            break
        elif not (settled := search.settle()):
            must_move, learner.radius = True, max(learner.radius, FIRST_RADIUS if is_blocked else 2 * SETTLED_RADIUS)
    else:
        return search.give_up(f"the design had not settled after {MOST_STEPS} steps")
    goal.report(Iterate(settled.design, settled.objective_margin, is_safe=not settled.trouble))
    return settled
