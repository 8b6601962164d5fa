"""What all tables of a study share: forgiving spelling, strict content, and errors that name the key."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_serializer,
    model_validator,
)
from rbdo_adapters.errors import SetupError, suggest

from ..errors import StudyError

T = TypeVar("T", bound=BaseModel)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _flat(value: Any) -> Any:
    if not len(value):
        raise ValueError("a list must not be empty")
    if any(map(is_list, value)):
        raise ValueError("an array has one dimension: give a list of numbers, and no list of lists")
    return value


def one_or_list(kind: Any) -> Any:
    """The type of one value, or of a list of them, such that an error names only the form that was given."""
    listed = Annotated[list[kind], Field(min_length=1), BeforeValidator(_flat), Tag("[list]")]
    forms = Annotated[kind, Tag("[one]")] | listed
    return Annotated[forms, Discriminator(lambda value: "[list]" if is_list(value) else "[one]")]


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    if is_list(value):
        raise ValueError("must be one number. Only a variable takes a list of them, and then needs size = their count")
    if isinstance(value, str) and "," in value:
        raise ValueError(f"{value!r} is ambiguous: write decimals with a point, and no thousands mark")
    return value.strip().replace("\u2212", "-") if isinstance(value, str) else value


def _word(value: Any) -> Any:
    return re.sub(r"[\s_]+", "-", value.strip().casefold()) if isinstance(value, str) else value


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
Probability = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_number)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Integer = Annotated[int, Field(gt=-(2**53), lt=2**53), BeforeValidator(_number)]
Text = Annotated[str, BeforeValidator(_text)]
WORD = BeforeValidator(_word)
LISTED = BeforeValidator(_listed)


class Table(BaseModel):
    """Keys may be written in any letter case, and with hyphens for underscores."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    # Keys added since the first release. Unless given they are in no dump, or studies' fingerprints would change.
    later_keys: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_later_keys(self, dump: Any) -> Any:
        absent = set(self.later_keys) - self.model_fields_set
        return {key: value for key, value in dump(self).items() if key not in absent}

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        known = [field.alias or name for name, field in cls.model_fields.items()]
        tidy: dict[str, Any] = {}
        for key, value in data.items():
            name = str(key).casefold().replace("-", "_")
            if name in tidy:
                raise ValueError(f"{name} is given twice")
            tidy[name if name in known else str(key)] = value
        tidy = cls._gather(tidy, known)
        if unknown := [key for key in tidy if key not in known]:
            raise ValueError(f"there is no key {unknown[0]!r}.{suggest(unknown[0], known)}")
        return tidy

    @classmethod
    def _gather(cls, data: dict[str, Any], known: list[str]) -> dict[str, Any]:
        """A table's chance to take in keys that are not its fields."""
        return data


class Labelled(Table):
    """Words for the report. Nothing is converted."""

    # They are in no dump, so that a label changes no fingerprint.
    unit: Text | None = Field(default=None, exclude=True)
    description: Text | None = Field(default=None, exclude=True)


def _explained(error: Any) -> str:
    place = ".".join(str(part) for part in error["loc"] if not re.search(r"[\[\]]|^(str|int|float)$", str(part)))
    message = error["msg"].removeprefix("Value error, ").replace("Input should be", "must be")
    if error["type"] == "literal_error":
        allowed = re.findall("'(.*?)'", message)
        message = f"there is no {error['input']!r}.{suggest(str(error['input']), allowed)}"
    elif error["type"] == "missing":
        message = "is missing"
    elif error["type"] in ("model_type", "dict_type"):
        message = f"must be a table, such as {{ key = value }}, not {str(error['input'])[:60]!r}"
    elif error["type"] != "value_error":
        message += f", not {str(error['input'])[:60]!r}"
    return f"{place}: {message}" if place else message


def validated(schema: type[T], data: Any, prefix: str = "") -> T:
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        lines = dict.fromkeys(prefix + _explained(e) for e in error.errors()[:10])
        raise StudyError("\n".join(lines)) from None


@contextlib.contextmanager
def at(key: str) -> Iterator[None]:
    """Put the key in front of whatever is found wrong inside."""
    try:
        yield
    except StudyError:
        raise
    except (SetupError, ValueError, ArithmeticError) as error:
        raise StudyError(f"{key}: {error}") from None
