"""Designs as a user gives them: numbers, and the names of catalogues' rows."""

import contextlib
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, TypeAdapter, ValidationError

from ..errors import StudyError
from . import options
from .base import Number, Table, one_or_list, validated

_NUMBER: TypeAdapter[float] = TypeAdapter(Number)
Entry = float | str
Given = Mapping[str, Any]  # by variable or element: an entry, or a list of them


def _entry(value: Any) -> Any:
    """A text that is no number may be a name. Only the study can tell."""
    with contextlib.suppress(ValidationError):
        return _NUMBER.validate_python(value)
    if not isinstance(value, str):
        raise ValueError(f"must be a finite number or the name of a row, not {str(value)[:60]!r}")
    return value.strip()


if TYPE_CHECKING:
    Point = dict[str, Any]
else:
    Point = Annotated[
        dict[str, one_or_list(Annotated[Entry, BeforeValidator(_entry)])], BeforeValidator(options.assignments)
    ]


class Options(options.Options):
    """Defaults for the command-line options."""

    start: Point = {}  # noqa: RUF012  # pydantic copies it


class Design(Table):
    """The design that `verify` and `analyze` are given."""

    design: Point


def as_numbers(given: Any, key: str) -> float | list[float]:
    """Of a variable that has no catalogue."""
    try:
        return validated(options.Design, {"design": {key: given}}).design[key]
    except StudyError as error:
        raise StudyError(re.sub(r"(?m)^design\.", "", str(error))) from None
