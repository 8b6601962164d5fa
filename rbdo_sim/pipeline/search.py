"""The design as it moves: solved, corrected, repaired, and taught by checks that it failed."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..learning import refine
from ..probability.normal import beta_of, pf_of
from ..progress import Event
from ..result import Check
from ..solvers import Goal, Solution, solver_for
from ..study.definition import OBJECTIVE
from ..verification.correction import Correction, SampledEstimate, aim_for
from ..verification.planes import Planes
from ..verification.verifier import Verifier
from .judgement import record_points
from .session import Session

CORRECTIONS = 10  # solves in one round
REPAIRS = 6  # true runs at the means, to make the deterministic constraints hold


class Search:
    """Making one solves for the first time."""

    def __init__(self, session: Session, method: str, start: Array) -> None:
        self._session, self._options, definition = session, session.options, session.definition
        self._solver = solver_for(definition, method)
        session.record(method=method)
        session.stage("Optimising")
        session.start_surrogate(start, fixed=False)
        self.verifier = Verifier(session.problem, session.evaluator, session.learner, self._options)
        precisions, targets = self.verifier.precisions, definition.targets
        aims = (
            {name: aim_for(target, precisions[name]) for name, target in targets.items()}
            if self._options.correct
            else targets
        )
        self._correction = Correction(aims, precisions, self._options.seed)
        betas = {name: beta_of(aim) for name, aim in aims.items()}
        self._goal = Goal(
            betas, start, definition.space.lower, definition.space.upper, alpha=self._options.alpha, report=self._report
        )
        self._phase = "optimise"
        self.gauged: dict[str, SampledEstimate] = {}
        self.solution = self._solve(self._goal)

    def _report(self, design: Array, level: float, notes: dict[str, Any]) -> None:
        session, definition = self._session, self._session.definition
        calls, objective = session.ledger.calls(), definition.objective_of(level)
        step = {
            "phase": self._phase,
            "design": definition.named(design),
            "objective": objective,
            "calls": calls.optimization + calls.verification,
        }
        self._record_objective(level)
        session.record(design=step["design"], history=[*session.result.history, step | notes])
        session.progress(Event("step", data=step))

    def _record_objective(self, level: float) -> None:
        """For a study that stops early. One that needs the model is known only from the run at the final means."""
        session = self._session
        exact = not (session.problem.uses[0] or session.definition.quantities[0].random) and np.isfinite(level)
        session.record(objective=session.definition.objective_of(level) if exact else None)

    def _solve(self, goal: Goal) -> Solution:
        session = self._session
        self._goal, self.gauged = goal, {}
        learner = session.learner
        solution = (
            refine(learner, self._solver, goal, self._options.batch) if learner else self._solver(session.problem, goal)
        )
        session.record(design=session.definition.named(solution.design), converged=solution.trouble is None)
        self._record_objective(solution.level)
        session.detail(working_targets={name: pf_of(beta) for name, beta in goal.betas.items()}, **solution.details)
        record_points(session, learner.problem if learner else session.problem, solution.design, solution.points)
        self.verifier.planes = None
        return solution

    def _solve_again(self, **changes: Any) -> None:
        self.solution = self._solve(replace(self._goal, start=self.solution.design, warm=self.solution, **changes))

    @property
    def level(self) -> float:
        """The objective's level that is claimed, and so verified."""
        level = self.gauged.get(OBJECTIVE, SampledEstimate(0)).level
        return self.solution.level if level is None else level

    def _lay_planes(self) -> None:
        if self.verifier.needs_planes and not self.verifier.planes:
            self.verifier.planes = Planes(self._session.problem, self.solution.design, self.solution.points)

    def _gauge(self) -> dict[str, SampledEstimate]:
        if not self.gauged:
            self._lay_planes()
            surrogates = [group.surrogate for group in self.verifier.groups(self.solution.design, 0.0)]
            self.gauged = {
                s.name: self._correction.gauge(surrogate, s) for surrogate in surrogates for s in surrogate.subjects
            }
        return self.gauged

    def _calibrate(self) -> None:
        """Solve until the sampled probabilities sit at their aims, on a surrogate that costs no run."""
        targets = self._session.definition.targets
        for _ in range(CORRECTIONS):
            solution, working = self.solution, dict(self._goal.betas)
            if solution.trouble and not solution.blocking:
                return
            betas = self._correction.next_betas(working, solution, gauged := self._gauge())
            if solution.blocking:  # the closest design may yet meet the real targets, if not the aims
                if any(name not in gauged or gauged[name].pf >= targets[name] for name in solution.blocking):
                    return
                for name in solution.blocking:
                    betas[name] = min(betas[name], solution.indices[name] - 0.002)
                    self._correction.aims[name] = max(self._correction.aims[name], gauged[name].pf * 1.002)
            if betas == working:
                return
            self._solve_again(betas=betas)
            if (
                np.array_equal(self.solution.design, solution.design)
                and not solution.blocking
                and not self.solution.trouble
            ):
                self.gauged = gauged
                if all(found.pf <= self._correction.aims[name] for name, found in gauged.items()):
                    return

    def survey(self, explore: bool) -> None:
        self._lay_planes()
        if explore:
            self.verifier.explore(self.solution.design)
        self.verifier.sharpen(self.solution.design, self.level)

    def correct(self, first: bool) -> None:
        session = self._session
        self._phase = "correct"
        session.stage("Correcting the targets")
        # Beside the samples, a wider search for design points is nothing.
        session.model.free = session.evaluator.parallel
        for turn in range(3 if session.learner and self.verifier.paid else 0):
            if self.solution.trouble:
                break
            runs = len(session.learner.kriging.x) if session.learner else 0
            if OBJECTIVE in self._correction.aims:
                self._gauge()
            self.survey(explore=first and turn == 0)
            if turn and session.learner and len(session.learner.kriging.x) == runs:
                return
            self._correction.forget()
            self._solve_again()
            self._calibrate()
        self._calibrate()

    def settle_constraints(self) -> bool:
        """The run at the final means. Where it breaks a constraint, keep that much more in reserve and solve again."""
        session = self._session
        for repair in range(REPAIRS + 1):
            session.ledger.fix_design()
            broken = session.run_at_means(self.solution.design)
            if not broken or self.solution.trouble or repair == REPAIRS or not np.isfinite(list(broken.values())).all():
                break
            session.ledger.reopen_design()
            if session.learner:
                session.learner.run(session.problem.space.means(self.solution.design)[None, session.problem.inputs])
            # A surrogate that has just learnt this run may do without a reserve, which an equality has no room for.
            kept, misses = self._goal.reserves, {} if session.learner and repair < 2 else broken
            self._solve_again(
                reserves={**kept, **{row: 2 * kept.get(row, 0) + 1.5 * miss for row, miss in misses.items()}}
            )
            if self.solution.blocking and misses:
                self._solve_again(reserves=kept)
            if self._options.correct:
                self._calibrate()
        return broken is not None

    def learn(self, checks: dict[str, Check]) -> None:
        """Where the surrogate still understates what was measured, the aim is lowered by as much."""
        self._session.ledger.reopen_design()
        level = self.level
        self.verifier.learn()
        self._correction.forget()
        for group in self.verifier.groups(self.solution.design, level):
            for subject in group.surrogate.subjects:
                check = checks[subject.name]
                if check.verdict != "met" and check.pf:
                    guessed = self._correction.gauge(group.surrogate, subject, as_level=False).pf
                    self._correction.aims[subject.name] *= float(np.clip(guessed / check.pf, 0.02, 0.98))
        self.gauged = {}

    @property
    def guesses(self) -> dict[str, float]:
        """Each check's probability, as well as it is known without true samples."""
        first_order = {name: pf_of(index) for name, index in self.solution.indices.items()}
        return first_order | {name: found.pf for name, found in self.gauged.items()}

    @property
    def worth_sampling(self) -> bool:
        """Not if the model fails at its design points, nor if it is infeasible and samples are dear."""
        points = [point for some in self.solution.points.values() for point in some]
        sound = np.isfinite(self.solution.level) and all(point.tangent.finite for point in points)
        return bool(sound) and not (self.solution.blocking and self.verifier.paid)
