"""`run`: optimise, correct, verify; and if the check fails, learn from it and go round again."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import StudyError
from ..probability.normal import beta_of, pf_of
from ..progress import Event, Progress
from ..refinement import refine
from ..result import Check, Result
from ..solvers import Goal, Solution, choose_method, solver_for
from ..study import Options
from ..study.definition import OBJECTIVE, Definition
from ..verification.correction import Correction, Gauged, aim_for
from ..verification.intervals import unmeasured
from ..verification.planes import Planes
from ..verification.verifier import Verifier
from .judgement import announce, conclude, due_to_failed_runs, record_points, record_surrogate
from .plane import design_plane
from .session import Session, conduct

ROUNDS = 4  # of verification
CORRECTIONS = 10  # solves in one round
REPAIRS = 6  # true runs at the means, to make the deterministic constraints hold


class _Run:
    def __init__(self, session: Session, method: str, start: Array) -> None:
        self._session, self._options, definition = session, session.options, session.definition
        self._solver = solver_for(definition, method)
        session.record(method=method)
        session.stage("Optimising")
        session.start_surrogate(start, fixed=False)
        self._verifier = Verifier(session.problem, session.evaluator, session.learner, self._options)
        precisions, targets = self._verifier.precisions, definition.targets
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
        self._gauged: dict[str, Gauged] = {}
        self._solution = self._solve(self._goal)

    def _report(self, design: Array, level: float, notes: dict[str, Any]) -> None:
        session, definition = self._session, self._session.definition
        calls, objective = session.ledger.calls(), definition.objective_of(level)
        step = {
            "phase": self._phase,
            "design": definition.named(design),
            "objective": objective,
            "calls": calls.optimization + calls.verification,
        }
        session.record(design=step["design"], history=[*session.result.history, step | notes])
        session.progress(Event("step", data=step))

    def _solve(self, goal: Goal) -> Solution:
        session = self._session
        self._goal, self._gauged = goal, {}
        learner = session.learner
        solution = (
            refine(learner, self._solver, goal, self._options.batch) if learner else self._solver(session.problem, goal)
        )
        session.record(design=session.definition.named(solution.design), converged=solution.trouble is None)
        session.detail(working_targets={name: pf_of(beta) for name, beta in goal.betas.items()}, **solution.details)
        record_points(session, learner.problem if learner else session.problem, solution.design, solution.points)
        self._verifier.planes = None
        return solution

    def _solve_again(self, **changes: Any) -> None:
        self._solution = self._solve(replace(self._goal, start=self._solution.design, warm=self._solution, **changes))

    @property
    def _level(self) -> float:
        """The objective's level that is claimed, and so verified."""
        level = self._gauged.get(OBJECTIVE, Gauged(0)).level
        return self._solution.level if level is None else level

    def _lay_planes(self) -> None:
        if self._verifier.needs_planes and not self._verifier.planes:
            self._verifier.planes = Planes(self._session.problem, self._solution.design, self._solution.points)

    def _gauge(self) -> dict[str, Gauged]:
        if not self._gauged:
            self._lay_planes()
            guides = [group.guide for group in self._verifier.groups(self._solution.design, 0.0)]
            self._gauged = {s.name: self._correction.gauge(guide, s) for guide in guides for s in guide.subjects}
        return self._gauged

    def _calibrate(self) -> None:
        """Solve until the sampled probabilities sit at their aims, on a guide that costs no run."""
        targets = self._session.definition.targets
        for _ in range(CORRECTIONS):
            solution, working = self._solution, dict(self._goal.betas)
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
                np.array_equal(self._solution.design, solution.design)
                and not solution.blocking
                and not self._solution.trouble
            ):
                self._gauged = gauged
                if all(found.pf <= self._correction.aims[name] for name, found in gauged.items()):
                    return

    def _survey(self, explore: bool) -> None:
        self._lay_planes()
        if explore:
            self._verifier.explore(self._solution.design)
        self._verifier.sharpen(self._solution.design, self._level)

    def _correct(self, first: bool) -> None:
        session = self._session
        self._phase = "correct"
        session.stage("Correcting the targets")
        session.model.free = (
            session.evaluator.parallel
        )  # beside the samples, a wider search for design points is nothing
        for turn in range(3 if session.learner and self._verifier.paid else 0):
            if self._solution.trouble:
                break
            runs = len(session.learner.kriging.x) if session.learner else 0
            if OBJECTIVE in self._correction.aims:
                self._gauge()
            self._survey(explore=first and turn == 0)
            if turn and session.learner and len(session.learner.kriging.x) == runs:
                return
            self._correction.forget()
            self._solve_again()
            self._calibrate()
        self._calibrate()

    def _settle_constraints(self) -> bool:
        """The run at the final means. Where it breaks a constraint, keep that much more in reserve and solve again."""
        session = self._session
        for repair in range(REPAIRS + 1):
            session.ledger.fix_design()
            broken = session.run_at_means(self._solution.design)
            if (
                not broken
                or self._solution.trouble
                or repair == REPAIRS
                or not np.isfinite(list(broken.values())).all()
            ):
                break
            session.ledger.reopen_design()
            if session.learner:
                session.learner.run(session.problem.space.means(self._solution.design)[None, session.problem.inputs])
            # A surrogate that has just learnt this run may do without a reserve, which an equality has no room for.
            kept, misses = self._goal.reserves, {} if session.learner and repair < 2 else broken
            self._solve_again(
                reserves={**kept, **{row: 2 * kept.get(row, 0) + 1.5 * miss for row, miss in misses.items()}}
            )
            if self._solution.blocking and misses:
                self._solve_again(reserves=kept)
            if self._options.correct:
                self._calibrate()
        return broken is not None

    def _learn(self, checks: dict[str, Check]) -> None:
        """Where the guide still understates what was measured, the aim is lowered by as much."""
        self._session.ledger.reopen_design()
        level = self._level
        self._verifier.learn()
        self._correction.forget()
        for group in self._verifier.groups(self._solution.design, level):
            for subject in group.guide.subjects:
                check = checks[subject.name]
                if check.verdict != "met" and check.pf:
                    guessed = self._correction.gauge(group.guide, subject, as_level=False).pf
                    self._correction.aims[subject.name] *= float(np.clip(guessed / check.pf, 0.02, 0.98))
        self._gauged = {}

    def finish(self) -> None:
        session, correct = self._session, self._options.correct
        for round_ in range(ROUNDS if correct else 1):
            if correct:
                self._correct(first=round_ == 0)
            solution = self._solution
            guesses = {name: pf_of(index) for name, index in solution.indices.items()} | {
                n: g.pf for n, g in self._gauged.items()
            }
            sound = np.isfinite(solution.level) and all(
                p.tangent.finite for some in solution.points.values() for p in some
            )
            worth_sampling = sound and not (solution.blocking and self._verifier.paid)
            if worth_sampling and not announce(session, self._verifier, guesses):
                return record_surrogate(session)
            means_ran = self._settle_constraints()
            if OBJECTIVE in session.definition.targets:
                session.record(objective=session.definition.objective_of(self._level))
            if not worth_sampling:
                break
            if not correct or not session.learner:
                self._survey(explore=self._options.sampling != "mcs")
            again = correct and round_ + 1 < ROUNDS and not self._solution.trouble
            session.record(checks=(checks := self._verifier.measure(self._solution.design, self._level, round_, again)))
            session.detail(rounds=round_ + 1)
            mendable = [c for c in checks.values() if c.verdict != "met" and c.samples and not due_to_failed_runs(c)]
            if not (again and mendable) or session.ledger.spent:
                break
            # What was measured belongs to a design that is now given up.
            session.record(
                checks={name: unmeasured(target) for name, target in session.definition.targets.items()},
                objective=None,
                constraints={},
                responses={},
            )
            self._learn(checks)
        record_surrogate(session)
        conclude(
            session, self._solution.trouble and f"the solver did not converge: {self._solution.trouble}", means_ran
        )
        if blocking := list(self._solution.blocking):
            session.record(
                status="infeasible",
                blocking=blocking,
                reason=f"no feasible design was found: {', '.join(blocking)} cannot be met within the bounds",
            )
        if self._options.out:
            session.detail(**design_plane(session, self._solution))


def run(definition: Definition, options: Options, progress: Progress) -> Result:
    if not definition.spec.objective or not definition.space.design:
        raise StudyError(
            "run needs [design] variables and an [objective]. To assess a given design, use verify or analyze."
        )
    method = choose_method(
        definition, "pma" if options.alpha is not None and options.method == "auto" else options.method
    )
    if options.alpha is not None and method != "pma":
        raise StudyError(f"alpha goes with the method pma, not {method}.")
    start = definition.design_from(options.start, "start")
    return conduct(definition, options, progress, "run", start, lambda session: _Run(session, method, start).finish())
