"""The calls and the rounds that a study is expected to take, if its model is smooth and the screen finds no lead."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node
from ..problem import FailureEvent, rows_of
from ..reliability.inverse import Points
from ..screening import scans, sphere
from ..verification import plain, residuals, stratified
from ..verification.calibration import aim_for
from ..verification.intervals import RISK, Look
from ..verification.moments import BATCH, BATCHES, FEWEST_RUNS
from ..verification.noise import USUAL_RUNS, Noisiness
from .clock import Plan, Work
from .context import Context
from .sampled import MOST_IN_NOISE

# Calls for each input of a model, from the benchmarks' counts: with a surrogate, and for each limit state without one.
FIRST_FIT, SOLVING, SHARPENING = 1.0, 1.5, 0.5
OPTIMISING_DIRECTLY, DESIGN_POINT = 12, 3
CENTRES, SCATTER_STARS = 10, 3  # of a local surrogate, and how often it measures the slopes by the uncertain inputs
IMPERFECT = 1.15  # times the samples that a perfect surrogate would need
ACTIVE = 0.6  # of the checks after the first that could be at their targets, the share that is
# Rounds, from the benchmarks too. Those that adapt to single runs fall with about the root of --batch.
FIXED_ROUNDS, SAMPLING_ROUNDS, ADAPTIVE_ROUNDS = 4, 4, 10

Noises = Mapping[FailureEvent, Noisiness]  # of the checks whose noise has been measured


def _paid_nodes(context: Context, rows: Sequence[int]) -> list[Node]:
    return [node for node in context.problem.nodes_of(rows) if context.ledger.charges(node.model)]


def _star(context: Context, node: Node, inputs: int) -> int:
    """The runs that give the slopes by so many inputs."""
    return 1 if context.network.ports[node.model].gives_gradients else max(inputs, 0) + 1


def _optimisation_calls(context: Context) -> float:
    problem, calls = context.problem, 0.0
    for node in _paid_nodes(context, range(len(problem.rows))) if context.definition.spec.objective else ():
        rows = {row for row in rows_of(context.measures.events) if node in problem.nodes_of([row])}
        if context.surrogate_name == "local":
            moving = problem.design_count(node)
            calls += CENTRES * _star(context, node, moving)
            calls += SCATTER_STARS * _star(context, node, len(node.inputs) - moving)
        elif context.surrogate_name == "none":
            calls += OPTIMISING_DIRECTLY * max(len(rows), 1) * _star(context, node, len(node.inputs))
        else:
            calls += MOST_IN_NOISE if node.model.spec.seed else (FIRST_FIT + SOLVING) * (len(node.inputs) + 1)
    return calls


def _screening_calls(context: Context) -> float:
    """Of the models that have yet to be screened. Where nothing is optimised, their guides must be made first."""
    verifier, problem, calls = context.verifier, context.problem, 0.0
    corners = context.screen.expected_runs() if context.options.sampling != "mcs" else {}
    is_unguided = context.command == "verify" or not context.definition.spec.objective
    for members in (members for members in verifier.by_models(verifier.paid) if members[0] in corners):
        rows, each = rows_of(members), SHARPENING + FIRST_FIT * is_unguided
        if context.surrogate_name == "none":
            each = DESIGN_POINT * len(rows) * is_unguided
        uncertain = int(problem.depends[rows][:, problem.space.uncertain].any(axis=0).sum())
        inputs = [min(uncertain, len(node.inputs)) for node in _paid_nodes(context, rows)]
        intervals = int(problem.depends[rows][:, problem.space.interval_columns].any(axis=0).sum())
        calls += scans.expected_runs(intervals) * (context.surrogate_name != "none") * len(inputs)
        calls += corners[members[0]] * verifier.calls_per_sample(members[0])
        calls += sum(sphere.most_runs(count) + each * (count + 1) for count in inputs)
    return calls


def _likely(context: Context, known: Mapping[str, float], active: int | None) -> dict[FailureEvent, float]:
    """A check with no estimate is taken to be at its aim; of the paid ones, only so many `active` ones are."""
    verifier = context.verifier
    slack = [event for event in verifier.paid if event.name not in known][active:] if active else []
    aims = {event: aim_for(event.target, verifier.precisions[event.name]) for event in context.measures.events}
    return {event: 0.0 if event in slack else known.get(event.name, aim) for event, aim in aims.items()}


def _direction(context: Context, event: FailureEvent, points: Points) -> Array:
    """Of its design point, if it has just one; otherwise zero."""
    own = [point.u for row in event.rows for point in points.get(row, ())]
    is_single = len(own) == 1 and np.linalg.norm(own[0]) > 0
    return own[0] / np.linalg.norm(own[0]) if is_single else np.zeros(context.problem.space.dimension)


def _samples(
    context: Context,
    members: Sequence[FailureEvent],
    likely: Mapping[FailureEvent, float],
    points: Points,
    noises: Noises,
) -> float:
    """Of checks that need the same models."""
    verifier, shared, aimed, rays, directions = context.verifier, [0], 0.0, [], []
    for event in members:
        rule, pf = verifier.rule(event, RISK, decisive=False), likely[event]
        noise, has_leads = (
            noises.get(event),
            any(set(mode.rows) & set(event.rows) for mode in context.screen.steering()),
        )
        if verifier.samples_plainly(event):
            shared.append(plain.expected_samples(rule, pf))
        elif event not in verifier.paid:
            aimed += 30 / rule.precision**2
        elif noise and noise.matters:
            aimed += noise.expected_runs(rule, pf)
        elif not noise and any(node.model.spec.seed for node in context.problem.nodes_of(event.rows)):
            aimed += USUAL_RUNS
        elif context.surrogate_name != "none" and verifier.allows_residuals(event) and not has_leads:
            rays.append((verifier.rule(event, Look().trial_risk, decisive=False), pf))
            directions.append(_direction(context, event, points))
        else:
            aimed += IMPERFECT * stratified.expected_runs(rule, pf)
    return max(shared) + aimed + (IMPERFECT * residuals.expected_runs(rays, np.array(directions)) if rays else 0)


def _sampling_calls(context: Context, likely: Mapping[FailureEvent, float], points: Points, noises: Noises) -> float:
    verifier = context.verifier
    sets = verifier.by_models(context.measures.events)
    return sum(_samples(context, some, likely, points, noises) * verifier.calls_per_sample(some[0]) for some in sets)


def verification_calls(context: Context, probabilities: Mapping[str, float], points: Points, noises: Noises) -> int:
    """To screen and sample a design, some of whose probabilities are about these.

    Of the other checks at least one is active, and no more than there are design variables.
    """
    at_the_means = max(map(context.verifier.calls_per_sample, context.measures.events), default=0)
    fewest, most = (
        _sampling_calls(context, _likely(context, probabilities, active), points, noises)
        for active in (1, len(context.problem.space.design) or None)
    )
    if objective := context.measures.statistical:
        nodes = context.problem.nodes_of(objective.moment_rows)
        at_the_means += sum(
            BATCHES * BATCH if node.model.cheap else FEWEST_RUNS for node in nodes if context.ledger.charges(node.model)
        )
    return max(round(at_the_means + _screening_calls(context) + fewest + ACTIVE * (most - fewest)), 1)


def study_calls(context: Context) -> tuple[int, int]:
    """To optimise and to verify. As in a result, the screen counts as optimising while the design can still change."""
    is_early = context.definition.spec.objective and context.options.correct and context.surrogate_name != "none"
    screening = round(_screening_calls(context)) if is_early else 0
    return round(_optimisation_calls(context)) + screening, verification_calls(context, {}, {}, {}) - screening


def sampling_work(context: Context, calls: int) -> Work:
    """With its screen, if that is still to come."""
    is_screened = not context.screen.expected_runs()
    return Work(calls, SAMPLING_ROUNDS + (0 if is_screened else _screening_rounds(context)))


def _screening_rounds(context: Context) -> float:
    return FIXED_ROUNDS + ADAPTIVE_ROUNDS / math.sqrt(context.options.batch)


def study_plan(context: Context) -> Plan:
    """To optimise, and then to verify."""
    optimising, verifying = study_calls(context)
    if not context.definition.spec.objective:
        return Plan(Work(), sampling_work(context, verifying))
    nodes = _paid_nodes(context, range(len(context.problem.rows)))
    if context.surrogate_name == "kriging":
        rounds = sum(SOLVING * (len(node.inputs) + 1) for node in nodes) / math.sqrt(context.options.batch)
    else:  # a point, and then the steps from it
        rounds = 2 * _optimisation_calls(context) / max((_star(context, n, len(n.inputs)) for n in nodes), default=1)
    return Plan(Work(optimising, rounds + _screening_rounds(context)), Work(verifying, SAMPLING_ROUNDS))
