"""The tables of a study's variables. docs/inputs.md explains their distributions."""

import numbers
import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Discriminator, Field, PlainSerializer, Tag, WithJsonSchema, WrapValidator
from rbdo_adapters.errors import suggest

from ..probability.distributions import FAMILIES, family_named
from ..probability.laws import Given, is_count, law, scipy_distribution, shapes_of
from .base import LISTED, Count, Integer, Labelled, Number, Positive, Probability, Table, Text, is_list, one_or_list
from .objects import distribution_keys

MAX_VARIABLES = 1_000
NUMERAL = re.compile(r"\s*[-+\u2212]?[\d.,_\s]*\d[\d.,_\s]*([eE][-+\u2212]?\d+)?\s*")  # however badly it is written
_NATIVE = {"beta": ["a", "b"], "triangular": ["mode"]}


def _or_expression(kind: Any) -> Any:
    def form(value: Any) -> str:
        return "[expression]" if isinstance(value, str) and not NUMERAL.fullmatch(value) else "[number]"

    return Annotated[Annotated[kind, Tag("[number]")] | Annotated[str, Tag("[expression]")], Discriminator(form)]


def _two_ends(bounds: Any) -> Any:
    if is_list(bounds) and len(bounds) != 2:
        raise ValueError("must be [low, high]. For bounds that differ, write [[each low], [each high]]")
    return bounds


def _probability_and_value(fractile: Any) -> Any:
    if not is_list(fractile) or len(fractile) != 2:
        raise ValueError("must be [p, value]: the value that it stays below with the probability p, as in [0.05, 355]")
    return fractile


def _file_or_values(data: Any) -> Any:
    if isinstance(data, os.PathLike):
        return os.fspath(data)
    if getattr(data, "ndim", 1) != 1:
        raise ValueError("must be one column of tests")
    return list(data) if is_list(data) else data


Pair = tuple[Number, Number]
Rho = Annotated[Number, Field(ge=-1, le=1)]
if TYPE_CHECKING:
    Numbers = float | list[float]
    Integers = int | list[int]
    Texts = str | list[str]
    Parameter = float | str
    PositiveParameter = Parameter
    Parameters = float | str | list[float | str]
    PositiveParameters = Parameters
    Data = str | list[float]
    Rhos = float | list[list[float]]
else:
    Numbers, Integers, Texts = map(one_or_list, (Number, Integer, Text))
    Parameter, PositiveParameter = map(_or_expression, (Number, Positive))
    Parameters, PositiveParameters = map(one_or_list, (Parameter, PositiveParameter))
    Data = Annotated[
        Annotated[str, Tag("[file]")] | Annotated[list[Number], Tag("[list]")],
        Discriminator(lambda value: "[file]" if isinstance(value, str) else "[list]"),
        BeforeValidator(_file_or_values),
    ]
    Rhos = Annotated[
        Annotated[Rho, Tag("[one]")] | Annotated[list[list[Number]], Tag("[matrix]")],
        Discriminator(lambda value: "[matrix]" if is_list(value) else "[one]"),
        BeforeValidator(lambda value: getattr(value, "values", value).tolist() if hasattr(value, "ndim") else value),
    ]


class _Distributed(Labelled):
    dist: Annotated[Any, WithJsonSchema({"type": "string"})] = None  # a name, or a `Given`
    characteristic: Probability | None = Field(None, exclude=True)

    later_keys = ("tolerance", "fractile", "data", "column")

    @classmethod
    def _gather(cls, data: dict[str, Any], known: list[str]) -> dict[str, Any]:
        """A distribution's own parameters may stand beside `dist`."""
        if not isinstance(data.get("dist"), str | Given | None):
            data |= distribution_keys(data["dist"])
        name = data.get("dist")
        if isinstance(name, Given):
            law(name)
            return data
        native = ["loc", "scale", "shape"]
        if family := name and family_named(name):
            native += _NATIVE.get(family, [])
        elif distribution := name and scipy_distribution(name):
            native += [shape for shape in shapes_of(distribution) if shape not in known]
        elif name is not None:
            raise ValueError(
                f"dist: there is no distribution {name!r}.{suggest(name, [*FAMILIES, 'poisson', 'binomial'])}"
            )
        beside = {key: data.pop(key) for key in native if key in data}  # a fingerprint follows this order
        if family == "beta" and is_list(beside.get("shape")) and len(beside["shape"]) == 2:
            beside["a"], beside["b"] = beside.pop("shape")
        if name is None or (family and not beside):
            return data | ({"parameters": beside} if beside else {})
        return {"parameters": beside} | data if not (beside and "parameters" in data) else data | beside

    @property
    def is_count(self) -> bool:
        return bool(self.dist) and is_count(self.dist)


