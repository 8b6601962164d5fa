"""From the `[model]` table to an adapter."""

from pathlib import Path

from rbdo_adapters.decks.assets import listed_files
from rbdo_adapters.digests import digest
from rbdo_adapters.errors import suggest
from rbdo_adapters.expressions import Expression
from rbdo_adapters.models.base import Model
from rbdo_adapters.models.callables import LiveFunction
from rbdo_adapters.models.command import CommandModel
from rbdo_adapters.models.dakota import DakotaJudge, DakotaModel
from rbdo_adapters.models.formulas import FormulaModel
from rbdo_adapters.models.functions import FunctionModel
from rbdo_adapters.models.judge import Judge
from rbdo_adapters.models.loading import NamedFunction
from rbdo_adapters.models.recipe import Recipe, split_command
from rbdo_adapters.reading.readers import Reader

from .base import at
from .schema import StudySpec

_ANY = {"cost", "version", "on_failure"}
_PROGRAM = _ANY | {"templates", "files", "env", "timeout", "retries", "ok_exit", "fail_if", "responses"}
_KEYS = {
    "formulas": _ANY,
    "python": _ANY | {"vectorized", "timeout", "retries", "files"},
    "command": _PROGRAM | {"reader"},
    "steps": _PROGRAM | {"reader"},
    "dakota_driver": _PROGRAM | {"inputs", "parameters_file", "results_file", "aprepro"},
}


def build_model(spec: StudySpec, folder: Path) -> Model:
    table = spec.model
    variables = [*spec.design, *spec.random, *spec.epistemic]
    whole = [name for name, variable in spec.design.items() if variable.integer and not variable.dist]
    with at("model"):
        kinds = [kind for kind in _KEYS if getattr(table, kind) is not None]
        if len(kinds) != 1:
            raise ValueError(f"give exactly one of {', '.join(_KEYS)}")
        if stray := sorted(table.model_fields_set - _KEYS[kinds[0]] - {kinds[0]}):
            raise ValueError(f"{stray[0]} does not go with {kinds[0]}")
        if table.formulas is not None:
            model: Model = _formulas(table.formulas, variables, spec.constants)
        elif table.python is not None:
            model = _function(spec, folder, variables, whole)
        else:
            model = _program(spec, folder, variables, whole)
        if not model.inputs and table.formulas is None:
            raise ValueError("the model reads no variable, so every run would be the same. Name some in it.")
    if model.parts is not None:
        common = {"version": digest(table.version), "whole numbers": digest(sorted(set(whole) & set(model.inputs)))}
        model.parts |= common
        model.former = model.former and model.former.with_parts(common)
    return model


def _formulas(texts: dict[str, str], variables: list[str], constants: dict[str, float]) -> Model:
    formulas: dict[str, Expression] = {}
    for name, text in texts.items():
        with at(f"model.formulas.{name}"):
            formula = Expression(text)
            known = [*variables, *constants, *formulas]
            for used in formula.names:
                if used not in known:
                    hint = " A formula may use only earlier ones." if used in texts else suggest(used, known)
                    raise ValueError(f"{used!r} is not defined.{hint}")
        formulas[name] = formula
    return FormulaModel(formulas, constants)


def _function(spec: StudySpec, folder: Path, variables: list[str], whole: list[str]) -> Model:
    table = spec.model
    with at("model.python"):
        if not isinstance(table.python, str) and not callable(table.python):
            raise ValueError('must be "file.py:function", "package.module:function" or a callable')
        target = NamedFunction(table.python, folder) if isinstance(table.python, str) else LiveFunction(table.python)
    files, versioned = listed_files(table.files, folder), table.version is not None
    with at("model.python"):
        return FunctionModel(
            target, variables, spec.constants, whole, table.vectorized, table.timeout, files, versioned
        )


def _program(spec: StudySpec, folder: Path, variables: list[str], whole: list[str]) -> Model:
    table = spec.model
    steps = [split_command(step) for step in table.steps or [table.command or table.dakota_driver or ""]]
    recipe = Recipe(folder, steps, table.templates, table.files, table.env, table.timeout)
    if table.dakota_driver:
        if not isinstance(table.responses, list) or not table.responses or not table.inputs:
            raise ValueError("a Dakota driver needs inputs = [...] and responses = [...], each in file order")
        for name in table.inputs:
            if name not in (known := [*variables, *spec.constants]):
                raise ValueError(f"inputs: {name!r} is no variable or constant.{suggest(name, known)}")
        if any(len(set(names)) < len(names) for names in (table.inputs, table.responses)):
            raise ValueError("inputs and responses must each name a quantity only once")
        judge = DakotaJudge(table.responses, table.results_file, table.ok_exit, table.fail_if)
        return DakotaModel(
            recipe, judge, variables, spec.constants, whole, table.inputs, table.parameters_file, table.aprepro
        )
    if isinstance(table.responses, list):
        raise ValueError("responses must be a table of readers, such as tip = { regex = 'tip = (\\S+)' }")
    readers = {}
    for name, response in table.responses.items():
        with at(f"model.responses.{name}"):
            readers[name] = Reader(**response.model_dump(by_alias=True))
    with at("model.reader"):
        function = NamedFunction(table.reader, folder) if table.reader else None
    return CommandModel(
        recipe,
        Judge(readers, function, table.ok_exit, table.fail_if, table.templates),
        variables,
        spec.constants,
        whole,
    )
