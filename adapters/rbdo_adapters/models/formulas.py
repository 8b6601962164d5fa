"""A model written as formulas."""

from collections.abc import Mapping
from typing import Any

from ..digests import digest
from ..expressions import Expression
from ..running.process import Stop
from .base import Job, Model, Outcome, judged


class FormulaModel(Model):
    """Each formula may use variables, constants and earlier formulas."""

    label = "formulas"
    vectorized = True
    thread_safe = True

    def __init__(self, formulas: Mapping[str, Expression], constants: Mapping[str, float]) -> None:
        self._formulas = dict(formulas)
        self._needs: dict[str, set[str]] = {}
        for name, formula in formulas.items():
            self._needs[name] = {name}.union(*(self._needs.get(used, {used}) for used in formula.names))
        used = dict.fromkeys(name for formula in formulas.values() for name in formula.names)
        self._constants = {name: constants[name] for name in used if name in constants}
        self.inputs = tuple(name for name in used if name not in constants and name not in formulas)
        self.responses = tuple(formulas)
        self.parts = {
            "formulas": digest([(name, "".join(formula.text.split())) for name, formula in formulas.items()]),
            "constants": digest(sorted(self._constants.items())),
        }

    def reads(self, response: str) -> tuple[str, ...]:
        return tuple(name for name in self.inputs if name in self._needs[response])

    def evaluate(self, columns: Mapping[str, Any], required: tuple[str, ...]) -> dict[str, Any]:
        wanted = set().union(*(self._needs[name] for name in required))
        values: dict[str, Any] = {**self._constants, **columns}
        for name, formula in self._formulas.items():
            if name in wanted:
                values[name] = formula(values)
        return {name: values[name] for name in required}

    def run(self, job: Job, required: tuple[str, ...], stop: Stop) -> Outcome:
        values = self.evaluate(job.inputs, tuple(self._formulas))
        lines = {name: " ".join(formula.text.split()) for name, formula in self._formulas.items()}
        return Outcome(*judged({name: float(value) for name, value in values.items()}, required), lines)
