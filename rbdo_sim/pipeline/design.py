"""`run`: optimise, correct, verify; and if the check fails, learn from it and go round again."""

from ..arrays import Array
from ..errors import StudyError
from ..progress import Progress
from ..result import Result
from ..solvers import choose_method
from ..study import Options
from ..study.definition import OBJECTIVE, Definition
from ..verification.intervals import unmeasured
from .judgement import announce, conclude, due_to_failed_runs, record_surrogate
from .plane import design_plane
from .search import Search
from .session import Session, conduct

ROUNDS = 4  # of verification


def _design(session: Session, method: str, start: Array) -> None:
    definition, options = session.definition, session.options
    search = Search(session, method, start)
    for round_ in range(ROUNDS):
        if options.correct:
            search.correct(first=round_ == 0)
        if search.worth_sampling and not announce(session, search.verifier, search.guesses):
            return record_surrogate(session)
        means_ran = search.settle_constraints()
        if OBJECTIVE in definition.targets:
            session.record(objective=definition.objective_of(search.level))
        if not search.worth_sampling:
            break
        if not options.correct or not session.learner:  # else correction has surveyed already
            search.survey(explore=options.sampling != "mcs")
        again = options.correct and round_ + 1 < ROUNDS and not search.solution.trouble
        checks = search.verifier.measure(search.solution.design, search.level, round_, again)
        session.record(checks=checks)
        session.detail(rounds=round_ + 1)
        mendable = any(c.verdict != "met" and c.samples and not due_to_failed_runs(c) for c in checks.values())
        if not (again and mendable) or session.ledger.spent:
            break
        # What was measured belongs to a design that is now given up.
        blank = {name: unmeasured(target) for name, target in definition.targets.items()}
        session.record(checks=blank, objective=None, constraints={}, responses={})
        search.learn(checks)
    solution = search.solution
    record_surrogate(session)
    conclude(session, solution.trouble and f"the solver did not converge: {solution.trouble}", means_ran)
    if solution.blocking:
        reason = f"no feasible design was found: {', '.join(solution.blocking)} cannot be met within the bounds"
        session.record(status="infeasible", blocking=list(solution.blocking), reason=reason)
    if options.out:
        try:
            session.detail(**design_plane(session, solution))
        except Exception as error:  # it is only a drawing, and must not cost the result
            session.warn(f"The design plane could not be drawn: {type(error).__name__}: {error}")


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
    return conduct(definition, options, progress, "run", start, lambda session: _design(session, method, start))
