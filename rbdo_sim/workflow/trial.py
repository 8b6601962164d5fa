"""`check`: try the model at and around the start, before a study spends days on it."""

import numpy as np

from ..arrays import Array
from ..evaluation.differences import STEP_SIMULATED, rounding_of
from ..pipeline.session import Session, conduct
from ..problem import Site
from ..progress import Progress
from ..result import Result
from ..study import Options
from ..study.definition import Definition
from ..verification.verifier import Verifier

STEP = 0.05  # of an input's scale
NOISE_POINTS = 4  # with the start they give third differences, which a smooth response has next to none of


def _steps(session: Session, design: Array) -> tuple[Array, Array, Array]:
    """The start, a step for each input that stays within its bounds, and which inputs can take any value."""
    space, inputs = session.definition.space, session.problem.inputs
    x, steps, smooth = space.means(design), STEP * space.scales(design), np.ones(len(space.names), bool)
    for i, variable in enumerate(space.design):
        steps[i] *= -1 if x[i] + steps[i] > variable.upper else 1
        if variable.discrete or variable.lower == variable.upper:
            steps[i] = max((value - x[i] for value in variable.neighbours(x[i])), key=abs) if variable.discrete else 0
            smooth[i] = False
    return x[inputs], steps[inputs], smooth[inputs]


def _try(session: Session, design: Array) -> None:
    definition, evaluator = session.definition, session.evaluator
    session.stage("Trying the model")
    session.record(checks={})
    x, steps, smooth = _steps(session, design)
    start = evaluator.runs(x[None])[0]
    lines = evaluator.lines(start)
    session.run_at_means(design)
    stepped = evaluator.runs(x + np.diag(steps))
    tiny = STEP_SIMULATED / STEP * steps * smooth
    line = [start, *evaluator.runs(x + np.outer(np.arange(1, NOISE_POINTS + 1), tiny))]
    responses, effects = {}, {}
    for name, value in start.responses.items():
        along = np.array([run.responses.get(name, np.nan) for run in line])
        noise = float(np.sqrt(np.mean(np.diff(along, 3) ** 2) / 20))
        last_digit = (
            0.0
            if definition.spec.model.formulas
            else rounding_of(np.array([[run.responses.get(name, np.nan)] for run in [*line, *stepped]]))[0]
        )
        digits = round(1 - np.log10(last_digit)) if last_digit else None
        responses[name] = {"value": value, "read_from": lines.get(name), "noise": noise, "digits": digits}
        change = max((abs(run.responses.get(name, value) - value) for run in stepped), default=0)
        if name in definition.responses and noise > 0.02 * change > 0:
            session.warn(
                f"{name} is noisy: about {noise:.2g}, where a step changes it by {change:.2g}. Keep the surrogate on."
            )
    for i, (name, run) in enumerate(zip(definition.model.inputs, stepped)):
        effects[name] = {
            key: run.responses[key] - value for key, value in start.responses.items() if key in run.responses
        }
        nudged = x + np.eye(len(x))[i] * tiny[i]
        if run.error:
            session.warn(f"The model fails a step of {steps[i]:.3g} in {name} away from the start.")
        elif steps[i] and start.key in (run.key, smooth[i] and evaluator.job(nudged).key):
            lost = abs(steps[i] if run.key == start.key else tiny[i])
            session.warn(f"A format rounds away a step of {lost:.3g} in {name}. Print it with more digits.")
        elif steps[i] and not any(effects[name].values()):
            session.warn(f"{name} changes nothing: a step of {steps[i]:.3g} left every response as it was.")
    spec, used = (
        definition.spec,
        {*definition.model.inputs, *(n for q in definition.quantities for n in q.margin.names)},
    )
    for name in (name for name in [*spec.design, *spec.random, *spec.epistemic] if name not in used):
        session.warn(f"{name} changes nothing: neither the model nor any expression uses it.")
    rows = [row for row, quantity in enumerate(definition.quantities) if row and quantity.random]
    margins = dict(
        zip(
            (definition.quantities[row].name for row in rows),
            session.problem.margins(design, [Site(row) for row in rows]),
        )
    )
    session.detail(responses=responses, effects=effects, margins_at_means=margins, estimate=_cost(session))
    session.record(status="checked", converged=True)


def _cost(session: Session) -> dict[str, float | None]:
    """Rough figures, from the benchmarks' counts for each input, with every check taken to be active."""
    definition, options = session.definition, session.options
    inputs, checks = len(definition.model.inputs), len(definition.targets)
    kriging = options.surrogate == "kriging" or (options.surrogate == "auto" and not definition.cheap)
    optimization = (5 * inputs + 15 + 3 * checks if kriging else 12 * (inputs + 1) * max(checks, 1)) * bool(
        definition.spec.objective
    )
    verification = Verifier(session.problem, session.evaluator, None, options).expected_cost({})
    durations = session.evaluator.durations()
    seconds = float(np.median(durations)) if durations and not definition.cheap else None
    total = seconds and seconds * (optimization + verification) / options.jobs
    return {
        "optimization_calls": optimization,
        "verification_calls": verification,
        "seconds_per_run": seconds,
        "seconds": total,
    }


def check(definition: Definition, options: Options, progress: Progress, design: Array) -> Result:
    return conduct(definition, options, progress, "check", design, lambda session: _try(session, design))
