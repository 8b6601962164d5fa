"""A study checked through, as far as that is possible without a run."""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from rbdo_adapters.errors import suggest
from rbdo_adapters.expressions import UNKNOWN, Expression, expression_size, inequality, syntax_tree
from rbdo_adapters.models.choices import Choice, require_number
from rbdo_adapters.values import Size, Value, described, element_names, flattened, size_of

from ..arrays import Array
from ..errors import StudyError
from ..probability.events import SystemEvent
from ..probability.space import Space
from .base import at
from .catalogues import Stock, column_sizes, load_choices, stock_of
from .constants import Case, Constants, constants_by_case, require_numbers
from .elements import variable_sizes
from .models import BoundModel, bind_models, key_of, listed_responses, model_tables
from .options import Given, as_numbers
from .parameters import names_in_parameters
from .schema import StudySpec
from .statistics import Statistics, refuse_statistics, statistics_in
from .variable_schema import MAX_VARIABLES, CatalogueSpec
from .variables import Inputs, allowed_value, build_space

MAX_QUANTITIES = 2_000
OBJECTIVE = "objective"
_RESERVED = {"pi", "and", "or", "not"}


@dataclass(frozen=True)
class Statement:
    """The objective, a constraint or a limit state, as a margin: more is better. An objective's is minus the cost."""

    name: str
    key: str  # where it stands in the study
    margin: Expression
    cases: tuple[Case, ...]
    target: float | None = None
    each: bool = False  # whether every element is a limit state of its own


@dataclass(frozen=True)
class System:
    name: str
    fails: str
    target: float | None  # None if only the objective reads it


@dataclass(frozen=True)
class Definition:
    """The objective is a constant if the study has none, or one with `statistics`, which read the `terms`.

    `sizes` are those of the variables, the columns of catalogues and the constants. `stocks` are by design variable.
    """

    spec: StudySpec
    space: Space
    constants: Mapping[Case, Constants]
    sizes: Mapping[str, Size]
    models: tuple[BoundModel, ...]
    objective: Statement
    constraints: tuple[Statement, ...]
    limit_states: tuple[Statement, ...]
    systems: tuple[System, ...]
    stocks: Mapping[str, Stock]
    inputs: Inputs
    statistics: Statistics | None
    terms: tuple[Statement, ...]
    folder: Path

    @property
    def statements(self) -> tuple[Statement, ...]:
        return (self.objective, *self.terms, *self.constraints, *self.limit_states)

    @property
    def used_names(self) -> list[str]:
        return _names_in(self.statements)

    @property
    def responses(self) -> tuple[str, ...]:
        """Those that the statements use."""
        return tuple(name for name in self.used_names if name not in self.sizes)

    def fed(self, model: BoundModel) -> list[str]:
        """Those of a model's inputs that are other models' responses."""
        return [name for name in model.inputs if name not in self.sizes]

    @property
    def cheap(self) -> bool:
        return all(model.cheap for model in self.models)

    @property
    def has_seeds(self) -> bool:
        return any(model.spec.seed for model in self.models)

    @property
    def targets(self) -> dict[str, float]:
        """The failure probability that each statement and system must stay under."""
        return {one.name: one.target for some in (self.statements, self.systems) for one in some if one.target}

    def objective_of(self, margin: float) -> float:
        return margin if self.spec.objective and self.spec.objective.maximize else -margin

    def design_from(self, values: Given, option: str) -> Array:
        """The start, with the given values in place. One number or name for an array stands for each element."""
        variables = {variable.name: variable for variable in self.space.design}
        stocks = {name: stock for stock in self.stocks.values() for name in (stock.choice.name, *stock.elements)}
        known = [*self.spec.design, *stocks, *(name for name in variables if "." not in name)]
        chosen: dict[str, float] = {}
        for name, entry in sorted(values.items(), key=lambda item: item[0] not in self.spec.design):
            with at(f"{option}.{name}"):
                if name not in known:
                    raise ValueError(f"there is no such design variable.{suggest(name, known)}")
                if name in stocks:
                    chosen |= stocks[name].numbers(name, entry)
                    continue
                value = as_numbers(entry, f"{option}.{name}")
                size = self.sizes.get(name)
                if isinstance(value, list) and len(value) != size:
                    raise ValueError(f"it is {described(size)}, and {len(value)} numbers are given")
            given = (
                flattened({name: value}) if isinstance(value, list) else dict.fromkeys(element_names(name, size), value)
            )
            for element, number in given.items():
                with at(f"{option}.{element}"):
                    chosen[element] = allowed_value(variables[element], number)
        return np.array([chosen.get(name, variable.start) for name, variable in variables.items()], float)

    def gathered(self, numbers: Iterable[float]) -> dict[str, Value]:
        """From a number for each place in the design, those of the variables that have no catalogue, by name."""
        rest = iter(numbers)
        sizes = {name: self.sizes[name] for name in self.spec.numeric_design}
        return {name: next(rest) if size is None else [next(rest) for _ in range(size)] for name, size in sizes.items()}

    def named(self, design: Array) -> dict[str, Value | str | list[str]]:
        numbers = self.gathered(round(x) if v.integer else float(x) for v, x in zip(self.space.design, design))
        flat = dict(zip(self.space.names, design))
        return {name: numbers[name] if name in numbers else self.stocks[name].named(flat) for name in self.spec.design}

    def vector(self, named: Given) -> Array:
        """The inverse of `named`."""
        numbers = flattened({name: named[name] for name in self.spec.numeric_design})
        for name, stock in self.stocks.items():
            numbers |= stock.numbers(name, named[name])
        return np.array([numbers[variable.name] for variable in self.space.design], float)


