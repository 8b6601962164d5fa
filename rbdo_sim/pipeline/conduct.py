"""Around a command's stages: opening the cache and the workers, and a result however the command ends."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..arrays import Array
from ..errors import BudgetSpent, CollapsedAtStart, ModelFailed
from ..evaluation.peaks import Regrouped
from ..evaluation.simulators import Simulators
from ..evaluation.vetting import vet_gradients
from ..progress import Event, Progress
from ..result import Result, with_warnings
from ..study import Options
from ..study.definition import Definition
from ..study.slips import slips
from ..verification.intervals import unmeasured
from .cautions import closing_warnings, forewarnings, steps_of
from .caveats import with_leads
from .clock import Clock
from .context import Context
from .posed import with_problem
from .provenance import provenance, record_key
from .whole import with_rows_joined

# From a result that holds nothing yet, to the result after each stage. The last is the answer.
Stages = Callable[[Context, Result], Iterator[Result]]


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it brings its own BLAS, which must be loaded to be found

    return ThreadpoolController()


@contextlib.contextmanager
def quiet_numerics() -> Iterator[None]:
    """Our matrices are small: threads slow them down, and would make the last digits depend on the machine."""
    with (
        _thread_pools().limit(limits=1, user_api="blas"),
        np.errstate(over="ignore", invalid="ignore", divide="ignore"),
    ):
        yield


def _blank(definition: Definition, options: Options, command: str, design: Array) -> Result:
    lower, upper = (definition.gathered(ends.tolist()) for ends in (definition.space.lower, definition.space.upper))
    return Result(
        "unverified",
        title=definition.spec.title,
        design=definition.named(design),
        bounds={name: [lower[name], upper[name]] for name in lower},
        checks={name: unmeasured(target) for name, target in definition.targets.items()},
        provenance=provenance(definition, options, command, design),
    )


def _best_of(context: Context, steps: list[dict[str, Any]]) -> dict[str, Any]:
    """The cheapest that met its targets to first order, or else the last. A correction outdates earlier targets."""
    safe = [step for step in steps if step.get("safe")]
    if safe and safe[-1]["phase"] == "correct":
        return safe[-1]
    return max(safe, key=lambda step: context.definition.objective_of(step["objective"]), default=steps[-1])


def _at_step(context: Context, result: Result, step: dict[str, Any]) -> Result:
    """For a study that stopped within a solve. An objective that needs a model is then not known."""
    known = context.has_exact_objective and np.isfinite(step["objective"])
    return replace(result, design=step["design"], objective=step["objective"] if known else None)


def _vet_gradients(context: Context, design: Array) -> None:
    """Of the models whose inputs at the design are at hand. `check` does more itself."""
    ports, wiring = context.network.ports, context.network.wiring
    nodes = [node for node in wiring.nodes if ports[node.model].gives_gradients]
    if context.command != "check" and nodes:
        context.network.values(context.problem.space.means(design)[None, wiring.inputs], wiring.with_upstream(nodes))
        for steps in (steps for steps in steps_of(context, design) if ports[steps.model].gives_gradients):
            vet_gradients(ports[steps.model], steps)


def _last_result(
    stages: Stages, context: Context, design: Array, blank: Result, history: list[dict[str, Any]]
) -> Result:
    result, steps = blank, 0
    try:
        _vet_gradients(context, design)
        for result in stages(context, blank):  # noqa: B007  # the last one is wanted
            steps = len(history)
        context.network.simulators.record.save_if_possible()
    except (BudgetSpent, ModelFailed) as ending:
        if isinstance(ending, CollapsedAtStart) and not history:
            raise
        if len(history) > steps:
            result = _at_step(context, result, _best_of(context, history[steps:]))
        status = "model-failed" if isinstance(ending, ModelFailed) else "unverified"
        result = with_leads(replace(result, status=status, reason=str(ending)), context)
    return replace(result, history=history)


def _without_aims(result: Result, context: Context) -> Result:
    """An event that the objective reads has no target or verdict of its own, and no second check if it has one."""
    priced, own = context.measures.priced, {*context.definition.spec.limit_states, *context.definition.spec.systems}
    checks = {
        name: replace(check, target=None, verdict=None) if name in priced else check
        for name, check in result.checks.items()
        if name in own or name not in priced
    }
    return replace(result, checks=checks)


def _in_final_form(
    stages: Stages, formulated: Callable[[Array], Context], blank: Result, history: list[dict[str, Any]], design: Array
) -> tuple[Context, Result]:
    """The stages begin again whenever the runs show that a reader's max or min is better taken in another way."""
    while True:
        context = formulated(design)
        checks = {name: unmeasured(target) for name, target in context.measures.targets.items()}
        with contextlib.suppress(Regrouped):
            result = _last_result(stages, context, design, replace(blank, checks=checks), history)
            return context, with_rows_joined(_without_aims(result, context), context)


