"""From the statements of a study, over arrays and load cases, to measures over scalar rows."""

import ast
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rbdo_adapters.expressions import Expression, elements, expression_size, smooth_margins, syntax_tree
from rbdo_adapters.expressions.expression import index_of
from rbdo_adapters.values import element_names, flattened

from ..errors import StudyError
from ..evaluation.discovery import Responses
from ..evaluation.wiring import Wiring
from ..probability.events import SystemEvent
from ..probability.fitting import FEWEST_TESTS
from ..study.base import at
from ..study.constants import Case
from ..study.definition import MAX_QUANTITIES, Definition, Statement, System, check_sizes
from ..study.models import BoundModel
from ..study.peaks import over_groups
from .measures import Measures, Nominal, Probability, Quantile, Row, SystemProbability
from .statistical import Statistical

FIRST_AIM = 1e-3  # of the sampling of an event that the objective reads, until its probability is known


class _Rows:
    """Makes the rows of each statement, and remembers where they stand."""

    def __init__(self, definition: Definition, wiring: Wiring, numbers: Mapping[Case, Mapping[str, float]]) -> None:
        self._wiring, self._numbers = wiring, numbers
        self._variables = {name: i for i, name in enumerate(definition.space.names)}
        self._limit_states = {state.name for state in definition.limit_states}
        self.rows: list[Row] = []
        self._in_case: dict[tuple[str, int, Case], int] = {}
        self.elements: dict[str, list[tuple[int, ...]]] = {}  # by statement and element, its rows

    def _row(self, statement: Statement, element: int | None, margin: Expression, case: Case) -> Row:
        constants = {name: self._numbers[case][name] for name in margin.names if name in self._numbers[case]}
        variables = {name: self._variables[name] for name in margin.names if name in self._variables}
        others = (name for name in margin.names if name not in constants and name not in variables)
        responses = {name: self._wiring.column(case, name) for name in others}
        measure = f"{statement.name}[{element}]" if statement.each else statement.name
        is_limit_state = statement.name in self._limit_states
        return Row(measure, statement.name, element, case, margin, constants, variables, responses, is_limit_state)

    def add(self, statement: Statement, margins: Sequence[Expression], is_array: bool) -> None:
        """Cases in which a margin is the same share a row."""
        self.elements[statement.name] = []
        for i, margin in enumerate(margins):
            distinct: dict[tuple[float, ...], Row] = {}
            for case in statement.cases:
                row = self._row(statement, i if is_array else None, margin, case)
                distinct.setdefault(key := (*row.constants.values(), *row.responses.values()), row)
                self._in_case[statement.name, i, case] = len(self.rows) + list(distinct).index(key)
            rows = list(distinct.values())
            if len(rows) == 1 and len(statement.cases) > 1:
                rows = [replace(rows[0], case=None)]
            self.elements[statement.name].append(tuple(range(len(self.rows), len(self.rows) + len(rows))))
            self.rows += rows

    def of_term(self, statement: Statement, case: Case) -> int | list[int]:
        """In one case: its row, or if it is an array those of its elements."""
        found = [self._in_case[statement.name, i, case] for i in range(len(self.elements[statement.name]))]
        return found[0] if self.rows[found[0]].element is None else found

    def of(self, statement: Statement) -> tuple[int, ...]:
        return tuple(row for rows in self.elements[statement.name] for row in rows)


class _OverRows(ast.NodeTransformer):
    """A system's event in the names of rows. A limit state has failed if any of its rows has."""

    def __init__(self, rows: _Rows, states: Mapping[str, Statement], text: str) -> None:
        self._rows, self._states, self._text = rows, states, text

    def _any(self, rows: Sequence[int]) -> ast.expr:
        return ast.BoolOp(ast.Or(), [ast.Name(self._rows.rows[row].label) for row in rows])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._any(self._rows.of(self._states[node.id])) if node.id in self._states else node

    def _elements(self, node: ast.expr) -> list[tuple[int, ...]] | None:
        """Those that a name with an index stands for, or the name of a limit state with `each`."""
        match node:
            case ast.Name(name) if name in self._states and self._states[name].each:
                return self._rows.elements[name]
            case ast.Subscript(ast.Name(name)) if name in self._states:
                elements, index = self._rows.elements[name], index_of(node, self._text)
                is_array = self._rows.rows[elements[0][0]].element is not None
                expression_size(Expression(self._text, node), {name: len(elements) if is_array else None})
                return elements[index] if isinstance(index, slice) else [elements[index]]
        return None

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        elements = self._elements(node)
        return self._any([row for rows in elements for row in rows]) if elements else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """`at_least` counts elements one by one."""
        arguments: list[ast.expr] = []
        for argument in node.args:
            elements = self._elements(argument)
            arguments += map(self._any, elements) if elements else [self.visit(argument)]
        return ast.Call(node.func, arguments, node.keywords)