def _names_in(statements: Iterable[Statement]) -> list[str]:
    return list(dict.fromkeys(name for statement in statements for name in statement.margin.names))


def _require_distinct(tables: Mapping[str, Iterable[str]], reserved: set[str], identifiers: bool) -> None:
    owners: dict[str, str] = {}
    for table, names in tables.items():
        for name in names:
            if name in owners or name in reserved:
                raise StudyError(
                    f"{table}.{name}: the name is {f'used in {owners[name]} too' if name in owners else 'reserved'}"
                )
            if identifiers and not name.isidentifier():
                raise StudyError(f"{table}.{name}: a name holds only letters, digits and _, and starts with no digit")
            owners[name] = table


def _check_names(spec: StudySpec) -> None:
    responses = {key_of(name): listed_responses(table) for name, table in model_tables(spec).items()}
    by_cases = {name: case for case, own in spec.cases.items() for name in own if name not in spec.constants}
    values: dict[str, Iterable[str]] = {"design": spec.design, "random": spec.random, "epistemic": spec.epistemic}
    values |= {"constants": spec.constants}
    values |= {f"cases.{case}": [name for name in by_cases if by_cases[name] == case] for case in spec.cases}
    checks = {"constraints": [*spec.constraints], "limit_states": [*spec.limit_states], "systems": [*spec.systems]}
    if sum(size or 1 for size in variable_sizes(spec).values()) > MAX_VARIABLES:
        raise StudyError(f"A study may have at most {MAX_VARIABLES:,} variables, the elements of arrays included.")
    if sum(map(len, [*responses.values(), *checks.values()])) > MAX_QUANTITIES:
        raise StudyError(f"A study may have at most {MAX_QUANTITIES:,} responses, constraints and limit states.")
    for table, names in (("models", spec.models), ("cases", spec.cases)):
        if any(not name.strip() for name in names):
            raise StudyError(f"{table}: a name must not be empty")
    _require_distinct(values | responses, _RESERVED, identifiers=True)
    for name, model in model_tables(spec).items():
        if model.seed is not None:
            _require_distinct(values | responses | {f"{key_of(name)}.seed": [model.seed]}, _RESERVED, identifiers=True)
    _require_distinct(checks, {OBJECTIVE}, identifiers=False)


