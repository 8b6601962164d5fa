"""The problem as it was posed, as plain data, so that a result can be checked without its study file."""

from dataclasses import replace
from typing import Any

from ..arrays import Array
from ..result import Result, plain
from ..study import Options
from ..study.base import Table
from ..study.catalogues import Stock
from ..study.definition import Definition
from ..study.description import input_assumptions, labels_of, variables_of
from .repetition import command_line, omissions, public_keys, study_text


def _models(definition: Definition) -> dict[str, Any]:
    """By their keys in the study. One that is run for several load cases is listed once."""
    found = {}
    for model in definition.models:
        keys = model.spec.model_dump(by_alias=True, exclude_defaults=True) | public_keys(model.spec)
        facts = {"inputs": model.inputs, "is_cheap": model.cheap, "checksums": model.adapter.checksums}
        found[model.key] = {"given": keys} | facts
    return found


def _choice(entry: Table) -> dict[str, Any]:
    """The values that a design variable may take. Its scatter is among the `variables`."""
    keys = ("catalogue", "size", "bounds", "integer", "values", "start")
    return {key: getattr(entry, key) for key in keys if key in entry.model_fields_set}


def _catalogue(stock: Stock, chosen: str | list[str]) -> dict[str, Any]:
    """With the columns that the study reads, of the rows that the design has."""
    columns = [stock.choice.inputs[name] for name in stock.inputs]
    labels = dict.fromkeys([chosen] if isinstance(chosen, str) else chosen)
    return {
        "file": stock.choice.file,
        "rows": len(stock.choice.sheet.labels),
        "fingerprint": stock.fingerprint,
        "chosen": {label: dict(zip(columns, stock.rows[stock.labels.index(label)])) for label in labels},
    }


def _statements(definition: Definition) -> dict[str, Any]:
    """The objective, constraints, limit states and systems, and the labels of the responses in them."""
    spec, targets, labels = definition.spec, definition.targets, labels_of(definition.spec)

    def with_target(table: str, name: str, keys: dict[str, Any]) -> dict[str, Any]:
        return keys | {"target": targets.get(name)} | labels[table].get(name, {})

    return {
        "objective": spec.objective and spec.objective.model_dump(exclude_none=True) | labels["objective"],
        "constraints": spec.constraints,
        "limit_states": {
            name: with_target("limit_states", name, {"safe": state.safe, "each": state.each, "cases": state.cases})
            for name, state in spec.limit_states.items()
        },
        "systems": {name: with_target("systems", name, {"fails": one.fails}) for name, one in spec.systems.items()},
        "responses": labels["responses"],
    }


def with_problem(result: Result, definition: Definition, options: Options, command: str, design: Array) -> Result:
    """`design` is the one that the command was given. Variables are described at the result's own."""
    given = definition.spec.model_dump(include={"correlation", "epistemic", "constants", "cases"}, exclude_none=True)
    problem = {
        "variables": variables_of(definition, definition.vector(result.design)),
        "design": {name: _choice(entry) for name, entry in definition.spec.design.items()},
        "intervals": given["epistemic"],
        "correlations": given["correlation"],
        "constants": given["constants"],
        "cases": given.get("cases", {}),
        "catalogues": {name: _catalogue(stock, result.design[name]) for name, stock in definition.stocks.items()},
        "models": _models(definition),
        **_statements(definition),
        "assumptions": input_assumptions(definition),
        "study": study_text(definition),
        "omissions": list(omissions(definition)),
        "repeat": command_line(definition, options, command, design, result.method),
    }
    return replace(result, problem=plain(problem))