def _system(system: System, rows: _Rows, definition: Definition) -> SystemProbability:
    states = {state.name: state for state in definition.limit_states}
    by_label = {rows.rows[row].label: row for state in states.values() for row in rows.of(state)}
    with at(f"systems.{system.name}"):
        tree = _OverRows(rows, states, system.fails).visit(syntax_tree(system.fails))
        event = SystemEvent(system.fails, list(by_label), tree)
        if definition.space.intervals:
            _ = event.all_cut_sets  # too many are refused now, before the study is paid for
    own = tuple(by_label[name] for name in event.components)
    return SystemProbability(system.name, own, system.target or FIRST_AIM, event)


def _statistical(definition: Definition, rows: _Rows, wiring: Wiring) -> Statistical | None:
    """An event that has a target is priced under a second name, since sampling to meet a target may stop early."""
    if not (statistics := definition.statistics):
        return None
    cases, intervals = definition.objective.cases, definition.space.interval_columns
    by_term = {(term.name, case): rows.of_term(term, case) for term in definition.terms for case in cases}
    events = {name: f"pf({name})" if name in definition.targets else name for name in statistics.priced}
    found = Statistical(statistics, cases, by_term, events)
    for row in (rows.rows[number] for number in found.moment_rows):
        reached = wiring.inputs[wiring.reaches[list(row.responses.values())].any(axis=0)]
        for column in sorted({*reached.tolist(), *row.variables.values()} & {*intervals.tolist()}):
            raise StudyError(
                f"{definition.objective.key}: {row.expression.text} has no one mean or std, since it depends on the "
                f"interval variable {definition.space.names[column]}. Make that random, or a constant"
            )
    for name, marginal in definition.inputs.marginals.items() if found.moment_rows else ():
        if marginal.tests == FEWEST_TESTS and name in definition.space.names:
            raise StudyError(
                f"{definition.objective.key}: {FEWEST_TESTS} tests leave the variance of {name} infinite, so "
                "expected() and std() need at least one more"
            )
    return found


def _measures(definition: Definition, rows: _Rows, statistical: Statistical | None) -> Measures:
    limit_states, probabilities = dict[str, tuple[int, ...]](), []
    for state in definition.limit_states:
        parts = {state.name: rows.of(state)}
        if state.each:
            parts = {f"{state.name}[{i}]": some for i, some in enumerate(rows.elements[state.name])}
        limit_states |= parts
        if state.target:
            array = state.name if state.each else None
            probabilities += [Probability(name, some, state.target, array) for name, some in parts.items()]
    systems = [_system(system, rows, definition) for system in definition.systems]
    states = {state.name: state for state in definition.limit_states}
    for subject, name in statistical.events.items() if statistical else ():
        if subject in states:
            probabilities.append(Probability(name, rows.of(states[subject]), FIRST_AIM))
        elif name != subject:
            systems += [replace(system, name=name) for system in systems if system.name == subject]
    objective = definition.objective
    name, own = objective.name, rows.of(objective)
    return Measures(
        tuple(rows.rows),
        Quantile(name, own, objective.target) if objective.target else Nominal(name, own),
        tuple(Nominal(constraint.name, rows.of(constraint)) for constraint in definition.constraints),
        tuple(probabilities),
        tuple(systems),
        limit_states,
        statistical,
    )


def formulate(
    definition: Definition, responses: Responses, also: Sequence[BoundModel], every_response: bool = False
) -> tuple[Measures, Wiring]:
    """The `also` models are wired whether or not a statement needs them, and so is `every_response`."""
    check_sizes(definition, responses.sizes)
    margins = {}
    for statement in definition.statements:
        with at(statement.key):
            written_out = elements if statement in definition.terms else smooth_margins
            margins[statement.name] = written_out(statement.margin, responses.sizes)
    margins |= over_groups(definition, margins, responses.groups, MAX_QUANTITIES)
    numbers = {
        case: flattened(
            {k: list(v) if isinstance(v, tuple) else v for k, v in values.items() if not isinstance(v, str)}
        )
        for case, values in definition.constants.items()
    }
    given = {*definition.space.names, *next(iter(numbers.values()))}
    wanted = dict.fromkeys(
        (case, name)
        for statement in definition.statements
        for margin in margins[statement.name]
        for name in margin.names
        for case in statement.cases
        if name not in given
    )
    for name in responses.givers if every_response else ():
        wanted |= dict.fromkeys(itertools.product(definition.constants, element_names(name, responses.sizes[name])))
    wiring = Wiring(definition, responses, list(wanted), also)
    rows = _Rows(definition, wiring, numbers)
    for statement in definition.statements:
        own = margins[statement.name]
        rows.add(statement, own, len(own) > 1 or expression_size(statement.margin, responses.sizes) is not None)
        if len(rows.rows) > MAX_QUANTITIES + 1:
            raise StudyError(
                f"{statement.key}: with its elements and cases the study has over {MAX_QUANTITIES:,} margins. "
                "Have the model return fewer, such as the largest of each part"
            )
    return _measures(definition, rows, _statistical(definition, rows, wiring)), wiring
