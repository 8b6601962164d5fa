"""Warnings from what a study's runs returned, and from what their reading passed over."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from rbdo_adapters.reading.readings import Note
from rbdo_adapters.values import Value, elements_of, flattened, size_of
from rbdo_cache import Run

from ..arrays import Array
from ..evaluation.discovery import variable_values
from ..evaluation.network import Port
from ..evaluation.runner import failure_report
from ..evaluation.simulators import Simulators
from ..evaluation.steps import Steps
from ..result import Result, shown
from ..solvers import Solution
from ..study.definition import Definition
from ..study.models import BoundModel
from ..study.slips import slips
from .context import Context
from .landscape import flags_of

ECHO = 1e-3  # a response this near to the number of its name only prints that number back, perhaps rounded
SAME_MARGIN = 1e-6  # relative; the seven digits that solvers print
UNVARIED_RUNS = 8  # fewer may all step inputs that a response does not depend on
MISLED = 5  # short steps that went wrong; a smooth problem has one or two
MOST_ALIKE = 5  # warnings of one kind about the elements of one array


def _is_more_severe(context: Context, port: Port, design: Array, run: Run, name: str, rival: Value) -> bool:
    """Whether some margin would be lower, had the response been `rival`. If it feeds a model, any may be."""
    problem, wiring = context.problem, context.problem.wiring
    if size_of(rival) != size_of(run.responses[name]):
        return True
    if np.allclose(rival, run.responses[name], rtol=SAME_MARGIN, atol=0):
        return False
    x, inputs = np.tile(problem.space.means(design), (2, 1)), flattened(run.inputs)
    for i, variable in enumerate(problem.space.names):
        x[:, i] = inputs.get(variable, x[0, i])
    own = port.table([run, replace(run, responses=run.responses | {name: rival})])
    for node in (node for node in wiring.nodes if node.model is port.model):
        changed = set(node.outputs[own[0] != own[1]].tolist())
        y = np.full((2, wiring.width), np.nan)
        y[:, node.outputs] = own
        margins = (row.margin(x, y) for row in problem.rows if changed & set(row.responses.values()))
        if changed & wiring.fed_responses(wiring.nodes) or any(not other >= read for read, other in margins):
            return True
    return False


def _note_warning(context: Context, port: Port, design: Array, run: Run, name: str, note: Note) -> str | None:
    if note.kind == "doubt":
        return f"{name}: {note.text}."
    readers = port.model.spec.responses
    reader = readers.get(name) if isinstance(readers, dict) else None
    if note.kind == "earlier" and reader and "occurrence" in reader.model_fields_set:
        return None
    if note.rival is not None and not _is_more_severe(context, port, design, run, name, note.rival):
        return None
    found = f"cannot be read: {note.text}"
    if note.rival is not None:
        found = f"is more severe: {shown(note.rival, 6)} against {shown(run.responses[name], 6)}, in {note.text!r}"
    mend = f'{"Set" if reader else "Give it a reader with"} occurrence = "all", and reduce, to take in every one'
    if note.kind == "sequel":
        return f"{name}: the table starts again under the same heading, and the part that was not read {found}. {mend}."
    return f'{name} is read from its last occurrence, but an earlier one {found}. {mend}; or "last" if that is meant.'


def _passed_over(context: Context, design: Array, good: Mapping[Port, Sequence[Run]]) -> Iterator[str]:
    """One of each kind for each response in use."""
    told: set[tuple[str, str]] = set()
    for port, run in ((port, run) for port, runs in good.items() for run in runs):
        for name in (name for name in port.outputs.sizes if name in run.notes):
            for note in (Note(*fields) for fields in run.notes[name]):
                if (name, note.kind) not in told and (warning := _note_warning(context, port, design, run, name, note)):
                    told.add((name, note.kind))
                    yield warning


def _is_echo(value: Value, given: Value | None) -> bool:
    if given is None or size_of(given) != size_of(value):
        return False
    return all(math.isclose(a, b, rel_tol=ECHO) for a, b in zip(elements_of(value), elements_of(given)))


def _hidden_responses(definition: Definition, model: BoundModel, runs: Sequence[Run]) -> Iterator[str]:
    """Where only a run tells the responses, one may have the name of a constant or a variable, which wins."""
    constants = definition.constants[model.cases[0]]
    others = [other.adapter for other in definition.models if other.name != model.name]
    used = {*definition.used_names, *(name for other in others for name in (*other.inputs, *other.constants))}
    for name in sorted(
        used & {*definition.sizes, *model.adapter.inputs} & {name for run in runs for name in run.responses}
    ):
        is_echo = all(_is_echo(run.responses[name], run.inputs.get(name)) for run in runs if name in run.responses)
        if name in constants or not is_echo:
            kind = "constant" if name in constants else "variable" if name in definition.sizes else "fed response"
            title = "model" + (f" {model.name}" if model.name else "")
            yield f"The {title} returns {name}, which is also a {kind}. Expressions use the {kind}: rename one of them."


def _unvaried_responses(port: Port, runs: Sequence[Run]) -> Iterator[str]:
    """A solver that fails in silence, with an old result printed after it, looks so."""
    if not port.model.adapter.rereads or len(runs) < UNVARIED_RUNS:
        return
    for name in port.outputs.sizes:
        if all(run.responses[name] == runs[0].responses[name] for run in runs):
            value, of = shown(runs[0].responses[name], 6), port.evaluator.of
            yield f"{name} was {value} in every run{of}. Make sure that it is no old or default value."


def _in_all_that_read(found: Mapping[Steps, Mapping[str, str]]) -> dict[str, str]:
    """Of warnings by input, those that hold for every model and case. A load case may well leave a load out."""
    merged = {name: text for some in found.values() for name, text in some.items()}
    return {
        k: text for k, text in merged.items() if all(k in some for steps, some in found.items() if k in steps.names)
    }


def few_of_each_array(
    warnings: Mapping[str, str], form: str = "{text} The same goes for {count} more elements of {array}."
) -> Iterator[str]:
    """From warnings by name. Many about one array become the first and a count."""
    by_array: dict[str, list[str]] = {}
    for name, text in warnings.items():
        by_array.setdefault(name.partition("[")[0], []).append(text)
    for array, texts in by_array.items():
        if len(texts) > MOST_ALIKE:
            texts = [form.format(text=texts[0], count=len(texts) - 1, array=array)]
        yield from texts


def _rounded_away(all_steps: Sequence[Steps]) -> dict[str, str]:
    """A format that is too coarse in one model is so whatever the others do; one case may leave an input out."""
    by_model: dict[str | None, dict[Steps, Mapping[str, str]]] = {}
    for steps in all_steps:
        by_model.setdefault(steps.model.name, {})[steps] = steps.rounded_away()
    return {name: text for found in by_model.values() for name, text in _in_all_that_read(found).items()}


def steps_of(context: Context, design: Array) -> list[Steps]:
    """For each model whose inputs at the design are at hand."""
    space, network, found = context.problem.space, context.network, {}
    for node in network.wiring.nodes:
        port = network.ports[node.model]
        if (
            port not in found
            and (own := network.inputs_at_hand(node, space.means(design)[network.wiring.inputs])) is not None
        ):
            found[port] = Steps(space, design, port.evaluator, port.inputs.point(own))
    return list(found.values())


def forewarnings(definition: Definition, simulators: Simulators, start: Array) -> list[str]:
    """Those that need no run."""
    values = variable_values(definition, start)
    unfed = [evaluator for model, evaluator in simulators.evaluators.items() if not definition.fed(model)]
    rounded = _rounded_away([Steps(definition.space, start, evaluator, values) for evaluator in unfed])
    return [*slips(definition), *simulators.cautions, *few_of_each_array(rounded)]


def _from_steps(context: Context, start: Array, design: Array) -> Iterator[str]:
    at_start, idle = steps_of(context, start), {}
    yield from few_of_each_array(_rounded_away(steps_of(context, design)) | _rounded_away(at_start))
    for steps in at_start:
        port = context.network.ports[steps.model]
        is_rough = flags_of(port) or port.evaluator.account.failed or port.evaluator.is_noisy  # one step shows little
        findings = [finding for finding in steps.findings() if not (is_rough and finding.idle_input)]
        idle[steps] = {finding.idle_input: finding.text for finding in findings if finding.idle_input}
        yield from (finding.text for finding in findings if not finding.idle_input)
    rows = context.problem.rows
    in_checks = {name for event in context.measures.events for row in event.rows for name in rows[row].expression.names}
    yield from few_of_each_array({k: text for k, text in _in_all_that_read(idle).items() if k not in in_checks})


def has_stalled(context: Context, solution: Solution) -> bool:
    if context.learner and context.learner.cliffs.modes:  # their runs have no slopes to be misled by
        return False
    return solution.is_stalled or bool(solution.trouble and not solution.blocking and not context.ledger.calls().failed)


def warn_of_kinks(context: Context, is_sure: bool) -> None:
    """Where a function returns single numbers that may each be the largest of many.

    Unless it `is_sure` that progress has stalled, short steps must have gone wrong often.
    """
    problem, misled = context.problem, context.learner.misled if context.learner else Counter()
    if len(problem.space.design) < 2 or not (is_sure or misled.total() >= MISLED):
        return
    rows = [row for row, count in misled.items() if count >= misled.total() / 4] or misled or range(len(problem.rows))
    read = {name for row in rows for name in problem.rows[row].responses}
    for model, port in context.network.ports.items():
        names = [name for name, size in port.outputs.sizes.items() if size is None and name in read]
        if model.spec.python is not None and names:
            port.evaluator.caution(
                f"The search stalled, as it does at a kink or in noise, so a cheaper design may exist. If "
                f"{' or '.join(names[:3])} is the largest or least of several values, return the whole array."
            )


def _at_means_in_noise(context: Context) -> Iterator[str]:
    problem = context.problem
    for row in problem.measures.nominal_rows:
        if any(node.model.spec.seed for node in problem.nodes_of([row])):
            yield (
                f"{problem.rows[row].statement} reads a model with a seed, and is taken from one run at the means. If "
                "that response is noisy, give it a pf."
            )


def closing_warnings(context: Context, start: Array, result: Result) -> Iterator[str]:
    definition, network = context.definition, context.network
    failing = [one for one in network.simulators.evaluators.values() if one.account.failed and one.failures.first]
    for one in failing if result.status != "model-failed" else ():
        yield f"{one.account.failed:,} runs{one.of} failed, the first {failure_report(one.failures.first[0])}"
    yield from slips(definition)
    needed = {node.model.name for node in context.problem.nodes_of(range(len(context.problem.rows)))}
    for name in (name for name in definition.spec.models if name not in needed and context.command != "sensitivity"):
        yield f"The model {name} plays no part: no expression needs a response of it."
    yield from network.simulators.cautions
    yield from _at_means_in_noise(context)
    design = definition.vector(result.design)
    yield from _from_steps(context, start, design)
    good = {
        port: [run for run in port.evaluator.asked() if port.outputs.fits(run.responses)]
        for port in network.ports.values()
    }
    yield from _passed_over(context, design, good)
    for port, runs in good.items():
        yield from _hidden_responses(definition, port.model, runs)
        yield from _unvaried_responses(port, runs)
    for name, check in result.checks.items():
        if not failing and (unknown := check.details.get("failed_runs")):
            yield f"{name} is not a number in {unknown:,} samples, which count as unknown."
