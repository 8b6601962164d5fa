"""From a model's table to an adapter."""

import os
from collections.abc import Iterator
from pathlib import Path

from rbdo_adapters.decks.assets import Asset, listed_files
from rbdo_adapters.digests import digest
from rbdo_adapters.errors import suggest
from rbdo_adapters.expressions import Expression
from rbdo_adapters.models.base import Model
from rbdo_adapters.models.callables import LiveFunction
from rbdo_adapters.models.choices import require_number
from rbdo_adapters.models.command import CommandModel
from rbdo_adapters.models.dakota import DakotaJudge, DakotaModel
from rbdo_adapters.models.formulas import FormulaModel
from rbdo_adapters.models.functions import FunctionModel
from rbdo_adapters.models.judge import Judge
from rbdo_adapters.models.loading import NamedFunction
from rbdo_adapters.models.recipe import Recipe, split_command
from rbdo_adapters.models.scope import Scope
from rbdo_adapters.reading.readers import Reader

from .base import at
from .constants import require_numbers
from .schema import ModelSpec

_ANY = {"cost", "version", "on_failure", "gradients"}
_PROGRAM = _ANY | {"seed", "templates", "files", "env", "timeout", "retries", "ok_exit", "fail_if", "responses"}
_KEYS = {
    "formulas": _ANY,
    "python": _ANY | {"seed", "vectorized", "timeout", "retries", "files", "responses"},
    "command": _PROGRAM | {"reader"},
    "steps": _PROGRAM | {"reader"},
    "dakota_driver": _PROGRAM | {"inputs", "parameters_file", "results_file", "aprepro", "verbatim", "copy_files"},
}


def build_adapter(key: str, table: ModelSpec, scope: Scope, folder: Path, unnamed: str | None) -> Model:
    """`key` is where the table stands. `unnamed` is the response that a function's bare number is."""
    with at(key):
        kinds = [kind for kind in _KEYS if getattr(table, kind) is not None]
        if len(kinds) != 1:
            raise ValueError(f"give exactly one of {', '.join(_KEYS)}")
        if stray := sorted(table.model_fields_set - _KEYS[kinds[0]] - {kinds[0]}):
            raise ValueError(f"{stray[0]} does not go with {kinds[0]}")
        if table.formulas is not None and table.gradients:
            raise ValueError("gradients = true does not go with formulas, which cost nothing to difference. Remove it")
        if table.formulas is not None:
            model: Model = _formulas(key, table.formulas, scope)
        elif table.python is not None:
            model = _function(key, table, scope, folder, unnamed)
        else:
            model = _program(key, table, scope, folder)
        if not (model.inputs or model.views) and table.formulas is None:
            raise ValueError("the model reads no variable, so every run would be the same. Name some in it.")
        if table.seed is not None and table.seed not in model.inputs:
            raise ValueError(
                f"seed: the model does not read {table.seed!r}. Make it a parameter of the function, a placeholder "
                "of a template or an argument, or one of a driver's inputs"
            )
    model.gives_gradients = table.gradients
    if table.seed is not None and table.cost == "cheap":
        model.cautions = [*model.cautions, f"{key}: a model with a seed needs a surrogate, so it counts as expensive."]
    if model.parts is not None and table.version is None:
        model.cautions = [*model.cautions, *_unseen_files(key, model, folder)]
    if model.parts is not None:
        common = {
            "version": digest(table.version),
            "whole numbers": digest(sorted(set(scope.whole) & set(model.inputs))),
        }
        model.parts |= common
        model.former = model.former and model.former.with_parts(common)
    return model


def _unseen_files(key: str, model: Model, folder: Path) -> Iterator[str]:
    """A text may name a file that the model reads, or one that it writes. Only the user can tell which."""
    digests = "".join((model.parts or {}).values())
    for name, text in model.constants.items():
        if isinstance(text, str) and os.path.isfile(folder / text) and Asset.of(folder / text).digest not in digests:
            yield f"{key}: {name} names the file {text}, whose edits are not seen. If it is read, list it in `files`."


def _formulas(key: str, texts: dict[str, str], scope: Scope) -> Model:
    formulas: dict[str, Expression] = {}
    for name, text in texts.items():
        with at(f"{key}.formulas.{name}"):
            formula = Expression(text)
            known = [*scope.known, *formulas]
            for used in formula.names:
                require_number(used, scope.choices)
                if used not in known and (used in texts or not scope.is_open):
                    hint = " A formula may use only earlier ones." if used in texts else suggest(used, known)
                    raise ValueError(f"{used!r} is not defined.{hint}")
            require_numbers(formula, scope.constants)
        formulas[name] = formula
    return FormulaModel(formulas, scope)


def _function(key: str, table: ModelSpec, scope: Scope, folder: Path, unnamed: str | None) -> Model:
    if table.responses and not isinstance(table.responses, list):
        raise ValueError('the responses of a Python function are a list of their names, such as ["stress", "tip"]')
    with at(f"{key}.python"):
        if not isinstance(table.python, str) and not callable(table.python):
            raise ValueError('must be "file.py:function", "package.module:function" or a callable')
        target = NamedFunction(table.python, folder) if isinstance(table.python, str) else LiveFunction(table.python)
    files, versioned = listed_files(table.files, folder), table.version is not None
    with at(f"{key}.python"):
        responses = list(table.responses)
        return FunctionModel(target, scope, responses, unnamed, table.vectorized, table.timeout, files, versioned)


def _program(key: str, table: ModelSpec, scope: Scope, folder: Path) -> Model:
    steps = [split_command(step) for step in table.steps or [table.command or table.dakota_driver or ""]]
    recipe = Recipe(folder, steps, table.templates, table.files, table.env, table.timeout, table.copy_files)
    if table.dakota_driver:
        if not isinstance(table.responses, list) or not table.responses or not table.inputs:
            raise ValueError("a Dakota driver needs inputs = [...] and responses = [...], each in file order")
        for name in table.inputs:
            if "." in name:
                require_number(name, scope.choices)
            scope.require(name, "inputs has")
        if any(len(set(names)) < len(names) for names in (table.inputs, table.responses)):
            raise ValueError("inputs and responses must each name a quantity only once")
        judge = DakotaJudge(table.responses, table.results_file, table.ok_exit, table.fail_if)
        return DakotaModel(recipe, judge, scope, table.inputs, table.parameters_file, table.aprepro, table.verbatim)
    if isinstance(table.responses, list):
        raise ValueError("responses must be a table of readers, such as tip = { regex = 'tip = (\\S+)' }")
    readers = {}
    for name, response in table.responses.items():
        with at(f"{key}.responses.{name}"):
            readers[name] = Reader(**response.model_dump(by_alias=True))
    with at(f"{key}.reader"):
        function = NamedFunction(table.reader, folder) if table.reader else None
    return CommandModel(
        recipe,
        Judge(readers, function, table.ok_exit, table.fail_if, table.templates),
        scope,
    )
