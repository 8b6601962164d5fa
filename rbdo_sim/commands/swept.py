"""The values that `sweep --set` gives to constants: read, checked, and put into the study."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel
from rbdo_adapters.errors import suggest
from rbdo_adapters.expressions import Expression
from rbdo_adapters.values import size_of

from ..errors import StudyError
from ..result import plain, shown
from ..study.base import is_list
from ..study.definition import Definition
from ..study.options import as_numbers
from ..study.schema import StudySpec, TypedConstant

Setting = Mapping[str, Any]  # by constant: a number, a whole number, a list of either, or a text
LARGEST_INTEGER = 2**53  # beyond which doubles skip whole numbers


def described(setting: Setting) -> str:
    return ", ".join(f"{name} = {shown(value, 10)}" for name, value in setting.items())


def _items(text: str) -> list[str]:
    """Those between commas, but for the commas within brackets."""
    return [item.strip() for item in re.split(r",(?![^\[]*\])", text) if item.strip()]


def _by_name(given: Mapping[str, Any] | Sequence[str] | str) -> dict[str, list[Any]]:
    """Texts such as `limit=40,50` add up."""
    if isinstance(given, Mapping):
        for name, values in given.items():
            if not (is_list(values) or isinstance(values, range)):
                raise StudyError(f"set.{name}: give a list of values, not {str(values)[:60]!r}")
        return {name: plain(list(values)) for name, values in given.items()}
    found: dict[str, list[Any]] = {}
    for text in [given] if isinstance(given, str) or not is_list(given) else given:
        name, sign, values = str(text).partition("=")
        if not (name.strip() and sign):
            raise StudyError(f"set: {text!r} must look like limit=40,50,65")
        found.setdefault(name.strip(), []).extend(_items(values))
    return found


def _numbers(name: str, given: Any, size: int | None) -> float | list[float]:
    """One number for an array stands for each element."""
    if isinstance(given, str) and "=" in given:
        raise StudyError(f"set.{name}: {given!r} is no number. Give each constant a --set of its own")
    if isinstance(given, str) and (listed := re.fullmatch(r"\[(.*)\]", given)):
        given = listed[1].split(",")
    value = as_numbers(given, f"set.{name}")
    if isinstance(value, list) and len(value) != size:
        kind = "a single number" if size is None else f"an array of {size}"
        raise StudyError(f"set.{name}: it is {kind}, and {shown(value, 6)} is an array of {len(value)}")
    return value if size is None or isinstance(value, list) else [value] * size


def _whole(name: str, number: float) -> int:
    if not number.is_integer() or abs(number) >= LARGEST_INTEGER:
        raise StudyError(f"set.{name}: it is an integer, and cannot be {number:g}")
    return int(number)


def _of_its_kind(definition: Definition, name: str, given: Any) -> Any:
    entry, present = definition.spec.constants[name], next(iter(definition.constants.values()))[name]
    if isinstance(present, str):
        if is_list(given) or "\0" in str(given):
            raise StudyError(f"set.{name}: it is a text, and cannot be {given!r}")
        return str(given)
    value = _numbers(name, given, size_of(present))
    if not isinstance(entry, TypedConstant):
        return value
    return [_whole(name, one) for one in value] if isinstance(value, list) else _whole(name, value)


def _require_constant(spec: StudySpec, name: str) -> None:
    if spec.cases and all(name in own for own in spec.cases.values()):
        raise StudyError(
            f"set.{name}: every case sets its own {name}, so a value here would change nothing. Sweep a factor in "
            f'[constants], and have the cases use it, as in {name} = "2 * factor"'
        )
    if name in {*spec.design, *spec.random, *spec.epistemic}:
        raise StudyError(f"set.{name}: it is a variable, and only what stands in [constants] can be swept")
    if name not in spec.constants:
        hint = suggest(name, spec.constants) if spec.constants else " The study has no [constants]."
        raise StudyError(f"set.{name}: there is no such constant.{hint}")


def swept_values(definition: Definition, given: Mapping[str, Any] | Sequence[str] | str) -> dict[str, list[Any]]:
    """The values of each constant, in the kind that the study gives it."""
    found = {}
    for name, values in _by_name(given).items():
        _require_constant(definition.spec, name)
        for text in (value for value in values[1:] if isinstance(value, str) and re.fullmatch(r"0\d\d", value)):
            if not isinstance(next(iter(definition.constants.values()))[name], str):
                raise StudyError(f"set.{name}: a comma parts the values, so write ,{text} without a thousands mark")
        found[name] = [_of_its_kind(definition, name, value) for value in values]
        if not values:
            raise StudyError(f"set.{name}: give its values, as in {name}=40,50,65")
        if twice := [value for i, value in enumerate(found[name]) if value in found[name][:i]]:
            raise StudyError(f"set.{name}: {shown(twice[0], 10)} is given twice. Write decimals with a point")
    return found


def with_constants(spec: StudySpec, setting: Setting) -> StudySpec:
    constants = dict(spec.constants)
    for name, value in setting.items():
        if isinstance(value, str):
            constants[name] = TypedConstant(text=value)
        elif isinstance(constants[name], TypedConstant):
            constants[name] = TypedConstant(integer=value)
        else:
            constants[name] = value
    return spec.model_copy(update={"constants": constants})


def overrides(spec: StudySpec, names: Iterable[str]) -> list[str]:
    """Warnings of the cases that keep a value of their own."""
    setters = {name: [case for case, own in spec.cases.items() if name in own] for name in names}
    return [
        f"The sweep does not reach {name} in {', '.join(cases)}, where [cases] sets it."
        for name, cases in setters.items()
        if cases
    ]


def _words(entry: Any) -> Iterator[str]:
    """Of every text in some tables, and so of every expression there."""
    if isinstance(entry, str):
        yield from re.findall(r"\w+", entry)
    elif isinstance(entry, BaseModel):
        yield from _words([value for key, value in entry if key not in ("dist", "unit", "description")])
    elif isinstance(entry, Mapping):
        yield from _words(list(entry.values()))
    elif isinstance(entry, list | tuple):
        for item in entry:
            yield from _words(item)


def require_effect(definition: Definition, name: str) -> None:
    """Some model, statement or distribution must read the constant, or one that follows from it."""
    spec = definition.spec
    read = set(_words([table for key, table in spec if key not in ("title", "constants", "cases", "options")]))
    read |= {constant for model in definition.models for constant in model.adapter.constants}
    entries = [entry for own in spec.cases.values() or [{}] for entry in (spec.constants | own).items()]
    uses = [(key, Expression(entry).names) for key, entry in entries if isinstance(entry, str)]
    while more := {used for key, names in uses if key in read for used in names} - read:
        read |= more
    if name not in read:
        hint = suggest(name, [other for other in spec.constants if other in read])
        raise StudyError(f"set.{name}: it changes nothing, because no model or expression reads it.{hint}")
