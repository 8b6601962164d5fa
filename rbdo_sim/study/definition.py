"""A study checked through and made ready for the numerical core."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rbdo_adapters.digests import digest
from rbdo_adapters.errors import suggest
from rbdo_adapters.expressions import Expression, inequality, syntax_tree
from rbdo_adapters.models.base import Model

from ..arrays import Array
from ..errors import StudyError
from ..probability.events import SystemEvent
from ..probability.space import Space
from .base import at
from .models import build_model
from .schema import StudySpec
from .variables import allowed_value, build_space

MAX_VARIABLES = 1_000
MAX_QUANTITIES = 2_000
OBJECTIVE = "objective"


@dataclass(frozen=True)
class Quantity:
    """The objective, a constraint or a limit state, as a margin: more is better. An objective's is minus the cost."""

    name: str
    key: str  # where it stands in the study
    margin: Expression
    random: bool  # judged by a probability, and not at the means
    target: float | None = None


@dataclass(frozen=True)
class System:
    name: str
    event: SystemEvent
    rows: tuple[int, ...]  # its components, among the quantities
    target: float


@dataclass(frozen=True)
class Definition:
    """The first of the `quantities` is the objective, a constant if the study has none."""

    spec: StudySpec
    space: Space
    model: Model
    quantities: tuple[Quantity, ...]
    systems: tuple[System, ...]
    responses: tuple[str, ...]  # those that the quantities use

    @property
    def cheap(self) -> bool:
        return (self.spec.model.cost or ("cheap" if self.model.vectorized else "expensive")) == "cheap"

    @property
    def model_fingerprint(self) -> str | None:
        return None if self.model.parts is None else self._fingerprint(self.model.parts)

    @property
    def former_fingerprint(self) -> str | None:
        """The model's in cache format 1."""
        return self._fingerprint(self.model.former.parts) if self.model.former else self.model_fingerprint

    def _fingerprint(self, parts: Mapping[str, str]) -> str:
        return digest(sorted(parts.items()), sorted(self.model.inputs))

    @property
    def targets(self) -> dict[str, float]:
        """The failure probability that each check must stay under."""
        return {q.name: q.target for q in self.quantities if q.target} | {s.name: s.target for s in self.systems}

    def objective_of(self, margin: float) -> float:
        return margin if self.spec.objective and self.spec.objective.maximize else -margin

    def design_from(self, values: Mapping[str, float], option: str) -> Array:
        """The start, with the given values in place."""
        variables = {variable.name: variable for variable in self.space.design}
        for name, value in values.items():
            with at(f"{option}.{name}"):
                if name not in variables:
                    raise ValueError(f"there is no such design variable.{suggest(name, variables)}")
                allowed_value(variables[name], value)
        return np.array([values.get(name, variable.start) for name, variable in variables.items()], float)

    def named(self, design: Array) -> dict[str, float]:
        return {v.name: round(x) if v.integer else float(x) for v, x in zip(self.space.design, design)}


def _check_names(spec: StudySpec) -> None:
    responses = spec.model.formulas or spec.model.responses
    groups = [
        {
            "design": spec.design,
            "random": spec.random,
            "epistemic": spec.epistemic,
            "constants": spec.constants,
            "model": responses,
        },
        {"constraints": spec.constraints, "limit_states": spec.limit_states, "systems": spec.systems},
    ]
    if len(spec.design) + len(spec.random) + len(spec.epistemic) > MAX_VARIABLES:
        raise StudyError(f"A study may have at most {MAX_VARIABLES:,} variables.")
    if len(responses) + sum(map(len, groups[1].values())) > MAX_QUANTITIES:  # type: ignore[arg-type]
        raise StudyError(f"A study may have at most {MAX_QUANTITIES:,} responses, constraints and limit states.")
    for tables, taken in zip(groups, ({"pi", "and", "or", "not"}, {OBJECTIVE})):
        owners: dict[str, str] = {}
        for table, names in tables.items():
            for name in names:  # type: ignore[attr-defined]
                if name in owners or name in taken:
                    raise StudyError(
                        f"{table}.{name}: the name is {f'used in {owners[name]} too' if name in owners else 'reserved'}"
                    )
                if OBJECTIVE not in taken and not name.isidentifier():
                    raise StudyError(
                        f"{table}.{name}: a name holds only letters, digits and _, and starts with no digit"
                    )
                owners[name] = table


def _quantities(spec: StudySpec) -> list[Quantity]:
    objective, quantities = spec.objective, []
    key = "objective.maximize" if objective and objective.maximize else "objective.minimize"
    with at(key):
        text = (objective.minimize or objective.maximize or "") if objective else "0"
        tree = syntax_tree(text)
        margin = Expression(text, tree if objective and objective.maximize else ast.UnaryOp(ast.USub(), tree))
        target = objective.pf if objective else None
        quantities.append(Quantity(OBJECTIVE, key, margin, target is not None, target))
    for name, text in spec.constraints.items():
        with at(key := f"constraints.{name}"):
            quantities.append(Quantity(name, key, inequality(text), False))
    for name, state in spec.limit_states.items():
        with at(key := f"limit_states.{name}.safe"):
            quantities.append(Quantity(name, key, inequality(state.safe), True, state.probability))
    return quantities


def _systems(spec: StudySpec, quantities: list[Quantity]) -> list[System]:
    rows, systems = {quantity.name: row for row, quantity in enumerate(quantities)}, []
    for name, system in spec.systems.items():
        with at(f"systems.{name}"):
            if system.probability is None:
                raise ValueError("give a target: pf, beta or reliability")
            event = SystemEvent(system.fails, list(spec.limit_states))
        systems.append(System(name, event, tuple(rows[c] for c in event.components), system.probability))
    for name, state in spec.limit_states.items():
        if state.probability is None and not any(name in system.event.named for system in systems):
            raise StudyError(f"limit_states.{name}: give a target (pf, beta or reliability), or use it in a system")
    return systems


def define(spec: StudySpec, folder: Path) -> Definition:
    _check_names(spec)
    quantities = _quantities(spec)
    systems = _systems(spec, quantities)
    model = build_model(spec, folder)
    given = [*spec.design, *spec.random, *spec.epistemic, *spec.constants]
    used = dict.fromkeys(name for quantity in quantities for name in quantity.margin.names)
    for quantity in quantities if model.responses is not None else []:
        for name in quantity.margin.names:
            if name not in (known := [*given, *(model.responses or ())]):
                raise StudyError(f"{quantity.key}: {name!r} is not defined.{suggest(name, known)}")
    space = build_space(spec, {*used, *model.inputs})
    if systems and space.intervals:
        raise StudyError(
            f"systems.{systems[0].name}: a system cannot be combined with the interval variables "
            f"{', '.join(space.intervals)}. Give each limit state a target of its own, or make them random."
        )
    if any(q.random for q in quantities) and not (space.dimension or space.intervals):
        raise StudyError("Nothing that the study uses is uncertain. Add [random] variables, or use [constraints].")
    responses = tuple(name for name in used if name not in given)
    return Definition(spec, space, model, tuple(quantities), tuple(systems), responses)
