"""The tables of a study file. docs/study-file.md explains them."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, WithJsonSchema, model_validator
from rbdo_adapters.errors import suggest

from ..probability.distributions import FAMILIES, family_named, scipy_distribution
from ..probability.normal import FARTHEST, beta_of, pf_of
from .base import LISTED, WORD, Count, Integer, Number, Positive, Probability, Table, Text, Whole, is_list, one_or_list
from .options import Options

Pair = tuple[Number, Number]
Command = str | list[Text]
Callable = Annotated[Any, WithJsonSchema({"type": "string"})]
if TYPE_CHECKING:
    Numbers = float | list[float]
    Positives = Numbers
    Integers = int | list[int]
    Texts = str | list[str]
else:
    Numbers, Positives, Integers, Texts = map(one_or_list, (Number, Positive, Integer, Text))

MAX_VARIABLES = 1_000
_NUMERAL = re.compile(r"\s*[-+\u2212]?[\d.,_\s]*\d[\d.,_\s]*([eE][-+\u2212]?\d+)?\s*")  # however badly it is written


def _two_ends(bounds: Any) -> Any:
    if is_list(bounds) and len(bounds) != 2:
        raise ValueError("must be [low, high]. For bounds that differ, write [[each low], [each high]]")
    return bounds


class _Distributed(Table):
    dist: str | None = None

    @classmethod
    def _gather(cls, data: dict[str, Any], known: list[str]) -> dict[str, Any]:
        """A scipy.stats distribution's parameters may stand beside `dist`."""
        name = data.get("dist")
        if not isinstance(name, str) or family_named(name):
            return data
        if not (distribution := scipy_distribution(name)):
            raise ValueError(f"dist: there is no distribution {name!r}.{suggest(name, FAMILIES)}")
        native = ["loc", "scale", *(distribution.shapes or "").split(", ")]
        beside = {key: data.pop(key) for key in native if key in data}
        return {"parameters": beside} | data if not (beside and "parameters" in data) else data | beside


class Scatter(_Distributed):
    std: Positive | None = None
    cov: Positive | None = None
    low: Number | None = None
    high: Number | None = None
    parameters: dict[str, Number] = {}


class DesignSpec(Scatter):
    """A quantity that is chosen."""

    bounds: Pair | None = None
    start: Number | None = None
    integer: bool = False
    values: Annotated[list[Number], Field(min_length=1)] | None = None


class RandomSpec(Scatter):
    """A quantity that scatters."""

    mean: Number | None = None


class ArraySpec(_Distributed):
    """Independent elements. Each number may be a list, with one entry for each."""

    size: Annotated[Count, Field(le=MAX_VARIABLES)]
    std: Positives | None = None
    cov: Positives | None = None
    low: Numbers | None = None
    high: Numbers | None = None
    parameters: dict[str, Numbers] = {}


class DesignArraySpec(ArraySpec):
    """An array of quantities that are chosen."""

    bounds: Annotated[tuple[Numbers, Numbers], BeforeValidator(_two_ends)] | None = None
    start: Numbers | None = None
    integer: bool = False
    values: Annotated[list[Number], Field(min_length=1)] | None = None


class RandomArraySpec(ArraySpec):
    """An array of quantities that scatter."""

    mean: Numbers | None = None


class CatalogueSpec(Table):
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


class TypedConstant(Table):
    """A constant that is no real number."""

    integer: Integers | None = None
    text: Text | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.integer is None) == (self.text is None):
            raise ValueError("give exactly one of integer and text")
        if "\0" in (self.text or ""):
            raise ValueError("a text must not hold a null character")
        return self


def _constant_form(value: Any) -> str:
    if isinstance(value, Mapping | TypedConstant):
        return "[table]"
    is_expression = isinstance(value, str) and not _NUMERAL.fullmatch(value)
    return "[expression]" if is_expression else "[numbers]"


ConstantSpec = Annotated[
    Annotated[Numbers, Tag("[numbers]")]
    | Annotated[str, Tag("[expression]")]
    | Annotated[TypedConstant, Tag("[table]")],
    Discriminator(_constant_form),
]


class CorrelationSpec(Table):
    """The Pearson correlation of every pair named. An array stands for its elements."""

    between: Annotated[list[str], Field(min_length=1)]
    rho: Annotated[Number, Field(ge=-1, le=1)]


class EpistemicSpec(Table):
    """A quantity known only to lie in intervals."""

    intervals: Annotated[list[Pair], Field(min_length=1)]
    masses: list[Positive] | None = None


