"""The numbers of a distribution, from expressions of the constants and, for its scatter, of the design."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from rbdo_adapters.errors import SetupError, suggest
from rbdo_adapters.expressions import Expression, elements
from rbdo_adapters.values import Size, described, flattened

from ..arrays import Array
from ..errors import StudyError
from ..probability.marginal import Marginal
from ..probability.space import DesignVariable, Spread
from .constants import Case, Constants, require_numbers
from .marginals import Scatters
from .schema import StudySpec
from .variable_schema import Scatter

SPREADS = ("std", "cov", "tolerance")  # the keys that may depend on the design
TRIED_DESIGNS = 32  # at which such a key is tried before any run
_NUMERIC = ("mean", *SPREADS, "low", "high")
_PERCENTAGE = re.compile(r"\s*\u00b1?\s*(\d+\.?\d*|\.\d+)\s*%\s*")


def _given(spec: Any) -> dict[str, Any]:
    """A variable's numbers and expressions, by key."""
    found = {key: value for key in _NUMERIC if (value := getattr(spec, key, None)) is not None}
    if fractile := getattr(spec, "fractile", None):
        found |= {"p": fractile[0], "fractile": fractile[1]}
    return found | {f"own.{key}" if key in ("p", *_NUMERIC) else key: value for key, value in spec.parameters.items()}


def _texts(spec: StudySpec) -> Iterator[str]:
    for variable in (*spec.numeric_design.values(), *spec.random.values()):
        for value in _given(variable).values():
            yield from (one for one in (value if isinstance(value, list) else [value]) if isinstance(one, str))


def names_in_parameters(spec: StudySpec) -> set[str]:
    """Of the expressions that can be read. The others are refused where their key is known."""
    names: set[str] = set()
    for text in set(_texts(spec)):
        try:
            names.update(Expression(text).names)
        except SetupError:
            continue
    return names | {name.partition(".")[0] for name in names}


class Parameters:
    """`design` are all the design variables, in their order."""

    def __init__(
        self, constants: Mapping[Case, Constants], sizes: Mapping[str, Size], design: Sequence[DesignVariable]
    ) -> None:
        self._cases, self._sizes, self._design = list(constants.values()), sizes, design
        numeric = {
            k: list(v) if isinstance(v, tuple) else v for k, v in self._cases[0].items() if not isinstance(v, str)
        }
        self._constants = flattened(numeric)
        self._columns = {variable.name: i for i, variable in enumerate(design)}
        self._chosen = {name.partition("[")[0] for name in self._columns}
        self._start = np.array([variable.start for variable in design], float)
        self._elements: dict[str, list[Expression]] = {}

    def _expression(self, name: str, key: str, text: str) -> Expression:
        """For a variable or one of its elements."""
        if text not in self._elements:
            expression, known = Expression(text), [*self._cases[0], *sorted(self._chosen)]
            for used in expression.names:
                if used not in known:
                    raise ValueError(f"{used!r} is no constant or design variable.{suggest(used, known)}")
                if any(case.get(used) != self._cases[0].get(used) for case in self._cases):
                    raise ValueError(
                        f"{used} differs between the load cases, which share their random variables. "
                        "Scale the variable by it in the model"
                    )
            require_numbers(expression, self._cases[0])
            self._elements[text] = elements(expression, self._sizes)
        parts, (array, _, index) = self._elements[text], name.rstrip("]").partition("[")
        if len(parts) not in (1, self._sizes[array]):
            raise ValueError(f"{text!r} is {described(len(parts))}, and {array} is {described(self._sizes[array])}")
        part = parts[int(index) if len(parts) > 1 else 0]
        if key not in SPREADS and (chosen := [used for used in part.names if used in self._columns]):
            raise ValueError(
                f"only std, cov and tolerance may depend on the design variable {chosen[0]}. "
                "Add to it in the model, or give the design variable a dist of its own"
            )
        return part

    def _value(self, expression: Expression, design: Array) -> float:
        columns = self._columns
        return float(
            expression({k: design[columns[k]] if k in columns else self._constants[k] for k in expression.names})
        )

    def numbers(self, name: str, spec: Scatter) -> Scatters:
        """At the start. A tolerance in per cent has the key `share`."""
        found: Scatters = {}
        for key, value in _given(spec).items():
            try:
                if isinstance(value, str) and (percentage := _PERCENTAGE.fullmatch(value)):
                    if key not in ("cov", "tolerance"):
                        raise ValueError("only cov and tolerance may be given in per cent")
                    key, value = "cov" if key == "cov" else "share", float(percentage[1]) / 100
                elif isinstance(value, str):
                    value = self._value(self._expression(name, key, value), self._start)
                if not math.isfinite(value) or (key in (*SPREADS, "share") and value <= 0):
                    raise ValueError(f"it comes to {value:g}, and must be {'above zero' if value <= 0 else 'finite'}")
            except (SetupError, ValueError) as error:
                raise ValueError(f"{key.removeprefix('own.')}: {error}") from None
            found[key] = value
        return found

    def spread(self, place: str, name: str, spec: Scatter, at_start: Marginal) -> dict[str, Spread]:
        """By its name, the standard deviation of a variable, if that depends on the design."""
        texts = {
            k: v
            for k, v in _given(spec).items()
            if k in SPREADS and isinstance(v, str) and not _PERCENTAGE.fullmatch(v)
        }
        for key, text in texts.items():
            expression = self._expression(name, key, text)
            if columns := {self._columns[used] for used in expression.names if used in self._columns}:
                if getattr(spec, "fractile", None):
                    raise ValueError(f"with a {key} that depends on the design, give its mean and no fractile")
                own = self._columns.get(name) if key == "cov" else None  # a cov is of the mean that is chosen
                columns |= set() if own is None else {own}
                return {name: self._spread(f"{place}.{key}", expression, own, sorted(columns), at_start.std)}
        return {}

    def _spread(self, place: str, expression: Expression, own: int | None, columns: list[int], first: float) -> Spread:
        def size(design: Array) -> float:
            value = self._value(expression, design) * (1.0 if own is None else abs(design[own]))
            if not 0 < value < math.inf:
                where = ", ".join(f"{self._design[i].name} = {design[i]:g}" for i in columns[:6])
                raise StudyError(f"{place}: it is {value:g} at {where}, and must be above zero throughout the bounds")
            return value

        factor, rng = first / size(self._start), np.random.default_rng(0)
        lower, upper = np.array([(variable.lower, variable.upper) for variable in self._design]).T
        for corner in (lower, upper, *np.where(rng.random((TRIED_DESIGNS, len(lower))) < 0.5, lower, upper)):
            size(corner)
        return Spread(lambda design: factor * size(design), tuple(columns))