def _from_a_start_that_stands(
    attempt: Callable[[Array], tuple[Context, Result]], starts: Sequence[Array], simulators: Simulators
) -> tuple[Context, Result]:
    """If the model crashes at all of them, it is taken to be broken."""
    collapses = []
    for start in starts:
        try:
            found = attempt(start)
        except CollapsedAtStart as collapse:
            collapses.append(collapse)
            continue
        for evaluator in (one for one in simulators.evaluators.values() if collapses and one.has_worked):
            evaluator.failures.confirm()
        return found
    raise collapses[0]


def _conducted(
    definition: Definition,
    options: Options,
    progress: Progress,
    command: str,
    design: Array,
    stages: Stages,
    other_starts: Sequence[Array],
) -> Result:
    blank = _blank(definition, options, command, design)
    history: list[dict[str, Any]] = []
    progress = clock = Clock(progress)

    def listener(event: Event) -> None:
        if event.kind == "step":
            if options.as_published and [step["design"] for step in history] == [event.data["design"]]:
                history.clear()  # the solver has more to say of its start
            history.append(dict(event.data))
        progress(event)

    with contextlib.ExitStack() as stack:
        stack.enter_context(quiet_numerics())
        try:
            simulators = Simulators(
                definition, options, progress, stack, record_key(definition, options, command, design)
            )
        except ModelFailed as failure:
            return replace(blank, status="model-failed", reason=str(failure), warnings=slips(definition))
        clock.watch(simulators)
        warnings = forewarnings(definition, simulators, design)
        if command != "check":  # a study may take days
            for warning in warnings:
                progress(Event("note", f"Warning: {warning}"))
        formulated = functools.partial(Context.of, command, definition, options, listener, simulators)
        attempt = functools.partial(_in_final_form, stages, formulated, blank, history)
        try:
            context, result = _from_a_start_that_stands(attempt, [design, *other_starts], simulators)
        except ModelFailed as failure:
            result = replace(blank, status="model-failed", reason=str(failure))
            result = with_warnings(result, *warnings, *simulators.cautions)
        else:
            result = with_warnings(result, *closing_warnings(context, context.start, result))
        if seconds := simulators.seconds_per_run():
            result = replace(result, provenance=result.provenance | {"seconds_per_run": seconds})
        return replace(result, calls=simulators.ledger.calls())


def conduct(
    definition: Definition,
    options: Options,
    progress: Progress,
    command: str,
    design: Array,
    stages: Stages,
    other_starts: Sequence[Array] = (),
) -> Result:
    """Take a command through its stages. A spent budget or a broken model ends it with the result so far."""
    started = time.monotonic()
    result = _conducted(definition, options, progress, command, design, stages, other_starts)
    result = replace(result, provenance=result.provenance | {"seconds": round(time.monotonic() - started, 3)})
    try:
        return with_problem(result, definition, options, command, design)
    except Exception as error:  # it is only a description, and must not cost the result
        return with_warnings(result, f"The problem could not be written down: {type(error).__name__}: {error}")