def _objective(spec: StudySpec, cases: tuple[Case, ...]) -> tuple[Statement, Statistics | None]:
    objective = spec.objective
    key = "objective.maximize" if objective and objective.maximize else "objective.minimize"
    with at(key):
        text = (objective.minimize or objective.maximize or "") if objective else "0"
        tree = syntax_tree(text)
        tree = tree if objective and objective.maximize else ast.UnaryOp(ast.USub(), tree)
        statistics = statistics_in(text, tree, [*spec.limit_states, *spec.systems])
        if statistics and objective and objective.pf:
            raise ValueError("with statistics in it the objective is one number, so it takes no pf")
        margin = Expression(text, ast.Constant(0) if statistics else tree)
    return Statement(OBJECTIVE, key, margin, cases, objective.pf if objective else None), statistics


def _terms(objective: Statement, statistics: Statistics | None) -> tuple[Statement, ...]:
    arguments = {term.subject: term.argument for term in (statistics.terms if statistics else ()) if term.argument}
    return tuple(replace(objective, name=name, margin=argument) for name, argument in arguments.items())


def _constraint(name: str, text: str, cases: tuple[Case, ...]) -> Statement:
    with at(key := f"constraints.{name}"):
        refuse_statistics(text)
        return Statement(name, key, inequality(text), cases)


def _limit_state(spec: StudySpec, name: str, cases: tuple[Case, ...]) -> Statement:
    state = spec.limit_states[name]
    for case in state.cases or ():
        if case not in spec.cases:
            raise StudyError(f"limit_states.{name}.cases: there is no case {case!r}.{suggest(case, spec.cases)}")
    own = tuple(case for case in cases if state.cases is None or case in state.cases)
    with at(key := f"limit_states.{name}.safe"):
        refuse_statistics(state.safe)
        return Statement(name, key, inequality(state.safe), own, state.probability, state.each)


def _systems(spec: StudySpec, priced: Collection[str]) -> list[System]:
    """One over the elements of an array can be built only when its size is known."""
    systems, named = [], set(priced)
    for name, system in spec.systems.items():
        with at(f"systems.{name}"):
            if system.probability is None and name not in priced:
                raise ValueError("give a target: pf, beta or reliability")
            words = {node.id for node in ast.walk(syntax_tree(system.fails)) if isinstance(node, ast.Name)}
            has_elements = "[" in system.fails or any(
                spec.limit_states[w].each for w in words & spec.limit_states.keys()
            )
            for word in sorted(words - spec.limit_states.keys()) if has_elements else ():
                if word.lower() != "at_least":
                    raise ValueError(f"{word!r} is not a limit state.{suggest(word, spec.limit_states)}")
            if not has_elements:
                SystemEvent(system.fails, list(spec.limit_states))
        named |= words
        systems.append(System(name, system.fails, system.probability))
    for name, state in spec.limit_states.items():
        if state.probability is None and name not in named:
            raise StudyError(
                f"limit_states.{name}: give a target (pf, beta or reliability), or use it in a system or the objective"
            )
    return systems


def check_sizes(definition: Definition, sizes: Mapping[str, Size]) -> None:
    """A name that is not in `sizes` is taken to fit."""
    for statement in definition.statements:
        with at(statement.key):
            size = expression_size(statement.margin, sizes)
            if statement is definition.objective and size not in (None, UNKNOWN):
                raise ValueError(f"it is {described(size)}. Make one number of it, with sum, mean, max or min")
            if statement.each and size is None:
                raise ValueError("each = true needs an array, and this is a single number")
    if statistics := definition.statistics:
        with at(definition.objective.key):
            own = {
                term.text: expression_size(term.argument, sizes) if term.argument else None for term in statistics.terms
            }
            if (size := expression_size(statistics.formula, own)) not in (None, UNKNOWN):
                raise ValueError(f"it is {described(size)}. Make one number of it, with sum, mean, max or min")


