"""The value of every constant, in each load case."""

from collections.abc import Mapping

import numpy as np
from rbdo_adapters.errors import SetupError, suggest
from rbdo_adapters.expressions import Expression, expression_size
from rbdo_adapters.values import MOST_ELEMENTS, Constant, described, size_of

from ..errors import StudyError
from .base import at
from .schema import ConstantSpec, StudySpec, TypedConstant

Case = str | None  # a study without [cases] has the one case None
Constants = Mapping[str, Constant]

MAX_CASES = 200  # each may load a model of its own


def require_numbers(expression: Expression, constants: Constants) -> None:
    for name in expression.names:
        if isinstance(constants.get(name), str):
            raise ValueError(f"{name} is a text, which only a template or a Python model can read")


def _literal(given: ConstantSpec) -> Constant:
    if isinstance(given, TypedConstant) and given.integer is None:
        return given.text or ""
    value = given.integer if isinstance(given, TypedConstant) else given
    assert value is not None
    if isinstance(value, list) and len(value) > MOST_ELEMENTS:
        raise ValueError(f"an array may have at most {MOST_ELEMENTS:,} elements")
    return tuple(value) if isinstance(value, list) else value


def _calculated(expression: Expression, known: Constants) -> Constant:
    require_numbers(expression, known)
    size = expression_size(expression, {name: size_of(known[name]) for name in expression.names})
    values = np.ravel(expression(known))
    if not np.isfinite(values).all():
        raise ValueError(f"{expression.text!r} is not a finite number")
    return float(values[0]) if size is None else tuple(values.tolist())


def _resolved(given: Mapping[str, ConstantSpec], keys: Mapping[str, str]) -> dict[str, Constant]:
    """Expressions wait for the names in them, so one in [constants] follows a constant that a case sets."""
    values: dict[str, Constant] = {}
    waiting: dict[str, Expression] = {}
    for name, entry in given.items():
        with at(keys[name]):
            if not isinstance(entry, str):
                values[name] = _literal(entry)
                continue
            try:
                waiting[name] = Expression(entry)
                if unknown := [used for used in waiting[name].names if used not in given]:
                    raise SetupError(
                        f"{unknown[0]!r} is no constant.{suggest(unknown[0], [n for n in given if n != name])}"
                    )
            except SetupError as error:
                raise ValueError(f'{str(error).rstrip(".")}. A text is written {{ text = "..." }}') from None
    while waiting:
        ready = [name for name, expression in waiting.items() if all(used in values for used in expression.names)]
        if not ready:
            raise StudyError(f"{keys[next(iter(waiting))]}: {', '.join(waiting)} cannot be found: one uses itself")
        for name in ready:
            with at(keys[name]):
                values[name] = _calculated(waiting.pop(name), values)
    return {name: values[name] for name in given}


def _kind(value: Constant) -> str:
    return "a text" if isinstance(value, str) else described(size_of(value))


def constants_by_case(spec: StudySpec) -> dict[Case, Constants]:
    keys = {name: f"constants.{name}" for name in spec.constants}
    if not spec.cases:
        return {None: _resolved(spec.constants, keys)}
    if len(spec.cases) > MAX_CASES:
        raise StudyError(f"A study may have at most {MAX_CASES} cases.")
    setters = {name: case for case, own in spec.cases.items() for name in own}
    found: dict[Case, Constants] = {}
    for case, own in spec.cases.items():
        for name in (name for name in setters if name not in own and name not in spec.constants):
            raise StudyError(
                f"cases.{case}: {name} is missing, which {setters[name]} sets. Give it here, or in [constants]"
            )
        found[case] = _resolved(spec.constants | own, keys | {name: f"cases.{case}.{name}" for name in own})
    (first, reference), *others = found.items()
    for other, values in others:
        for name in (name for name in values if _kind(values[name]) != _kind(reference[name])):
            raise StudyError(f"cases.{other}: {name} is {_kind(values[name])}, but {_kind(reference[name])} in {first}")
    return found
