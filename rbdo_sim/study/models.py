"""The models of a study, each bound to the constants of the load cases that it is run for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from rbdo_adapters.digests import digest
from rbdo_adapters.models.base import Model
from rbdo_adapters.models.choices import Choice
from rbdo_adapters.models.scope import Scope

from .adapters import build_adapter
from .catalogues import column_sizes
from .constants import Case, Constants
from .elements import variable_sizes
from .schema import ModelSpec, StudySpec


@dataclass(frozen=True, eq=False)
class BoundModel:
    """What has its own fingerprint, stored runs and surrogate. `cases` all give it the same constants."""

    name: str | None  # None for [model]
    spec: ModelSpec
    adapter: Model
    cases: tuple[Case, ...]
    case: Case  # the first of them, if other cases give it other constants

    @property
    def key(self) -> str:
        return key_of(self.name)

    @property
    def title(self) -> str:
        """For a sentence."""
        return "model" + (f" {self.name}" if self.name else "") + (f" in case {self.case}" if self.case else "")

    @property
    def label(self) -> str:
        """For the cache."""
        return (f"{self.name}: " if self.name else "") + self.adapter.label + (f" [{self.case}]" if self.case else "")

    @property
    def inputs(self) -> tuple[str, ...]:
        """Variables, and other models' responses. A seed is no input: it is drawn for each run."""
        return tuple(name for name in self.adapter.inputs if name != self.spec.seed)

    @property
    def is_formulas(self) -> bool:
        return self.spec.formulas is not None

    @property
    def cheap(self) -> bool:
        cost = self.spec.cost or ("cheap" if self.adapter.vectorized else "expensive")
        return cost == "cheap" and self.spec.seed is None

    @property
    def takes_batches(self) -> bool:
        """Whether many points are one call in this process."""
        return self.cheap and self.adapter.vectorized and not self.adapter.timeout

    @property
    def fingerprint(self) -> str | None:
        return None if self.adapter.parts is None else self._fingerprint(self.adapter.parts)

    @property
    def former_fingerprint(self) -> str | None:
        """Its fingerprint in cache format 1."""
        return self._fingerprint(self.adapter.former.parts) if self.adapter.former else self.fingerprint

    def _fingerprint(self, parts: Mapping[str, str]) -> str:
        return digest(sorted(parts.items()), sorted(self.adapter.inputs))


def key_of(name: str | None) -> str:
    return f"models.{name}" if name else "model"


def model_tables(spec: StudySpec) -> dict[str | None, ModelSpec]:
    return {None: spec.model} if spec.model else dict(spec.models.items())


def listed_responses(table: ModelSpec) -> list[str]:
    return list(table.formulas or table.responses)


def _lists_all_responses(table: ModelSpec) -> bool:
    return table.formulas is not None or (bool(table.responses) and table.reader is None)


def _unnamed(name: str | None, table: ModelSpec, used: Sequence[str]) -> str | None:
    """What a function's bare number is: the one response that is listed, or used; among several models, its model."""
    names = listed_responses(table) or ([name] if name else used)
    return names[0] if len(names) == 1 else None


def _bind(
    name: str | None,
    spec: StudySpec,
    cases: Mapping[Case, Constants],
    choices: Mapping[str, Choice],
    folder: Path,
    used: Sequence[str],
) -> list[BoundModel]:
    tables, variables = model_tables(spec), variable_sizes(spec)
    sizes = variables | column_sizes(choices)
    table = tables.pop(name)
    whole = [key for key, variable in spec.numeric_design.items() if variable.integer and not variable.dist]
    whole += [key for key, variable in spec.random.items() if variable.is_count]
    chosen = {key: variable.values for key, variable in spec.numeric_design.items() if not variable.dist}
    listed_whole = [key for key, values in chosen.items() if values and all(isinstance(one, int) for one in values)]
    seeds = [] if table.seed is None else [table.seed]
    others = [response for other in tables.values() for response in listed_responses(other)]
    is_open = not all(map(_lists_all_responses, tables.values()))
    groups: list[tuple[Model, list[Case]]] = []
    for case, constants in cases.items():
        for adapter, members in groups:
            if all(repr(value) == repr(constants[key]) for key, value in adapter.constants.items()):  # 8 is not 8.0
                members.append(case)
                break
        else:
            scope = Scope([*variables, *seeds], constants, [*whole, *seeds], others, is_open, choices, listed_whole)
            adapter = build_adapter(key_of(name), table, scope, folder, _unnamed(name, table, used))
            if adapter.parts is not None and (arrays := {key: sizes[key] for key in adapter.inputs if sizes.get(key)}):
                adapter.parts |= {"sizes of arrays": digest(sorted(arrays.items()))}
                adapter.former = None  # that format knew no arrays
            groups.append((adapter, [case]))
    return [BoundModel(name, table, one, tuple(some), some[0] if len(groups) > 1 else None) for one, some in groups]


def _tell_twins_apart(models: Sequence[BoundModel]) -> None:
    """Two that run alike and read differently would each replace what the other has kept of a run."""
    readings: dict[str | None, str] = {}
    for model in sorted(models, key=lambda model: model.name or ""):
        adapter = model.adapter
        if adapter.parts is not None and readings.setdefault(model.fingerprint, adapter.reading) != adapter.reading:
            adapter.parts |= {"its name": digest(model.name)}
            adapter.former = None
            advice = f"{model.key} runs the same command as another model. As one model they would need fewer runs."
            adapter.cautions = [*adapter.cautions, advice]


def bind_models(
    spec: StudySpec, cases: Mapping[Case, Constants], choices: Mapping[str, Choice], folder: Path, used: Sequence[str]
) -> list[BoundModel]:
    """`used` are the responses that the study's expressions name."""
    models = [model for name in model_tables(spec) for model in _bind(name, spec, cases, choices, folder, used)]
    _tell_twins_apart(models)
    return models
