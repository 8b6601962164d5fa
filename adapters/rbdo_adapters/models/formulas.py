"""A model written as formulas."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..digests import digest
from ..errors import SetupError
from ..expressions import Expression, elements, expression_size
from ..running.process import Stop
from ..values import Size, element_names, size_of
from .base import Job, Model, Outcome, judged
from .scope import Scope

FEW_POINTS = 64  # which take less time to work out than to compare


def _by_element(column: Any) -> Any:
    """With the points last, and only one of them if all are alike. What follows from the design is worked out once."""
    if np.ndim(column) and len(column) > FEW_POINTS and (column[0] == column[-1]).all() and (column == column[0]).all():
        column = column[:1]
    return np.transpose(column)


class FormulaModel(Model):
    """Each formula may use what is in the scope, and earlier formulas."""

    label = "formulas"
    vectorized = True
    thread_safe = True

    def __init__(self, formulas: Mapping[str, Expression], scope: Scope) -> None:
        self.formulas, self._places = dict(formulas), {name: i for i, name in enumerate(formulas)}
        self._needs: dict[str, set[str]] = {}
        for name, formula in formulas.items():
            self._needs[name] = {name}.union(*(self._needs.get(used, {used}) for used in formula.names))
        used = [name for name in dict.fromkeys(n for f in formulas.values() for n in f.names) if name not in formulas]
        self.constants, self.inputs = scope.constants_among(used), scope.inputs_among(used)
        self.responses = tuple(formulas)
        self.parts = {
            "formulas": digest([(name, "".join(formula.text.split())) for name, formula in formulas.items()]),
            "constants": digest(sorted(self.constants.items())),
        }

    def depends_on(self, response: str) -> tuple[str, ...]:
        return tuple(name for name in self.inputs if name in self._needs[response])

    def _in_order(self, responses: Iterable[str]) -> list[str]:
        """The formulas that these need."""
        needed = set[str]().union(*(self._needs[name] for name in responses))
        return sorted(needed & self._places.keys(), key=self._places.__getitem__)

    def _sizes(self, inputs: Mapping[str, Size], responses: Iterable[str]) -> dict[str, Size]:
        sizes = {**inputs, **{name: size_of(value) for name, value in self.constants.items()}}
        for name in self._in_order(responses):
            try:
                sizes[name] = expression_size(self.formulas[name], sizes)
            except SetupError as error:
                raise SetupError(f"the formula {name}: {error}") from None
        return sizes

    def response_sizes(self, sizes: Mapping[str, Size]) -> dict[str, Size]:
        found = self._sizes(sizes, self.formulas)
        return {name: found[name] for name in self.formulas}

    def reads(self, response: str, sizes: Mapping[str, Size]) -> list[set[str]]:
        sizes, inputs = self._sizes(sizes, [response]), self.depends_on(response)
        reads = {element: {element} for name in inputs for element in element_names(name, sizes[name])}
        for name in self._in_order([response]):
            for element, part in zip(element_names(name, sizes[name]), elements(self.formulas[name], sizes)):
                reads[element] = set().union(*(reads.get(used, ()) for used in part.names))
        return [reads[element] for element in element_names(response, sizes[response])]

    def evaluate(self, columns: Mapping[str, Any], required: tuple[str, ...]) -> dict[str, Any]:
        values: dict[str, Any] = {**self.constants, **{name: _by_element(column) for name, column in columns.items()}}
        for name in self._in_order(required):
            values[name] = self.formulas[name](values)
        return {name: np.transpose(values[name]) for name in required}

    def run(self, job: Job, required: tuple[str, ...], stop: Stop) -> Outcome:
        point = {name: [value] if isinstance(value, list) else value for name, value in job.inputs.items()}
        found = self.evaluate(point, tuple(self.formulas))
        values = {name: value[0].tolist() if value.ndim == 2 else float(value.item()) for name, value in found.items()}
        lines = {name: " ".join(formula.text.split()) for name, formula in self.formulas.items()}
        return Outcome(*judged(values, required), lines)