def _sizes_without_a_run(definition: Definition) -> dict[str, Size]:
    sizes = dict(definition.sizes)
    one_of_each = {model.name: model for model in definition.models}.values()
    for model in one_of_each:
        readers = model.spec.responses if isinstance(model.spec.responses, dict) else {}
        sizes |= {name: None for name, reader in readers.items() if reader.reduce != "each"}
        sizes |= dict.fromkeys(model.spec.responses if model.spec.dakota_driver else ())
    for model in [*one_of_each] * len(one_of_each):  # so that sizes pass down a chain in any order
        with at(model.key):
            sizes |= model.adapter.response_sizes(sizes)
    return sizes


def _check_responses(definition: Definition) -> None:
    listed = [model.adapter.responses for model in definition.models]
    known = [*definition.sizes, *(name for names in listed for name in names or ())]
    for statement in definition.statements:
        for name in statement.margin.names if None not in listed else ():
            if name not in known:
                raise StudyError(f"{statement.key}: {name!r} is not defined.{suggest(name, known)}")
        with at(statement.key):
            require_numbers(statement.margin, next(iter(definition.constants.values())))
        for other in [*(s.name for s in definition.statements), *definition.spec.systems] if statement.each else ():
            if re.fullmatch(rf"{re.escape(statement.name)}\[\d+\]", other):
                raise StudyError(f"{statement.key}: {other} is the name of one of its elements. Rename either")
    check_sizes(definition, _sizes_without_a_run(definition))


def _stocks(
    spec: StudySpec, choices: Mapping[str, Choice], models: Iterable[BoundModel], read: set[str]
) -> dict[str, Stock]:
    seen = {view.choice.name for model in models for view in model.adapter.views if view.sees_texts}
    stocks = {
        name: stock_of(choices[name], entry, read, name in seen)
        for name, entry in spec.design.items()
        if isinstance(entry, CatalogueSpec)
    }
    columns = sum(len(stock.inputs) * len(stock.starts) for stock in stocks.values())
    if columns + sum(size or 1 for size in variable_sizes(spec).values()) > MAX_VARIABLES:
        raise StudyError(
            f"A study may have at most {MAX_VARIABLES:,} variables, and each column of each choice from a catalogue "
            "is one. List those that are needed in `columns`."
        )
    return stocks


def define(spec: StudySpec, folder: Path) -> Definition:
    _check_names(spec)
    constants = constants_by_case(spec)
    cases = tuple(constants)
    choices = load_choices(spec, folder)
    sizes = (
        variable_sizes(spec)
        | column_sizes(choices)
        | {name: size_of(value) for name, value in constants[cases[0]].items()}
    )
    objective, statistics = _objective(spec, cases)
    terms = _terms(objective, statistics)
    constraints = tuple(_constraint(name, text, cases) for name, text in spec.constraints.items())
    limit_states = tuple(_limit_state(spec, name, cases) for name in spec.limit_states)
    systems = tuple(_systems(spec, statistics.priced if statistics else ()))
    used = _names_in([objective, *terms, *constraints, *limit_states])
    for statement in (objective, *terms, *constraints, *limit_states):
        with at(statement.key):
            for name in statement.margin.names:
                require_number(name, choices)
    models = tuple(bind_models(spec, constants, choices, folder, [name for name in used if name not in sizes]))
    read = {*used, *(name for model in models for name in model.adapter.inputs)}
    stocks = _stocks(spec, choices, models, read | names_in_parameters(spec))
    space, inputs = build_space(spec, read, stocks.values(), constants, sizes, folder)
    definition = Definition(
        spec,
        space,
        constants,
        sizes,
        models,
        objective,
        constraints,
        limit_states,
        systems,
        stocks,
        inputs,
        statistics,
        terms,
        folder,
    )
    _check_responses(definition)
    if (limit_states or objective.target or statistics) and not (
        space.dimension or space.intervals or definition.has_seeds
    ):
        raise StudyError("Nothing that the study uses is uncertain. Add [random] variables, or use [constraints].")
    return definition
