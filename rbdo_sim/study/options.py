"""The options of a command, which `[options]` gives defaults for."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, WithJsonSchema

from ..errors import StudyError
from .base import WORD, Count, Number, Probability, Table, Whole, one_or_list, validated

Method = Literal["auto", "sora", "pma", "ria", "mria", "hra", "single-loop", "kkt", "srbdo", "somua", "taylor-somua"]
Entry = float | str  # of a design: a number, or the name of a catalogue's row
Given = Mapping[str, Any]  # by variable or element: an entry, or a list of them
_NUMBER: TypeAdapter[float] = TypeAdapter(Number)


def _one_or_list(text: str) -> str | list[str]:
    listed = re.fullmatch(r"\s*\[(.*)\]\s*", text)
    return listed[1].split(",") if listed else text


def assignments(value: Any) -> Any:
    """`w=2.4,A=[1,2]` as a table."""
    if not isinstance(value, str):
        return value
    pairs = [item.partition("=") for item in re.split(r",(?![^\[]*\])", value) if item.strip()]
    if not all(name.strip() and sign for name, sign, _ in pairs):
        raise ValueError(f"{value!r} must look like w=2.4,t=3.9, with points for decimals")
    if len({name.strip() for name, _, _ in pairs}) < len(pairs):
        raise ValueError(f"{value!r} gives a variable twice")
    return {name.strip(): _one_or_list(number) for name, _, number in pairs}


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
    Point = Annotated[dict[str, one_or_list(Annotated[Entry, BeforeValidator(_entry)])], BeforeValidator(assignments)]


class Options(Table):
    """Defaults for the command-line options."""

    method: Annotated[Method, WORD] = "auto"
    alpha: Annotated[Number, Field(ge=0, le=1)] | None = None
    as_published: bool = False
    surrogate: Annotated[Literal["auto", "kriging", "local", "none"], WORD] = "auto"
    search: Annotated[Literal["auto", "local", "global"], WORD] = "auto"
    correct: bool = True
    sampling: Annotated[Literal["auto", "mcs", "importance"], WORD] = "auto"
    precision: Probability | None = None
    max_calls: Count | None = None
    pause: bool = False
    start: Point = {}
    seed: Whole = 0
    jobs: Count = 1
    batch: Count = 1
    scheduler: Annotated[Any, WithJsonSchema({"type": "string"})] = None
    retry_failed: bool = False
    cold: bool = False
    keep_runs: bool = False
    cache: Path | None = None
    out: Path | None = None

    later_keys = ("search", "as_published")

    @classmethod
    def _gather(cls, data: dict[str, Any], known: list[str]) -> dict[str, Any]:
        for key in [key for key in data if key.casefold().replace("-", "_") == "no_correct"]:
            if not isinstance(flag := data.pop(key), bool):
                raise ValueError(f"{key} must be true or false")
            data["correct"] = not flag
        return data


class Design(Table):
    """The design that `verify` and `analyze` are given."""

    design: Point


class _Numbers(Table):
    design: dict[str, one_or_list(Number)]  # type: ignore[valid-type]


def as_numbers(given: Any, key: str) -> float | list[float]:
    """Of a variable that has no catalogue."""
    try:
        numbers: float | list[float] = validated(_Numbers, {"design": {key: given}}).design[key]
    except StudyError as error:
        raise StudyError(re.sub(r"(?m)^design\.", "", str(error))) from None
    return numbers