class Scatter(_Distributed):
    std: PositiveParameter | None = None
    cov: PositiveParameter | None = None
    low: Parameter | None = None
    high: Parameter | None = None
    parameters: dict[str, Parameter] = {}
    tolerance: PositiveParameter | None = None

    @property
    def scatters(self) -> bool:
        return bool(self.model_fields_set & (Scatter.model_fields.keys() - Labelled.model_fields.keys()))


def _whole_if_so_written(given: Any, validate: Any) -> Any:
    number = validate(given)
    return int(number) if isinstance(given, numbers.Integral) else number


# A Dakota driver can tell 2 from 2.0. A study's fingerprint must not.
_ListedValue = Annotated[Number, WrapValidator(_whole_if_so_written), PlainSerializer(float, float)]


class DesignSpec(Scatter):
    """A quantity that is chosen."""

    bounds: Pair | None = None
    start: Number | None = None
    integer: bool = False
    values: Annotated[list[_ListedValue], Field(min_length=1)] | None = None


class RandomSpec(Scatter):
    """A quantity that scatters."""

    mean: Parameter | None = None
    fractile: Annotated[tuple[Probability, Parameter], BeforeValidator(_probability_and_value)] | None = None
    data: Data | None = None
    column: Text | None = None


class ArraySpec(_Distributed):
    """Independent elements. Each number may be a list, with one entry for each."""

    size: Annotated[Count, Field(le=MAX_VARIABLES)]
    std: PositiveParameters | None = None
    cov: PositiveParameters | None = None
    low: Parameters | None = None
    high: Parameters | None = None
    parameters: dict[str, Parameters] = {}
    tolerance: PositiveParameters | None = None


class DesignArraySpec(ArraySpec):
    """An array of quantities that are chosen."""

    bounds: Annotated[tuple[Numbers, Numbers], BeforeValidator(_two_ends)] | None = None
    start: Numbers | None = None
    integer: bool = False
    values: Annotated[list[_ListedValue], Field(min_length=1)] | None = None


class RandomArraySpec(ArraySpec):
    """An array of quantities that scatter."""

    mean: Parameters | None = None
    fractile: Annotated[tuple[Probability, Parameters], BeforeValidator(_probability_and_value)] | None = None
    data: Data | None = None
    column: Texts | None = None


class CatalogueSpec(Labelled):
    """A row of a table that is chosen, or with `size` an array of rows."""

    catalogue: str
    size: Annotated[Count, Field(le=MAX_VARIABLES)] | None = None
    start: Texts | None = None
    columns: Annotated[list[str], Field(min_length=1), LISTED] | None = None


def _variable_form(value: Any) -> str:
    has_size = isinstance(value, Mapping) and any(str(key).casefold() == "size" for key in value)
    return "[array]" if has_size or isinstance(value, ArraySpec) else "[one]"


def _design_form(value: Any) -> str:
    has_file = isinstance(value, Mapping) and any(str(key).casefold().startswith("catal") for key in value)
    return "[catalogue]" if has_file or isinstance(value, CatalogueSpec) else _variable_form(value)


Designed = Annotated[
    Annotated[DesignSpec, Tag("[one]")]
    | Annotated[DesignArraySpec, Tag("[array]")]
    | Annotated[CatalogueSpec, Tag("[catalogue]")],
    Discriminator(_design_form),
]
Scattering = Annotated[
    Annotated[RandomSpec, Tag("[one]")] | Annotated[RandomArraySpec, Tag("[array]")], Discriminator(_variable_form)
]


class CorrelationSpec(Table):
    """The correlation of every pair named, or their matrix. An array stands for its elements."""

    between: Annotated[list[str], Field(min_length=1)]
    rho: Rhos
    rank: bool = False

    later_keys = ("rank",)


class EpistemicSpec(Labelled):
    """A quantity known only to lie in intervals."""

    intervals: Annotated[list[Pair], Field(min_length=1)]
    masses: list[Positive] | None = None
