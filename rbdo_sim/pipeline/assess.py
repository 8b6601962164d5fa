"""`verify`: measure one given design on the true model."""

from ..arrays import Array
from ..errors import StudyError
from ..probability.normal import beta_of
from ..problem import Problem
from ..progress import Progress
from ..reliability.form import direct_search
from ..reliability.inverse import DesignPoint, inverse_search
from ..result import Result
from ..study import Options
from ..study.definition import OBJECTIVE, Definition
from ..verification.correction import Correction, aim_for
from ..verification.planes import Planes
from ..verification.verifier import Verifier
from .judgement import announce, conclude, record_points, record_surrogate
from .session import Session, conduct


def design_points(problem: Problem, design: Array, verifier: Verifier) -> dict[int, list[DesignPoint]]:
    """For each row and focal element. One far beyond its target is not followed to the end."""
    focal, points = problem.space.focal, {}
    boxes = list(zip(focal.lower, focal.upper)) if problem.space.intervals else [None]
    for subject in verifier.subjects:
        beta = beta_of(subject.target)
        for row in subject.rows:
            if row == 0:
                points[row] = [inverse_search(problem, design, row, beta, box=box) for box in boxes]
            else:
                points[row] = [
                    direct_search(problem, design, row, reach=(-3, max(beta, 0) + 1.5), box=box, tolerance=0.03)
                    for box in boxes
                ]
    return points


def _level(verifier: Verifier, design: Array, seed: int) -> float:
    """For an objective with `pf`: the level that it can be expected to verify at."""
    for surrogate in (
        (group.surrogate for group in verifier.groups(design, 0.0)) if OBJECTIVE in verifier.precisions else ()
    ):
        for subject in (subject for subject in surrogate.subjects if subject.name == OBJECTIVE):
            aims = {OBJECTIVE: aim_for(subject.target, verifier.precisions[OBJECTIVE])}
            return Correction(aims, verifier.precisions, seed).gauge(surrogate, subject).level or 0.0
    return 0.0


def _verify(session: Session, design: Array) -> None:
    definition, options = session.definition, session.options
    session.ledger.fix_design()
    verifier = Verifier(session.problem, session.evaluator, None, options)
    if not announce(session, verifier, {}):
        return
    means_ran = session.run_at_means(design) is not None
    guided = options.sampling != "mcs" or OBJECTIVE in definition.targets or bool(definition.space.intervals)
    if guided and verifier.paid:
        session.start_surrogate(design, fixed=True)
        verifier = Verifier(session.problem, session.evaluator, session.learner, options)
        if verifier.needs_planes:
            verifier.planes = Planes(session.problem, design, design_points(session.problem, design, verifier))
        verifier.explore(design)
        verifier.sharpen(design, _level(verifier, design, options.seed))
    level = _level(verifier, design, options.seed)
    if OBJECTIVE in definition.targets:
        session.record(objective=definition.objective_of(level))
    if verifier.planes:
        record_points(session, session.problem, design, verifier.planes.points)
    elif session.learner or (definition.cheap and not options.max_calls):
        problem = session.learner.problem if session.learner else session.problem
        record_points(session, problem, design, design_points(problem, design, verifier))
    session.record(checks=verifier.measure(design, level), converged=True)
    record_surrogate(session)
    conclude(session, None, means_ran)


def verify(definition: Definition, options: Options, progress: Progress, design: Array) -> Result:
    if not definition.targets:
        raise StudyError("There is nothing to verify: give a limit state or a system a target.")
    return conduct(definition, options, progress, "verify", design, lambda session: _verify(session, design))
