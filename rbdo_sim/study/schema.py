"""The tables of a study file. docs/study-file.md explains them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, WithJsonSchema, model_validator

from ..probability.normal import FARTHEST, beta_of, pf_of
from .base import LISTED, WORD, Labelled, Number, Positive, Probability, Table, Text, Whole
from .cluster import ClusterSpec
from .options import Options
from .variable_schema import (
    NUMERAL,
    CatalogueSpec,
    CorrelationSpec,
    DesignArraySpec,
    Designed,
    DesignSpec,
    EpistemicSpec,
    Integers,
    Numbers,
    Scattering,
)

Command = str | list[Text]
Callable = Annotated[Any, WithJsonSchema({"type": "string"})]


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
    is_expression = isinstance(value, str) and not NUMERAL.fullmatch(value)
    return "[expression]" if is_expression else "[numbers]"


ConstantSpec = Annotated[
    Annotated[Numbers, Tag("[numbers]")]
    | Annotated[str, Tag("[expression]")]
    | Annotated[TypedConstant, Tag("[table]")],
    Discriminator(_constant_form),
]


class ResponseSpec(Labelled):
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
    verbatim: bool = False
    copy_files: Annotated[list[str], LISTED] = []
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

    later_keys = ("gradients", "seed", "verbatim", "copy_files")


class ObjectiveSpec(Labelled):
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


class LimitStateSpec(Target, Labelled):
    """An inequality that holds when safe."""

    safe: str
    each: bool = False
    cases: Annotated[list[Text], Field(min_length=1), LISTED] | None = None

    later_keys = ("each", "cases")


class SystemSpec(Target, Labelled):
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
    responses: dict[str, Labelled] = Field({}, exclude=True)
    objective: ObjectiveSpec | None = None
    constraints: dict[str, str] = {}
    limit_states: dict[str, LimitStateSpec] = {}
    systems: dict[str, SystemSpec] = {}
    options: Options = Field(default_factory=Options)
    cluster: ClusterSpec | None = Field(None, exclude=True)  # where runs are made changes no fingerprint

    later_keys = ("cases", "models")

    @classmethod
    def _gather(cls, data: dict[str, Any], known: list[str]) -> dict[str, Any]:
        """A model without readers may label its responses where a command does."""
        labels: dict[str, Any] = {}

        def unlabelled(model: Any) -> Any:
            own = model.get("responses") if isinstance(model, Mapping) else None
            if not isinstance(own, Mapping) or not model.keys() & {"formulas", "python"}:
                return model
            if not all(isinstance(one, Mapping) and one.keys() <= {*Labelled.model_fields} for one in own.values()):
                return model
            labels.update(own)
            return {key: value for key, value in model.items() if key != "responses"}

        if "model" in data:
            data["model"] = unlabelled(data["model"])
        if isinstance(data.get("models"), Mapping):
            data["models"] = {name: unlabelled(model) for name, model in data["models"].items()}
        if labels and isinstance(data.get("responses", {}), Mapping):
            data["responses"] = {**labels, **data.get("responses", {})}
        return data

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