class ResponseSpec(Table):
    """Where a response stands in the output."""

    file: str | None = None
    regex: str | None = None
    after: str | None = None
    json_path: str | None = Field(None, alias="json")
    column: str | None = None
    value: str | None = None
    rows: str | None = None
    reduce: Annotated[Literal["max", "min", "sum", "mean", "first", "last", "each"], WORD] | None = None
    occurrence: Annotated[Literal["first", "last", "all"], WORD] | int = "last"
    range: tuple[float, float] | None = None


# A driver's responses are a list of names, and a command's a table of readers.
Responses = Annotated[
    Annotated[dict[str, ResponseSpec], Tag("[table]")] | Annotated[list[str], Tag("[list]")],
    Discriminator(lambda value: "[list]" if isinstance(value, list | tuple) else "[table]"),
]


class ModelSpec(Table):
    """Formulas, a Python function, a command or a Dakota driver."""

    formulas: dict[str, Text] | None = None
    python: Callable = None
    vectorized: bool = False
    command: Command | None = None
    steps: Annotated[list[Command], Field(min_length=1)] | None = None
    dakota_driver: Command | None = None
    inputs: list[str] = []
    parameters_file: str = "params.in"
    results_file: str = "results.out"
    aprepro: bool = False
    templates: dict[str, str] = {}
    files: Annotated[list[str], LISTED] = []
    env: dict[str, Text] = {}
    timeout: Positive | None = None
    retries: Whole = 1
    ok_exit: Annotated[list[int], LISTED] | None = None
    fail_if: Annotated[list[str], LISTED] = []
    on_failure: Annotated[Literal["unknown", "unsafe", "stop"], WORD] = "unknown"
    responses: Responses = {}
    reader: str | None = None
    cost: Annotated[Literal["cheap", "expensive"], WORD] | None = None
    version: Text | None = None
    gradients: bool = False
    seed: str | None = None

    later_keys = ("gradients", "seed")


class ObjectiveSpec(Table):
    """What to make least or greatest."""

    minimize: Text | None = None
    maximize: Text | None = None
    pf: Probability | None = None

    @model_validator(mode="after")
    def _one_sense(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise ValueError("give exactly one of minimize and maximize")
        return self


class Target(Table):
    pf: Probability | None = None
    beta: Annotated[Number, Field(gt=-FARTHEST, lt=FARTHEST)] | None = None
    reliability: Probability | None = None

    @property
    def probability(self) -> float | None:
        if self.reliability is not None:
            return 1 - self.reliability
        return self.pf if self.beta is None else pf_of(self.beta)

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if sum(value is not None for value in (self.pf, self.beta, self.reliability)) > 1:
            raise ValueError("give only one of pf, beta and reliability")
        if self.probability and beta_of(self.probability) > FARTHEST:
            raise ValueError(f"the target is beyond an index of {FARTHEST:g}, the limit of double precision")
        return self


class LimitStateSpec(Target):
    """An inequality that holds when safe."""

    safe: str
    each: bool = False
    cases: Annotated[list[Text], Field(min_length=1), LISTED] | None = None

    later_keys = ("each", "cases")


class SystemSpec(Target):
    """A Boolean combination of failed limit states."""

    fails: str


class StudySpec(Table):
    """An rbdo-sim study."""

    title: Text | None = None
    design: dict[str, Designed] = {}
    random: dict[str, Scattering] = {}
    correlation: Annotated[list[CorrelationSpec], LISTED] = []
    epistemic: dict[str, EpistemicSpec] = {}
    constants: dict[str, ConstantSpec] = {}
    cases: dict[str, dict[str, ConstantSpec]] = {}
    model: ModelSpec | None = None
    models: dict[str, ModelSpec] = {}
    objective: ObjectiveSpec | None = None
    constraints: dict[str, str] = {}
    limit_states: dict[str, LimitStateSpec] = {}
    systems: dict[str, SystemSpec] = {}
    options: Options = Field(default_factory=Options)

    later_keys = ("cases", "models")

    @property
    def numeric_design(self) -> dict[str, DesignSpec | DesignArraySpec]:
        """The design variables that have no catalogue."""
        return {name: entry for name, entry in self.design.items() if not isinstance(entry, CatalogueSpec)}

    @model_validator(mode="after")
    def _has_models(self) -> Self:
        if self.model and self.models:
            raise ValueError("give [model] or [models.NAME], not both")
        if not (self.model or self.models):
            raise ValueError("model: is missing")
        return self
